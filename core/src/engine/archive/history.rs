//! Questions across snapshots: the versions of a path, the names that a folder ever held, and
//! search.

use std::{
    collections::{BTreeMap, BTreeSet, HashSet},
    ops::{ControlFlow, Range},
    slice,
    sync::Arc,
};

use ignore::gitignore::{Gitignore, GitignoreBuilder};
use parking_lot::Mutex;

use crate::base::error::{Code, Error, Result};
use crate::base::monitor::Monitor;
use crate::base::names::SnapshotId;
use crate::base::parallel;
use crate::base::waiting;
use crate::engine::archive::Archive;
use crate::format::snapshot::around::LostFolders;
use crate::format::snapshot::gap::{Gap, OrGap};
use crate::format::snapshot::{Node, Snapshot};
use crate::model::entry::{Key, as_path};
use crate::model::provider::Listed;

/// The positions of all entries of a snapshot but its root, which has no name to match.
const BELOW_ROOT: Range<u64> = 1..u64::MAX;

/// One content that a path has had.
#[derive(Clone)]
#[non_exhaustive]
pub struct Version {
    /// The first snapshot that has this content, as the provider lists it.
    pub listed: Listed,
    /// The same snapshot, opened, from which the content can be read.
    pub snapshot: Arc<Snapshot>,
    /// The path's entry in that snapshot.
    pub node: Node,
    /// The last snapshot that has this content.
    pub last_seen: SnapshotId,
}

/// A path that a search has found.
#[non_exhaustive]
pub struct Match {
    /// The newest snapshot of its source that has the path.
    pub snapshot_id: SnapshotId,
    /// The path's entry in that snapshot.
    pub node: Node,
}

impl Archive {
    /// Calls `ask` for every snapshot of `list`, in parallel, and gives the answers in the order of
    /// `list`. A damaged snapshot is reported to `monitor`, and does not hide the rest.
    fn ask_each<T: Send>(
        &self,
        list: &[Listed],
        monitor: &Monitor,
        ask: impl Fn(&Listed, Arc<Snapshot>) -> Result<T> + Sync,
    ) -> Result<Vec<T>> {
        waiting::permit()?;
        let answers = parallel::map(list, |listed| {
            match self.open(listed).and_then(|snapshot| ask(listed, snapshot)) {
                Ok(answer) => Ok(Some(answer)),
                Err(error) if error.is_damage() => {
                    report(monitor, listed.snapshot_id, error);
                    Ok(None)
                }
                Err(error) => Err(error),
            }
        })?;
        Ok(answers.into_iter().flatten().collect())
    }

    /// Every distinct content that `path` has had in `list`, oldest first, and whether it was ever
    /// a folder. Damage is passed over with a warning.
    pub fn history(&self, list: &[Listed], path: &[u8]) -> Result<(Vec<Version>, bool)> {
        with_warnings(|monitor| self.history_around(list, path, monitor))
    }

    /// As [`history`](Self::history), but damage that may hide a version is reported to `monitor`,
    /// under its snapshot's id.
    pub fn history_around(
        &self,
        list: &[Listed],
        path: &[u8],
        monitor: &Monitor,
    ) -> Result<(Vec<Version>, bool)> {
        let newest_first = self.ask_each(list, monitor, |listed, snapshot| {
            let Some(node) = snapshot.lookup_around(path)? else {
                return Ok(None);
            };
            Ok(Some(Version {
                listed: listed.clone(),
                node: node.detached(),
                snapshot,
                last_seen: listed.snapshot_id,
            }))
        })?;
        let mut versions: Vec<Version> = Vec::new();
        let mut was_folder = false;
        for version in newest_first.into_iter().rev().flatten() {
            was_folder |= version.node.is_folder();
            let earlier = versions
                .iter_mut()
                .find(|earlier| earlier.node.same_content(&version.node));
            if let Some(earlier) = earlier {
                earlier.last_seen = version.last_seen;
            } else if !version.node.is_folder() {
                versions.push(version);
            }
        }
        Ok((versions, was_folder))
    }

