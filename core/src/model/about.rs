//! What a snapshot's manifest says of it, whatever its format.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use crate::base::monitor::Problem;
use crate::base::names::{SnapshotId, SourceTag};
use crate::model::entry::Entry;
use crate::model::status::Status;

/// What a snapshot's manifest says of it.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct About {
    pub id: SnapshotId,
    pub status: Status,
    pub source: Option<SourceTag>,
    pub device: String,
    /// The path that was backed up, escaped.
    pub folder: String,
    /// Counts the snapshots of its source.
    pub sequence: u64,
    /// How often `forget` has rewritten it.
    pub generation: u32,
    pub parents: Vec<SnapshotId>,
    pub started_at: Timestamp,
    pub completed_at: Timestamp,
    pub total_files: u64,
    pub total_bytes: u64,
    pub note: Option<String>,
    pub excludes: Vec<String>,
    /// The first of the paths that could not be saved in full.
    pub skipped: Vec<Problem>,
    pub skipped_count: u64,
    /// Mode, owner and group of the root folder, so that a mount can show it with no index page.
    pub root_access: (u32, u32, u32),
    /// It is an export of some paths, and says nothing of the others.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub excerpt: bool,
}

impl About {
    /// For formats that record none of the rest.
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
            root_access: (
                0o755,
                nix::unistd::getuid().as_raw(),
                nix::unistd::getgid().as_raw(),
            ),
        }
    }

    /// Adds an entry to the totals.
    pub(crate) fn count(&mut self, entry: &Entry) {
        self.total_files += u64::from(!entry.is_folder());
        self.total_bytes += if entry.is_file() { entry.size } else { 0 };
    }
}

/// `<device>-<folder>`, fit to be a file name.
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

/// A source may be named in full, or by its folder alone.
pub(crate) fn answers_to(name: &str, typed: &str) -> bool {
    name == typed || name.ends_with(&format!("-{typed}"))
}
