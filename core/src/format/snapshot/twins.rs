//! Gets a leaf from a snapshot's own provider, or else from a *twin*: a snapshot at another provider
//! that has the same entries in the same positions.
//!
//! A borrowed leaf points into the twin's packs, so it carries the twin along, and its files are
//! read through that. What fails at a twin is never reported: the error is always that of the
//! snapshot's own provider.

use std::{
    panic::AssertUnwindSafe,
    sync::Arc,
    time::{Duration, Instant},
};

use crate::base::error::Code;
use crate::base::waiting;
use crate::format::snapshot::gap::{Gap, Goal, OrGap};
use crate::format::snapshot::{Leaf, Lender, Node, Snapshot, Twins};

/// For so long after its provider was found to be away, a snapshot asks its twins first. Each try
/// at a provider that hangs takes seconds.
const AWAY_FOR: Duration = Duration::from_secs(30);

impl Snapshot {
    /// The leaf that `goal` names, from whichever provider can give it.
    pub(super) fn leaf(&self, goal: Goal) -> OrGap<Leaf> {
        let twins = self.twins.lock().clone();
        if let Some(leaf) = self.leaf_without_asking(&twins, goal) {
            return Ok(leaf);
        }
        let mut gap = match self.reader.leaf(goal) {
            Ok(leaf) => return Ok(leaf),
            Err(gap) => gap,
        };
        let is_away = gap.cause.code() == Code::ProviderOffline;
        if !is_away && !gap.cause.is_damage() {
            return Err(gap);
        }
        if let Err(cause) = waiting::permit() {
            gap.cause = cause;
            return Err(gap);
        }
        if is_away {
            self.twins.lock().away_at = Some(Instant::now());
        }
        if let Some(leaf) = self.leaf_from_twins(&twins.known, goal, &mut gap) {
            return Ok(leaf);
        }
        let patience = self.fallback.patience();
        let is_offline = |gap: &Gap| gap.cause.code() == Code::ProviderOffline;
        let again = || match self.reader.leaf(goal) {
            Err(gap) if is_offline(&gap) => Err(gap.cause),
            outcome => Ok(outcome),
        };
        let waited = waiting::retry_while_offline(patience, Err(gap.cause.clone()), again);
        waited.unwrap_or(Err(gap))
    }

    /// Once there are twins, this spares a provider that has failed from being asked for the same
    /// page again and again.
    fn leaf_without_asking(&self, twins: &Twins, goal: Goal) -> Option<Leaf> {
        if twins.known.is_empty() {
            return None;
        }
        if let Some(Ok(leaf)) = waiting::attempt(|| Ok(self.reader.leaf(goal)?)) {
            return Some(leaf);
        }
        let is_away = twins.away_at.is_some_and(|at| at.elapsed() < AWAY_FOR);
        twins.known.iter().find_map(|twin| {
            if is_away {
                return borrow(twin, goal).ok();
            }
            waiting::attempt(|| Ok(borrow(twin, goal)?))?.ok()
        })
    }

    /// Asks the `known` twins, and then any others that can be found. Each that fails narrows `gap`,
    /// since it may have the rest of what lies below a lost branch.
    fn leaf_from_twins(&self, known: &[Arc<Snapshot>], goal: Goal, gap: &mut Gap) -> Option<Leaf> {
        let mut ask = |twin: &Arc<Snapshot>| match borrow(twin, goal) {
            Ok(leaf) => Some(leaf),
            Err(lacking) => {
                gap.narrow_to(*lacking);
                None
            }
        };
        if let Some(leaf) = known.iter().find_map(&mut ask) {
            return Some(leaf);
        }
        let found = self.fallback.twins(&self.about);
        self.twins.lock().known.clone_from(&found);
        let is_new = |twin: &&Arc<Snapshot>| !known.iter().any(|old| Arc::ptr_eq(old, twin));
        found.iter().filter(is_new).find_map(ask)
    }
}

fn borrow(twin: &Arc<Snapshot>, goal: Goal) -> OrGap<Leaf> {
    let mut leaf = twin.reader.leaf(goal)?;
    leaf.lender = Some(lender(twin));
    Ok(leaf)
}

fn lender(snapshot: &Arc<Snapshot>) -> Lender {
    Arc::new(AssertUnwindSafe(snapshot.clone()))
}

impl Node {
    /// Marks an entry of `snapshot`, so that another snapshot can open it.
    pub(super) fn lent_by(mut self, snapshot: &Arc<Snapshot>) -> Self {
        self.leaf.lender = Some(lender(snapshot));
        self
    }
}
