//! What differs between two snapshots, or between one and a live folder.

use std::cmp::Ordering;

use crate::base::error::Result;
use crate::base::monitor::Monitor;
use crate::format::snapshot::{Node, Snapshot};
use crate::model::entry::{Entry, FileTime, is_within};
use crate::model::local::Selection;
use crate::model::local::walk::{Found, Walk};

#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Change {
    Added,
    Removed,
    /// The content or the kind differs.
    Modified,
    /// Only mode, owner, time or xattrs differ.
    Metadata,
}

#[non_exhaustive]
pub struct Difference {
    pub change: Change,
    pub old: Option<Entry>,
    pub new: Option<Entry>,
    /// When the live entry last changed in any way.
    pub(crate) changed_at: Option<FileTime>,
}

impl Difference {
    fn between(old: Option<&Entry>, new: Option<&Entry>, same_content: bool) -> Option<Self> {
        let change = match (old, new) {
            (Some(_), Some(_)) if !same_content => Change::Modified,
            (Some(old), Some(new)) if old.same_metadata(new) => return None,
            (Some(_), Some(_)) => Change::Metadata,
            (Some(_), None) => Change::Removed,
            (None, _) => Change::Added,
        };
        Some(Self {
            change,
            old: old.cloned(),
            new: new.cloned(),
            changed_at: None,
        })
    }

    pub fn path(&self) -> Vec<u8> {
        self.new
            .as_ref()
            .or(self.old.as_ref())
            .map(Entry::path)
            .unwrap_or_default()
    }
}

/// Which of two sorted streams is behind. `None` once both have ended.
fn order(old: Option<&Entry>, new: Option<&Entry>) -> Option<Ordering> {
    match (old, new) {
        (Some(old), Some(new)) => Some(old.key().cmp(&new.key())),
        (Some(_), None) => Some(Ordering::Less),
        (None, Some(_)) => Some(Ordering::Greater),
        (None, None) => None,
    }
}

/// Gives each difference to `take`, in index order. Pages that the two share are not downloaded.
pub fn diff(
    old: &Snapshot,
    new: &Snapshot,
    mut take: impl FnMut(Difference) -> Result<()>,
) -> Result<()> {
    let (mut olds, mut news) = (old.entries_from(0), new.entries_from(0));
    let (mut a, mut b): (Option<Node>, Option<Node>) = (None, None);
    loop {
        if a.is_none() && b.is_none() {
            let (left, right) = (olds.spans_ahead(), news.spans_ahead());
            if let Some((x, y)) = left
                .iter()
                .find_map(|x| Some((x, right.iter().find(|y| y.id == x.id)?)))
            {
                olds.pass(x);
                news.pass(y);
                continue;
            }
        }
        a = a.map(Ok).or_else(|| olds.next()).transpose()?;
        b = b.map(Ok).or_else(|| news.next()).transpose()?;
        let Some(order) = order(a.as_deref(), b.as_deref()) else {
            return Ok(());
        };
        let (x, y) = (a.take_if(|_| order.is_le()), b.take_if(|_| order.is_ge()));
        let same = x
            .as_ref()
            .zip(y.as_ref())
            .is_some_and(|(x, y)| x.same_content(y));
        Difference::between(x.as_deref(), y.as_deref(), same)
            .map(&mut take)
            .transpose()?;
    }
}

/// As [`diff`], with a live folder as the newer side. What cannot be read goes to `monitor`. With `trust_times`,
/// a file that seems untouched since the snapshot is not read; but a failing disk changes no times.
pub(crate) fn live_changes(
    snapshot: &Snapshot,
    selection: &Selection,
    trust_times: bool,
    monitor: &Monitor,
    mut take: impl FnMut(Difference) -> Result<()>,
) -> Result<()> {
    let backed_up_at = FileTime::from(snapshot.about().started_at);
    let (mut olds, mut walk) = (snapshot.entries_from(0), Walk::new(selection)?);
    let (mut a, mut b): (Option<Node>, Option<(Entry, FileTime)>) = (None, None);
    let mut unreadable: Vec<Vec<u8>> = Vec::new();
    loop {
        a = a.map(Ok).or_else(|| olds.next()).transpose()?;
        while b.is_none() {
            match walk.next() {
                Some(Found::Entry(entry, stamp)) => b = Some((entry, stamp.ctime)),
                Some(Found::Unreadable(path, error)) => {
                    monitor.report(&path, error);
                    unreadable.push(path);
                }
                Some(Found::Unknown(_)) => {}
                None => break,
            }
        }
        let Some(order) = order(a.as_deref(), b.as_ref().map(|(entry, _)| entry)) else {
            return Ok(());
        };
        let (old, live) = (a.take_if(|_| order.is_le()), b.take_if(|_| order.is_ge()));
        let (mut live, ctime) = live.unzip();
        let same = match (&old, &mut live) {
            (Some(old), Some(live)) => {
                selection.read_xattrs(live);
                let untouched = old.mtime == live.mtime && ctime < Some(backed_up_at) && !old.stale;
                match old.is_file() && live.is_file() {
                    true if old.size != live.size => false,
                    true if trust_times && untouched => true,
                    true => {
                        selection
                            .sha1(live)
                            .inspect_err(|e| monitor.report(&live.path(), e.clone()))
                            .ok()
                            == Some(old.sha1)
                    }
                    false => old.same_content(live),
                }
            }
            (Some(old), None) if unreadable.iter().any(|top| is_within(&old.path(), top)) => {
                continue;
            }
            _ => false,
        };
        if let Some(difference) = Difference::between(old.as_deref(), live.as_ref(), same) {
            take(Difference {
                changed_at: ctime,
                ..difference
            })?;
        }
    }
}

/// As [`diff`], with a live folder as the newer side, less the snapshot's excludes and `own_folders`.
pub fn diff_live(
    snapshot: &Snapshot,
    folder: &std::path::Path,
    own_folders: &[std::path::PathBuf],
    monitor: &Monitor,
    take: impl FnMut(Difference) -> Result<()>,
) -> Result<()> {
    live_changes(
        snapshot,
        &Selection::new(folder, snapshot.about().excludes.clone(), own_folders)?,
        true,
        monitor,
        take,
    )
}
