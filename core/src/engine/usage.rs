//! Works out what takes the room at a provider, and what removing each thing would free.
//!
//! [`walk`] reads the indexes, and no content. For each stored chunk, [`chunks`] notes which
//! snapshots and which paths need it. A thing *takes* all the chunks that it needs, and removing it
//! *frees* those that nothing else needs. [`run`] adds those up into the report that this file
//! defines.

mod chunks;
mod paths;
mod policies;
mod run;
mod series;
mod snapshot_sets;
mod walk;

use jiff::Timestamp;
use serde::Serialize;

use crate::base::names::SnapshotId;
use crate::model::keep::Keep;

/// What [`Archive::usage`](crate::Archive::usage) reports on.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct UsageOptions {
    /// The name of the only source to list. What it shares with the others still counts as shared.
    pub source: Option<String>,
    /// The folder to look into, as a person types it. With none, it is the top of each source.
    pub path: Option<Vec<u8>>,
    /// The policies to try out, on `source` or else on all sources that have none of their own.
    pub policies: Vec<Keep>,
    /// How many of the largest files to list.
    pub max_files: usize,
}

/// What takes the room at one provider.
///
/// All sizes are of stored bytes: compressed, encrypted, with the index, and without parity. What
/// several snapshots or paths share counts once. Small files are compressed together, and share the
/// result in proportion to their sizes.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Usage {
    /// What all snapshots need together.
    pub needed_bytes: u64,
    /// What no snapshot needs, in packs of which some snapshot needs another part. Only compacting
    /// frees it at once. It is unknown if some index could not be read.
    pub dead_bytes: Option<u64>,
    /// The packs of which no snapshot needs any part. They are left from snapshots that have just
    /// gone, or belong to an upload. It is unknown if some index could not be read.
    pub unused_pack_bytes: Option<u64>,
    /// How many uploads have not been finished.
    pub unfinished_uploads: u64,
    /// The sources, largest first.
    pub sources: Vec<SourceUsage>,
    /// The path that was asked for, in each source that has it.
    pub paths: Vec<PathUsage>,
    /// The folders directly in that path, or at the top of the sources, largest first.
    pub folders: Vec<PathUsage>,
    /// The largest files at any depth below it, largest first.
    pub files: Vec<PathUsage>,
    /// How many files there are below it, listed or not.
    pub file_count: u64,
    /// The snapshots, beginning with the one that holds most alone.
    pub snapshots: Vec<SnapshotUsage>,
    /// The policies that were asked for, in that order.
    pub policies: Vec<PolicyUsage>,
    /// What could not be read.
    pub damage: UsageDamage,
}

/// What deleting some snapshots would free.
#[derive(Clone, Copy, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct Freed {
    /// All that no other snapshot needs.
    pub frees_bytes: u64,
    /// The part of that which lies in packs that would go whole. The rest takes compacting.
    pub frees_at_once_bytes: u64,
}

/// The room of one source, over all its snapshots.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct SourceUsage {
    /// Its name in the archive.
    pub source: String,
    /// How many snapshots it has.
    pub snapshot_count: u64,
    /// All that they need.
    pub takes_bytes: u64,
    /// What deleting them all would free.
    #[serde(flatten)]
    pub freed: Freed,
}

/// The room of one file or folder, over all snapshots of its source.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct PathUsage {
    /// The name of its source.
    pub source: String,
    /// Its path from the root of the snapshots, escaped.
    pub path: String,
    /// All that its versions need.
    pub takes_bytes: u64,
    /// The part of that which no other path needs, and which forgetting it would free.
    pub frees_bytes: u64,
}

/// What one snapshot alone holds.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct SnapshotUsage {
    /// The name under which the provider keeps it.
    pub snapshot_id: SnapshotId,
    /// The name of its source.
    pub source: String,
    /// When it arrived at the provider.
    pub completed_at: Option<Timestamp>,
    /// Whether it is the last snapshot of its source.
    pub newest: bool,
    /// Whether it has a hold.
    pub held: bool,
    /// What deleting it, and no other, would free.
    #[serde(flatten)]
    pub freed: Freed,
}

/// What one policy would free, if it were set now.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct PolicyUsage {
    /// The policy.
    pub keep: Keep,
    /// The snapshots that would go.
    pub would_drop: Vec<SnapshotId>,
    /// How those were found.
    pub basis: PolicyBasis,
    /// What dropping them would free.
    #[serde(flatten)]
    pub freed: Freed,
}

/// How it is known which snapshots a policy would drop.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum PolicyBasis {
    /// The provider has said so.
    Provider,
    /// The provider is append-only and would refuse the policy, so none would go.
    AppendOnly,
    /// The provider is too old for policies. The rule was applied to its list here, and the snapshots
    /// can be deleted one by one.
    TooOld,
    /// The provider did not say. The rule was applied to its list here, in this machine's time zone,
    /// and with no regard to a limit on the count or to a source's own policy.
    Estimate,
}

/// The damage that was met while room was counted. No content is read, so there may be more.
#[derive(Clone, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct UsageDamage {
    /// The snapshots whose manifest or index could not be read in full. What lies behind the unread
    /// parts is not counted, so things may take more, and free less, than is reported.
    pub unread_snapshots: Vec<SnapshotId>,
    /// How many of the packs that are needed the provider lacks, or knows to be damaged.
    pub lost_packs: u64,
}

impl UsageDamage {
    /// Whether none was met.
    pub fn is_none(&self) -> bool {
        self.unread_snapshots.is_empty() && self.lost_packs == 0
    }
}
