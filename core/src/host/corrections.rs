//! Sets statuses right on the word of a client, which has the key to their manifests.
//!
//! Only a status that the provider cannot vouch for is changed. The age that append-only protects
//! then starts anew, so a stolen key cannot use this to have anything dropped sooner.

use crate::base::error::Result;
use crate::host::account::Account;
use crate::host::record::Record;
use crate::model::mending::{Correction, Trust};

fn agrees(record: &Record, correction: &Correction, least_sequence: u64) -> bool {
    !record.is_untrusted()
        && record.status == correction.status
        && record.source == correction.source
        && record.sequence >= least_sequence
}

impl Account {
    /// Gives the keys of the statuses that were wrong or untrusted.
    pub(super) fn correct(&self, corrections: &[Correction]) -> Result<Vec<String>> {
        let folder = self.folder();
        let _lock = self.lock()?;
        let mut records = self.settled_records()?;
        records.retain(Record::is_published);
        let mut repaired = Vec::new();
        for correction in corrections.iter().filter(|it| it.status.is_published()) {
            let before = records
                .iter()
                .find(|it| Some(it.snapshot_id) == correction.after);
            let least_sequence = before.map_or(0, |before| before.sequence).saturating_add(1);
            let Some(record) = records
                .iter_mut()
                .find(|it| it.snapshot_id == correction.snapshot_id)
            else {
                continue;
            };
            if record.trust == Trust::Checked
                || record.generation != correction.generation
                || record.format != correction.format
            {
                continue;
            }
            if !agrees(record, correction, least_sequence) {
                self.overwrite(record, correction, least_sequence);
                repaired.push(folder.status_key(record.snapshot_id, record.slot));
            }
            record.trust = Trust::Checked;
            // The client has opened the manifest that a reader gets.
            let manifest = folder.manifest(record)?;
            record.note_manifest(&manifest);
            folder.save(record)?;
            self.store_spares(record, &manifest)?;
        }
        self.note_repairs(repaired.len())?;
        Ok(repaired)
    }

    fn overwrite(&self, record: &mut Record, correction: &Correction, sequence: u64) {
        record.status = correction.status;
        record.source = correction.source;
        record.sequence = sequence;
        record.set_totals(correction.total_files, correction.total_bytes);
        record.started_at = correction.started_at;
        record.completed_at = correction.completed_at;
        record.last_activity_at = correction.completed_at;
        record.corrected_at = Some(self.host.clock.now());
    }
}
