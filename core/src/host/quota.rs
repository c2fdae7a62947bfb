//! Holds uploads to the client's quota and to the provider's total one.

use crate::base::error::{Code, Error, Result};
use crate::base::names::{Callsign, SnapshotId};
use crate::base::text;
use crate::host::Host;
use crate::host::account::Account;
use crate::host::store::if_readable;
use crate::host::usage::Used;
use crate::model::provider::{Class, quota_error};

/// The part of a limit that file content may not use, so that a full account can still finish or
/// rewrite a snapshot.
fn headroom(limit: u64) -> u64 {
    (limit / 16).min(1 << 30)
}

/// To a client, a full disk is one more way of running out of room.
pub(super) fn disk_full_as_quota(error: Error) -> Error {
    if error.code() == Code::DiskFull {
        quota_error("the provider's disk is full")
    } else {
        error
    }
}

impl Host {
    pub(super) fn stored_bytes(&self, callsign: &Callsign) -> Result<u64> {
        self.usage.stored_bytes(callsign, || self.measure(callsign))
    }

    fn bytes_below(&self, folder: &str) -> Result<u64> {
        let objects = self.store.list(folder)?;
        Ok(objects.iter().map(|object| object.size).sum())
    }

    /// A snapshot's folder that cannot be read counts as empty: else it would stop every client's
    /// uploads.
    fn measure(&self, callsign: &Callsign) -> Result<u64> {
        if let Some(bytes) = if_readable(self.bytes_below(&callsign.0))? {
            return Ok(bytes);
        }
        let mut bytes = 0;
        for name in self.store.folders(&callsign.0)? {
            let counted = self.bytes_below(&format!("{callsign}/{name}"));
            if name.parse::<SnapshotId>().is_ok() {
                bytes += if_readable(counted)?.unwrap_or(0);
            } else {
                bytes += counted?;
            }
        }
        Ok(bytes)
    }

    /// What all clients have stored, unfinished uploads included.
    pub fn used_bytes(&self) -> Result<u64> {
        let mut bytes = 0;
        for callsign in self.callsigns_on_disk()? {
            bytes += self.stored_bytes(&callsign)?;
        }
        Ok(bytes)
    }
}

/// Room that is promised to one upload. Dropping it gives the room back.
pub(super) struct Reservation {
    account: Account,
    class: Class,
    client_limit: u64,
    total_limit: u64,
    bytes: u64,
}

impl Reservation {
    /// A reservation of no bytes, under the limits that hold now.
    pub(super) fn new(account: &Account, class: Class) -> Result<Self> {
        let client = account.relationship()?;
        let settings = account.host.settings()?;
        Ok(Self {
            account: account.clone(),
            class,
            client_limit: client.max_storage_bytes.unwrap_or(u64::MAX),
            total_limit: settings.max_total_storage_bytes,
            bytes: 0,
        })
    }

    fn is_limited(&self) -> bool {
        self.client_limit.min(self.total_limit) < u64::MAX
    }

    pub(super) fn headroom(&self) -> u64 {
        headroom(self.client_limit.min(self.total_limit))
    }

    fn room_under(&self, limit: u64, used: u64) -> u64 {
        let usable = match self.class {
            Class::Data => limit - headroom(limit),
            Class::Index => limit,
        };
        usable.saturating_sub(used)
    }

    /// How much more could be reserved. `None` where there is no limit.
    pub(super) fn available(&self) -> Result<Option<u64>> {
        if !self.is_limited() {
            return Ok(None);
        }
        let host = &self.account.host;
        // This measures each client whose count is not known.
        host.used_bytes()?;
        let used = host.usage.used(&self.account.callsign);
        let own_room = self.room_under(self.client_limit, used.by_client);
        let total_room = self.room_under(self.total_limit, used.by_all);
        Ok(Some(own_room.min(total_room)))
    }

    /// Makes the reservation at least `bytes`, freeing lingering packs if that is what it takes.
    pub(super) fn grow_to(&mut self, bytes: u64) -> Result<()> {
        if bytes <= self.bytes || self.try_grow_to(bytes).is_ok() {
            return Ok(());
        }
        self.account.host.free_lingering()?;
        self.try_grow_to(bytes)
    }

    /// As [`grow_to`](Self::grow_to), but it frees nothing, and so takes no lock.
    pub(super) fn try_grow_to(&mut self, bytes: u64) -> Result<()> {
        let host = &self.account.host;
        if self.is_limited() {
            // This measures each client whose count is not known.
            host.used_bytes()?;
        }
        let more = bytes.saturating_sub(self.bytes);
        let check = |used| self.check_room(used, more);
        host.usage.reserve(&self.account.callsign, more, check)?;
        self.bytes += more;
        Ok(())
    }

    fn check_room(&self, used: Used, wanted: u64) -> Result<()> {
        if self.room_under(self.client_limit, used.by_client) < wanted {
            let quota = text::size(self.client_limit);
            return Err(quota_error(format!("your quota of {quota} is used up")));
        }
        if self.room_under(self.total_limit, used.by_all) < wanted {
            return Err(quota_error(
                "the provider's storage for all clients is used up",
            ));
        }
        Ok(())
    }

    /// Runs `store`, which stores an object of `bytes` in place of one of `replaced_bytes`.
    pub(super) fn settle(
        self,
        bytes: u64,
        replaced_bytes: u64,
        store: impl FnOnce() -> Result<()>,
    ) -> Result<()> {
        let usage = &self.account.host.usage;
        usage.settle(&self.account.callsign, bytes, replaced_bytes, store)
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        let usage = &self.account.host.usage;
        usage.release(&self.account.callsign, self.bytes);
    }
}
