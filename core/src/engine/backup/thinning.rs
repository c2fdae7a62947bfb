//! Chooses the packs that a backup stops building on: it stores their live chunks again, so that they can be freed.
//!
//! That is not free. The old pack stays until the last snapshot that uses it has expired, and meanwhile its live part
//! is stored twice. A pack that is dying quickly is better left to die.

use std::collections::HashSet;

use crate::base::names::PackId;

/// A fuller pack is never rewritten, which bounds the extra upload to four times what has changed.
const MAX_LIVE_SHARE: f64 = 0.8;
/// Dead bytes in one pack that are not worth a rewrite.
const NEGLIGIBLE_BYTES: u64 = 32 << 10;
/// Over the life of a snapshot, about this share of the folder may be stored a second time.
const DOUBLED_SHARE: f64 = 0.2;

pub(super) struct Usage {
    pub name: PackId,
    pub size: u64,
    /// What the last snapshot uses of it.
    pub live_bytes: u64,
    /// In backups.
    pub age: u64,
}

impl Usage {
    fn live_share(&self) -> f64 {
        self.live_bytes as f64 / self.size as f64
    }

    /// If packs decay as this one has, and are rewritten at live share `u`, the store holds
    /// `-ln u * (1 + kept / age) / (1 - u)` times the folder. This is true from that function's minimum on.
    fn is_due(&self, kept: u64) -> bool {
        let u = self.live_share();
        // Until then every dead byte may belong to a kept snapshot, as they all do where nothing ever expires.
        self.age > kept
            && u < MAX_LIVE_SHARE
            && self.size - self.live_bytes > NEGLIGIBLE_BYTES
            && (1.0 - u) / u > -u.ln() * (1.0 + kept as f64 / self.age as f64)
    }
}

/// `kept` is how many snapshots of this source the provider has. The emptiest packs go first.
pub(super) fn choose(mut packs: Vec<Usage>, kept: u64) -> HashSet<PackId> {
    let live_bytes: u64 = packs.iter().map(|pack| pack.live_bytes).sum();
    let mut budget = live_bytes as f64 * DOUBLED_SHARE / kept.max(1) as f64;
    packs.retain(|pack| pack.is_due(kept));
    packs.sort_by(|a, b| a.live_share().total_cmp(&b.live_share()));
    let affordable = |pack: &&Usage| {
        let any_left = budget > 0.0;
        budget -= pack.live_bytes as f64;
        any_left
    };
    packs
        .iter()
        .take_while(affordable)
        .map(|pack| pack.name)
        .collect()
}
