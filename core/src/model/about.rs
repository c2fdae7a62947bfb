//! What a snapshot's manifest says of it, whatever its format.

use jiff::Timestamp;
use nix::unistd::{getgid, getuid};
use serde::{Deserialize, Serialize};

use crate::base::json_file::Unknown;
use crate::base::monitor::Problem;
use crate::base::names::{RunId, SnapshotId, SourceTag};
use crate::model::entry::Entry;
use crate::model::status::Status;

/// What a snapshot's manifest says of it.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct About {
    /// The name under which providers keep the snapshot.
    pub id: SnapshotId,
    /// Whether it is complete, or lacks files for want of room.
    pub status: Status,
    /// The tag by which providers know its source, which is one folder on one device. Not every
    /// format records it.
    pub source: Option<SourceTag>,
    /// The name of the machine that made it. It is empty where the format does not record it.
    pub device: String,
    /// The path that was backed up, escaped.
    pub folder: String,
    /// Its number among the snapshots of its source. This, not the id, orders them.
    pub sequence: u64,
    /// How often `forget` has rewritten it.
    pub generation: u32,
    /// The snapshot of the same source that came before it, if there was one.
    pub parents: Vec<SnapshotId>,
    /// When the backup began, by the client's clock.
    pub started_at: Timestamp,
    /// When the backup ended, by the client's clock.
    pub completed_at: Timestamp,
    /// How many entries other than folders it holds.
    pub total_files: u64,
    /// The sum of the sizes of its regular files.
    pub total_bytes: u64,
    /// The remark that the user gave with the backup.
    pub note: Option<String>,
    /// The gitignore-style patterns that the backup left out.
    pub excludes: Vec<String>,
    /// The first of the paths that could not be saved in full.
    pub skipped: Vec<Problem>,
    /// How many such paths there were, including those that `skipped` has no room for.
    pub skipped_count: u64,
    /// The mode, owner and group of the root folder, so that a mount can show it without reading an
    /// index page.
    pub root_access: (u32, u32, u32),
    /// It is an export of some paths, and says nothing of the others.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub excerpt: bool,
    /// A hash of its entries, by which a twin at another provider is known. Only format 2 has one,
    /// and not the snapshots of the first release.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) listing: Option<String>,
    /// The listing hashes that it had before repairs took lost files out. It can still stand in for
    /// the rest of a snapshot that has one of them.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) cut_from: Vec<String>,
    /// The run that made it. The snapshots of the first release have none.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) run_id: Option<RunId>,
    /// When that run began. Its snapshots at all providers have the same time here.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) run_started_at: Option<Timestamp>,
    /// What its source is called, where that is not the last name in `folder`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) name: Option<String>,
    /// What a watched folder has lost in the hours up to this snapshot.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) drift: Option<Drift>,
    /// What a later lookback has written, kept so that a rewrite loses none of it.
    #[serde(flatten)]
    pub(crate) unknown: Unknown,
}

/// A bound on what a series of backups has found gone or rewritten.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Drift {
    /// When the first of them ran.
    pub began_at: Timestamp,
    /// The provider's number for the snapshot before that one.
    pub base_sequence: u64,
    pub lost_files: u64,
    pub lost_bytes: u64,
}

impl About {
    /// Describes a snapshot whose format records no more than an id and a time.
    pub(crate) fn bare(id: SnapshotId, at: Timestamp) -> Self {
        Self {
            id,
            status: Status::Complete,
            source: None,
            device: String::new(),
            folder: String::new(),
            sequence: 0,
            generation: 0,
            parents: Vec::new(),
            started_at: at,
            completed_at: at,
            total_files: 0,
            total_bytes: 0,
            note: None,
            excludes: Vec::new(),
            skipped: Vec::new(),
            skipped_count: 0,
            excerpt: false,
            listing: None,
            cut_from: Vec::new(),
            run_id: None,
            run_started_at: None,
            name: None,
            drift: None,
            unknown: Unknown::new(),
            root_access: (0o755, getuid().as_raw(), getgid().as_raw()),
        }
    }

    /// Whether both provably have the same entries, in the same positions, with the same chunks.
    pub(crate) fn is_twin_of(&self, other: &Self) -> bool {
        self.listing.is_some() && self.listing == other.listing
    }

    /// Whether it was a twin of `other`, until a repair took lost files out of it.
    pub(crate) fn was_twin_of(&self, other: &Self) -> bool {
        let listing = other.listing.as_ref();
        listing.is_some_and(|listing| self.cut_from.contains(listing))
    }

    /// Adds an entry to the totals.
    pub(crate) fn count(&mut self, entry: &Entry) {
        if !entry.is_folder() {
            self.total_files += 1;
        }
        if entry.is_file() {
            self.total_bytes += entry.size;
        }
    }
}

/// The name of a source as people see it: `<device>-<folder>`, made fit to be a file name.
pub(crate) fn source_name(device: &str, folder: &str) -> String {
    let last = folder
        .rsplit('/')
        .find(|name| !name.is_empty())
        .unwrap_or("root");
    let name = if folder.is_empty() {
        "unnamed".into()
    } else {
        format!("{device}-{last}")
    };
    name.chars()
        .map(|c| if c == '/' || c.is_control() { '_' } else { c })
        .take(50)
        .collect()
}

/// Whether `typed` means the source called `name`, which may be named in full or by its folder
/// alone.
pub(crate) fn answers_to(name: &str, typed: &str) -> bool {
    name == typed || name.ends_with(&format!("-{typed}"))
}
