//! `ledger.json`: what a provider notes of one client beside the snapshots.

use std::collections::{BTreeMap, BTreeSet};

use jiff::Timestamp;
use jiff::civil::Date;
use serde::{Deserialize, Serialize};

use crate::base::checked_json::Provenance;
use crate::base::json_file::Unknown;
use crate::base::names::{PackId, SnapshotId};
use crate::model::mending::StoreDamage;

/// The content of `ledger.json`. Losing it loses no snapshot.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Ledger {
    /// The highest number given out on each date, so that no id is used twice.
    pub last_numbers: BTreeMap<Date, u32>,
    /// When each pack that a snapshot once needed was let go.
    pub released: BTreeMap<PackId, Timestamp>,
    /// Packs that count as missing, so that a backup sends their data again.
    pub damaged: BTreeSet<PackId>,
    /// Those of them that match their names, and failed a client's checks all the same. No scrub
    /// clears their mark.
    pub disputed: BTreeSet<PackId>,
    /// Those of them that no snapshot needs any more.
    pub harmless: BTreeSet<PackId>,
    /// When all packs were last checked against their names.
    pub scrubbed_at: Option<Timestamp>,
    /// Every snapshot that was published, and was not dropped or deleted.
    pub snapshots: BTreeSet<SnapshotId>,
    /// Those of them that are gone.
    pub vanished: BTreeSet<SnapshotId>,
    /// Those of them that have no sound manifest, or no sound pack list.
    pub broken: BTreeSet<SnapshotId>,
    pub damage_found_at: Option<Timestamp>,
    /// How many files have been written back from parity or a spare.
    pub repaired_files: u64,
    pub repaired_at: Option<Timestamp>,
    #[serde(flatten)]
    unknown: Unknown,
    #[serde(skip)]
    pub provenance: Provenance,
}

impl Ledger {
    /// The damaged packs that some snapshot needs.
    pub(super) fn harmful_packs(&self) -> BTreeSet<PackId> {
        &self.damaged - &self.harmless
    }

    pub(super) fn note_repairs(&mut self, files: usize, now: Timestamp) {
        if files > 0 {
            self.repaired_files = self.repaired_files.saturating_add(files as u64);
            self.repaired_at = Some(now);
        }
    }

    /// Whether it has any damage that `earlier` had not.
    pub(super) fn has_more_damage_than(&self, earlier: &Self) -> bool {
        !self.damaged.is_subset(&earlier.damaged)
            || !self.broken.is_subset(&earlier.broken)
            || !self.vanished.is_subset(&earlier.vanished)
    }

    pub(super) fn damage(&self) -> StoreDamage {
        StoreDamage {
            packs: self.harmful_packs().len() as u64,
            snapshots: self.broken.union(&self.vanished).count() as u64,
            found_at: self.damage_found_at,
            repaired_files: self.repaired_files,
            repaired_at: self.repaired_at,
        }
    }
}
