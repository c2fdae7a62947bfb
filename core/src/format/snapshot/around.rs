//! Looks up, lists and walks around lost index pages, so that each costs only the names in it.
//!
//! Every entry names its folder by its whole path. So a folder whose own entry is lost is known from
//! any sound entry below it, and is *made up*. Only the methods here do that: whatever rewrites or
//! checks a snapshot uses the plain ones, which give just what is stored.

use std::{collections::VecDeque, iter};

use nix::unistd::{getgid, getuid};

use crate::base::error::Result;
use crate::base::monitor::Monitor;
use crate::format::snapshot::gap::{Gap, Goal};
use crate::format::snapshot::{Depth, LEAST_NAME, Leaf, Node, Snapshot};
use crate::model::about::About;
use crate::model::entry::{Entry, Key, Kind, components, is_within, join};

/// Nothing is known of who could enter a made-up folder, so only its owner can.
const MADE_UP_MODE: u32 = 0o700;
/// The position of a made-up folder other than the root.
const NO_POSITION: u64 = u64::MAX;

impl Snapshot {
    /// As [`lookup`](Self::lookup), but a folder whose own entry is lost is made up, if anything
    /// below it is sound. Any other path that may lie in a lost page gives the error of that page.
    pub fn lookup_around(&self, path: &[u8]) -> Result<Option<Node>> {
        let key = Key::of(path);
        let gap = match self.leaf(Goal::Key(key)) {
            Ok(leaf) => return Ok(leaf.find(key)),
            Err(gap) => gap,
        };
        if gap.cause.is_damage() && self.first_sound(Key(path, LEAST_NAME), path)?.is_some() {
            return Ok(Some(made_up_folder(&self.about, path)));
        }
        Err(gap.error())
    }

    /// As [`list`](Self::list), but each lost page that may hold names of `folder` is reported to
    /// `monitor`, and in its place come the subfolders that can be made up.
    pub fn list_around<'a>(
        &'a self,
        folder: &'a [u8],
        monitor: &'a Monitor,
    ) -> impl Iterator<Item = Result<Node>> + 'a {
        let entries = self.entries_at(Key(folder, LEAST_NAME));
        let steps = entries.within(folder.to_vec(), Depth::Folder);
        steps.flat_map(move |step| match step {
            Ok(node) => vec![Ok(node)],
            Err(gap) if gap.cause.is_damage() => {
                monitor.report(folder, gap.error());
                match self.subfolders_in(&gap, folder) {
                    Ok(subfolders) => subfolders.into_iter().map(Ok).collect(),
                    Err(error) => vec![Err(error)],
                }
            }
            Err(gap) => vec![Err(gap.error())],
        })
    }

    /// As [`walk`](Self::walk), but each lost page that may hold names below `top` is reported to
    /// `monitor`, and a folder whose own entry is lost is made up before its content.
    pub fn walk_around<'a>(
        &'a self,
        top: Node,
        monitor: &'a Monitor,
    ) -> impl Iterator<Item = Result<Node>> + 'a {
        let path = top.path();
        let entries = if top.is_folder() {
            self.entries_at(Key(&path, LEAST_NAME))
        } else {
            self.entries_from(self.reader.len())
        };
        let mut steps = entries.within(path.clone(), Depth::Tree);
        let mut lost_folders = LostFolders::below(&self.about, &path);
        let mut ready = VecDeque::from([top]);
        iter::from_fn(move || {
            while ready.is_empty() {
                match steps.next()? {
                    Ok(node) => {
                        ready.extend(lost_folders.above(&node));
                        ready.push_back(node);
                    }
                    Err(gap) if gap.cause.is_damage() => {
                        monitor.report(&path, gap.error());
                        lost_folders.note(*gap);
                    }
                    Err(gap) => return Some(Err(gap.error())),
                }
            }
            ready.pop_front().map(Ok)
        })
    }

    /// The first sound entry from `key` on, if it lies below `folder`.
    fn first_sound(&self, key: Key, folder: &[u8]) -> Result<Option<Node>> {
        for step in self.entries_at(key).within(folder.to_vec(), Depth::Tree) {
            match step {
                Ok(node) => return Ok(Some(node)),
                Err(gap) if gap.cause.is_damage() => {}
                Err(gap) => return Err(gap.error()),
            }
        }
        Ok(None)
    }

    /// The folders directly in `folder` whose entries lie in `gap`, as far as anything below them is
    /// sound. It leaps from each to the next, and does not go through their content.
    fn subfolders_in(&self, gap: &Gap, folder: &[u8]) -> Result<Vec<Node>> {
        let mut from = if gap.first.folder == folder && !gap.first.name.is_empty() {
            join(folder, &gap.first.name)
        } else {
            join(folder, LEAST_NAME)
        };
        let mut subfolders = Vec::new();
        while let Some(node) = self.first_sound(Key(&from, b""), folder)?
            && let Some(name) = components(&node.folder[folder.len()..]).next()
            && gap.covers(Key(folder, name))
        {
            let path = join(folder, name);
            subfolders.push(made_up_folder(&self.about, &path));
            // This sorts after all that lies below the subfolder, and before the next one.
            from = [&path, LEAST_NAME].concat();
        }
        Ok(subfolders)
    }
}

/// Follows a pass over the index, and makes up the folders whose entries it has missed.
pub(crate) struct LostFolders<'a> {
    about: &'a About,
    /// In the order of the index.
    gaps: Vec<Gap>,
    /// This folder and those above it have been dealt with.
    reached: Vec<u8>,
}

impl<'a> LostFolders<'a> {
    pub(crate) fn below(about: &'a About, top: &[u8]) -> Self {
        Self {
            about,
            gaps: Vec::new(),
            reached: top.to_vec(),
        }
    }

    pub(crate) fn note(&mut self, gap: Gap) {
        self.gaps.push(gap);
    }

    /// The lost folders above the next entry of the pass, outermost first. Each is given once, since
    /// all that lies below a folder is a single run.
    pub(crate) fn above(&mut self, entry: &Entry) -> Vec<Node> {
        let mut folders = Vec::new();
        if self.gaps.is_empty() || *entry.folder == *self.reached {
            return folders;
        }
        let mut path = &entry.folder[..];
        while !is_within(&self.reached, path) {
            let key = Key::of(path);
            if self.is_lost(key) {
                folders.push(made_up_folder(self.about, path));
            }
            let Key(parent, _) = key;
            path = parent;
        }
        self.reached = entry.folder.to_vec();
        folders.reverse();
        folders
    }

    fn is_lost(&self, key: Key) -> bool {
        let index = self.gaps.partition_point(|gap| !gap.ends_after(key));
        self.gaps.get(index).is_some_and(|gap| gap.covers(key))
    }
}

/// A private folder of the present user's, with the time of the backup.
pub(crate) fn made_up_folder(about: &About, path: &[u8]) -> Node {
    let Key(folder, name) = Key::of(path);
    let entry = Entry {
        mode: MADE_UP_MODE,
        uid: getuid().as_raw(),
        gid: getgid().as_raw(),
        mtime: about.completed_at.into(),
        ..Entry::new(folder.into(), name.to_vec(), Kind::Folder)
    };
    let position = if path.is_empty() { 0 } else { NO_POSITION };
    Node {
        is_made_up: true,
        ..Leaf::new(position, [entry].into()).into_node(0)
    }
}
