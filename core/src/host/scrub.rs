//! Checks stored packs against their names. That takes no key.

use crate::base::error::Result;
use crate::host::account::Account;
use crate::host::client_folder::if_readable;

const SCRUB_INTERVAL_SECONDS: i64 = 30 * 86_400;
const SCRUB_STEP_BYTES: u64 = 4 << 20;

impl Account {
    pub(super) fn is_scrub_due(&self) -> Result<bool> {
        let last = self
            .shelf()
            .ledger()?
            .scrubbed_at
            .or(self.relationship()?.created_at);
        Ok(last.is_none_or(|then| self.host.clock.since(then).abs() > SCRUB_INTERVAL_SECONDS))
    }

    /// Hashes every pack, and marks those that no longer match their names. Returns how many are marked.
    pub(super) fn scrub(&self) -> Result<usize> {
        let (shelf, mut damaged) = (self.shelf(), Vec::new());
        for (name, size) in shelf.packs()? {
            let mut hash = blake3::Hasher::new();
            for start in (0..size).step_by(SCRUB_STEP_BYTES as usize) {
                // A sector that cannot be read is damage too.
                let bytes = shelf
                    .store
                    .read(&shelf.pack_key(name), start..start + SCRUB_STEP_BYTES);
                hash.update(&if_readable(bytes)?.flatten().unwrap_or_default());
            }
            if hash.finalize() != name.0 {
                damaged.push(name);
            }
        }
        self.report_damage(&damaged)?;
        let _lock = self.lock()?;
        let mut ledger = shelf.ledger()?;
        ledger.scrubbed_at = Some(self.host.clock.now());
        shelf.save_ledger(&ledger).map(|()| ledger.damaged.len())
    }

    /// How many packs are marked as damaged.
    pub fn damaged_packs(&self) -> Result<usize> {
        Ok(self.shelf().ledger()?.damaged.len())
    }
}
