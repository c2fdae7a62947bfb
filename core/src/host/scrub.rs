//! Checks stored packs against their names, and notes those that are damaged. That takes no key.

use crate::base::error::Result;
use crate::base::names::PackId;
use crate::host::account::Account;
use crate::host::store::if_readable;

const SCRUB_INTERVAL_SECONDS: i64 = 30 * 86_400;
const SCRUB_STEP_BYTES: u64 = 4 << 20;

impl Account {
    pub(super) fn is_scrub_due(&self) -> Result<bool> {
        let scrubbed_at = self.folder().ledger()?.scrubbed_at;
        let created_at = self.relationship()?.created_at;
        match scrubbed_at.or(created_at) {
            Some(then) => Ok(self.host.clock.since(then).abs() > SCRUB_INTERVAL_SECONDS),
            None => Ok(true),
        }
    }

    /// Hashes every pack, and marks those that no longer match their names. Returns how many are
    /// marked.
    pub(super) fn scrub(&self) -> Result<usize> {
        let folder = self.folder();
        let mut damaged = Vec::new();
        for (name, size) in folder.packs()? {
            if !self.matches_its_name(name, size)? {
                damaged.push(name);
            }
        }
        self.report_damage(&damaged)?;
        let _lock = self.lock()?;
        let mut ledger = folder.ledger()?;
        ledger.scrubbed_at = Some(self.host.clock.now());
        folder.save_ledger(&ledger)?;
        Ok(ledger.damaged.len())
    }

    fn matches_its_name(&self, name: PackId, size: u64) -> Result<bool> {
        let key = self.folder().pack_key(name);
        let mut hasher = blake3::Hasher::new();
        for start in (0..size).step_by(SCRUB_STEP_BYTES as usize) {
            let read = self.host.store.read(&key, start..start + SCRUB_STEP_BYTES);
            // A sector that cannot be read is left out of the hash, and so counts as damage too.
            if let Some(bytes) = if_readable(read)?.flatten() {
                hasher.update(&bytes);
            }
        }
        Ok(hasher.finalize() == name.0)
    }

    /// Makes these packs count as missing. They stay readable, for what is still sound in them.
    pub fn report_damage(&self, packs: &[PackId]) -> Result<()> {
        let folder = self.folder();
        let _lock = self.lock()?;
        let mut ledger = folder.ledger()?;
        let stored = folder.packs()?;
        for name in packs {
            if stored.contains_key(name) {
                ledger.damaged.insert(*name);
            }
        }
        folder.save_ledger(&ledger)
    }

    /// How many packs are marked as damaged.
    pub fn damaged_packs(&self) -> Result<usize> {
        Ok(self.folder().ledger()?.damaged.len())
    }
}
