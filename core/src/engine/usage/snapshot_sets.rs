//! Sets of snapshots, each stored once and named by four bytes.
//!
//! A chunk is mostly needed by snapshots that follow one another. So a set is kept as runs of
//! numbers, and millions of chunks have only thousands of different sets among them.

use std::collections::HashMap;
use std::ops::Range;
use std::rc::Rc;

/// The numbers of snapshots that follow one another.
pub(super) type Run = Range<usize>;

/// Names a set in [`SnapshotSets`]. Equal sets have equal names.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct SetId(u32);

/// All the sets that have been made.
#[derive(Default)]
pub(super) struct SnapshotSets {
    /// The runs of each set. They are in order, and no two touch.
    runs: Vec<Rc<[Run]>>,
    ids: HashMap<Rc<[Run]>, SetId>,
    /// The set that was added to another last. A page adds its set to hundreds of chunks in a row.
    last_added: Option<SetId>,
    /// The union of `last_added` with each set that it has been added to.
    unions: HashMap<SetId, SetId>,
}

impl SnapshotSets {
    /// The set of these snapshots.
    pub(super) fn of(&mut self, numbers: impl IntoIterator<Item = usize>) -> SetId {
        let runs = numbers.into_iter().map(|number| number..number + 1);
        self.intern(runs.collect())
    }

    fn intern(&mut self, mut runs: Vec<Run>) -> SetId {
        runs.sort_by_key(|run| run.start);
        let mut merged: Vec<Run> = Vec::new();
        for run in runs {
            match merged.last_mut() {
                Some(last) if run.start <= last.end => last.end = last.end.max(run.end),
                _ => merged.push(run),
            }
        }
        if let Some(id) = self.ids.get(&merged[..]) {
            return *id;
        }
        let id = SetId(self.runs.len() as u32);
        let shared: Rc<[Run]> = merged.into();
        self.runs.push(shared.clone());
        self.ids.insert(shared, id);
        id
    }

    pub(super) fn runs(&self, set: SetId) -> &[Run] {
        &self.runs[set.0 as usize]
    }

    /// It is quickest while `added` stays the same from call to call.
    pub(super) fn union(&mut self, set: SetId, added: SetId) -> SetId {
        if set == added {
            return set;
        }
        if self.last_added != Some(added) {
            self.last_added = Some(added);
            self.unions.clear();
        }
        if let Some(union) = self.unions.get(&set) {
            return *union;
        }
        let union = self.intern([self.runs(set), self.runs(added)].concat());
        self.unions.insert(set, union);
        union
    }

    /// Its snapshots, in order.
    pub(super) fn members(&self, set: SetId) -> impl Iterator<Item = usize> {
        self.runs(set).iter().cloned().flatten()
    }

    /// Its snapshot, if it has exactly one.
    pub(super) fn only_member(&self, set: SetId) -> Option<usize> {
        match self.runs(set) {
            [run] if run.len() == 1 => Some(run.start),
            _ => None,
        }
    }

    /// Whether it has any snapshot of `other`.
    pub(super) fn overlaps(&self, set: SetId, other: &Run) -> bool {
        let mut runs = self.runs(set).iter();
        runs.any(|run| run.start < other.end && other.start < run.end)
    }

    /// Whether `outer` has every snapshot that `set` has.
    pub(super) fn is_within(&self, set: SetId, outer: SetId) -> bool {
        let outer = self.runs(outer);
        self.runs(set).iter().all(|run| {
            let place = outer.partition_point(|candidate| candidate.end < run.end);
            let candidate = outer.get(place);
            candidate.is_some_and(|candidate| candidate.start <= run.start)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_pair_of_small_sets_behaves_as_their_bits_do() {
        const SNAPSHOTS: usize = 6;
        let members = |bits: usize| (0..SNAPSHOTS).filter(move |number| bits >> number & 1 == 1);
        let mut sets = SnapshotSets::default();
        let ids = Vec::from_iter((0..1 << SNAPSHOTS).map(|bits| sets.of(members(bits))));
        for (b, &added) in ids.iter().enumerate() {
            assert!(sets.members(added).eq(members(b)));
            assert_eq!(sets.only_member(added).is_some(), b.count_ones() == 1);
            assert_eq!(sets.overlaps(added, &(2..4)), b & 0b1100 != 0);
            for (a, &set) in ids.iter().enumerate() {
                assert_eq!(sets.union(set, added), ids[a | b]);
                assert_eq!(sets.is_within(set, added), a | b == b);
            }
        }
    }
}
