//! Questions across snapshots: the versions of a path, the names that a folder ever held, and search.

use std::{
    collections::{BTreeMap, BTreeSet, HashSet},
    sync::Arc,
};

use parking_lot::Mutex;

use crate::base::error::{Code, Error, Result};
use crate::base::names::SnapshotId;
use crate::base::parallel;
use crate::base::waiting;
use crate::engine::archive::Archive;
use crate::format::snapshot::{Node, Snapshot};
use crate::model::entry::{Key, Kind, as_path};
use crate::model::provider::Listed;

/// One content that a path has had.
#[derive(Clone)]
#[non_exhaustive]
pub struct Version {
    /// The first snapshot that has it.
    pub listed: Listed,
    pub snapshot: Arc<Snapshot>,
    pub node: Node,
    /// The last snapshot that has it.
    pub last_seen: SnapshotId,
}

/// A path that a search found, as the newest snapshot that has it knows it.
#[non_exhaustive]
pub struct Match {
    pub snapshot_id: SnapshotId,
    pub node: Node,
}

impl Archive {
    /// `ask` of every snapshot of `list`, in parallel. One that is damaged is passed over with a warning,
    /// so that it does not hide the others.
    fn across<T: Send>(
        &self,
        list: &[Listed],
        ask: impl Fn(&Listed, Arc<Snapshot>) -> Result<T> + Sync,
    ) -> Result<Vec<T>> {
        waiting::permit()?;
        let answers = parallel::map(list, |listed| {
            match self.open(listed).and_then(|snapshot| ask(listed, snapshot)) {
                Err(error) if error.is_damage() => {
                    tracing::warn!("snapshot {} is passed over: {error}", listed.snapshot_id);
                    Ok(None)
                }
                answer => answer.map(Some),
            }
        })?;
        Ok(answers.into_iter().flatten().collect())
    }

    /// Every distinct content that `path` has had in `list`, oldest first, and whether it was ever a folder.
    pub fn history(&self, list: &[Listed], path: &[u8]) -> Result<(Vec<Version>, bool)> {
        let found = self.across(list, |listed, snapshot| {
            let (node, last_seen) = (snapshot.lookup(path)?, listed.snapshot_id);
            Ok(node.map(|node| Version {
                listed: listed.clone(),
                node: node.detached(),
                snapshot,
                last_seen,
            }))
        })?;
        let (mut versions, mut was_folder): (Vec<Version>, _) = (Vec::new(), false);
        for version in found.into_iter().rev().flatten() {
            was_folder |= version.node.is_folder();
            match versions
                .iter_mut()
                .find(|earlier| earlier.node.same_content(&version.node))
            {
                Some(earlier) => earlier.last_seen = version.last_seen,
                None if version.node.kind == Kind::Folder => {}
                None => versions.push(version),
            }
        }
        Ok((versions, was_folder))
    }

    /// Every name that was ever in `folder`.
    pub fn names_ever(&self, list: &[Listed], folder: &[u8]) -> Result<BTreeSet<Vec<u8>>> {
        let (names, seen) = (Mutex::new(BTreeSet::new()), Mutex::new(HashSet::new()));
        self.across(list, |_, snapshot| {
            unseen(
                &snapshot,
                snapshot.start_of(folder)?,
                &seen,
                Some(folder),
                |node| {
                    names.lock().insert(node.name.clone());
                    true
                },
            )
        })?;
        Ok(names.into_inner())
    }

    /// The paths that match `pattern` in any snapshot of `list`, at most `limit` of them. A pattern with
    /// `*`, `?` or `[` is a glob, any other is part of a name; with a `/` it applies to the path. Case is ignored.
    pub fn search(&self, list: &[Listed], pattern: &str, limit: usize) -> Result<Vec<Match>> {
        let glob = match (pattern.contains(['*', '?', '[']), pattern.contains('/')) {
            (true, _) => pattern.trim_start_matches("./").to_owned(),
            (false, false) => format!(
                "*{}*",
                pattern
                    .replace('\\', "\\\\")
                    .replace('{', "\\{")
                    .replace('}', "\\}")
            ),
            (false, true) => format!(
                "**/*{}*",
                pattern.trim_start_matches("./").trim_matches('/')
            ),
        };
        let mut builder = ignore::gitignore::GitignoreBuilder::new(".");
        let glob = if glob.starts_with(['!', '#']) {
            format!("\\{glob}")
        } else {
            glob
        };
        let matcher = builder
            .case_insensitive(true)
            .and_then(|builder| builder.add_line(None, &glob)?.build());
        let matcher = matcher.map_err(|error| {
            Error::new(
                Code::InvalidInput,
                format!("the pattern is not valid: {error}"),
            )
        })?;
        let (mut matches, seen) = (BTreeMap::new(), Mutex::default());
        for listed in list {
            // One at a time, newest first: a page is credited to the newest snapshot that has it.
            let found = self.across(std::slice::from_ref(listed), |_, snapshot| {
                let mut found = Vec::new();
                unseen(&snapshot, 1, &seen, None, |node| {
                    if matcher
                        .matched(as_path(&node.path()), node.is_folder())
                        .is_ignore()
                    {
                        found.push(node.detached());
                    }
                    found.len() < limit
                })?;
                Ok(found)
            })?;
            for node in found.into_iter().flatten() {
                if matches.len() < limit {
                    matches
                        .entry((node.path(), listed.source))
                        .or_insert(Match {
                            snapshot_id: listed.snapshot_id,
                            node,
                        });
                }
            }
            if matches.len() >= limit {
                break;
            }
        }
        Ok(matches.into_values().collect())
    }
}

/// Visits the entries from `start` (to the end of `folder`, if one is given), except for whole pages that another
/// snapshot has shown already. Stops when `visit` returns false.
fn unseen(
    snapshot: &Snapshot,
    start: u64,
    seen: &Mutex<HashSet<[u8; 32]>>,
    folder: Option<&[u8]>,
    mut visit: impl FnMut(&Node) -> bool,
) -> Result<()> {
    let end = match folder {
        None => u64::MAX,
        Some(folder) => {
            // The first key after all that is directly in the folder.
            let after = [folder, if folder.is_empty() { b"\0" } else { b"/" }].concat();
            let leaf = snapshot.reader.leaf_for(Key(&after, b""))?;
            leaf.first
                + leaf
                    .entries
                    .partition_point(|entry| entry.key() < Key(&after, b""))
                    as u64
        }
    };
    let mut entries = snapshot.entries_from(start);
    loop {
        let inside: Vec<_> = entries
            .spans_ahead()
            .into_iter()
            .filter(|span| span.positions.end <= end)
            .collect();
        if let Some(span) = inside.iter().find(|span| !seen.lock().insert(span.id)) {
            entries.pass(span);
            continue;
        }
        match entries.next().transpose()? {
            Some(node) if node.position() < end && visit(&node) => {}
            _ => return Ok(()),
        }
    }
}
