//! The interface between a client and whatever keeps its backups: a store in this process, or a
//! provider that is reached over HTTP.

use std::{collections::BTreeMap, ops::Range};

use bytes::Bytes;
use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use crate::base::clock::lenient_time;
use crate::base::error::{Code, Error, Result};
use crate::base::json_file::base64_bytes;
use crate::base::names::{BlobName, PackId, SnapshotId, SourceTag};
use crate::model::about::About;
use crate::model::event::Signed;
use crate::model::keeping::{Hold, Keeping, Kept, KeptFor};
use crate::model::layout::Layout;
use crate::model::mending::{Findings, Mending, Trust};
use crate::model::status::Status;

/// The most that one file of format 1 may hold.
pub(crate) const MAX_FILE_BYTES: u64 = 2 << 30;
/// The most that a manifest may hold. One of format 1 takes about 250 bytes a file.
pub(crate) const MAX_MANIFEST_BYTES: u64 = 256 << 20;

/// What a provider says of a snapshot. Nothing in it is authentic: the manifest overrules it.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Listed {
    /// The name under which the provider keeps it.
    pub snapshot_id: SnapshotId,
    /// Whether it was finished, and so can be read.
    pub status: Status,
    /// How many entries other than folders it holds, as the client reported.
    #[serde(default)]
    pub total_files: u64,
    /// The size of its regular files, as the client reported.
    #[serde(default)]
    pub total_bytes: u64,
    /// When its upload began, if that was recorded.
    #[serde(default, deserialize_with = "lenient_time")]
    pub started_at: Option<Timestamp>,
    /// When it was finished. An unfinished one has no such time.
    #[serde(default, deserialize_with = "lenient_time")]
    pub completed_at: Option<Timestamp>,
    /// The number of its storage format: 1 for Geogram's, 2 for packed. `docs/format.md` describes
    /// both.
    #[serde(default = "format_1")]
    pub format: u32,
    /// The tag of the folder that it was made from. Snapshots by other programs have none.
    #[serde(default)]
    pub source: Option<SourceTag>,
    /// Its place in the order in which this client's snapshots were committed. It is 0 for those
    /// that another program stored.
    #[serde(default)]
    pub sequence: u64,
    /// How often `forget` has rewritten it.
    #[serde(default)]
    pub generation: u32,
    /// Its hold, if one is in force.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub hold: Option<Hold>,
    /// Why the provider keeps it. With no reason it goes at the next backup of its source. It is absent
    /// where the provider is too old to say, and for an upload.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub kept_for: Option<Vec<KeptFor>>,
    /// The sealed manifest if the list brought it along (see [`Manifests`]), and otherwise empty.
    #[serde(default, with = "base64_bytes", skip_serializing_if = "Vec::is_empty")]
    pub(crate) manifest: Vec<u8>,
    /// It is absent where the provider is too old to say.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) trust: Option<Trust>,
}

fn format_1() -> u32 {
    Layout::Geogram.number()
}

impl Listed {
    /// Makes up the listing of a snapshot that no provider lists.
    pub(crate) fn of(about: &About, layout: Layout) -> Self {
        Self {
            snapshot_id: about.id,
            status: about.status,
            total_files: about.total_files,
            total_bytes: about.total_bytes,
            started_at: Some(about.started_at),
            completed_at: Some(about.completed_at),
            format: layout.number(),
            source: about.source,
            sequence: about.sequence,
            generation: about.generation,
            hold: None,
            kept_for: None,
            manifest: Vec::new(),
            trust: Some(Trust::Checked),
        }
    }

    /// What its format number stands for.
    pub(crate) fn layout(&self) -> Layout {
        Layout::from(self.format)
    }

    /// The id, sequence and generation. Together they change whenever the content under an id does.
    pub fn version(&self) -> (SnapshotId, u64, u32) {
        (self.snapshot_id, self.sequence, self.generation)
    }
}

/// Which format 2 manifests a list should bring along, to save their round trips.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Manifests {
    /// Each manifest is fetched when it is needed.
    #[default]
    None,
    /// That of the newest complete snapshot of each source.
    Newest,
    /// Those of all snapshots, for callers that will open each.
    All,
}

/// Something that a provider stores and a client reads ranges of.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Object {
    /// A pack of format 2, which any number of snapshots may share.
    Pack(PackId),
    /// One encrypted file of a format 1 snapshot.
    Blob(SnapshotId, BlobName),
}

/// The reading half of a provider, which is all that an export file has.
pub trait Origin: Send + Sync {
    /// Lists the snapshots, newest first.
    fn list(&self, manifests: Manifests) -> Result<Vec<Listed>>;
    /// The sealed manifest of one snapshot.
    fn manifest(&self, id: SnapshotId) -> Result<Bytes>;
    /// Reads a range of an object's stored bytes. The result is shorter than asked where the object
    /// ends.
    fn read(&self, object: &Object, range: Range<u64>) -> Result<Bytes>;
}

/// What a client says when it starts a snapshot.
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

/// A provider's answer to [`Begin`]: the id that it reserved, and the room that is left.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Begun {
    pub snapshot_id: SnapshotId,
    /// The room for file content. It is absent where there is no limit.
    #[serde(default)]
    pub available_bytes: Option<u64>,
    /// Further room, which only the index may use.
    #[serde(default)]
    pub headroom_bytes: u64,
}

/// Whether an upload may use the part of the quota that is kept for finishing a snapshot.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Class {
    /// File content, which must leave that part free.
    #[default]
    Data,
    /// What describes a snapshot. It may use that part, so that a full quota still gives a partial
    /// snapshot.
    Index,
}

