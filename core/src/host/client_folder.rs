//! One client's folder in a store: where each file lies, and how it is read and written.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::path::Path;

use crate::base::error::{Error, Fault, Result};
use crate::base::json_file;
use crate::base::names::{BlobName, Callsign, PackId, SnapshotId};
use crate::base::parallel;
use crate::format::packed::manifest::Manifest;
use crate::host::ledger::Ledger;
use crate::host::record::{Record, Slot};
use crate::host::store::{Store, StoredObject, if_readable};
use crate::model::layout::Layout;
use crate::model::provider::{decode_packs, encode_packs};
use crate::model::status::Status;

/// The files of one client, at `<callsign>/` in a store. It takes no lock and checks no right.
pub(super) struct ClientFolder<'a> {
    pub store: &'a dyn Store,
    pub callsign: &'a Callsign,
}

impl ClientFolder<'_> {
    /// The store's key for a path in this client's folder.
    pub(super) fn key(&self, rest: impl Display) -> String {
        format!("{}/{rest}", self.callsign)
    }

    /// The store's key for the folder of a snapshot.
    pub(super) fn key_of(&self, record: &Record) -> String {
        self.key(record.folder_name())
    }

    /// The store's key for a path in the folder of a snapshot.
    pub(super) fn key_in(&self, record: &Record, rest: impl Display) -> String {
        format!("{}/{rest}", self.key_of(record))
    }

    pub(super) fn pack_key(&self, pack: PackId) -> String {
        self.key(format_args!("objects/{pack:.2}/{pack}"))
    }

    pub(super) fn blob_key(&self, record: &Record, name: &BlobName) -> String {
        self.key_in(record, format_args!("files/{name}"))
    }

    fn status_key(&self, id: SnapshotId, slot: Slot) -> String {
        self.key(format_args!("{}/status.json", slot.folder_name(id)))
    }

    /// A rewrite of format 2 puts new files beside the old, so that `status.json` switches both at
    /// once.
    fn generation_key(&self, record: &Record, name: &str) -> String {
        if record.generation > 0 && record.format.uses_packs() {
            self.key_in(record, format_args!("{}.{name}", record.generation))
        } else {
            self.key_in(record, name)
        }
    }

    pub(super) fn manifest_key(&self, record: &Record) -> String {
        self.generation_key(record, "manifest.json")
    }

    pub(super) fn pack_list_key(&self, record: &Record) -> String {
        self.generation_key(record, "packs")
    }

    /// Every stored pack, with its size.
    pub(super) fn packs(&self) -> Result<BTreeMap<PackId, u64>> {
        let mut packs = BTreeMap::new();
        for object in self.store.list(&self.key("objects"))? {
            if let Some((subfolder, name)) = object.path.split_once('/')
                && name.starts_with(subfolder)
                && let Ok(pack) = name.parse()
            {
                packs.insert(pack, object.size);
            }
        }
        Ok(packs)
    }

    /// The record of the snapshot or upload in one folder, if that holds one.
    fn record(&self, id: SnapshotId, slot: Slot) -> Result<Option<Record>> {
        let key = self.status_key(id, slot);
        match self.store.read_all(&key) {
            Ok(Some(bytes)) => match json_file::parse::<Record>(&bytes, Path::new(&key)) {
                Ok(mut record) => {
                    record.snapshot_id = id;
                    record.slot = slot;
                    return Ok(Some(record));
                }
                Err(error) => tracing::warn!("{error}"),
            },
            Ok(None) => {}
            // A bad sector, or a folder that root has made, must not hide the other snapshots.
            Err(error) if error.fault() == Some(Fault::Unreadable) && slot == Slot::Main => {
                tracing::warn!("{error}");
            }
            Err(error) => return Err(error),
        }
        match slot {
            Slot::Main => self.guess_record(id),
            Slot::Staged => Ok(None),
        }
    }

    /// A snapshot is whole without its status: its manifest says all that a reader needs.
    fn guess_record(&self, id: SnapshotId) -> Result<Option<Record>> {
        let mut record = Record::new(id, Slot::Main, Layout::Packed);
        record.status = Status::Complete;
        record.guessed = true;
        let Some(files) = if_readable(self.store.list(&self.key_of(&record)))? else {
            // What cannot even be listed may need any pack, and its unreadable list keeps them all.
            return Ok(Some(record));
        };
        let Some(generation) = files.iter().filter_map(generation_of_manifest).max() else {
            return Ok(None);
        };
        record.generation = generation;
        let start = self.store.read(&self.manifest_key(&record), 0..8);
        if let Some(start) = if_readable(start)?
            && !start.is_some_and(|start| Manifest::is_packed(&start))
        {
            record.format = Layout::Geogram;
        }
        Ok(Some(record))
    }

    /// Calls `read` on every item: several at a time, where each is a request.
    pub(super) fn read_each<T: Send, R: Send>(
        &self,
        items: Vec<T>,
        read: impl Fn(T) -> Result<R> + Sync,
    ) -> Result<Vec<R>> {
        if self.store.is_remote() {
            parallel::map(items, read)
        } else {
            items.into_iter().map(read).collect()
        }
    }

    /// Every snapshot in commit order, and then every upload.
    pub(super) fn records(&self) -> Result<Vec<Record>> {
        let names = self.store.folders(&self.callsign.0)?;
        let places = names.iter().filter_map(|name| Slot::parse(name)).collect();
        let found = self.read_each(places, |(id, slot)| self.record(id, slot))?;
        let mut records: Vec<Record> = found.into_iter().flatten().collect();
        records.sort_by_key(|record| (!record.is_published(), record.sequence, record.snapshot_id));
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

    pub(super) fn save(&self, record: &Record) -> Result<()> {
        let key = self.status_key(record.snapshot_id, record.slot);
        self.store.write(&key, &json_file::to_bytes(record))
    }

    /// The list ends in its own hash: a damaged one must never pass for a shorter one.
    pub(super) fn save_pack_list(&self, record: &Record, packs: &[PackId]) -> Result<()> {
        let mut bytes = encode_packs(packs);
        let hash = blake3::hash(&bytes);
        bytes.extend(hash.as_bytes());
        self.store.write(&self.pack_list_key(record), &bytes)
    }

    /// The packs that a snapshot needs.
    pub(super) fn pack_list(&self, record: &Record) -> Result<Vec<PackId>> {
        if !record.needs_packs() {
            return Ok(Vec::new());
        }
        if let Some(bytes) = self.store.read_all(&self.pack_list_key(record))?
            && let Some((names, hash)) = bytes.split_last_chunk::<32>()
            && blake3::hash(names) == *hash
            && let Some(packs) = decode_packs(names)
        {
            return Ok(packs);
        }
        let id = record.snapshot_id;
        Err(Error::corrupt(format!("the pack list of snapshot {id}")))
    }

    /// A ledger that is missing or does not parse counts as empty.
    pub(super) fn ledger(&self) -> Result<Ledger> {
        let Some(bytes) = self.store.read_all(&self.key("ledger.json"))? else {
            return Ok(Ledger::default());
        };
        Ok(serde_json::from_slice(&bytes).unwrap_or_default())
    }

    pub(super) fn save_ledger(&self, ledger: &Ledger) -> Result<()> {
        let bytes = json_file::to_bytes(ledger);
        self.store.write(&self.key("ledger.json"), &bytes)
    }
}

/// `None` for a file that is not a manifest.
fn generation_of_manifest(file: &StoredObject) -> Option<u32> {
    match file.path.strip_suffix("manifest.json")? {
        "" => Some(0),
        prefix => prefix.strip_suffix('.')?.parse().ok(),
    }
}
