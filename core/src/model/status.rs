//! How far a snapshot has come.

use serde::{Deserialize, Serialize};

/// Whether a snapshot is still being uploaded, and if not, how its backup ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[cfg_attr(feature = "typescript", derive(ts_rs::TS))]
pub enum Status {
    /// Its upload is going on, or was interrupted and can be resumed. It cannot be read yet.
    #[serde(alias = "inProgress")]
    InProgress,
    /// The backup ran to its end. Paths that could not be read are listed in the manifest.
    Complete,
    /// The provider ran out of room, so some files are missing. The rest can be read.
    Partial,
    /// The backup was given up, and left nothing to read.
    Failed,
}

impl Status {
    /// Whether the snapshot has a manifest and can be read.
    pub(crate) fn is_published(self) -> bool {
        matches!(self, Self::Complete | Self::Partial)
    }
}

impl std::fmt::Display for Status {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.serialize(f)
    }
}
