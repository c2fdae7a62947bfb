//! How far a snapshot has come.

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[cfg_attr(feature = "typescript", derive(ts_rs::TS))]
pub enum Status {
    #[serde(alias = "inProgress")]
    InProgress,
    Complete,
    Partial,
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
