//! What a client may ask to have removed, unless the provider is append-only.

use crate::base::error::Result;
use crate::base::names::{SnapshotId, SourceTag};
use crate::host::account::{Account, no_snapshot_error};
use crate::host::record::Record;
use crate::host::sweep::Urgency;

impl Account {
    /// Drops a snapshot or an unfinished upload. Its packs linger, for mounts that have it open.
    pub fn delete(&self, id: SnapshotId) -> Result<()> {
        if !self.is_scratch_upload(id)? {
            self.require_erasable()?;
        }
        let _lock = self.lock()?;
        let records = self.settled_records()?;
        let doomed: Vec<&Record> = records
            .iter()
            .filter(|record| record.snapshot_id == id)
            .collect();
        // It may have been published since the look above, which took no lock.
        if doomed.iter().any(|record| record.is_published()) {
            self.require_erasable()?;
        }
        // Even with nothing to drop, the sweep finishes a deletion that was interrupted.
        self.drop_and_sweep(&records, &doomed, Urgency::Routine)?;
        if doomed.is_empty() {
            return Err(no_snapshot_error(id));
        }
        Ok(())
    }

    /// A repair sends its packs to an upload that holds no backup, and may remove it again.
    fn is_scratch_upload(&self, id: SnapshotId) -> Result<bool> {
        let upload = self.folder().upload(id)?;
        Ok(upload.is_some_and(|upload| upload.source == Some(SourceTag::SCRATCH)))
    }

    /// Drops every unfinished upload and every pack that no snapshot needs, at once.
    pub fn purge(&self) -> Result<()> {
        self.require_erasable()?;
        let _lock = self.lock()?;
        let records = self.settled_records()?;
        for record in records.iter().filter(|record| record.is_published()) {
            self.remove_other_generations(record)?;
        }
        let unfinished: Vec<&Record> = records
            .iter()
            .filter(|record| !record.is_published())
            .collect();
        self.drop_and_sweep(&records, &unfinished, Urgency::Erase)
    }
}
