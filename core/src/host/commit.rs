//! Publishes a snapshot.
//!
//! Packs, manifest and pack list are each synced before `status.json` says that they count, and
//! nothing is dropped until after that. So a crash at any point leaves the old state or the new.

use std::collections::BTreeSet;

use bytes::Bytes;

use crate::base::error::{Code, Result};
use crate::base::names::PackId;
use crate::host::account::Account;
use crate::host::client_folder::spare_key;
use crate::host::quota::{Reservation, disk_full_as_quota};
use crate::host::record::{Record, Slot};
use crate::host::sweep::Urgency;
use crate::keys::crypto;
use crate::model::event::Signed;
use crate::model::mending::Trust;
use crate::model::protocol::Receipt;
use crate::model::provider::{Class, Commit, Committed, MAX_MANIFEST_BYTES};
use crate::model::status::Status;

impl Account {
    pub(super) fn commit_upload(&self, commit: &Commit) -> Result<Committed> {
        if commit.outcome.status == Status::InProgress {
            return Code::InvalidInput.fail("a snapshot ends as complete, partial or failed");
        }
        if commit.manifest.len() as u64 > MAX_MANIFEST_BYTES {
            return Code::TooLarge.fail("the manifest is too large");
        }
        // Taken before the lock, since making room takes the lock too.
        let mut reservation = Reservation::new(self, Class::Index)?;
        let pack_list_bytes = size_of::<PackId>() * commit.packs.len();
        reservation.grow_to((commit.manifest.len() + pack_list_bytes) as u64)?;

        let _lock = self.lock()?;
        let records = self.settled_records()?;
        if let Some(record) = self.committed_before(commit, &records)? {
            return self.receipt(record, &commit.manifest);
        }
        match commit.outcome.generation {
            Some(generation) => self.rewrite(commit, generation),
            None => self.publish(commit, &records),
        }
    }

