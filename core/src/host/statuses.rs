//! Reads each snapshot's `status.json`, and decides how far to believe it.
//!
//! Retention and freeing go by these files, so a wrong bit in one could cost a snapshot. A status is
//! believed if it matches its checksum. Else its spare copy is, if the files that it names are there.
//! A status that never had a checksum is believed only if nothing contradicts it. In any other case
//! the record is a guess, and is marked as untrusted: such a snapshot is never dropped unasked.

use std::collections::HashMap;
use std::path::Path;

use crate::base::checked_json::{Copy, Provenance, SPARE_PREFIX};
use crate::base::error::{Code, Result};
use crate::base::names::SnapshotId;
use crate::format::packed::manifest::Manifest;
use crate::host::client_folder::{ClientFolder, spare_key};
use crate::host::record::{Record, Slot};
use crate::host::store::{StoredObject, if_readable};
use crate::model::layout::Layout;
use crate::model::mending::Trust;
use crate::model::status::Status;

impl ClientFolder<'_> {
    /// Every snapshot in commit order, and then every upload.
    pub(super) fn records(&self) -> Result<Vec<Record>> {
        let found = self.read_each(self.snapshot_folders()?, |(id, slot)| self.record(id, slot))?;
        let mut records: Vec<Record> = found.into_iter().flatten().collect();
        records.sort_by_key(|record| (!record.is_published(), record.sequence, record.snapshot_id));
        distrust_misordered(&mut records);
        Ok(records)
    }

    /// What a reader gets under this id. A staged snapshot takes over the moment that it is
    /// published.
    pub(super) fn current(&self, id: SnapshotId) -> Result<Option<Record>> {
        let staged_key = self.status_key(id, Slot::Staged);
        if self.store.size(&staged_key)?.is_some()
            && let Some(staged) = self.record(id, Slot::Staged)?
            && staged.is_published()
        {
            return Ok(Some(staged));
        }
        self.record(id, Slot::Main)
    }

    /// The upload that is in progress under this id.
    pub(super) fn upload(&self, id: SnapshotId) -> Result<Option<Record>> {
        for slot in [Slot::Main, Slot::Staged] {
            if let Some(record) = self.record(id, slot)?
                && record.status == Status::InProgress
            {
                return Ok(Some(record));
            }
        }
        Ok(None)
    }

    /// One copy of a status. A bad sector, or a folder that root has made, gives a broken copy and
    /// not an error, so that it hides no other snapshot.
    fn status_copy(&self, key: &str, id: SnapshotId, slot: Slot) -> Result<Copy<Record>> {
        let mut copy = Copy::<Record>::of(self.store.read_all(key), Path::new(key));
        match &mut copy {
            Copy::Sound(record) | Copy::Unchecked(record) | Copy::Altered(record) => {
                record.snapshot_id = id;
                record.slot = slot;
            }
            Copy::Broken(error) if !error.is_damage() && error.code() != Code::InvalidSettings => {
                return Err(error.clone());
            }
            Copy::Broken(_) | Copy::Missing => {}
        }
        Ok(copy)
    }

    /// The record of the snapshot or upload in one folder, if that holds one.
    fn record(&self, id: SnapshotId, slot: Slot) -> Result<Option<Record>> {
        let key = self.status_key(id, slot);
        let first = match self.status_copy(&key, id, slot)? {
            Copy::Sound(record) => return Ok(Some(record)),
            other => other,
        };
        if let Some(spare) = self.usable_spare(&key, id, slot)? {
            return Ok(Some(spare));
        }
        let hint = match first {
            Copy::Unchecked(mut record) => {
                record.provenance = Provenance::Unchecked;
                record.manifest_blake3 = None;
                if record.trust == Trust::Checked {
                    record.trust = Trust::Unchecked;
                }
                if if_readable(self.agrees_with_its_files(&record))? == Some(true) {
                    return Ok(Some(record));
                }
                tracing::warn!("{key} disagrees with the files beside it");
                Some(record)
            }
            Copy::Altered(record) => {
                tracing::warn!("{key} fails its checksum");
                Some(record)
            }
            Copy::Broken(error) => {
                tracing::warn!("{error}");
                None
            }
            Copy::Sound(_) | Copy::Missing => None,
        };
        match slot {
            Slot::Main => self.guess_record(id, hint),
            Slot::Staged => Ok(None),
        }
    }

    /// The first release rewrites a snapshot without knowing of spares, so one may be out of date.
    /// It is not if its manifest and pack list are still there.
    fn usable_spare(&self, key: &str, id: SnapshotId, slot: Slot) -> Result<Option<Record>> {
        if self.store.is_remote() {
            return Ok(None);
        }
        let Copy::Sound(mut spare) = self.status_copy(&spare_key(key), id, slot)? else {
            return Ok(None);
        };
        spare.provenance = Provenance::Spare;
        let is_current = if spare.format.uses_packs() {
            self.has_a_copy(&self.manifest_key(&spare))?
                && self.has_a_copy(&self.pack_list_key(&spare))?
        } else {
            // Every generation of a format 1 manifest has the same name.
            spare.manifest_blake3.is_some() && self.sound_manifest(&spare)?.is_some()
        };
        Ok((spare.is_published() && is_current).then_some(spare))
    }

    fn has_a_copy(&self, key: &str) -> Result<bool> {
        for copy in [key, &spare_key(key)] {
            if let Some(Some(_)) = if_readable(self.store.size(copy))? {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Whether a status with no checksum is one that its writer could have written.
    fn agrees_with_its_files(&self, record: &Record) -> Result<bool> {
        if !record.is_published() {
            return Ok(record.sequence == 0);
        }
        let has_pack_list = self.store.size(&self.pack_list_key(record))?.is_some();
        let has_right_files = self.layout_of_manifest(record)? == Some(record.format)
            && has_pack_list == record.format.uses_packs();
        let is_by_lookback = record.source.is_some() || record.format.uses_packs();
        if !is_by_lookback {
            return Ok(has_right_files);
        }
        // A commit writes each of these values twice.
        Ok(has_right_files
            && record.sequence > 0
            && record.completed_at == record.last_activity_at
            && record.total_files == Some(record.files_transferred)
            && record.total_bytes == Some(record.bytes_transferred))
    }

    /// What the first bytes of a snapshot's manifest say. `None` if it has none.
    fn layout_of_manifest(&self, record: &Record) -> Result<Option<Layout>> {
        let Some(start) = self.store.read(&self.manifest_key(record), 0..8)? else {
            return Ok(None);
        };
        if Manifest::is_packed(&start) {
            Ok(Some(Layout::Packed))
        } else {
            Ok(Some(Layout::Geogram))
        }
    }

    /// A snapshot is whole without its status: its manifest says all that a reader needs. `hint` is
    /// what the status says, where it still parses.
    fn guess_record(&self, id: SnapshotId, hint: Option<Record>) -> Result<Option<Record>> {
        let was_published = hint.as_ref().is_some_and(Record::is_published);
        let mut record = hint.unwrap_or_else(|| Record::new(id, Slot::Main, Layout::Packed));
        if !was_published {
            record.status = Status::Complete;
        }
        record.trust = Trust::Untrusted;
        record.provenance = Provenance::Doubtful;
        record.manifest_blake3 = None;
        record.format = Layout::Packed;
        let Some(files) = if_readable(self.store.list(&self.key_of(&record)))? else {
            // What cannot even be listed may need any pack, and its unreadable list keeps them all.
            return Ok(Some(record));
        };
        let newest_manifest = newest_generation(&files, "manifest.json");
        let newest_pack_list = newest_generation(&files, "packs");
        let Some(generation) = newest_manifest.or(newest_pack_list) else {
            return Ok(was_published.then_some(record));
        };
        let hinted_generation = std::mem::replace(&mut record.generation, generation);
        if newest_pack_list.is_none()
            && if_readable(self.layout_of_manifest(&record))?.flatten() == Some(Layout::Geogram)
        {
            record.format = Layout::Geogram;
            record.generation = hinted_generation;
        }
        Ok(Some(record))
    }
}

/// The highest generation of which `files` have a copy of `name`.
fn newest_generation(files: &[StoredObject], name: &str) -> Option<u32> {
    let generation_of = |file: &StoredObject| {
        let first_name = file.path.strip_prefix(SPARE_PREFIX).unwrap_or(&file.path);
        match first_name.strip_suffix(name)? {
            "" => Some(0),
            prefix => prefix.strip_suffix('.')?.parse().ok(),
        }
    };
    files.iter().filter_map(generation_of).max()
}

/// Where two neighbours of one source are in one order by sequence and in another by time, one of the
/// numbers may be wrong. Then neither is trusted, unless it is checked.
fn distrust_misordered(records: &mut [Record]) {
    let mut last_of_source = HashMap::new();
    for index in 0..records.len() {
        let record = &records[index];
        if !record.is_published() || record.sequence == 0 || record.is_untrusted() {
            continue;
        }
        let Some(before) = last_of_source.insert(record.source, index) else {
            continue;
        };
        let earlier = &records[before];
        if earlier.sequence < record.sequence && earlier.finished_at() <= record.finished_at() {
            continue;
        }
        for suspect in [before, index] {
            if records[suspect].trust == Trust::Unchecked {
                records[suspect].trust = Trust::Untrusted;
            }
        }
    }
}
