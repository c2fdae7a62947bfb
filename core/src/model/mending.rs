//! What a client asks of a provider that checks and mends its own store, and what it is told.

use std::collections::BTreeSet;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use crate::base::names::{PackId, SnapshotId, SourceTag};
use crate::model::layout::Layout;
use crate::model::status::Status;

/// How many packs one request may have checked, so that a slow disk still answers in time.
pub(crate) const MAX_PACKS_CHECKED: usize = 16;

/// Whether a check writes anything.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Mode {
    /// What can be mended is written back, and what cannot is recorded.
    #[default]
    Mend,
    /// Nothing is written.
    Look,
}

/// One step of a check.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(tag = "task", rename_all = "snake_case")]
pub(crate) enum Task {
    /// Check every file but the packs, see that each needed pack is there, and check those in which
    /// a read has met damage.
    Records,
    /// Read these packs whole, with their parity.
    Packs { packs: Vec<PackId> },
    /// Set statuses right, from what their manifests say. The oldest of a source comes first.
    Correct { corrections: Vec<Correction> },
    /// Stop expecting the snapshots that have vanished, so that their packs can be freed.
    AcceptVanished,
}

/// The body of a request to mend.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Mending {
    #[serde(flatten)]
    pub(crate) task: Task,
    #[serde(default)]
    pub(crate) mode: Mode,
}

/// What a snapshot's status should say, according to its sealed manifest.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Correction {
    pub snapshot_id: SnapshotId,
    /// As the provider listed it. The correction is void if there has been a rewrite since.
    pub generation: u32,
    pub format: Layout,
    pub status: Status,
    pub source: Option<SourceTag>,
    pub total_files: u64,
    pub total_bytes: u64,
    pub started_at: Option<Timestamp>,
    pub completed_at: Option<Timestamp>,
    /// The snapshot of the same source that comes just before it.
    pub after: Option<SnapshotId>,
}

/// How far a provider vouches for what it lists of a snapshot.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Trust {
    /// Its status has had a checksum ever since a client with the key vouched for it.
    #[default]
    Checked,
    /// Its status was stored with no checksum, and nothing contradicts it.
    Unchecked,
    /// Its status is lost, fails its checksum or is contradicted. The listing is a guess.
    #[serde(other)]
    Untrusted,
}

/// What a provider found when it checked its store.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Findings {
    /// The files that were damaged, and have been written back whole.
    pub repaired: Vec<String>,
    /// The files that are damaged, can be mended, and were not written: the check was only to look,
    /// or the disk refused.
    pub repairable: Vec<String>,
    /// How many files lacked parity or a spare copy and got it, or would have.
    pub protected_files: u64,
    /// The packs that are missing, or damaged beyond what parity mends.
    pub damaged_packs: BTreeSet<PackId>,
    /// The snapshots of which no sound manifest, or no sound pack list, is left.
    pub broken_snapshots: BTreeSet<SnapshotId>,
    /// The snapshots that were acknowledged, were never dropped or deleted, and are gone.
    pub vanished_snapshots: BTreeSet<SnapshotId>,
}

impl Findings {
    /// Adds those of another step of the same check.
    pub(crate) fn add(&mut self, other: Self) {
        self.repaired.extend(other.repaired);
        for file in other.repairable {
            if !self.repairable.contains(&file) {
                self.repairable.push(file);
            }
        }
        self.protected_files = self.protected_files.saturating_add(other.protected_files);
        self.damaged_packs.extend(other.damaged_packs);
        self.broken_snapshots.extend(other.broken_snapshots);
        self.vanished_snapshots.extend(other.vanished_snapshots);
    }
}

/// What a provider has on record about damage to one client's data.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct StoreDamage {
    /// How many packs that a snapshot needs are missing, or damaged beyond parity.
    pub packs: u64,
    /// How many snapshots have lost their manifest or their pack list, or have vanished.
    pub snapshots: u64,
    /// When the latest of that was found, by the provider's clock.
    pub found_at: Option<Timestamp>,
    /// How many files have ever been mended from parity or a spare copy.
    pub repaired_files: u64,
    /// When the last of them was.
    pub repaired_at: Option<Timestamp>,
}

impl StoreDamage {
    /// Whether there is damage that the provider cannot mend alone.
    pub fn is_open(&self) -> bool {
        self.packs > 0 || self.snapshots > 0
    }
}
