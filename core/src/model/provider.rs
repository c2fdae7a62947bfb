//! The seam between a client and whatever keeps its backups: in-process over a store, or over HTTP.

use std::{collections::BTreeMap, ops::Range};

use bytes::Bytes;
use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use crate::base::error::{Code, Error, Result};
use crate::base::json_file::base64_bytes;
use crate::base::names::{BlobName, PackId, SnapshotId, SourceTag};
use crate::model::event::Signed;
use crate::model::layout::Layout;
use crate::model::status::Status;

/// The most that one file of format 1 may hold.
pub(crate) const MAX_FILE_BYTES: u64 = 2 << 30;
/// A format 1 manifest takes about 250 bytes a file.
pub(crate) const MAX_MANIFEST_BYTES: u64 = 256 << 20;

/// What a provider says of a snapshot. Nothing in it is authentic: the manifest overrules it.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Listed {
    pub snapshot_id: SnapshotId,
    pub status: Status,
    #[serde(default)]
    pub total_files: u64,
    #[serde(default)]
    pub total_bytes: u64,
    #[serde(default, deserialize_with = "crate::base::clock::lenient_time")]
    pub started_at: Option<Timestamp>,
    #[serde(default, deserialize_with = "crate::base::clock::lenient_time")]
    pub completed_at: Option<Timestamp>,
    #[serde(default = "format_1")]
    pub format: u32,
    #[serde(default)]
    pub source: Option<SourceTag>,
    /// Commit order; 0 for snapshots that another program stored.
    #[serde(default)]
    pub sequence: u64,
    /// How often `forget` has rewritten it.
    #[serde(default)]
    pub generation: u32,
    #[serde(default, with = "base64_bytes", skip_serializing_if = "Vec::is_empty")]
    pub(crate) manifest: Vec<u8>,
}

fn format_1() -> u32 {
    Layout::Geogram.number()
}

impl Listed {
    /// For a snapshot that no provider lists.
    pub(crate) fn of(about: &crate::model::about::About, layout: Layout) -> Self {
        let crate::model::about::About {
            id,
            status,
            total_files,
            total_bytes,
            source,
            sequence,
            generation,
            ..
        } = *about;
        let (started_at, completed_at) = (Some(about.started_at), Some(about.completed_at));
        Self {
            snapshot_id: id,
            status,
            total_files,
            total_bytes,
            started_at,
            completed_at,
            format: layout.number(),
            source,
            sequence,
            generation,
            manifest: Vec::new(),
        }
    }

    /// What its format number stands for.
    pub(crate) fn layout(&self) -> Layout {
        Layout::from(self.format)
    }

    /// Differs whenever the content under an id does.
    pub fn version(&self) -> (SnapshotId, u64, u32) {
        (self.snapshot_id, self.sequence, self.generation)
    }
}

/// Which format 2 manifests a list should bring along, to save their round trips.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Manifests {
    #[default]
    None,
    /// The newest complete one of each source.
    Newest,
    All,
}

/// Something that a provider stores and a client reads ranges of.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Object {
    Pack(PackId),
    Blob(SnapshotId, BlobName),
}

/// The reading half of a provider, which is all that an export file has.
pub trait Origin: Send + Sync {
    /// Newest first.
    fn list(&self, manifests: Manifests) -> Result<Vec<Listed>>;
    fn manifest(&self, id: SnapshotId) -> Result<Bytes>;
    /// Shorter than asked where the object ends.
    fn read(&self, object: &Object, range: Range<u64>) -> Result<Bytes>;
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Begin {
    #[serde(default)]
    pub format: Layout,
    #[serde(default)]
    pub source: Option<SourceTag>,
    /// The date that a format 1 client names.
    #[serde(skip)]
    pub wanted: Option<SnapshotId>,
    #[serde(default)]
    pub total_files: u64,
    #[serde(default)]
    pub total_bytes: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Begun {
    pub snapshot_id: SnapshotId,
    /// Room for file content; absent where there is no limit.
    #[serde(default)]
    pub available_bytes: Option<u64>,
    /// Further room, for the index.
    #[serde(default)]
    pub headroom_bytes: u64,
}

/// Whether an upload may use the part of the quota that is kept for finishing a snapshot.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Class {
    #[default]
    Data,
    Index,
}

/// Where the bytes of one request belong in a format 1 blob.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Piece {
    pub offset: u64,
    pub total: u64,
}

/// How far an upload has come.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Progress {
    pub snapshot_id: SnapshotId,
    pub status: Status,
    pub files_total: u64,
    pub files_transferred: u64,
    pub bytes_total: u64,
    pub bytes_transferred: u64,
    pub started_at: Option<Timestamp>,
    pub last_activity_at: Option<Timestamp>,
    pub error: Option<String>,
    /// The bytes received of each format 1 blob, whole or not.
    pub files: BTreeMap<BlobName, u64>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Outcome {
    pub status: Status,
    #[serde(default)]
    pub total_files: u64,
    #[serde(default)]
    pub total_bytes: u64,
    /// Set where a published snapshot is rewritten: one more than its present generation.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub generation: Option<u32>,
    /// The format 1 blobs that a rewrite drops.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub remove_blobs: Vec<BlobName>,
}

#[derive(Clone, Debug)]
pub(crate) struct Commit {
    pub id: SnapshotId,
    pub outcome: Outcome,
    /// Empty where it was uploaded beforehand.
    pub manifest: Vec<u8>,
    pub packs: Vec<PackId>,
}

pub(crate) enum Committed {
    Done(Box<Signed>),
    /// Nothing was published, for want of these packs.
    Missing(Vec<PackId>),
}

/// All that a client asks of a provider.
pub(crate) trait Provider: Origin {
    /// Every sound pack, with its size.
    fn packs(&self) -> Result<BTreeMap<PackId, u64>>;
    /// Reserves an id, or goes on with the source's interrupted upload.
    fn begin(&self, begin: &Begin) -> Result<Begun>;
    fn put_pack(&self, upload: SnapshotId, name: PackId, class: Class, bytes: Bytes) -> Result<()>;
    fn put_blob(
        &self,
        upload: SnapshotId,
        name: &BlobName,
        piece: Option<Piece>,
        bytes: Bytes,
    ) -> Result<()>;
    fn progress(&self, upload: SnapshotId) -> Result<Progress>;
    /// Returns only once the snapshot would survive a power cut.
    fn commit(&self, commit: &Commit) -> Result<Committed>;
    fn delete(&self, id: SnapshotId) -> Result<()>;
    /// Makes these packs count as missing, so that the next backup sends their data again.
    fn report_damage(&self, packs: &[PackId]) -> Result<()>;
    /// Drops every unfinished upload and every pack that no snapshot needs, at once.
    fn purge(&self) -> Result<()>;

    /// The ids of the backup@1 documents that were pushed here.
    fn documents(&self) -> Result<Vec<String>>;

    fn delete_document(&self, id: &str) -> Result<()>;
}

pub(crate) fn encode_packs(packs: &[PackId]) -> Vec<u8> {
    packs.iter().flat_map(|pack| pack.0).collect()
}

pub(crate) fn decode_packs(bytes: &[u8]) -> Option<Vec<PackId>> {
    let (names, rest) = bytes.as_chunks();
    rest.is_empty()
        .then(|| names.iter().copied().map(PackId).collect())
}

pub(crate) fn full(cause: impl std::fmt::Display) -> Error {
    let advice = "make room with `lookback delete ID` or `lookback compact`, exclude large files, or ask the provider for more";
    Error::new(Code::QuotaExceeded, format!("{cause}; {advice}"))
}
