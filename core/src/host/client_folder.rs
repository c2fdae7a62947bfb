//! The layout of one client's folder in a store, and the records in it.

use std::{
    collections::{BTreeMap, BTreeSet},
    path::Path,
};

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use crate::base::clock::lenient_time;
use crate::base::error::{Error, Fault, Result};
use crate::base::json_file::{self, Unknown};
use crate::base::names::{Callsign, PackId, SnapshotId, SourceTag};
use crate::base::parallel;
use crate::format::packed::manifest::Manifest;
use crate::host::store::Store;
use crate::model::layout::Layout;
use crate::model::provider::{Listed, decode_packs, encode_packs};
use crate::model::status::Status;

/// Ends the name of a folder in which a format 1 snapshot is uploaded while another has its date.
const STAGED: &str = ".staged";

/// `status.json`, with the fields of both the specification and the Geogram app. Writing it publishes a snapshot.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Record {
    pub snapshot_id: SnapshotId,
    pub status: Status,
    #[serde(default)]
    pub files_total: u64,
    #[serde(default)]
    pub files_transferred: u64,
    #[serde(default)]
    pub bytes_total: u64,
    #[serde(default)]
    pub bytes_transferred: u64,
    pub total_files: Option<u64>,
    pub total_bytes: Option<u64>,
    #[serde(default, deserialize_with = "lenient_time")]
    pub started_at: Option<Timestamp>,
    #[serde(default, deserialize_with = "lenient_time")]
    pub last_activity_at: Option<Timestamp>,
    #[serde(default, deserialize_with = "lenient_time")]
    pub completed_at: Option<Timestamp>,
    pub error: Option<String>,
    #[serde(default)]
    pub format: Layout,
    pub source: Option<SourceTag>,
    #[serde(default)]
    pub sequence: u64,
    #[serde(default)]
    pub generation: u32,
    #[serde(flatten)]
    pub unknown: Unknown,
    /// The name of the folder that it lies in.
    #[serde(skip)]
    pub folder: String,
    /// The file was lost or unreadable, and this stands in for it. Such a snapshot is never dropped unasked.
    #[serde(skip)]
    pub guessed: bool,
}

impl Record {
    pub(super) fn new(id: SnapshotId, staged: bool, format: Layout) -> Self {
        Self {
            snapshot_id: id,
            status: Status::InProgress,
            files_total: 0,
            files_transferred: 0,
            bytes_total: 0,
            bytes_transferred: 0,
            total_files: None,
            total_bytes: None,
            started_at: None,
            last_activity_at: None,
            completed_at: None,
            error: None,
            format,
            source: None,
            sequence: 0,
            generation: 0,
            unknown: Unknown::new(),
            folder: format!("{id}{}", if staged { STAGED } else { "" }),
            guessed: false,
        }
    }

    pub(super) fn is_staged(&self) -> bool {
        self.folder.ends_with(STAGED)
    }

    pub(super) fn listed(&self) -> Listed {
        let done = self.status.is_published();
        Listed {
            snapshot_id: self.snapshot_id,
            status: self.status,
            total_files: self.total_files.unwrap_or(if done {
                self.files_transferred
            } else {
                self.files_total
            }),
            total_bytes: self.total_bytes.unwrap_or(if done {
                self.bytes_transferred
            } else {
                self.bytes_total
            }),
            started_at: self.started_at,
            completed_at: self.completed_at.or(self.last_activity_at.filter(|_| done)),
            format: self.format.number(),
            source: self.source,
            sequence: self.sequence,
            generation: self.generation,
            manifest: Vec::new(),
        }
    }
}

/// `ledger.json`. Losing it loses no snapshot.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Ledger {
    /// The highest number given out on each date, so that no id is used twice.
    pub last_numbers: BTreeMap<jiff::civil::Date, u32>,
    /// When each pack that a snapshot once needed was let go.
    pub released: BTreeMap<PackId, Timestamp>,
    pub damaged: BTreeSet<PackId>,
    pub scrubbed_at: Option<Timestamp>,
    #[serde(flatten)]
    unknown: Unknown,
}

/// `None` where the disk refuses.
pub(super) fn if_readable<T>(read: Result<T>) -> Result<Option<T>> {
    read.map(Some).or_else(|error| {
        if error.fault() == Some(Fault::Unreadable) {
            Ok(None)
        } else {
            Err(error)
        }
    })
}

pub(super) struct ClientFolder<'a> {
    pub store: &'a dyn Store,
    pub callsign: &'a Callsign,
}

