//! `ledger.json`: what a provider notes of one client beside the snapshots.

use std::collections::{BTreeMap, BTreeSet};

use jiff::Timestamp;
use jiff::civil::Date;
use serde::{Deserialize, Serialize};

use crate::base::json_file::Unknown;
use crate::base::names::PackId;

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
    /// When all packs were last checked against their names.
    pub scrubbed_at: Option<Timestamp>,
    #[serde(flatten)]
    unknown: Unknown,
}