    /// The answer to a commit can get lost. Sending it again gives the same receipt.
    fn committed_before<'a>(
        &self,
        commit: &Commit,
        records: &'a [Record],
    ) -> Result<Option<&'a Record>> {
        let folder = self.folder();
        let is_it = |record: &&Record| record.snapshot_id == commit.id && record.is_published();
        if let Some(record) = records.iter().find(is_it)
            && let Some(stored) = folder.sound_manifest(record)?
            && stored == commit.manifest
        {
            return Ok(Some(record));
        }
        Ok(None)
    }

    /// Ends an open upload.
    fn publish(&self, commit: &Commit, records: &[Record]) -> Result<Committed> {
        let mut record = self.open_upload(commit.id)?;
        if commit.outcome.status == Status::Failed {
            record.status = Status::Failed;
            self.folder().save(&record)?;
            return self.receipt(&record, &[]);
        }
        let missing = self.missing_packs(&record, commit)?;
        if !missing.is_empty() {
            return Ok(Committed::Missing(missing));
        }
        self.store_pack_list(&record, commit)?;
        let manifest = self.store_manifest(&record, commit)?;
        record.note_manifest(&manifest);
        record.set_totals(commit.outcome.total_files, commit.outcome.total_bytes);
        self.mark_published(&mut record, commit.outcome.status, records)?;
        self.folder().save(&record).map_err(disk_full_as_quota)?;

        warn_if_untidy(&record, self.store_spares(&record, &manifest));
        warn_if_untidy(&record, self.after_publishing(&record));
        self.receipt(&record, &manifest)
    }

    /// Replaces a published snapshot with its next generation.
    fn rewrite(&self, commit: &Commit, generation: u32) -> Result<Committed> {
        let folder = self.folder();
        self.require_erasable()?;
        let mut record = self.published(commit.id)?;
        if record.generation.checked_add(1) != Some(generation) || commit.manifest.is_empty() {
            let id = commit.id;
            return Code::Conflict
                .fail(format!("snapshot {id} was rewritten meanwhile; try again"));
        }
        // What the snapshot lacked before, it may go on lacking: a repair heals as much as it can.
        let mut missing = self.missing_packs(&record, commit)?;
        if !missing.is_empty() {
            let excused = self.packs_named_before(&record)?;
            missing.retain(|name| !excused.contains(name));
        }
        if !missing.is_empty() {
            return Ok(Committed::Missing(missing));
        }
        let named_before = folder.pack_list(&record).unwrap_or_default();
        if !record.format.uses_packs() {
            self.let_go_of_manifest(&mut record)?;
        }
        record.generation = generation;
        self.store_pack_list(&record, commit)?;
        // Before the manifest: once that has lost their names, nobody could ask for these to go.
        let blobs = commit.outcome.remove_blobs.iter();
        let blob_keys: Vec<String> = blobs.map(|name| folder.blob_key(&record, name)).collect();
        folder.store.remove(&blob_keys)?;
        let manifest = self.store_manifest(&record, commit)?;
        record.note_manifest(&manifest);
        record.set_totals(commit.outcome.total_files, commit.outcome.total_bytes);
        folder.save(&record).map_err(disk_full_as_quota)?;

        warn_if_untidy(&record, self.store_spares(&record, &manifest));
        warn_if_untidy(&record, self.remove_other_generations(&record));
        warn_if_untidy(&record, self.let_linger(named_before, &commit.packs));
        self.receipt(&record, &manifest)
    }

    /// A mount or a restore may still be reading the generation that a repair has replaced. A sweep
    /// takes back the mark of any pack that another snapshot needs.
    fn let_linger(&self, named_before: Vec<PackId>, named_now: &[PackId]) -> Result<()> {
        let named_now: BTreeSet<&PackId> = named_now.iter().collect();
        let now = self.host.clock.now();
        self.update_ledger(|ledger| {
            for name in named_before {
                if !named_now.contains(&name) {
                    ledger.released.insert(name, now);
                }
            }
            Ok(())
        })?;
        Ok(())
    }

    /// Where a snapshot's list is lost, it may have named any damaged pack.
    fn packs_named_before(&self, record: &Record) -> Result<BTreeSet<PackId>> {
        match self.folder().pack_list(record) {
            Ok(packs) => Ok(packs.into_iter().collect()),
            Err(error) if error.is_damage() => Ok(self.folder().ledger()?.damaged),
            Err(error) => Err(error),
        }
    }

    /// A format 1 manifest is replaced where it lies. Its hash and its spare go first, or a crash
    /// would make the new one look damaged, and the old one would be put back.
    fn let_go_of_manifest(&self, record: &mut Record) -> Result<()> {
        let folder = self.folder();
        let manifest_key = folder.manifest_key(record);
        let status_key = folder.status_key(record.snapshot_id, record.slot);
        // The first copy is about to be the only one.
        let manifest = folder.manifest(record)?;
        folder
            .store
            .write(&manifest_key, &manifest)
            .map_err(disk_full_as_quota)?;
        record.manifest_blake3 = None;
        folder.save(record).map_err(disk_full_as_quota)?;
        folder
            .store
            .remove(&[spare_key(&status_key), spare_key(&manifest_key)])
    }

    fn missing_packs(&self, record: &Record, commit: &Commit) -> Result<Vec<PackId>> {
        if !record.format.uses_packs() {
            return Ok(Vec::new());
        }
        let stored = self.packs()?;
        let needed = commit.packs.iter().copied();
        Ok(needed.filter(|name| !stored.contains_key(name)).collect())
    }

    fn store_pack_list(&self, record: &Record, commit: &Commit) -> Result<()> {
        if !record.format.uses_packs() {
            return Ok(());
        }
        if commit.packs.is_empty() {
            return Code::InvalidInput.fail("a format 2 commit must list its packs");
        }
        let saved = self.folder().save_pack_list(record, &commit.packs);
        saved.map_err(disk_full_as_quota)
    }

    /// Gives the manifest that came with the commit, or else the one that was uploaded before it.
    fn store_manifest(&self, record: &Record, commit: &Commit) -> Result<Bytes> {
        let store = &self.host.store;
        let key = self.folder().manifest_key(record);
        if !commit.manifest.is_empty() {
            store
                .write(&key, &commit.manifest)
                .map_err(disk_full_as_quota)?;
            return Ok(Bytes::copy_from_slice(&commit.manifest));
        }
        let uploaded = store.read_all(&key)?.unwrap_or_default();
        if uploaded.is_empty() {
            return Code::InvalidInput
                .fail("a snapshot needs a manifest: send it with the message, or upload it first");
        }
        Ok(uploaded)
    }

    fn mark_published(
        &self,
        record: &mut Record,
        status: Status,
        records: &[Record],
    ) -> Result<()> {
        let id = record.snapshot_id;
        let now = self.host.clock.now();
        let must_stay = |other: &Record| {
            let is_better = other.status == Status::Complete && status == Status::Partial;
            other.snapshot_id == id && (is_better || other.hold.is_some())
        };
        if records.iter().any(must_stay) {
            // A partial snapshot never displaces a complete one, and none displaces one that is held.
            // So it moves to an id of its own.
            let folder = self.folder();
            let staged_key = folder.key_of(record);
            record.snapshot_id = self.reserve_id(id.date, records)?;
            record.slot = Slot::Main;
            folder
                .store
                .rename_folder(&staged_key, &folder.key_of(record))?;
        }
        let last_sequence = records.iter().map(|other| other.sequence).max();
        record.status = status;
        record.trust = Trust::Checked;
        // An untrusted snapshot may turn out to be the newest so far, and then it needs a number.
        let gap = records.iter().filter(|other| other.is_untrusted()).count() as u64;
        record.sequence = last_sequence.unwrap_or(0).saturating_add(gap + 1);
        record.completed_at = Some(now);
        record.last_activity_at = record.completed_at;
        Ok(())
    }

    /// Notes the backup in the relationship, and applies retention to the snapshot's source.
    fn after_publishing(&self, new: &Record) -> Result<()> {
        let folder = self.folder();
        folder.store.remove_folder(&folder.key_in(new, "pieces"))?;
        let client = self.update_relationship(|client| {
            client.last_backup_status = Some(new.status);
            if new.status == Status::Complete {
                client.last_backup_at = new.completed_at;
            }
            Ok(())
        })?;
        let records = self.settled_records()?;
        let of_source = records.iter().filter(|record| record.source == new.source);
        let expired = self.expired(&client, of_source);
        if client.terms_in_doubt {
            tracing::warn!(
                "the config of {} may be damaged, so no snapshot is dropped until its terms are \
                 set again, with --max-snapshots",
                self.callsign
            );
        }
        self.drop_and_sweep(&records, &expired, Urgency::Routine)
    }

    fn receipt(&self, record: &Record, manifest: &[u8]) -> Result<Committed> {
        let host = &self.host;
        let receipt = Receipt {
            snapshot_id: record.snapshot_id,
            status: record.status,
            sequence: record.sequence,
            manifest_sha256: crypto::sha256_hex(manifest),
        };
        let client = self.relationship()?.client_npub;
        let event = Signed::action(
            &host.identity,
            &host.clock,
            "receipt",
            client,
            &[],
            &receipt,
        )?;
        Ok(Committed::Done(Box::new(event)))
    }
}

/// The snapshot is safe by now. Housekeeping that fails is done by the next commit.
fn warn_if_untidy(record: &Record, housekeeping: Result<()>) {
    if let Err(error) = housekeeping {
        let id = record.snapshot_id;
        tracing::warn!("snapshot {id} is stored, but tidying up after it failed: {error}");
    }
}
