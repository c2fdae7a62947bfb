//! Frees what no snapshot needs. That takes no key.

use std::collections::{BTreeMap, HashSet};

use crate::base::error::Result;
use crate::base::names::{Callsign, PackId};
use crate::host::Host;
use crate::host::account::Account;
use crate::host::client_folder::{Record, if_readable};
use crate::host::relationship::ClientRef;
use crate::model::status::Status;

/// How long a released pack stays, for mounts that still have its snapshot open.
const LINGER_SECONDS: i64 = 6 * 3600;
/// How long an upload may lie idle and still be resumed.
const UPLOAD_IDLE_SECONDS: i64 = 7 * 86_400;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Urgency {
    Routine,
    /// Room is needed, so nothing lingers.
    Room,
    /// Nothing unneeded may remain, and failing to make sure of that is an error.
    Erase,
}

impl Account {
    /// The records, after finishing a replacement that was published but not yet moved into place. Needs the lock.
    pub(super) fn settled_records(&self) -> Result<Vec<Record>> {
        let (shelf, records) = (self.shelf(), self.shelf().records()?);
        let is_due = |record: &&Record| record.is_staged() && record.status.is_published();
        if !records.iter().any(|record| is_due(&record)) {
            return Ok(records);
        }
        for record in records.iter().filter(is_due) {
            shelf.store.remove_folder(&shelf.key(record.snapshot_id))?;
            shelf
                .store
                .rename_folder(&shelf.key(&record.folder), &shelf.key(record.snapshot_id))?;
        }
        shelf.records()
    }