    /// Every name that was directly in `folder` in any snapshot of `list`. Damage is passed over
    /// with a warning.
    pub fn names_ever(&self, list: &[Listed], folder: &[u8]) -> Result<BTreeSet<Vec<u8>>> {
        with_warnings(|monitor| self.names_ever_around(list, folder, monitor))
    }

    /// As [`names_ever`](Self::names_ever), but damage that may hide a name is reported to
    /// `monitor`, under its snapshot's id.
    pub fn names_ever_around(
        &self,
        list: &[Listed],
        folder: &[u8],
        monitor: &Monitor,
    ) -> Result<BTreeSet<Vec<u8>>> {
        let names = Mutex::new(BTreeSet::new());
        let add = |node: &Node| {
            names.lock().insert(node.name.clone());
        };
        let seen = SeenPages::default();
        self.ask_each(list, monitor, |listed, snapshot| {
            match list_unseen(&snapshot, folder, &seen, add) {
                Err(error) if error.is_damage() => {}
                outcome => return outcome,
            }
            let gaps = Monitor::default();
            for node in snapshot.list_around(folder, &gaps) {
                add(&node?);
            }
            for gap in gaps.problems() {
                report(monitor, listed.snapshot_id, gap.error);
            }
            Ok(())
        })?;
        Ok(names.into_inner())
    }

    /// The paths that match `pattern` in any snapshot of `list`, at most `limit` of them.
    ///
    /// A pattern with `*`, `?` or `[` is a glob, and any other is part of a name. With a `/` it
    /// applies to the path. Case is ignored. Damage is passed over with a warning.
    pub fn search(&self, list: &[Listed], pattern: &str, limit: usize) -> Result<Vec<Match>> {
        with_warnings(|monitor| self.search_around(list, pattern, limit, monitor))
    }

    /// As [`search`](Self::search), but damage that may hide a match is reported to `monitor`, under
    /// its snapshot's id.
    pub fn search_around(
        &self,
        list: &[Listed],
        pattern: &str,
        limit: usize,
        monitor: &Monitor,
    ) -> Result<Vec<Match>> {
        let matcher = compile(pattern).map_err(|error| {
            let message = format!("the pattern is not valid: {error}");
            Error::new(Code::InvalidInput, message)
        })?;
        let mut matches = BTreeMap::new();
        let seen = SeenPages::default();
        // One at a time, newest first, so that a page is credited to the newest snapshot with it.
        for listed in list {
            let found = self.ask_each(slice::from_ref(listed), monitor, |_, snapshot| {
                search_snapshot(&snapshot, &matcher, &seen, limit, monitor)
            })?;
            for node in found.into_iter().flatten() {
                if matches.len() >= limit {
                    break;
                }
                let key = (node.path(), listed.source);
                let snapshot_id = listed.snapshot_id;
                matches.entry(key).or_insert(Match { snapshot_id, node });
            }
            if matches.len() >= limit {
                break;
            }
        }
        Ok(matches.into_values().collect())
    }
}

fn report(monitor: &Monitor, snapshot: SnapshotId, error: Error) {
    monitor.report(snapshot.to_string().as_bytes(), error);
}

/// Gives `ask` a monitor of its own, and logs what is reported to that.
fn with_warnings<T>(ask: impl FnOnce(&Monitor) -> T) -> T {
    let monitor = Monitor::default();
    let answer = ask(&monitor);
    for problem in monitor.problems() {
        tracing::warn!("passed over in {}: {}", problem.path, problem.error);
    }
    answer
}

/// Turns a search pattern into a matcher, by way of one line of a gitignore file.
fn compile(pattern: &str) -> Result<Gitignore, ignore::Error> {
    let mut line = if pattern.contains(['*', '?', '[']) {
        pattern.trim_start_matches("./").to_owned()
    } else if pattern.contains('/') {
        let part_of_path = pattern.trim_start_matches("./").trim_matches('/');
        format!("**/*{part_of_path}*")
    } else {
        let part_of_name = pattern
            .replace('\\', "\\\\")
            .replace('{', "\\{")
            .replace('}', "\\}");
        format!("*{part_of_name}*")
    };
    // At the start of a line, these would make it an exception or a comment.
    if line.starts_with(['!', '#']) {
        line.insert(0, '\\');
    }
    let mut builder = GitignoreBuilder::new(".");
    builder.case_insensitive(true)?;
    builder.add_line(None, &line)?;
    builder.build()
}