/// Where the bytes of one request belong in a format 1 blob.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Piece {
    /// The position in the blob of the request's first byte.
    pub offset: u64,
    /// The size of the whole blob.
    pub total: u64,
}

/// How far an upload has come.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Progress {
    /// The id that was reserved for the upload.
    pub snapshot_id: SnapshotId,
    /// Whether the upload is still going on, and if not, how it ended.
    pub status: Status,
    /// How many files the client said that the snapshot has.
    pub files_total: u64,
    /// How many files have arrived whole. In format 2 it is 0 until the upload ends.
    pub files_transferred: u64,
    /// How many bytes the client said that the snapshot has.
    pub bytes_total: u64,
    /// How many bytes have arrived.
    pub bytes_transferred: u64,
    /// When the upload began, by the provider's clock.
    pub started_at: Option<Timestamp>,
    /// When the provider last noted work on the upload. One that stays idle for too long is
    /// dropped.
    pub last_activity_at: Option<Timestamp>,
    /// Why the upload failed, if the provider's record says.
    pub error: Option<String>,
    /// The bytes received of each format 1 blob, whole or not.
    pub files: BTreeMap<BlobName, u64>,
}

/// How a snapshot ended, as the client tells the provider.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Outcome {
    pub status: Status,
    #[serde(default)]
    pub total_files: u64,
    #[serde(default)]
    pub total_bytes: u64,
    /// This is set where a published snapshot is rewritten, to one more than its present
    /// generation.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub generation: Option<u32>,
    /// The format 1 blobs that a rewrite drops.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub remove_blobs: Vec<BlobName>,
}

impl Outcome {
    /// What the provider, which cannot read the manifest, is told of a snapshot. A `generation`
    /// is given where a published snapshot is rewritten.
    pub(crate) fn of(about: &About, generation: Option<u32>) -> Self {
        Self {
            status: about.status,
            total_files: about.total_files,
            total_bytes: about.total_bytes,
            generation,
            remove_blobs: Vec::new(),
        }
    }
}

/// A client's request to publish an upload as a snapshot.
#[derive(Clone, Debug)]
pub(crate) struct Commit {
    pub id: SnapshotId,
    pub outcome: Outcome,
    /// The sealed manifest. It is empty where it was uploaded beforehand.
    pub manifest: Vec<u8>,
    /// Every pack that the snapshot needs, old and new.
    pub packs: Vec<PackId>,
}

/// A provider's answer to a [`Commit`].
pub(crate) enum Committed {
    /// The snapshot is stored, and this is the provider's signed receipt.
    Done(Box<Signed>),
    /// Nothing was published, for want of these packs.
    Missing(Vec<PackId>),
}

/// All that a client asks of a provider.
pub(crate) trait Provider: Origin {
    /// Lists every sound pack, with its size.
    fn packs(&self) -> Result<BTreeMap<PackId, u64>>;
    /// Reserves an id, or goes on with the source's interrupted upload.
    fn begin(&self, begin: &Begin) -> Result<Begun>;
    /// Stores a pack as part of an upload.
    fn put_pack(&self, upload: SnapshotId, name: PackId, class: Class, bytes: Bytes) -> Result<()>;
    /// Stores a format 1 blob: all of it, or the part that `piece` names.
    fn put_blob(
        &self,
        upload: SnapshotId,
        name: &BlobName,
        piece: Option<Piece>,
        bytes: Bytes,
    ) -> Result<()>;
    fn progress(&self, upload: SnapshotId) -> Result<Progress>;
    /// Publishes an upload. It returns only once the snapshot would survive a power cut.
    fn commit(&self, commit: &Commit) -> Result<Committed>;
    fn delete(&self, id: SnapshotId) -> Result<()>;
    /// Makes these packs count as missing, so that the next backup sends their data again.
    fn report_damage(&self, packs: &[PackId]) -> Result<()>;
    /// Has the provider check its store, and mend what it can with no key. It gives `None` where the
    /// provider is too old for that.
    fn mend(&self, mending: &Mending) -> Result<Option<Findings>>;
    /// Sets a policy, or places or releases a hold. It gives `None` where the provider is too old for
    /// that.
    fn keep(&self, keeping: &Keeping) -> Result<Option<Kept>>;

    /// Drops every unfinished upload and every pack that no snapshot needs, at once.
    fn purge(&self) -> Result<()>;

    /// The ids of the backup@1 documents that were pushed here.
    fn documents(&self) -> Result<Vec<String>>;

    fn delete_document(&self, id: &str) -> Result<()>;
}

/// Joins the names of packs, 32 bytes each.
pub(crate) fn encode_packs(packs: &[PackId]) -> Vec<u8> {
    packs.iter().flat_map(|pack| pack.0).collect()
}

/// The reverse of [`encode_packs`]. It gives `None` if the bytes end in the middle of a name.
pub(crate) fn decode_packs(bytes: &[u8]) -> Option<Vec<PackId>> {
    let (names, rest) = bytes.as_chunks();
    if !rest.is_empty() {
        return None;
    }
    Some(names.iter().copied().map(PackId).collect())
}

/// The error for a provider that has no room left, with advice on making some.
pub(crate) fn quota_error(cause: impl std::fmt::Display) -> Error {
    let advice = "make room with `lookback delete ID` or `lookback compact`, exclude large files, \
                  or ask the provider for more";
    Error::new(Code::QuotaExceeded, format!("{cause}; {advice}"))
}
