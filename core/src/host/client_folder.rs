//! One client's folder in a store: where each file lies, and how it is read and written.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::path::Path;

use bytes::Bytes;

use crate::base::checked_json::{self, Copy, Provenance, SPARE_PREFIX};
use crate::base::error::{Code, Error, Result};
use crate::base::names::{BlobName, Callsign, PackId, SnapshotId};
use crate::base::parallel;
use crate::host::ledger::Ledger;
use crate::host::record::{Record, Slot};
use crate::host::store::{Store, if_readable};
use crate::host::stored_pack::{PARITY_SUFFIX, SPARE_SUFFIX, StoredPack};
use crate::model::provider::{decode_packs, encode_packs};

/// The key of the spare copy of a file that is not a pack.
pub(super) fn spare_key(key: &str) -> String {
    match key.rsplit_once('/') {
        Some((folder, name)) => format!("{folder}/{SPARE_PREFIX}{name}"),
        None => format!("{SPARE_PREFIX}{key}"),
    }
}

/// A pack list ends in its own hash: a damaged one must never pass for a shorter one.
pub(super) fn pack_list_bytes(packs: &[PackId]) -> Vec<u8> {
    let mut bytes = encode_packs(packs);
    let hash = blake3::hash(&bytes);
    bytes.extend(hash.as_bytes());
    bytes
}

fn parse_pack_list(bytes: &[u8]) -> Option<Vec<PackId>> {
    let (names, hash) = bytes.split_last_chunk::<32>()?;
    if blake3::hash(names) != *hash {
        return None;
    }
    decode_packs(names)
}

/// What a store has under the name of one pack.
#[derive(Default)]
pub(super) struct PackFiles {
    /// That of the larger of its copies. `None` where only its parity is left.
    pub size: Option<u64>,
    /// Whether it has parity or a spare.
    pub is_protected: bool,
    /// What all these files take.
    pub stored_bytes: u64,
}

/// The files of one client, at `<callsign>/` in a store. It takes no lock and checks no right.
pub(super) struct ClientFolder<'a> {
    pub store: &'a dyn Store,
    pub callsign: &'a Callsign,
}

impl<'a> ClientFolder<'a> {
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

    pub(super) fn status_key(&self, id: SnapshotId, slot: Slot) -> String {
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

    pub(super) fn ledger_key(&self) -> String {
        self.key("ledger.json")
    }

    pub(super) fn pack(&self, name: PackId) -> StoredPack<'a> {
        StoredPack {
            store: self.store,
            name,
            key: self.pack_key(name),
        }
    }

    /// Every name under which there is a pack, a spare or parity.
    pub(super) fn pack_files(&self) -> Result<BTreeMap<PackId, PackFiles>> {
        let mut packs = BTreeMap::<PackId, PackFiles>::new();
        for object in self.store.list(&self.key("objects"))? {
            let Some((subfolder, file)) = object.path.split_once('/') else {
                continue;
            };
            let (name, suffix) = file.split_at(file.find('.').unwrap_or(file.len()));
            if name.starts_with(subfolder)
                && ["", SPARE_SUFFIX, PARITY_SUFFIX].contains(&suffix)
                && let Ok(name) = name.parse()
            {
                let files = packs.entry(name).or_default();
                files.stored_bytes += object.size;
                files.is_protected |= !suffix.is_empty();
                if suffix != PARITY_SUFFIX {
                    files.size = files.size.max(Some(object.size));
                }
            }
        }
        Ok(packs)
    }

    /// Every pack of which there is a copy, with its size.
    pub(super) fn packs(&self) -> Result<BTreeMap<PackId, u64>> {
        let files = self.pack_files()?.into_iter();
        Ok(files
            .filter_map(|(name, files)| Some((name, files.size?)))
            .collect())
    }