/// The first `limit` entries that match, among the pages that no earlier snapshot has shown.
fn search_snapshot(
    snapshot: &Snapshot,
    matcher: &Gitignore,
    seen: &SeenPages,
    limit: usize,
    monitor: &Monitor,
) -> Result<Vec<Node>> {
    let mut found = Vec::new();
    let mut lost_folders = LostFolders::below(snapshot.about(), b"");
    seen.visit_unseen(snapshot, BELOW_ROOT, |step| {
        let node = match step {
            Ok(node) => node,
            Err(gap) if gap.cause.is_damage() => {
                report(monitor, snapshot.about().id, gap.error());
                lost_folders.note(*gap);
                return Ok(ControlFlow::Continue(()));
            }
            Err(gap) => return Err(gap.error()),
        };
        for node in lost_folders.above(&node).iter().chain([&node]) {
            let path = node.path();
            let verdict = matcher.matched(as_path(&path), node.is_folder());
            if verdict.is_ignore() {
                found.push(node.detached());
            }
        }
        if found.len() < limit {
            Ok(ControlFlow::Continue(()))
        } else {
            Ok(ControlFlow::Break(()))
        }
    })?;
    Ok(found)
}

/// Gives `add` what is directly in `folder`, less the pages that another snapshot has shown. It fails
/// at the first lost page.
fn list_unseen(
    snapshot: &Snapshot,
    folder: &[u8],
    seen: &SeenPages,
    add: impl Fn(&Node),
) -> Result<()> {
    let positions = snapshot.start_of(folder)?..end_of(snapshot, folder)?;
    seen.visit_unseen(snapshot, positions, |step| {
        add(&step?);
        Ok(ControlFlow::Continue(()))
    })
}

/// The position after the last entry that is directly in `folder`.
fn end_of(snapshot: &Snapshot, folder: &[u8]) -> Result<u64> {
    // This gives the first key that sorts after all that is directly in the folder.
    let suffix = if folder.is_empty() { b"\0" } else { b"/" };
    let next_folder = [folder, suffix].concat();
    snapshot.position_of(Key(&next_folder, b""))
}

/// The index pages that have been visited. Snapshots share most of their pages, and a question
/// about all of them needs each page only once.
#[derive(Default)]
struct SeenPages {
    ids: Mutex<HashSet<[u8; 32]>>,
}

impl SeenPages {
    /// Visits the entries at `positions`, except for whole pages that another snapshot has shown
    /// already, until `visit` breaks off.
    fn visit_unseen(
        &self,
        snapshot: &Snapshot,
        positions: Range<u64>,
        mut visit: impl FnMut(OrGap<Node>) -> Result<ControlFlow<()>>,
    ) -> Result<()> {
        let mut entries = snapshot.entries_from(positions.start);
        'entries: while entries.position() < positions.end {
            for span in entries.spans_ahead() {
                if span.positions.end > positions.end {
                    continue;
                }
                let is_new = self.ids.lock().insert(span.id);
                if !is_new {
                    entries.skip_span(&span);
                    continue 'entries;
                }
            }
            let Some(step) = entries.step() else {
                break;
            };
            if let Err(gap) = &step {
                self.forget_pages_above(snapshot, gap);
            }
            if visit(step)?.is_break() {
                break;
            }
        }
        Ok(())
    }

    /// A lost page has not been shown. Another snapshot may have a sound copy, or must be named as
    /// lacking it too.
    fn forget_pages_above(&self, snapshot: &Snapshot, gap: &Gap) {
        for span in snapshot.reader.spans_at(gap.positions.start) {
            self.ids.lock().remove(&span.id);
        }
    }
}
