//! Checks stored packs against their names, writes back what parity or a spare can mend, and notes
//! those that are beyond that. It takes no key.

use std::ops::Range;

use bytes::Bytes;

use crate::base::error::{Result, if_sound};
use crate::base::names::PackId;
use crate::format::packed::pack::MAX_PACK_BYTES;
use crate::format::parity::Shape;
use crate::host::account::Account;
use crate::host::check::Check;
use crate::host::protection::Protection;
use crate::host::redundancy::Parity;
use crate::host::store::if_readable;
use crate::host::stored_pack::{SMALL_PACK_BYTES, StoredPack};
use crate::model::mending::Mode;

const SCRUB_INTERVAL_SECONDS: i64 = 30 * 86_400;

impl Account {
    pub(super) fn is_scrub_due(&self) -> Result<bool> {
        let scrubbed_at = self.folder().ledger()?.scrubbed_at;
        let created_at = self.relationship()?.created_at;
        match scrubbed_at.or(created_at) {
            Some(then) => Ok(self.host.clock.since(then).abs() > SCRUB_INTERVAL_SECONDS),
            None => Ok(true),
        }
    }
}

impl Check<'_> {
    /// Checks and mends each of `packs`. The lock is taken only to write, so backups go on meanwhile.
    pub(super) fn packs(&mut self, packs: &[PackId]) -> Result<()> {
        let account = self.account;
        let mut sound = Vec::new();
        let mut damaged = Vec::new();
        for name in packs {
            account
                .host
                .suspects
                .lock()
                .remove(&(account.callsign.clone(), *name));
            if self.pack(&account.folder().pack(*name))? {
                sound.push(*name);
            } else {
                damaged.push(*name);
            }
        }
        let _lock = self.lock()?;
        let marked = account.folder().ledger()?.damaged;
        let mut bad = Vec::new();
        for name in damaged {
            // One that is gone may have been freed meanwhile. The pack lists say if it is missed.
            // A check that only looks has no marks of its own to go by.
            let is_missed = marked.contains(&name) || self.mode == Mode::Look;
            if is_missed || self.is_stored(&account.folder().pack(name))? {
                bad.push(name);
            }
        }
        let ledger = self.record(|ledger| {
            ledger.damaged.extend(bad);
            for name in sound.iter().filter(|name| !ledger.disputed.contains(name)) {
                ledger.damaged.remove(name);
            }
            Ok(())
        })?;
        let harmful = ledger.harmful_packs();
        let checked = packs.iter().filter(|name| harmful.contains(name));
        self.findings.damaged_packs.extend(checked);
        Ok(())
    }

    fn is_stored(&self, pack: &StoredPack) -> Result<bool> {
        // What cannot even be measured is there, and damaged.
        Ok(if_readable(pack.size())? != Some(None))
    }

    /// Whether only a spare is left of a pack that no snapshot needs. The first release frees and
    /// erases packs without knowing of spares, and a sweep removes those.
    fn is_left_over(&self, pack: &StoredPack) -> Result<bool> {
        if if_readable(pack.store.size(&pack.key))? != Some(None) {
            return Ok(false);
        }
        let records = self.account.folder().records()?;
        let unnamed = if_sound(self.account.packs_not_in(&Vec::from_iter(&records)))?;
        let has_vanished = !self.account.folder().ledger()?.vanished.is_empty();
        Ok(!has_vanished && unnamed.is_some_and(|packs| packs.contains_key(&pack.name)))
    }

    /// Says whether the pack is whole, or can be read whole.
    fn pack(&mut self, pack: &StoredPack) -> Result<bool> {
        if let Some(bytes) = pack.sound_copy(&pack.key)? {
            self.protection(pack, &bytes)?;
            return Ok(true);
        }
        if self.is_left_over(pack)? {
            return Ok(true);
        }
        let mended = if_readable(pack.read(0..MAX_PACK_BYTES))?.and_then(|read| read.bytes);
        let Some(bytes) = mended.filter(|bytes| pack.has_its_name(bytes)) else {
            return Ok(false);
        };
        let lock = self.lock()?;
        // Writing back one that was freed meanwhile could bring back what `forget` has erased.
        if self.is_stored(pack)? {
            self.repair(&pack.key, &bytes);
        }
        drop(lock);
        self.protection(pack, &bytes)?;
        Ok(true)
    }

    /// Sees to it that a sound pack has its sidecar or spare, and that this is sound too.
    fn protection(&mut self, pack: &StoredPack, bytes: &Bytes) -> Result<()> {
        if self.parity == Parity::OFF || bytes.is_empty() {
            return Ok(());
        }
        let len = bytes.len() as u64;
        let read = |range: Range<u64>| Ok(bytes.slice(range.start as usize..range.end as usize));
        let wanted = Protection::of(pack, len, self.parity, read)?;
        let stored = if_readable(pack.store.read(&wanted.key, 0..MAX_PACK_BYTES))?;
        let is_damaged = match &stored {
            Some(None) => false,
            Some(Some(stored)) if *stored == wanted.bytes => return Ok(()),
            // It may be sound, and made when another share of parity was set.
            Some(Some(stored)) if len >= SMALL_PACK_BYTES => {
                match Shape::parse(pack.name, stored) {
                    Some(shape) if shape.pack_bytes == len => shape.encode(read)? != *stored,
                    _ => true,
                }
            }
            Some(Some(_)) | None => true,
        };
        let _lock = self.lock()?;
        if self.mode == Mode::Mend && !self.is_stored(pack)? {
            return Ok(());
        }
        if is_damaged {
            self.repair(&wanted.key, &wanted.bytes);
        } else {
            self.protect(&wanted.key, &wanted.bytes);
        }
        Ok(())
    }
}