impl ClientFolder<'_> {
    pub(super) fn key(&self, rest: impl std::fmt::Display) -> String {
        format!("{}/{rest}", self.callsign)
    }

    pub(super) fn key_in(&self, record: &Record, rest: impl std::fmt::Display) -> String {
        self.key(format_args!("{}/{rest}", record.folder))
    }

    pub(super) fn pack_key(&self, pack: PackId) -> String {
        self.key(format_args!("objects/{pack:.2}/{pack}"))
    }

    /// A rewrite of format 2 puts new files beside the old, so that `status.json` switches both at once.
    fn generation_key(&self, record: &Record, name: &str) -> String {
        match record.generation {
            generation @ 1.. if record.format.uses_packs() => {
                self.key_in(record, format_args!("{generation}.{name}"))
            }
            _ => self.key_in(record, name),
        }
    }

    pub(super) fn manifest_key(&self, record: &Record) -> String {
        self.generation_key(record, "manifest.json")
    }

    pub(super) fn references_key(&self, record: &Record) -> String {
        self.generation_key(record, "packs")
    }

    pub(super) fn packs(&self) -> Result<BTreeMap<PackId, u64>> {
        let pack = |(key, size): (String, u64)| {
            let (fan, name) = key.split_once('/')?;
            Some((name.parse().ok().filter(|_| name.starts_with(fan))?, size))
        };
        Ok(self
            .store
            .list(&self.key("objects"))?
            .into_iter()
            .filter_map(pack)
            .collect())
    }

    pub(super) fn record(&self, id: SnapshotId, staged: bool) -> Result<Option<Record>> {
        let mut blank = Record::new(id, staged, Layout::Geogram);
        let key = self.key_in(&blank, "status.json");
        // A bad sector, or a folder that root has made, must not stand in the way of the other snapshots.
        let stored = match self.store.read_all(&key) {
            Err(error) if error.fault() == Some(Fault::Unreadable) && !staged => Some(Err(error)),
            read => read?.map(|bytes| json_file::parse::<Record>(&bytes, Path::new(&key))),
        };
        match stored {
            Some(Ok(record)) => {
                return Ok(Some(Record {
                    snapshot_id: id,
                    folder: blank.folder,
                    ..record
                }));
            }
            Some(Err(error)) => tracing::warn!("{error}"),
            None => {}
        }
        if staged {
            return Ok(None);
        }
        // A snapshot is whole without its status: its manifest says all that a reader needs.
        let generation = |(name, _): (String, u64)| match name.strip_suffix("manifest.json")? {
            "" => Some(0),
            prefix => prefix.strip_suffix('.')?.parse().ok(),
        };
        (blank.format, blank.status, blank.guessed) = (Layout::Packed, Status::Complete, true);
        // What cannot even be listed may need any pack, and its unreadable list keeps them all.
        let Some(files) = if_readable(self.store.list(&self.key(&blank.folder)))? else {
            return Ok(Some(blank));
        };
        let Some(generation) = files.into_iter().filter_map(generation).max() else {
            return Ok(None);
        };
        blank.generation = generation;
        if let Some(start) = if_readable(self.store.read(&self.manifest_key(&blank), 0..8))?
            && !start.is_some_and(|start| Manifest::is_packed(&start))
        {
            blank.format = Layout::Geogram;
        }
        Ok(Some(blank))
    }

    /// `read` on every item: several at a time, where each is a request.
    pub(super) fn each<T: Send, R: Send>(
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

    /// Every snapshot and upload, in commit order.
    pub(super) fn records(&self) -> Result<Vec<Record>> {
        let read = |name: String| {
            let plain = name.strip_suffix(STAGED);
            plain
                .unwrap_or(&name)
                .parse()
                .map_or(Ok(None), |id| self.record(id, plain.is_some()))
        };
        let mut records: Vec<Record> = self
            .each(self.store.folders(&self.callsign.0)?, read)?
            .into_iter()
            .flatten()
            .collect();
        records.sort_by_key(|record| {
            (
                !record.status.is_published(),
                record.sequence,
                record.snapshot_id,
            )
        });
        Ok(records)
    }

    /// What a reader gets under this id. A staged snapshot takes over the moment that it is published.
    pub(super) fn current(&self, id: SnapshotId) -> Result<Option<Record>> {
        if self
            .store
            .size(&self.key(format_args!("{id}{STAGED}/status.json")))?
            .is_some()
            && let Some(staged) = self
                .record(id, true)?
                .filter(|record| record.status.is_published())
        {
            return Ok(Some(staged));
        }
        self.record(id, false)
    }

    pub(super) fn upload(&self, id: SnapshotId) -> Result<Option<Record>> {
        let open = |record: &Record| record.status == Status::InProgress;
        match self.record(id, false)?.filter(open) {
            Some(record) => Ok(Some(record)),
            None => Ok(self.record(id, true)?.filter(open)),
        }
    }

    pub(super) fn save(&self, record: &Record) -> Result<()> {
        self.store.write(
            &self.key_in(record, "status.json"),
            &json_file::to_bytes(record),
        )
    }

    /// The list ends in its own hash: a damaged one must never pass for a shorter one.
    pub(super) fn save_references(&self, record: &Record, packs: &[PackId]) -> Result<()> {
        let mut bytes = encode_packs(packs);
        bytes.extend(*blake3::hash(&bytes).as_bytes());
        self.store.write(&self.references_key(record), &bytes)
    }

    pub(super) fn references(&self, record: &Record) -> Result<Vec<PackId>> {
        if !record.format.uses_packs() || !record.status.is_published() {
            return Ok(Vec::new());
        }
        let bytes = self
            .store
            .read_all(&self.references_key(record))?
            .unwrap_or_default();
        let sound = bytes
            .split_last_chunk::<32>()
            .filter(|(names, hash)| blake3::hash(names) == **hash);
        sound
            .and_then(|(names, _)| decode_packs(names))
            .ok_or_else(|| {
                Error::corrupt(format_args!(
                    "the pack list of snapshot {}",
                    record.snapshot_id
                ))
            })
    }

    pub(super) fn ledger(&self) -> Result<Ledger> {
        let bytes = self.store.read_all(&self.key("ledger.json"))?;
        Ok(bytes
            .and_then(|bytes| serde_json::from_slice(&bytes).ok())
            .unwrap_or_default())
    }

    pub(super) fn save_ledger(&self, ledger: &Ledger) -> Result<()> {
        self.store
            .write(&self.key("ledger.json"), &json_file::to_bytes(ledger))
    }
}
