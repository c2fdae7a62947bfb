//! What differs between two snapshots, or between one and a live folder.
//!
//! Both sides give their entries in the same order, so they are merged like two sorted lists. Each
//! step takes the entry that sorts first, from both sides if both have its path.

use std::{
    cmp::Ordering,
    path::{Path, PathBuf},
};

use crate::base::error::Result;
use crate::base::monitor::Monitor;
use crate::format::snapshot::{Entries, Node, Snapshot};
use crate::model::entry::{Entry, FileTime, is_within};
use crate::model::local::Selection;
use crate::model::local::stamp::Stamp;
use crate::model::local::walk::{Found, Walk};

/// How a path differs between the older side and the newer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Change {
    /// Only the newer side has it.
    Added,
    /// Only the older side has it.
    Removed,
    /// The content or the kind differs.
    Modified,
    /// Only mode, owner, time or xattrs differ.
    Metadata,
}

/// One path that is not the same on both sides of a comparison.
#[non_exhaustive]
pub struct Difference {
    /// What happened to the path.
    pub change: Change,
    /// The entry on the older side, unless the path was added.
    pub old: Option<Entry>,
    /// The entry on the newer side, unless the path was removed.
    pub new: Option<Entry>,
    /// When the live entry last changed in any way.
    pub(crate) changed_at: Option<FileTime>,
}

impl Difference {
    /// The difference at a path that at least one side has, if there is one. `same_content` is
    /// asked only if both sides have the path.
    fn between(
        old: Option<&Entry>,
        new: Option<&Entry>,
        same_content: impl FnOnce(&Entry, &Entry) -> bool,
    ) -> Option<Self> {
        let change = match (old, new) {
            (None, _) => Change::Added,
            (Some(_), None) => Change::Removed,
            (Some(old), Some(new)) => {
                if !same_content(old, new) {
                    Change::Modified
                } else if !old.same_metadata(new) {
                    Change::Metadata
                } else {
                    return None;
                }
            }
        };
        Some(Self {
            change,
            old: old.cloned(),
            new: new.cloned(),
            changed_at: None,
        })
    }

    /// The path that differs, from the snapshot's root.
    pub fn path(&self) -> Vec<u8> {
        let entry = self.new.as_ref().or(self.old.as_ref());
        entry.map(Entry::path).unwrap_or_default()
    }
}

/// Compares the next entries of two sides. A side that has ended sorts last, and the result is
/// `None` once both have.
fn order(old: Option<&Entry>, new: Option<&Entry>) -> Option<Ordering> {
    match (old, new) {
        (Some(old), Some(new)) => Some(old.key().cmp(&new.key())),
        (Some(_), None) => Some(Ordering::Less),
        (None, Some(_)) => Some(Ordering::Greater),
        (None, None) => None,
    }
}

/// Gives each difference between two snapshots to `take`, in index order. Pages that the two share
/// are not downloaded.
pub fn diff(
    old: &Snapshot,
    new: &Snapshot,
    mut take: impl FnMut(Difference) -> Result<()>,
) -> Result<()> {
    let mut old_entries = old.entries_from(0);
    let mut new_entries = new.entries_from(0);
    let mut next_old: Option<Node> = None;
    let mut next_new: Option<Node> = None;
    loop {
        if next_old.is_none() && next_new.is_none() {
            skip_shared_spans(&mut old_entries, &mut new_entries);
        }
        if next_old.is_none() {
            next_old = old_entries.next().transpose()?;
        }
        if next_new.is_none() {
            next_new = new_entries.next().transpose()?;
        }
        let Some(order) = order(next_old.as_deref(), next_new.as_deref()) else {
            return Ok(());
        };
        let old = if order.is_le() { next_old.take() } else { None };
        let new = if order.is_ge() { next_new.take() } else { None };
        let difference = Difference::between(old.as_deref(), new.as_deref(), Entry::same_content);
        if let Some(difference) = difference {
            take(difference)?;
        }
    }
}

/// Moves both sides past the entries that come next in both and are known to be the same.
fn skip_shared_spans(old_entries: &mut Entries, new_entries: &mut Entries) {
    loop {
        let old_spans = old_entries.spans_ahead();
        let new_spans = new_entries.spans_ahead();
        let largest_shared = old_spans.iter().find_map(|old| {
            let new = new_spans.iter().find(|new| new.id == old.id)?;
            Some((old, new))
        });
        let Some((old_span, new_span)) = largest_shared else {
            return;
        };
        old_entries.skip_span(old_span);
        new_entries.skip_span(new_span);
    }
}

/// An entry of a live folder.
struct LiveEntry {
    entry: Entry,
    stamp: Stamp,
}

