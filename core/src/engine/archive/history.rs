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
use crate::base::names::SnapshotId;
use crate::base::parallel;
use crate::base::waiting;
use crate::engine::archive::Archive;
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
    /// `list`. A damaged snapshot is passed over with a warning, so that it does not hide the rest.
    fn ask_each<T: Send>(
        &self,
        list: &[Listed],
        ask: impl Fn(&Listed, Arc<Snapshot>) -> Result<T> + Sync,
    ) -> Result<Vec<T>> {
        waiting::permit()?;
        let answers = parallel::map(list, |listed| {
            match self.open(listed).and_then(|snapshot| ask(listed, snapshot)) {
                Ok(answer) => Ok(Some(answer)),
                Err(error) if error.is_damage() => {
                    tracing::warn!("snapshot {} is passed over: {error}", listed.snapshot_id);
                    Ok(None)
                }
                Err(error) => Err(error),
            }
        })?;
        Ok(answers.into_iter().flatten().collect())
    }

    /// Every distinct content that `path` has had in `list`, oldest first, and whether it was ever
    /// a folder.
    pub fn history(&self, list: &[Listed], path: &[u8]) -> Result<(Vec<Version>, bool)> {
        let newest_first = self.ask_each(list, |listed, snapshot| {
            let Some(node) = snapshot.lookup(path)? else {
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

    /// Every name that was directly in `folder` in any snapshot of `list`.
    pub fn names_ever(&self, list: &[Listed], folder: &[u8]) -> Result<BTreeSet<Vec<u8>>> {
        let names = Mutex::new(BTreeSet::new());
        let seen = SeenPages::default();
        self.ask_each(list, |_, snapshot| {
            let positions = snapshot.start_of(folder)?..end_of(&snapshot, folder)?;
            seen.visit_unseen(&snapshot, positions, |node| {
                names.lock().insert(node.name.clone());
                ControlFlow::Continue(())
            })
        })?;
        Ok(names.into_inner())
    }

    /// The paths that match `pattern` in any snapshot of `list`, at most `limit` of them.
    ///
    /// A pattern with `*`, `?` or `[` is a glob, and any other is part of a name. With a `/` it
    /// applies to the path. Case is ignored.
    pub fn search(&self, list: &[Listed], pattern: &str, limit: usize) -> Result<Vec<Match>> {
        let matcher = compile(pattern).map_err(|error| {
            let message = format!("the pattern is not valid: {error}");
            Error::new(Code::InvalidInput, message)
        })?;
        let mut matches = BTreeMap::new();
        let seen = SeenPages::default();
        // One at a time, newest first, so that a page is credited to the newest snapshot with it.
        for listed in list {
            let found = self.ask_each(slice::from_ref(listed), |_, snapshot| {
                search_snapshot(&snapshot, &matcher, &seen, limit)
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
) -> Result<Vec<Node>> {
    let mut found = Vec::new();
    seen.visit_unseen(snapshot, BELOW_ROOT, |node| {
        let path = node.path();
        let verdict = matcher.matched(as_path(&path), node.is_folder());
        if verdict.is_ignore() {
            found.push(node.detached());
        }
        if found.len() < limit {
            ControlFlow::Continue(())
        } else {
            ControlFlow::Break(())
        }
    })?;
    Ok(found)
}

/// The position after the last entry that is directly in `folder`.
fn end_of(snapshot: &Snapshot, folder: &[u8]) -> Result<u64> {
    // This gives the first key that sorts after all that is directly in the folder.
    let suffix = if folder.is_empty() { b"\0" } else { b"/" };
    let next_folder = [folder, suffix].concat();
    let after = Key(&next_folder, b"");
    let leaf = snapshot.reader.leaf_for(after)?;
    let index = leaf.entries.partition_point(|entry| entry.key() < after);
    Ok(leaf.first + index as u64)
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
        mut visit: impl FnMut(&Node) -> ControlFlow<()>,
    ) -> Result<()> {
        let mut entries = snapshot.entries_from(positions.start);
        'entries: loop {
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
            let Some(node) = entries.next().transpose()? else {
                return Ok(());
            };
            if node.position() >= positions.end || visit(&node).is_break() {
                return Ok(());
            }
        }
    }
}
