//! Chooses the packs that a backup stops building on: it stores their live chunks again, so that
//! they can be freed.
//!
//! That has a cost. The old pack stays until the last snapshot that uses it has expired, and
//! meanwhile its live part is stored twice. A pack whose chunks are quickly going out of use is
//! better left until none is needed.

use std::collections::HashSet;

use crate::base::names::PackId;

/// A fuller pack is never rewritten, which bounds the extra upload to four times what has changed.
const MAX_LIVE_SHARE: f64 = 0.8;
/// Up to this many dead bytes in one pack are not worth a rewrite.
const NEGLIGIBLE_BYTES: u64 = 32 << 10;
/// Over the life of a snapshot, about this share of the folder may be stored a second time.
const DOUBLED_SHARE: f64 = 0.2;

/// How much of one pack is still needed.
pub(super) struct Usage {
    pub name: PackId,
    pub size: u64,
    /// What the last snapshot uses of it.
    pub live_bytes: u64,
    /// How many backups ago it was first used.
    pub age: u64,
}

impl Usage {
    fn live_share(&self) -> f64 {
        self.live_bytes as f64 / self.size as f64
    }

    /// Whether a rewrite now saves more room than it costs.
    ///
    /// If packs decay as this one has, and are rewritten at live share `u`, the store holds
    /// `-ln u * (1 + kept / age) / (1 - u)` times the folder. A pack is due once its live share has
    /// fallen past that function's minimum.
    fn is_due(&self, kept: u64) -> bool {
        // In a younger pack every dead byte may belong to a kept snapshot, as they all do where
        // nothing ever expires.
        if self.age <= kept {
            return false;
        }
        let u = self.live_share();
        u < MAX_LIVE_SHARE
            && self.size - self.live_bytes > NEGLIGIBLE_BYTES
            && (1.0 - u) / u > -u.ln() * (1.0 + kept as f64 / self.age as f64)
    }
}

/// The packs to stop building on in this backup, the emptiest first until the budget is spent.
/// `kept` is how many snapshots of this source the provider has.
pub(super) fn choose(mut packs: Vec<Usage>, kept: u64) -> HashSet<PackId> {
    let live_bytes: u64 = packs.iter().map(|pack| pack.live_bytes).sum();
    let mut budget = live_bytes as f64 * DOUBLED_SHARE / kept.max(1) as f64;
    packs.retain(|pack| pack.is_due(kept));
    packs.sort_by(|a, b| a.live_share().total_cmp(&b.live_share()));
    let mut chosen = HashSet::new();
    for pack in packs {
        if budget <= 0.0 {
            break;
        }
        budget -= pack.live_bytes as f64;
        chosen.insert(pack.name);
    }
    chosen
}
