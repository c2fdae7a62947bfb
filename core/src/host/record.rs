//! `status.json`: what a provider records of one snapshot or upload.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use crate::base::checked_json::Provenance;
use crate::base::clock::lenient_time;
use crate::base::json_file::Unknown;
use crate::base::names::{SnapshotId, SourceTag};
use crate::model::keeping::Hold;
use crate::model::layout::Layout;
use crate::model::mending::Trust;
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
    /// How far the other fields can be believed. It is stored, so that a checksum which is added
    /// later does not make a guess look certain.
    #[serde(default)]
    pub trust: Trust,
    /// The hash of the manifest, which tells a sound copy of it from a damaged one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub manifest_blake3: Option<String>,
    /// When a client last set this status right. Under append-only, its age counts from then.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub corrected_at: Option<Timestamp>,
    /// It may have lapsed.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub hold: Option<Hold>,
    #[serde(flatten)]
    pub unknown: Unknown,
    #[serde(skip)]
    pub slot: Slot,
    #[serde(skip)]
    pub provenance: Provenance,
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
            trust: Trust::Checked,
            manifest_blake3: None,
            corrected_at: None,
            hold: None,
            provenance: Provenance::Checked,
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

    /// Whether it is a guess. Such a snapshot is never dropped unasked.
    pub(super) fn is_untrusted(&self) -> bool {
        self.trust == Trust::Untrusted
    }

    pub(super) fn note_manifest(&mut self, manifest: &[u8]) {
        self.manifest_blake3 = Some(blake3::hash(manifest).to_string());
    }

    pub(super) fn set_totals(&mut self, files: u64, bytes: u64) {
        self.total_files = Some(files);
        self.total_bytes = Some(bytes);
        self.files_transferred = files;
        self.bytes_transferred = bytes;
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
            hold: None,
            kept_for: None,
            manifest: Vec::new(),
            trust: Some(self.trust),
        }
    }
}