    /// The folders that are named as those of snapshots are.
    pub(super) fn snapshot_folders(&self) -> Result<Vec<(SnapshotId, Slot)>> {
        let names = self.store.folders(&self.callsign.0)?;
        Ok(names.iter().filter_map(|name| Slot::parse(name)).collect())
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

    /// Writes the first copy of a status.
    pub(super) fn save(&self, record: &Record) -> Result<()> {
        let key = self.status_key(record.snapshot_id, record.slot);
        self.store.write(&key, &checked_json::to_bytes(record))
    }

    pub(super) fn has_spare_status(&self, record: &Record) -> Result<bool> {
        let key = spare_key(&self.status_key(record.snapshot_id, record.slot));
        Ok(if_readable(self.store.size(&key))?.flatten().is_some())
    }

    /// What `parse` makes of the first copy of a file that it takes.
    fn first_sound<T>(&self, key: &str, parse: impl Fn(Bytes) -> Option<T>) -> Result<Option<T>> {
        for copy in [key, &spare_key(key)] {
            if let Some(Some(bytes)) = if_readable(self.store.read_all(copy))?
                && let Some(value) = parse(bytes)
            {
                return Ok(Some(value));
            }
        }
        Ok(None)
    }

    /// The copy of the manifest that has the hash in the status. With no hash, any that is there.
    pub(super) fn sound_manifest(&self, record: &Record) -> Result<Option<Bytes>> {
        self.first_sound(&self.manifest_key(record), |bytes| {
            let is_sound = match &record.manifest_blake3 {
                Some(hash) => blake3::hash(&bytes).to_hex().as_str() == hash,
                None => !bytes.is_empty(),
            };
            is_sound.then_some(bytes)
        })
    }

    /// The manifest that a reader gets. Where no copy is sound, the client's key has the last word.
    pub(super) fn manifest(&self, record: &Record) -> Result<Bytes> {
        if let Some(manifest) = self.sound_manifest(record)? {
            return Ok(manifest);
        }
        let id = record.snapshot_id;
        let first = self.store.read_all(&self.manifest_key(record))?;
        first.ok_or_else(|| Error::missing(format!("the provider has lost the manifest of {id}")))
    }

    pub(super) fn save_pack_list(&self, record: &Record, packs: &[PackId]) -> Result<()> {
        self.store
            .write(&self.pack_list_key(record), &pack_list_bytes(packs))
    }

    /// The packs that a snapshot needs.
    pub(super) fn pack_list(&self, record: &Record) -> Result<Vec<PackId>> {
        if !record.needs_packs() {
            return Ok(Vec::new());
        }
        let id = record.snapshot_id;
        let packs = self.pack_list_at(&self.pack_list_key(record))?;
        packs.ok_or_else(|| Error::corrupt(format!("the pack list of snapshot {id}")))
    }

    /// `None` if neither the list at `key` nor its spare is sound.
    pub(super) fn pack_list_at(&self, key: &str) -> Result<Option<Vec<PackId>>> {
        self.first_sound(key, |bytes| parse_pack_list(&bytes))
    }

    /// A ledger of which no copy is sound counts as empty.
    pub(super) fn ledger(&self) -> Result<Ledger> {
        let key = self.ledger_key();
        let read = |key: &str| Copy::<Ledger>::of(self.store.read_all(key), Path::new(key));
        let read_spare = || {
            if self.store.is_remote() {
                return Copy::Missing;
            }
            read(&spare_key(&key))
        };
        let mut ledger = Ledger::default();
        match checked_json::choose(read(&key), read_spare) {
            Ok(None) => {}
            Ok(Some((_, Provenance::Doubtful))) => ledger.provenance = Provenance::Doubtful,
            Ok(Some((stored, provenance))) => {
                ledger = stored;
                ledger.provenance = provenance;
            }
            Err(error) if error.is_damage() || error.code() == Code::InvalidSettings => {
                ledger.provenance = Provenance::Doubtful;
            }
            Err(error) => return Err(error),
        }
        if ledger.provenance == Provenance::Unchecked {
            // The first release has been at work here, and it drops snapshots without noting that.
            ledger.snapshots.clear();
            ledger.vanished.clear();
        }
        Ok(ledger)
    }

    /// The spare goes first, so that no crash leaves it behind the times. One that cannot be written
    /// is removed, for the same reason.
    pub(super) fn save_ledger(&self, ledger: &Ledger) -> Result<()> {
        let key = self.ledger_key();
        let spare = spare_key(&key);
        let bytes = checked_json::to_bytes(ledger);
        if !self.store.is_remote() && self.store.write(&spare, &bytes).is_err() {
            let _ = self.store.remove(&[spare]);
        }
        self.store.write(&key, &bytes)
    }
}
