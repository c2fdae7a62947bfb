//! Publishes a snapshot. Packs, manifest and pack list are each synced before `status.json` says that they count,
//! and nothing is dropped until after that: a crash at any point leaves the old state or the new.

use crate::base::error::{Code, Result};
use crate::host::account::Account;
use crate::host::client_folder::Record;
use crate::host::quota::Reservation;
use crate::host::relationship::ClientRef;
use crate::host::retention;
use crate::host::sweep::Urgency;
use crate::host::upload::disk_full;
use crate::keys::crypto;
use crate::model::event::Signed;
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
        let mut room = Reservation::new(self, Class::Index)?;
        room.grow_to((commit.manifest.len() + 32 * commit.packs.len()) as u64)?;
        let _lock = self.lock()?;
        let (shelf, records) = (self.shelf(), self.settled_records()?);
        let published = records
            .iter()
            .find(|record| record.snapshot_id == commit.id && record.status.is_published());
        // The answer to a commit can get lost. Sending it again gives the same receipt.
        if let Some(record) = published
            && shelf
                .store
                .read_all(&shelf.manifest_key(record))?
                .is_some_and(|stored| stored == commit.manifest)
        {
            return self.receipt(record, &commit.manifest);
        }
        let rewritten = commit
            .outcome
            .generation
            .map(|generation| self.rewritable(commit, generation))
            .transpose()?;
        let mut record = match &rewritten {
            Some(old) => Record {
                generation: old.generation + 1,
                ..old.clone()
            },
            None => self.open_upload(commit.id)?,
        };
        if commit.outcome.status == Status::Failed && rewritten.is_none() {
            record.status = Status::Failed;
            return shelf
                .save(&record)
                .and_then(|()| self.receipt(&record, &[]));
        }
        if record.format.uses_packs() {
            let stored = self.packs()?;
            let missing: Vec<_> = commit
                .packs
                .iter()
                .filter(|name| !stored.contains_key(name))
                .copied()
                .collect();
            if !missing.is_empty() {
                return Ok(Committed::Missing(missing));
            }
            if commit.packs.is_empty() {
                return Code::InvalidInput.fail("a format 2 commit must list its packs");
            }
            shelf
                .save_references(&record, &commit.packs)
                .map_err(disk_full)?;
        }
        if rewritten.is_some() {
            // Before the manifest: once that has lost their names, nobody could ask for these to go.
            let blob = |name| shelf.key_in(&record, format_args!("files/{name}"));
            shelf.store.remove(
                &commit
                    .outcome
                    .remove_blobs
                    .iter()
                    .map(blob)
                    .collect::<Vec<_>>(),
            )?;
        }
        let manifest = match shelf.store.read_all(&shelf.manifest_key(&record))? {
            _ if !commit.manifest.is_empty() => {
                shelf
                    .store
                    .write(&shelf.manifest_key(&record), &commit.manifest)
                    .map_err(disk_full)?;
                commit.manifest.clone()
            }
            Some(uploaded) if !uploaded.is_empty() => uploaded.into(),
            _ => {
                return Code::InvalidInput.fail(
                    "a snapshot needs a manifest: send it with the message, or upload it first",
                );
            }
        };
        (record.total_files, record.files_transferred) =
            (Some(commit.outcome.total_files), commit.outcome.total_files);
        (record.total_bytes, record.bytes_transferred) =
            (Some(commit.outcome.total_bytes), commit.outcome.total_bytes);
        if rewritten.is_none() {
            self.mark_published(&mut record, commit.outcome.status, &records)?;
        }
        shelf.save(&record).map_err(disk_full)?;

        // The snapshot is safe. Housekeeping that fails now is done by the next commit.
        let housekeeping = match rewritten {
            Some(_) => self.remove_other_generations(&record),
            None => self.after_publishing(&record),
        };
        if let Err(error) = housekeeping {
            tracing::warn!(
                "snapshot {} is stored, but tidying up after it failed: {error}",
                record.snapshot_id
            );
        }
        self.receipt(&record, &manifest)
    }

    fn rewritable(&self, commit: &Commit, generation: u32) -> Result<Record> {
        self.require_erasable()?;
        let old = self.published(commit.id)?;
        if old.generation.checked_add(1) != Some(generation) || commit.manifest.is_empty() {
            return Code::Conflict.fail(format!(
                "snapshot {} was rewritten meanwhile; try again",
                commit.id
            ));
        }
        Ok(old)
    }

    fn mark_published(
        &self,
        record: &mut Record,
        status: Status,
        records: &[Record],
    ) -> Result<()> {
        let complete = |other: &Record| {
            other.snapshot_id == record.snapshot_id && other.status == Status::Complete
        };
        if status == Status::Partial && records.iter().any(complete) {
            // A partial snapshot never displaces a complete one, so it moves to an id of its own first.
            let (shelf, date) = (self.shelf(), record.snapshot_id.date);
            let highest = records
                .iter()
                .filter(|other| other.snapshot_id.date == date)
                .map(|other| other.snapshot_id.number);
            record.snapshot_id = self.reserve_id(date, highest.max())?;
            let staged = std::mem::replace(&mut record.folder, record.snapshot_id.to_string());
            shelf
                .store
                .rename_folder(&shelf.key(staged), &shelf.key(&record.folder))?;
        }
        record.status = status;
        record.sequence = records
            .iter()
            .map(|other| other.sequence)
            .max()
            .unwrap_or(0)
            + 1;
        record.completed_at = Some(self.host.clock.now());
        record.last_activity_at = record.completed_at;
        Ok(())
    }

    fn after_publishing(&self, new: &Record) -> Result<()> {
        let shelf = self.shelf();
        shelf.store.remove_folder(&shelf.key_in(new, "pieces"))?;
        let client = self
            .host
            .update(&ClientRef::Callsign(self.callsign.clone()), |client| {
                client.last_backup_status = Some(new.status);
                if new.status == Status::Complete {
                    client.last_backup_at = new.completed_at;
                }
                Ok(())
            })?;
        let records = self.settled_records()?;
        let of_source: Vec<&Record> = records
            .iter()
            .filter(|record| {
                record.source == new.source && record.status.is_published() && !record.guessed
            })
            .collect();
        let old_enough = |record: &Record| {
            let age = record
                .listed()
                .completed_at
                .map_or(0, |then| self.host.clock.since(then));
            client
                .append_only_days
                .is_none_or(|days| age >= i64::from(days) * 86_400)
        };
        let expired = retention::expired(&of_source, client.max_snapshots, old_enough);
        self.drop_and_sweep(&records, &expired, Urgency::Routine)
    }

    /// Removes the manifests and pack lists that a rewrite has replaced.
    pub(super) fn remove_other_generations(&self, record: &Record) -> Result<()> {
        let shelf = self.shelf();
        let current = [shelf.manifest_key(record), shelf.references_key(record)];
        let keys = shelf
            .store
            .list(&shelf.key(&record.folder))?
            .into_iter()
            .filter_map(|(name, _)| {
                let versioned = !name.contains('/')
                    && (name.ends_with("manifest.json") || name.ends_with("packs"));
                Some(shelf.key_in(record, name)).filter(|key| versioned && !current.contains(key))
            });
        shelf.store.remove(&keys.collect::<Vec<_>>())
    }

    fn receipt(&self, record: &Record, manifest: &[u8]) -> Result<Committed> {
        let receipt = Receipt {
            snapshot_id: record.snapshot_id,
            status: record.status,
            sequence: record.sequence,
            manifest_sha256: crypto::sha256_hex(manifest),
        };
        let client = self.relationship()?.client_npub;
        let event = Signed::action(
            &self.host.identity,
            &self.host.clock,
            "receipt",
            client,
            &[],
            &receipt,
        )?;
        Ok(Committed::Done(Box::new(event)))
    }
}
