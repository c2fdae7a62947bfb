//! Checks the small files of a client's folder, and makes each one's two copies whole again.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use crate::base::checked_json::{self, Copy, Provenance};
use crate::base::error::Result;
use crate::base::names::PackId;
use crate::host::check::Check;
use crate::host::client_folder::{pack_list_bytes, spare_key};
use crate::host::record::Record;
use crate::host::redundancy::Parity;
use crate::host::store::if_readable;
use crate::model::mending::Mode;

/// For so long, a check gives snapshots their first spare copies. It must answer before its client
/// gives up, and the next check goes on.
const PROTECTING_TIME: Duration = Duration::from_secs(45);

impl Check<'_> {
    /// Checks the config, the ledger and the files of every snapshot, and sees which snapshots and
    /// packs are gone.
    pub(super) fn records(&mut self) -> Result<()> {
        let account = self.account;
        let folder = account.folder();
        let _lock = self.lock()?;
        self.config();
        self.ledger()?;
        let records = folder.records()?;
        let started = Instant::now();
        let mut needed = BTreeSet::new();
        let mut broken = BTreeSet::new();
        for record in records.iter().filter(|record| record.is_published()) {
            if !self.snapshot(record, &mut needed, started.elapsed() < PROTECTING_TIME)? {
                broken.insert(record.snapshot_id);
            }
        }
        let stored = folder.packs()?;
        let ledger = self.record(|ledger| {
            let missing = needed.iter().filter(|name| !stored.contains_key(name));
            ledger.damaged.extend(missing);
            ledger.broken = broken;
            account.reconcile(ledger, &Vec::from_iter(&records))
        })?;
        self.findings.damaged_packs = ledger.harmful_packs();
        self.findings.broken_snapshots = ledger.broken;
        self.findings.vanished_snapshots = ledger.vanished;
        Ok(())
    }

    /// One that is beyond both its copies is left for its owner, who is told at each use.
    fn config(&mut self) {
        let account = self.account;
        let Ok(client) = account.relationship() else {
            return;
        };
        let key = account.folder().key("config.json");
        let save = || account.update_relationship(|_| Ok(())).map(drop);
        let spare = account.host.spare_config(&account.callsign);
        match (client.provenance, spare) {
            (Provenance::Checked, Copy::Sound(_)) => {}
            (Provenance::Spare | Provenance::Doubtful, _) => self.repair_by(&key, save),
            (Provenance::Checked, Copy::Missing) | (Provenance::Unchecked, _) => {
                if self.mode == Mode::Look || save().is_ok() {
                    self.findings.protected_files += 1;
                }
            }
            (Provenance::Checked, _) => self.repair_by(&spare_key(&key), save),
        }
    }

    fn ledger(&mut self) -> Result<()> {
        let folder = self.account.folder();
        let key = folder.ledger_key();
        let ledger = folder.ledger()?;
        match ledger.provenance {
            Provenance::Spare | Provenance::Doubtful => {
                self.repair_by(&key, || folder.save_ledger(&ledger));
            }
            Provenance::Checked if !folder.store.is_remote() => {
                // It is missing only until the first upload.
                if let Some(bytes) = folder.store.read_all(&key)? {
                    self.spare(&key, &bytes)?;
                }
            }
            Provenance::Checked | Provenance::Unchecked => {}
        }
        Ok(())
    }

    /// Says whether the snapshot has a manifest and a pack list, and adds its packs to `needed`.
    fn snapshot(
        &mut self,
        record: &Record,
        needed: &mut BTreeSet<PackId>,
        may_protect: bool,
    ) -> Result<bool> {
        let folder = self.account.folder();
        let manifest = folder.sound_manifest(record)?;
        let packs = match folder.pack_list(record) {
            Ok(packs) => Some(packs),
            Err(error) if error.is_damage() => None,
            Err(error) => return Err(error),
        };
        needed.extend(packs.iter().flatten());
        let is_whole = manifest.is_some() && packs.is_some();
        let has_no_checksum = record.provenance == Provenance::Unchecked;
        if record.is_untrusted() || (has_no_checksum && !may_protect) {
            return Ok(is_whole);
        }

        let mut record = record.clone();
        if let Some(manifest) = &manifest {
            self.both_copies(&folder.manifest_key(&record), manifest)?;
        }
        if record.needs_packs()
            && let Some(packs) = packs
        {
            self.both_copies(&folder.pack_list_key(&record), &pack_list_bytes(&packs))?;
        }
        let key = folder.status_key(record.snapshot_id, record.slot);
        if record.manifest_blake3.is_none()
            && let Some(manifest) = &manifest
        {
            // From now on a change to the status or the manifest is noticed.
            record.note_manifest(manifest);
            if self.mode == Mode::Look || folder.save(&record).is_err() {
                self.findings.protected_files += u64::from(self.mode == Mode::Look);
                return Ok(is_whole);
            }
            folder.store.remove(&[spare_key(&key)])?;
        }
        if record.provenance == Provenance::Spare {
            self.repair_by(&key, || folder.save(&record));
        } else if let Some(bytes) = if_readable(folder.store.read_all(&key))?.flatten() {
            self.spare(&key, &bytes)?;
        }
        if is_whole && record.needs_packs() && self.mode == Mode::Mend {
            self.account.remove_other_generations(&record)?;
        }
        Ok(is_whole)
    }

    /// Makes the file at `key` and its spare hold `bytes`.
    fn both_copies(&mut self, key: &str, bytes: &[u8]) -> Result<()> {
        let first = if_readable(self.account.host.store.read_all(key))?.flatten();
        if first.as_deref() != Some(bytes) {
            self.repair(key, bytes);
        }
        self.spare(key, bytes)
    }

    fn spare(&mut self, key: &str, bytes: &[u8]) -> Result<()> {
        if self.parity == Parity::OFF {
            return Ok(());
        }
        let key = spare_key(key);
        match if_readable(self.account.host.store.read_all(&key))? {
            Some(Some(stored)) if stored == bytes => {}
            Some(None) => self.protect(&key, bytes),
            // A crash between the writing of two copies leaves them sound and different.
            Some(Some(stored)) if checked_json::is_sound(&stored) => self.protect(&key, bytes),
            Some(Some(_)) | None => self.repair(&key, bytes),
        }
        Ok(())
    }
}
