//! Counts stored and promised bytes, so that parallel uploads cannot pass a limit together.

use std::collections::HashMap;

use parking_lot::{Mutex, RwLock};

use crate::base::error::Result;
use crate::base::names::{Callsign, SnapshotId};
use crate::base::text;
use crate::host::Host;
use crate::host::account::Account;
use crate::host::client_folder::if_readable;
use crate::model::provider::{Class, full};

/// The part of a limit that file content may not use, so that a full account can still finish or rewrite a snapshot.
fn headroom(limit: u64) -> u64 {
    (limit / 16).min(1 << 30)
}

#[derive(Default)]
pub(super) struct Usage {
    clients: Mutex<HashMap<Callsign, Used>>,
    /// Shared while an upload becomes a stored object, exclusive while the store is measured: nothing counts twice.
    settling: RwLock<()>,
}

#[derive(Clone, Copy, Default)]
struct Used {
    /// `None` until the store has been measured.
    stored_bytes: Option<u64>,
    reserved_bytes: u64,
}

impl Used {
    fn total(&self) -> u64 {
        self.stored_bytes.unwrap_or(0) + self.reserved_bytes
    }
}

impl Usage {
    pub(super) fn invalidate(&self, callsign: &Callsign) {
        self.clients
            .lock()
            .entry(callsign.clone())
            .or_default()
            .stored_bytes = None;
    }
}

impl Host {
    pub(super) fn stored_bytes(&self, callsign: &Callsign) -> Result<u64> {
        if let Some(bytes) = self
            .usage
            .clients
            .lock()
            .get(callsign)
            .and_then(|used| used.stored_bytes)
        {
            return Ok(bytes);
        }
        let _exclusive = self.usage.settling.write();
        let bytes = self.measure(callsign)?;
        self.usage
            .clients
            .lock()
            .entry(callsign.clone())
            .or_default()
            .stored_bytes = Some(bytes);
        Ok(bytes)
    }

    /// A snapshot's folder that cannot be read counts as empty: else it would stop every client's uploads.
    fn measure(&self, callsign: &Callsign) -> Result<u64> {
        let bytes_in = |folder: &str| {
            Ok(self
                .store
                .list(folder)?
                .iter()
                .map(|(_, size)| size)
                .sum::<u64>())
        };
        let part = |name: String| match bytes_in(&format!("{callsign}/{name}")) {
            counted if name.parse::<SnapshotId>().is_ok() => {
                if_readable(counted).map(Option::unwrap_or_default)
            }
            counted => counted,
        };
        if_readable(bytes_in(&callsign.0))?.map_or_else(
            || self.store.folders(&callsign.0)?.into_iter().map(part).sum(),
            Ok,
        )
    }

    /// What all clients have stored, unfinished uploads included.
    pub fn used_bytes(&self) -> Result<u64> {
        self.callsigns_on_disk()?
            .iter()
            .map(|callsign| self.stored_bytes(callsign))
            .sum()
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
    pub(super) fn new(account: &Account, class: Class) -> Result<Self> {
        let client_limit = account
            .relationship()?
            .max_storage_bytes
            .unwrap_or(u64::MAX);
        let total_limit = account.host.settings()?.max_total_storage_bytes;
        Ok(Self {
            account: account.clone(),
            class,
            client_limit,
            total_limit,
            bytes: 0,
        })
    }

    fn is_limited(&self) -> bool {
        self.client_limit.min(self.total_limit) < u64::MAX
    }

    pub(super) fn headroom(&self) -> u64 {
        headroom(self.client_limit.min(self.total_limit))
    }

    /// The room under the client's limit and under the total one.
    fn room(&self, clients: &HashMap<Callsign, Used>) -> (u64, u64) {
        let under = |limit: u64, used: u64| {
            (limit
                - if self.class == Class::Data {
                    headroom(limit)
                } else {
                    0
                })
            .saturating_sub(used)
        };
        let own = clients.get(&self.account.callsign).map_or(0, Used::total);
        (
            under(self.client_limit, own),
            under(self.total_limit, clients.values().map(Used::total).sum()),
        )
    }

    /// `None` where there is no limit.
    pub(super) fn available(&self) -> Result<Option<u64>> {
        if !self.is_limited() {
            return Ok(None);
        }
        self.account.host.used_bytes()?;
        let (own, total) = self.room(&self.account.host.usage.clients.lock());
        Ok(Some(own.min(total)))
    }

    /// Makes the reservation at least `bytes`, freeing lingering packs if that is what it takes.
    pub(super) fn grow_to(&mut self, bytes: u64) -> Result<()> {
        if bytes <= self.bytes || self.try_grow_to(bytes).is_ok() {
            return Ok(());
        }
        self.account.host.free_lingering()?;
        self.try_grow_to(bytes)
    }

    pub(super) fn try_grow_to(&mut self, bytes: u64) -> Result<()> {
        if self.is_limited() {
            self.account.host.used_bytes()?;
        }
        let (mut clients, more) = (
            self.account.host.usage.clients.lock(),
            bytes.saturating_sub(self.bytes),
        );
        match self.room(&clients) {
            (own, _) if own < more => Err(full(format!(
                "your quota of {} is used up",
                text::size(self.client_limit)
            ))),
            (_, total) if total < more => {
                Err(full("the provider's storage for all clients is used up"))
            }
            _ => {
                clients
                    .entry(self.account.callsign.clone())
                    .or_default()
                    .reserved_bytes += more;
                self.bytes += more;
                Ok(())
            }
        }
    }

    /// Runs `finish`, which stores an object of `bytes` in place of one of `replaced`.
    pub(super) fn settle(
        self,
        bytes: u64,
        replaced: u64,
        finish: impl FnOnce() -> Result<()>,
    ) -> Result<()> {
        let usage = &self.account.host.usage;
        let _shared = usage.settling.read();
        finish()?;
        if let Some(stored) = &mut usage
            .clients
            .lock()
            .entry(self.account.callsign.clone())
            .or_default()
            .stored_bytes
        {
            *stored = (*stored + bytes).saturating_sub(replaced);
        }
        Ok(())
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        let mut clients = self.account.host.usage.clients.lock();
        clients
            .entry(self.account.callsign.clone())
            .or_default()
            .reserved_bytes -= self.bytes;
    }
}
