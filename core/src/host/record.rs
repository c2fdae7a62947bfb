//! `status.json`: what a provider records of one snapshot or upload.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use crate::base::clock::lenient_time;
use crate::base::json_file::Unknown;
use crate::base::names::{SnapshotId, SourceTag};
use crate::model::layout::Layout;
use crate::model::provider::Listed;
use crate::model::status::Status;

const STAGED_SUFFIX: &str = ".staged";

/// Which of the two folders of an id a record lies in.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Slot {
    /// The folder that is named by the id alone.
    #[default]
    Main,
    /// The folder in which a format 1 snapshot is uploaded while another one has its date.
    Staged,
}

impl Slot {
    /// The name of this folder of `id`.
    pub(super) fn folder_name(self, id: SnapshotId) -> String {
        match self {
            Self::Main => id.to_string(),
            Self::Staged => format!("{id}{STAGED_SUFFIX}"),
        }
    }

    /// What a folder's name stands for. `None` if it is not that of a snapshot.
    pub(super) fn parse(folder_name: &str) -> Option<(SnapshotId, Self)> {
        match folder_name.strip_suffix(STAGED_SUFFIX) {
            Some(id) => Some((id.parse().ok()?, Self::Staged)),
            None => Some((folder_name.parse().ok()?, Self::Main)),
        }
    }
}

/// The content of `status.json`, with the fields of both the specification and the Geogram app.
/// Writing it with a finished status is what publishes a snapshot.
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
    /// Counts this client's commits, over all its sources.
    #[serde(default)]
    pub sequence: u64,
    /// How often the snapshot has been rewritten.
    #[serde(default)]
    pub generation: u32,
    #[serde(flatten)]
    pub unknown: Unknown,
    #[serde(skip)]
    pub slot: Slot,
    /// The file was lost or unreadable, and this stands in for it. Such a snapshot is never dropped
    /// unasked.
    #[serde(skip)]
    pub guessed: bool,
}

impl Record {
    /// The record of an upload that has just begun.
    pub(super) fn new(id: SnapshotId, slot: Slot, format: Layout) -> Self {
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
            slot,
            guessed: false,
        }
    }

    /// The name of the folder that it lies in.
    pub(super) fn folder_name(&self) -> String {
        self.slot.folder_name(self.snapshot_id)
    }

    pub(super) fn shares_folder_with(&self, other: &Self) -> bool {
        self.snapshot_id == other.snapshot_id && self.slot == other.slot
    }

    pub(super) fn is_published(&self) -> bool {
        self.status.is_published()
    }

    /// Whether it is a published snapshot that has a pack list.
    pub(super) fn needs_packs(&self) -> bool {
        self.is_published() && self.format.uses_packs()
    }

    /// When it was published. The Geogram app writes only the time of the last activity.
    pub(super) fn finished_at(&self) -> Option<Timestamp> {
        if self.is_published() {
            self.completed_at.or(self.last_activity_at)
        } else {
            self.completed_at
        }
    }

    /// What a client is told of it, without the manifest.
    pub(super) fn listed(&self) -> Listed {
        let mut files = self.files_total;
        let mut bytes = self.bytes_total;
        if self.is_published() {
            files = self.files_transferred;
            bytes = self.bytes_transferred;
        }
        Listed {
            snapshot_id: self.snapshot_id,
            status: self.status,
            total_files: self.total_files.unwrap_or(files),
            total_bytes: self.total_bytes.unwrap_or(bytes),
            started_at: self.started_at,
            completed_at: self.finished_at(),
            format: self.format.number(),
            source: self.source,
            sequence: self.sequence,
            generation: self.generation,
            manifest: Vec::new(),
            trust: None,
        }
    }
}
