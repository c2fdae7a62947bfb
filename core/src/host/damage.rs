//! Keeps the ledger's account of what is damaged, and of what has been repaired.

use std::collections::{BTreeSet, HashSet};

use crate::base::checked_json::Provenance;
use crate::base::error::Result;
use crate::base::names::{PackId, SnapshotId};
use crate::host::account::Account;
use crate::host::ledger::Ledger;
use crate::host::record::Record;
use crate::model::mending::{MAX_PACKS_CHECKED, StoreDamage};

/// The ids of those of `records` that are published.
pub(super) fn published_ids<'a>(
    records: impl IntoIterator<Item = &'a Record>,
) -> BTreeSet<SnapshotId> {
    let published = records.into_iter().filter(|record| record.is_published());
    published.map(|record| record.snapshot_id).collect()
}

impl Account {
    /// Applies `change` to the ledger, and saves it if that has made a difference or its first copy
    /// is damaged. Needs the lock.
    pub(super) fn update_ledger(
        &self,
        change: impl FnOnce(&mut Ledger) -> Result<()>,
    ) -> Result<Ledger> {
        let now = self.host.clock.now();
        let before = self.folder().ledger()?;
        let mut ledger = before.clone();
        change(&mut ledger)?;
        ledger.disputed = &ledger.disputed & &ledger.damaged;
        ledger.harmless = &ledger.harmless & &ledger.damaged;
        if ledger.has_more_damage_than(&before) {
            ledger.damage_found_at = Some(now);
        }
        if matches!(before.provenance, Provenance::Spare | Provenance::Doubtful) {
            ledger.note_repairs(1, now);
        }
        if ledger != before {
            self.folder().save_ledger(&ledger)?;
        }
        Ok(ledger)
    }

    /// Writes the config back from its spare, and counts that as a repair. Needs the lock.
    pub(super) fn restore_config(&self) -> Result<()> {
        self.update_relationship(|_| Ok(()))?;
        self.note_repairs(1)
    }

    /// Needs the lock.
    pub(super) fn note_repairs(&self, files: usize) -> Result<()> {
        self.update_ledger(|ledger| {
            ledger.note_repairs(files, self.host.clock.now());
            Ok(())
        })?;
        Ok(())
    }

    /// Stops expecting the snapshots that have vanished. The next sweep frees what only they needed.
    pub(super) fn accept_vanished(&self) -> Result<()> {
        let _lock = self.lock()?;
        let present = published_ids(&self.folder().records()?);
        self.update_ledger(|ledger| {
            ledger.snapshots = present;
            ledger.vanished.clear();
            Ok(())
        })?;
        Ok(())
    }

    /// Brings the ledger into line with `records`, which must be all that there are.
    pub(super) fn reconcile(&self, ledger: &mut Ledger, records: &[&Record]) -> Result<()> {
        let present = published_ids(records.iter().copied());
        ledger.vanished = &ledger.snapshots - &present;
        ledger.broken = &ledger.broken & &present;
        ledger.snapshots.extend(present);
        if ledger.damaged.is_empty() {
            return Ok(());
        }
        let mut needed = HashSet::new();
        for record in records {
            match self.folder().pack_list(record) {
                Ok(packs) => needed.extend(packs),
                // That snapshot may need any pack.
                Err(error) if error.is_damage() => needed.extend(&ledger.damaged),
                Err(error) => return Err(error),
            }
        }
        let stored = self.folder().packs()?;
        ledger
            .damaged
            .retain(|name| needed.contains(name) || stored.contains_key(name));
        ledger.harmless = ledger.damaged.clone();
        ledger.harmless.retain(|name| !needed.contains(name));
        Ok(())
    }

    /// Makes these packs count as missing. They stay readable, for what is still sound in them.
    pub fn report_damage(&self, packs: &[PackId]) -> Result<()> {
        let folder = self.folder();
        let stored = folder.packs()?;
        let mut disputed = Vec::new();
        for name in packs.iter().take(MAX_PACKS_CHECKED) {
            let pack = folder.pack(*name);
            if pack.sound_copy(&pack.key)?.is_some() {
                disputed.push(*name);
            }
        }
        let _lock = self.lock()?;
        self.update_ledger(|ledger| {
            let present = packs.iter().filter(|name| stored.contains_key(name));
            ledger.damaged.extend(present);
            ledger.disputed.extend(disputed);
            Ok(())
        })?;
        Ok(())
    }

    /// Takes the mark of damage off a pack that a client has just sent again, whole.
    pub(super) fn note_replaced(&self, name: PackId) -> Result<()> {
        if !self.folder().ledger()?.damaged.contains(&name) {
            return Ok(());
        }
        let _lock = self.lock()?;
        self.update_ledger(|ledger| {
            ledger.damaged.remove(&name);
            Ok(())
        })?;
        Ok(())
    }

    /// How many packs that a snapshot needs are known to be missing, or damaged beyond parity.
    pub fn damaged_packs(&self) -> Result<usize> {
        Ok(self.folder().ledger()?.harmful_packs().len())
    }

    /// What is on record about damage to this client's data. It checks nothing.
    pub fn damage(&self) -> Result<StoreDamage> {
        Ok(self.folder().ledger()?.damage())
    }
}
