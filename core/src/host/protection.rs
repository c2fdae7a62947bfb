//! Writes parity and spare copies.
//!
//! They count toward the quota, but a backup's own data comes first: where room is short they are
//! left out, and maintenance adds them once there is room again. So a failure here never fails a
//! backup.

use std::ops::Range;
use std::slice;

use bytes::Bytes;
use parking_lot::Mutex;

use crate::base::checked_json;
use crate::base::error::Result;
use crate::base::names::PackId;
use crate::format::parity::Shape;
use crate::host::account::Account;
use crate::host::client_folder::{pack_list_bytes, spare_key};
use crate::host::quota::Reservation;
use crate::host::record::Record;
use crate::host::redundancy::Parity;
use crate::host::stored_pack::{SMALL_PACK_BYTES, StoredPack};
use crate::model::provider::Class;

/// One parity or spare file may take this share of the room that is left, at most. Near the quota a
/// client sends packs of a sixteenth of that room, and keeping those twice would waste half of it.
const ROOM_SHARE: u64 = 32;

/// Held while parity is computed. That takes a stripe of memory, and many uploads may end at once.
static ENCODING: Mutex<()> = Mutex::new(());

/// A file that protects a pack.
pub(super) struct Protection {
    pub key: String,
    pub bytes: Bytes,
}

impl Protection {
    /// The sidecar or the spare that a pack of `len` bytes should have. `read` gives a range of it.
    pub(super) fn of(
        pack: &StoredPack,
        len: u64,
        parity: Parity,
        read: impl Fn(Range<u64>) -> Result<Bytes>,
    ) -> Result<Self> {
        if len < SMALL_PACK_BYTES {
            return Ok(Self {
                key: pack.spare_key(),
                bytes: read(0..len)?,
            });
        }
        let _turn = ENCODING.lock();
        let shape = Shape::new(pack.name, len, parity.percent());
        Ok(Self {
            key: pack.parity_key(),
            bytes: shape.encode(read)?.into(),
        })
    }
}

impl Account {
    /// How much parity this client's packs get. A bucket keeps copies of its own.
    pub(super) fn parity(&self) -> Result<Parity> {
        if self.host.store.is_remote() {
            return Ok(Parity::OFF);
        }
        match self.relationship()?.parity_percent {
            Some(parity) => Ok(parity),
            None => Ok(self.host.settings()?.parity_percent),
        }
    }

    fn has_room_to_spare(&self, reservation: &Reservation, bytes: u64) -> Result<bool> {
        let wanted = bytes * ROOM_SHARE;
        let is_within_quota = reservation.available()?.is_none_or(|room| room >= wanted);
        Ok(is_within_quota && self.host.store.has_room(wanted))
    }

    /// Whether there is room for the sidecar or the spare of a pack of `len` bytes.
    pub(super) fn has_room_to_protect(
        &self,
        name: PackId,
        len: u64,
        parity: Parity,
    ) -> Result<bool> {
        let bytes = if len < SMALL_PACK_BYTES {
            len
        } else {
            Shape::new(name, len, parity.percent()).sidecar_bytes()
        };
        self.has_room_to_spare(&Reservation::new(self, Class::Data)?, bytes)
    }

    /// Stores a parity or spare file, and says whether there was room for it.
    pub(super) fn store_protection(&self, key: &str, bytes: &[u8]) -> Result<bool> {
        let store = &self.host.store;
        let len = bytes.len() as u64;
        let replaced_bytes = store.size(key)?.unwrap_or(0);
        let growth = len.saturating_sub(replaced_bytes);
        let mut reservation = Reservation::new(self, Class::Data)?;
        if !self.has_room_to_spare(&reservation, growth)?
            || reservation.try_grow_to(growth).is_err()
        {
            return Ok(false);
        }
        reservation.settle(len, replaced_bytes, || store.write(key, bytes))?;
        Ok(true)
    }

    /// Gives the files of a snapshot that has just been saved their spares. The old spare of the
    /// status goes first, since there may be no room for a new one. Needs the lock.
    pub(super) fn store_spares(&self, record: &Record, manifest: &[u8]) -> Result<()> {
        let folder = self.folder();
        if folder.store.is_remote() {
            return Ok(());
        }
        let status_key = spare_key(&folder.status_key(record.snapshot_id, record.slot));
        folder.store.remove(slice::from_ref(&status_key))?;
        if self.parity()? == Parity::OFF {
            return Ok(());
        }
        self.store_protection(&spare_key(&folder.manifest_key(record)), manifest)?;
        if record.needs_packs()
            && let Some(packs) = folder.pack_list_at(&folder.pack_list_key(record))?
        {
            let key = spare_key(&folder.pack_list_key(record));
            self.store_protection(&key, &pack_list_bytes(&packs))?;
        }
        self.store_protection(&status_key, &checked_json::to_bytes(record))?;
        Ok(())
    }

    /// Protects a pack that is about to get its name. A crash between the two leaves a file that
    /// belongs to no pack, which a sweep removes.
    pub(super) fn protect_new_pack(
        &self,
        pack: &StoredPack,
        len: u64,
        read: impl Fn(Range<u64>) -> Result<Bytes>,
    ) -> Result<()> {
        let parity = self.parity()?;
        if parity != Parity::OFF && len > 0 {
            let protection = Protection::of(pack, len, parity, read)?;
            self.store_protection(&protection.key, &protection.bytes)?;
        }
        Ok(())
    }
}