    /// The stored packs that none of `records` needs. Fails if any list is damaged: then nothing may be freed.
    fn unneeded<'a>(
        &self,
        records: impl DoubleEndedIterator<Item = &'a Record>,
    ) -> Result<BTreeMap<PackId, u64>> {
        let mut packs = self.shelf().packs()?;
        for record in records.rev() {
            if packs.is_empty() {
                break;
            }
            for name in self.shelf().references(record)? {
                packs.remove(&name);
            }
        }
        Ok(packs)
    }

    pub(super) fn uncommitted_bytes(&self) -> Result<u64> {
        let (unneeded, ledger) = (
            self.unneeded(self.shelf().records()?.iter())?,
            self.shelf().ledger()?,
        );
        Ok(unneeded
            .iter()
            .filter(|(name, _)| !ledger.released.contains_key(name))
            .map(|(_, size)| size)
            .sum())
    }

    pub(super) fn lingering_bytes(&self) -> Result<u64> {
        let shelf = self.shelf();
        let size = |name: PackId| Ok(shelf.store.size(&shelf.pack_key(name))?.unwrap_or(0));
        shelf.ledger()?.released.into_keys().map(size).sum()
    }

    /// Removes `doomed` and uploads that have expired, then the packs that are due. Needs the lock.
    pub(super) fn drop_and_sweep(
        &self,
        records: &[Record],
        doomed: &[&Record],
        urgency: Urgency,
    ) -> Result<()> {
        let (shelf, clock) = (self.shelf(), &self.host.clock);
        let has_expired = |record: &Record| {
            let idle = record
                .last_activity_at
                .or(record.started_at)
                .map_or(0, |then| clock.since(then));
            !record.status.is_published() && idle > UPLOAD_IDLE_SECONDS
        };
        let (gone, kept): (Vec<&Record>, Vec<&Record>) = records.iter().partition(|record| {
            has_expired(record) || doomed.iter().any(|d| d.folder == record.folder)
        });
        let mut let_go = HashSet::new();
        for record in gone {
            let_go.extend(shelf.references(record).unwrap_or_default());
            shelf.store.remove_folder(&shelf.key(&record.folder))?;
        }
        let tidied = shelf.store.tidy(&self.callsign.0);
        if urgency == Urgency::Erase {
            tidied?
        } else {
            if_readable(tidied).map(drop)?
        }
        match self.unneeded(kept.iter().copied()) {
            Ok(unneeded) => {
                let uploading = kept.iter().any(|record| {
                    record.status == Status::InProgress && record.format.uses_packs()
                });
                self.free(unneeded, &let_go, uploading, urgency)?;
            }
            Err(error) if urgency == Urgency::Erase => return Err(error),
            Err(error) => {
                tracing::warn!(
                    "client {}: no space is freed until that snapshot is deleted: {error}",
                    self.callsign
                )
            }
        }
        self.host.usage.invalidate(&self.callsign);
        let bytes = self
            .host
            .stored_bytes(&self.callsign)?
            .saturating_sub(self.lingering_bytes()?);
        let count = kept
            .iter()
            .filter(|record| record.status.is_published())
            .count() as u64;
        // These two are for display alone, so a full disk must not turn a deletion into a failure.
        let _ = self
            .host
            .update(&ClientRef::Callsign(self.callsign.clone()), |client| {
                (client.current_storage_bytes, client.snapshot_count) = (bytes, count);
                Ok(())
            });
        Ok(())
    }

    fn free(
        &self,
        unneeded: BTreeMap<PackId, u64>,
        let_go: &HashSet<PackId>,
        uploading: bool,
        urgency: Urgency,
    ) -> Result<()> {
        let (shelf, clock) = (self.shelf(), &self.host.clock);
        let before = shelf.ledger()?;
        let (mut ledger, mut due) = (before.clone(), Vec::new());
        ledger.released.clear();
        for name in unneeded.into_keys() {
            match before
                .released
                .get(&name)
                .copied()
                .or_else(|| let_go.contains(&name).then(|| clock.now()))
            {
                Some(since)
                    if urgency == Urgency::Routine && clock.since(since).abs() < LINGER_SECONDS =>
                {
                    ledger.released.insert(name, since);
                }
                // It was never committed, and an open upload may yet want it.
                None if uploading => {}
                _ => {
                    ledger.damaged.remove(&name);
                    due.push(shelf.pack_key(name));
                }
            }
        }
        shelf.store.remove(&due)?;
        // Before the ledger: an upload that finds nothing lingering there must also find the room that this has made.
        self.host.usage.invalidate(&self.callsign);
        if ledger != before && shelf.save_ledger(&ledger).is_err() {
            // Most likely the disk is full, which is no time to linger.
            let lingering = std::mem::take(&mut ledger.released);
            shelf.store.remove(
                &lingering
                    .into_keys()
                    .map(|name| shelf.pack_key(name))
                    .collect::<Vec<_>>(),
            )?;
            shelf.save_ledger(&ledger)?;
        }
        Ok(())
    }

    fn sweep(&self, urgency: Urgency) -> Result<()> {
        let _lock = self.lock()?;
        self.drop_and_sweep(&self.settled_records()?, &[], urgency)
    }
}

impl Host {
    fn accounts(self: &std::sync::Arc<Self>) -> Result<Vec<Account>> {
        let accepted = |callsign: &Callsign| {
            self.relationship(callsign)
                .is_ok_and(|c| c.is_some_and(|c| c.may_read()))
        };
        let account = |callsign| Account {
            host: self.clone(),
            callsign,
        };
        Ok(self
            .callsigns_on_disk()?
            .into_iter()
            .filter(accepted)
            .map(account)
            .collect())
    }

    pub(super) fn free_lingering(self: &std::sync::Arc<Self>) -> Result<()> {
        for account in self.accounts()? {
            if !account.shelf().ledger()?.released.is_empty() {
                account.sweep(Urgency::Room)?;
            }
        }
        Ok(())
    }

    /// Expires idle uploads, frees what has lingered, and scrubs each client's packs once a month (or now, with
    /// `scrub_now`). Returns the clients whose scrub found damaged packs, with how many.
    pub fn maintain(
        self: &std::sync::Arc<Self>,
        scrub_now: bool,
    ) -> Result<Vec<(Callsign, usize)>> {
        let mut damage = Vec::new();
        for account in self.accounts()? {
            account.sweep(Urgency::Routine)?;
            if scrub_now || account.is_scrub_due()? {
                damage.push((account.callsign.clone(), account.scrub()?));
            }
        }
        damage.retain(|(_, packs)| *packs > 0);
        Ok(damage)
    }
}