/// The next entry of `walk`. Paths that cannot be read on the way go to `monitor` and `unreadable`.
fn next_live_entry(
    walk: &mut Walk,
    unreadable: &mut Vec<Vec<u8>>,
    monitor: &Monitor,
) -> Option<LiveEntry> {
    loop {
        match walk.next()? {
            Found::Entry(entry, stamp) => {
                return Some(LiveEntry { entry, stamp });
            }
            Found::Unreadable(path, error) => {
                monitor.report(&path, error);
                unreadable.push(path);
            }
            Found::Unknown(_) => {}
        }
    }
}

/// How the content of a live file is compared with that in a snapshot.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Compare {
    /// A file that seems untouched since the snapshot is not read. That misses what a failing disk
    /// has done, since it changes no times.
    TrustTimes,
    /// Every file of the right size is read.
    ReadAll,
}

/// Compares the content of live entries with that of a snapshot's.
struct LiveComparison<'a> {
    selection: &'a Selection,
    monitor: &'a Monitor,
    backed_up_at: FileTime,
    compare: Compare,
}

impl LiveComparison<'_> {
    fn shows_no_later_write(&self, stamp: Stamp) -> bool {
        !stamp.can_miss_writes() && stamp.is_from_before(self.backed_up_at.to_system())
    }

    /// A file that cannot be read is reported, and counts as different.
    fn same_content(&self, old: &Entry, live: &Entry, stamp: Option<Stamp>) -> bool {
        if !old.is_file() || !live.is_file() {
            return old.same_content(live);
        }
        if old.size != live.size {
            return false;
        }
        let untouched = old.mtime == live.mtime
            && !old.stale
            && stamp.is_some_and(|stamp| self.shows_no_later_write(stamp));
        if self.compare == Compare::TrustTimes && untouched {
            return true;
        }
        match self.selection.sha1(live) {
            Ok(sha1) => sha1 == old.sha1,
            Err(error) => {
                self.monitor.report(&live.path(), error);
                false
            }
        }
    }
}

/// As [`diff`], with a live folder as the newer side. What cannot be read goes to `monitor`.
pub(crate) fn live_changes(
    snapshot: &Snapshot,
    selection: &Selection,
    compare: Compare,
    monitor: &Monitor,
    mut take: impl FnMut(Difference) -> Result<()>,
) -> Result<()> {
    let comparison = LiveComparison {
        selection,
        monitor,
        backed_up_at: FileTime::from(snapshot.about().started_at),
        compare,
    };
    let mut old_entries = snapshot.entries_from(0);
    let mut walk = Walk::new(selection)?;
    let mut next_old: Option<Node> = None;
    let mut next_live: Option<LiveEntry> = None;
    let mut unreadable: Vec<Vec<u8>> = Vec::new();
    loop {
        if next_old.is_none() {
            next_old = old_entries.next().transpose()?;
        }
        if next_live.is_none() {
            next_live = next_live_entry(&mut walk, &mut unreadable, monitor);
        }
        let next_entry = next_live.as_ref().map(|live| &live.entry);
        let Some(order) = order(next_old.as_deref(), next_entry) else {
            return Ok(());
        };
        let old = if order.is_le() { next_old.take() } else { None };
        let mut live = if order.is_ge() {
            next_live.take()
        } else {
            None
        };
        if let Some(old) = &old {
            match &mut live {
                Some(live) => selection.read_xattrs(&mut live.entry),
                // What lies in a folder that cannot be read is not known to be gone.
                None if unreadable.iter().any(|top| is_within(&old.path(), top)) => continue,
                None => {}
            }
        }
        let stamp = live.as_ref().map(|live| live.stamp);
        let new = live.as_ref().map(|live| &live.entry);
        let same = |old: &Entry, new: &Entry| comparison.same_content(old, new, stamp);
        if let Some(mut difference) = Difference::between(old.as_deref(), new, same) {
            difference.changed_at = stamp.map(|stamp| stamp.ctime);
            take(difference)?;
        }
    }
}

/// As [`diff`], with a live folder as the newer side, less the snapshot's excludes and
/// `own_folders`. A file whose size and times say that it is untouched is not read.
pub fn diff_live(
    snapshot: &Snapshot,
    folder: &Path,
    own_folders: &[PathBuf],
    monitor: &Monitor,
    take: impl FnMut(Difference) -> Result<()>,
) -> Result<()> {
    let excludes = snapshot.about().excludes.clone();
    let selection = Selection::new(folder, excludes, own_folders)?;
    live_changes(snapshot, &selection, Compare::TrustTimes, monitor, take)
}
