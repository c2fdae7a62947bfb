//! Frees what no snapshot needs. That takes no key.
//!
//! A snapshot's folder goes first, in one step. Then each pack that no remaining pack list names is
//! *released*: it lingers for some hours, and a later sweep removes it, with its parity or spare. A
//! crash between the two leaves only unneeded packs, which the next sweep finds.
//!
//! Whenever it is in doubt what the snapshots need, nothing is freed.

use std::collections::HashSet;
use std::sync::Arc;

use crate::base::checked_json::Provenance;
use crate::base::error::Result;
use crate::base::names::PackId;
use crate::host::Host;
use crate::host::account::Account;
use crate::host::damage::published_ids;
use crate::host::ledger::Ledger;
use crate::host::record::{Record, Slot};
use crate::host::store::if_readable;
use crate::model::status::Status;

/// How long a released pack stays, for mounts that still have its snapshot open.
const LINGER_SECONDS: i64 = 6 * 3600;
/// How long an upload may lie idle and still be resumed.
const UPLOAD_IDLE_SECONDS: i64 = 7 * 86_400;

/// How much a sweep must achieve.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Urgency {
    /// Released packs linger.
    Routine,
    /// Room is needed, so nothing lingers.
    Room,
    /// Nothing unneeded may remain, and failing to make sure of that is an error.
    Erase,
}

impl Account {
    /// The records, after finishing a replacement that was published but not yet moved into place.
    /// Needs the lock.
    pub(super) fn settled_records(&self) -> Result<Vec<Record>> {
        let folder = self.folder();
        let records = folder.records()?;
        self.restore_statuses(&records);
        let is_due = |record: &Record| record.slot == Slot::Staged && record.is_published();
        if !records.iter().any(is_due) {
            return Ok(records);
        }
        for record in records.iter().filter(|record| is_due(record)) {
            let main_key = folder.key(record.snapshot_id);
            folder.store.remove_folder(&main_key)?;
            folder
                .store
                .rename_folder(&folder.key_of(record), &main_key)?;
        }
        folder.records()
    }

    /// Writes back the statuses that were read from their spares. What fails is tried again later.
    fn restore_statuses(&self, records: &[Record]) {
        let mut restored = 0;
        for record in records
            .iter()
            .filter(|record| record.provenance == Provenance::Spare)
        {
            if self.folder().save(record).is_ok() {
                let id = record.snapshot_id;
                tracing::warn!(
                    "the status of {id} was damaged, and is written back from its spare"
                );
                restored += 1;
            }
        }
        if restored > 0 {
            let _ = self.note_repairs(restored);
        }
    }

    /// The size of the packs that uploads have sent, and no snapshot names yet.
    pub(super) fn uncommitted_bytes(&self) -> Result<u64> {
        let records = self.folder().records()?;
        let mut packs = self.packs_not_in(&Vec::from_iter(&records))?;
        let ledger = self.folder().ledger()?;
        packs.retain(|name, _| !ledger.released.contains_key(name));
        Ok(packs.values().filter_map(|files| files.size).sum())
    }

    /// The size of the released packs, which go as soon as their room is wanted.
    pub(super) fn lingering_bytes(&self) -> Result<u64> {
        let folder = self.folder();
        let mut bytes = 0;
        for name in folder.ledger()?.released.into_keys() {
            for key in self.keys_of_pack(name) {
                bytes += if_readable(folder.store.size(&key))?.flatten().unwrap_or(0);
            }
        }
        Ok(bytes)
    }

    fn is_expired_upload(&self, record: &Record) -> bool {
        let Some(last_active) = record.last_activity_at.or(record.started_at) else {
            return false;
        };
        !record.is_published() && self.host.clock.since(last_active) > UPLOAD_IDLE_SECONDS
    }

    /// Removes `doomed` and uploads that have expired, then the packs that are due. Needs the lock.
    pub(super) fn drop_and_sweep(
        &self,
        records: &[Record],
        doomed: &[&Record],
        urgency: Urgency,
    ) -> Result<()> {
        let folder = self.folder();
        let is_going = |record: &&Record| {
            doomed.iter().any(|other| other.shares_folder_with(record))
                || self.is_expired_upload(record)
        };
        let (going, kept): (Vec<&Record>, Vec<&Record>) = records.iter().partition(is_going);
        // The ledger hears of it first, or a crash would make these look as if they had vanished. A
        // full disk must not stop a deletion, so if that fails, it is tried again below.
        let dropped = published_ids(going.iter().copied());
        let note_dropped = |ledger: &mut Ledger| {
            ledger.snapshots = &ledger.snapshots - &dropped;
            self.reconcile(ledger, &kept)
        };
        let _ = self.update_ledger(note_dropped);
        let mut let_go = HashSet::new();
        for record in going {
            let_go.extend(folder.pack_list(record).unwrap_or_default());
            folder.store.remove_folder(&folder.key_of(record))?;
        }
        let mut ledger = folder.ledger()?;
        note_dropped(&mut ledger)?;
        let tidied = folder.store.tidy(&self.callsign.0);
        if urgency == Urgency::Erase {
            tidied?;
        } else {
            if_readable(tidied)?;
        }
        match self.unneeded_packs(&kept, &ledger) {
            Ok(unneeded) => self.free(unneeded, &let_go, &kept, urgency, &mut ledger)?,
            Err(error) if urgency == Urgency::Erase => return Err(error),
            Err(error) => {
                tracing::warn!(
                    "client {}: no space is freed for now: {error}",
                    self.callsign
                );
                // Nothing is known to be unneeded now.
                ledger.released.clear();
            }
        }
        self.save_ledger_or_stop_lingering(ledger)?;
        self.update_totals(&kept)
    }

