//! Works out which packs no snapshot needs, and removes the lists that a rewrite has replaced.
//!
//! A status may be wrong about which list counts. So a pack is unneeded only if no list in any
//! snapshot's folder names it.

use std::collections::BTreeMap;

use crate::base::checked_json::SPARE_PREFIX;
use crate::base::error::{Code, Error, Result};
use crate::base::names::PackId;
use crate::host::account::Account;
use crate::host::client_folder::{PackFiles, spare_key};
use crate::host::ledger::Ledger;
use crate::host::record::Record;

const ADVICE: &str = "`lookback repair` says what can be done";

fn with_advice(error: Error) -> Error {
    Error::new(error.code(), format!("{}; {ADVICE}", error.message()))
}

impl Account {
    /// The stored packs that are on the current list of none of `records`.
    pub(super) fn packs_not_in(&self, records: &[&Record]) -> Result<BTreeMap<PackId, PackFiles>> {
        let mut packs = self.folder().pack_files()?;
        for record in records.iter().rev() {
            if packs.is_empty() {
                break;
            }
            for name in self.folder().pack_list(record)? {
                packs.remove(&name);
            }
        }
        Ok(packs)
    }

    /// The packs that may be freed, given all the `records` that there are. It fails if a list is
    /// damaged or a snapshot has vanished, since that snapshot may need any pack.
    pub(super) fn unneeded_packs(
        &self,
        records: &[&Record],
        ledger: &Ledger,
    ) -> Result<Vec<PackId>> {
        let mut packs = self.packs_not_in(records).map_err(with_advice)?;
        if packs.is_empty() {
            return Ok(Vec::new());
        }
        if let Some(id) = ledger.vanished.first() {
            return Code::RolledBack.fail(format!("snapshot {id} has vanished; {ADVICE}"));
        }
        for key in self.other_pack_lists(records)? {
            let Some(named) = self.folder().pack_list_at(&key)? else {
                return Err(with_advice(Error::corrupt(format!("the pack list {key}"))));
            };
            for name in named {
                packs.remove(&name);
            }
        }
        Ok(packs.into_keys().collect())
    }

    /// The keys of the pack lists that no status points to.
    fn other_pack_lists(&self, records: &[&Record]) -> Result<Vec<String>> {
        let folder = self.folder();
        let by_folder: BTreeMap<_, _> = records
            .iter()
            .map(|it| ((it.snapshot_id, it.slot), *it))
            .collect();
        let found = folder.read_each(folder.snapshot_folders()?, |(id, slot)| {
            let record = by_folder.get(&(id, slot));
            if record.is_some_and(|record| !record.format.uses_packs() && !record.is_untrusted()) {
                return Ok(Vec::new());
            }
            let path = folder.key(slot.folder_name(id));
            let mut keys = Vec::new();
            for file in folder.store.list(&path)? {
                let name = file.path.strip_prefix(SPARE_PREFIX).unwrap_or(&file.path);
                if name == "packs" || (name.ends_with(".packs") && !name.contains('/')) {
                    keys.push(format!("{path}/{name}"));
                }
            }
            if let Some(record) = record.filter(|record| record.needs_packs()) {
                keys.retain(|key| *key != folder.pack_list_key(record));
            }
            Ok(keys)
        })?;
        Ok(found.concat())
    }

    /// Removes the manifests and pack lists that a rewrite has replaced, or that an interrupted one
    /// has left, with their spares. They stay, with an error, unless the current ones are sound.
    pub(super) fn remove_other_generations(&self, record: &Record) -> Result<()> {
        let folder = self.folder();
        let mut current = vec![folder.manifest_key(record), folder.pack_list_key(record)];
        current.extend([spare_key(&current[0]), spare_key(&current[1])]);
        let mut replaced = Vec::new();
        for file in folder.store.list(&folder.key_of(record))? {
            let name = file.path;
            let has_generations = name.ends_with("manifest.json") || name.ends_with("packs");
            let key = folder.key_in(record, &name);
            if has_generations && !name.contains('/') && !current.contains(&key) {
                replaced.push(key);
            }
        }
        if replaced.is_empty() {
            return Ok(());
        }
        let is_guess = record.is_untrusted() && record.manifest_blake3.is_none();
        if is_guess || folder.sound_manifest(record)?.is_none() {
            let what = format!("the records of snapshot {}", record.snapshot_id);
            return Err(with_advice(Error::corrupt(what)));
        }
        folder.pack_list(record).map_err(with_advice)?;
        folder.store.remove(&replaced)
    }
}
