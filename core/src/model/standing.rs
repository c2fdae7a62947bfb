//! The state of the relationship between a client and a provider.

use std::fmt;

use serde::{Deserialize, Serialize};

/// Where a client stands with a provider, which decides whether it may back up and restore there.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[cfg_attr(feature = "typescript", derive(ts_rs::TS))]
pub enum Standing {
    /// The client has asked for space, and the provider's owner has not decided yet.
    #[default]
    Pending,
    /// The provider takes the client's backups.
    Active,
    /// The provider takes no backups or deletions for now. Only the side that paused can resume.
    Paused,
    /// One side has ended the relationship. What is stored can still be restored, unless it has
    /// been deleted.
    Terminated,
    /// The client's request for space was turned down or withdrawn.
    Declined,
}

impl fmt::Display for Standing {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}

/// One of the two sides of a relationship, such as the one that paused it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[cfg_attr(feature = "typescript", derive(ts_rs::TS))]
pub enum Party {
    /// The device whose files are backed up.
    Client,
    /// The device that keeps the backups.
    Provider,
}