    /// Writes the stored bytes and the count of snapshots into the relationship.
    fn update_totals(&self, kept: &[&Record]) -> Result<()> {
        self.host.usage.invalidate(&self.callsign);
        let stored_bytes = self.host.stored_bytes(&self.callsign)?;
        let bytes = stored_bytes.saturating_sub(self.lingering_bytes()?);
        let count = kept.iter().filter(|record| record.is_published()).count();
        // These two are for display alone, so a full disk must not turn a deletion into a failure.
        let _ = self.update_relationship(|client| {
            client.current_storage_bytes = bytes;
            client.snapshot_count = count as u64;
            Ok(())
        });
        Ok(())
    }

    /// Removes those of `unneeded` that are due, and notes the others in the ledger. `let_go` are
    /// the packs of the snapshots that have just been dropped.
    fn free(
        &self,
        unneeded: Vec<PackId>,
        let_go: &HashSet<PackId>,
        kept: &[&Record],
        urgency: Urgency,
        ledger: &mut Ledger,
    ) -> Result<()> {
        let clock = &self.host.clock;
        let is_uploading = kept
            .iter()
            .any(|record| record.status == Status::InProgress && record.format.uses_packs());
        let released_before = std::mem::take(&mut ledger.released);
        let mut due = Vec::new();
        for name in unneeded {
            let mut released_at = released_before.get(&name).copied();
            if released_at.is_none() && let_go.contains(&name) {
                released_at = Some(clock.now());
            }
            match released_at {
                Some(then)
                    if urgency == Urgency::Routine && clock.since(then).abs() < LINGER_SECONDS =>
                {
                    ledger.released.insert(name, then);
                }
                // It was never committed, and an open upload may yet want it.
                None if is_uploading => {}
                _ => {
                    ledger.damaged.remove(&name);
                    due.push(name);
                }
            }
        }
        self.remove_packs(due)?;
        // Before the ledger: an upload that finds nothing lingering there must also find the room
        // that this has made.
        self.host.usage.invalidate(&self.callsign);
        Ok(())
    }

    fn save_ledger_or_stop_lingering(&self, mut ledger: Ledger) -> Result<()> {
        let save = |new: &Ledger| {
            self.update_ledger(|stored| {
                stored.clone_from(new);
                Ok(())
            })
        };
        if save(&ledger).is_ok() {
            return Ok(());
        }
        // Most likely the disk is full, which is no time to linger. Only what this sweep has found
        // to be unneeded may go.
        let lingering = std::mem::take(&mut ledger.released);
        self.remove_packs(lingering.into_keys())?;
        self.host.usage.invalidate(&self.callsign);
        save(&ledger)?;
        Ok(())
    }

    /// The first copy comes last: a crash must not leave a pack that has only its spare, since the
    /// first release would take that for gone and today's for present.
    fn keys_of_pack(&self, name: PackId) -> Vec<String> {
        let pack = self.folder().pack(name);
        if pack.store.is_remote() {
            return vec![pack.key];
        }
        vec![pack.spare_key(), pack.parity_key(), pack.key]
    }

    fn remove_packs(&self, packs: impl IntoIterator<Item = PackId>) -> Result<()> {
        let keys: Vec<String> = packs
            .into_iter()
            .flat_map(|name| self.keys_of_pack(name))
            .collect();
        self.host.store.remove(&keys)
    }

    pub(super) fn sweep(&self, urgency: Urgency) -> Result<()> {
        let _lock = self.lock()?;
        let records = self.settled_records()?;
        self.drop_and_sweep(&records, &[], urgency)
    }
}

impl Host {
    /// Removes every client's released packs, because their room is wanted.
    pub(super) fn free_lingering(self: &Arc<Self>) -> Result<()> {
        for account in self.accounts()? {
            if !account.folder().ledger()?.released.is_empty() {
                account.sweep(Urgency::Room)?;
            }
        }
        Ok(())
    }
}
