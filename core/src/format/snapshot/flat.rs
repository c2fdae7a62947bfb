//! Reads the formats that list all their paths in one manifest and store each file whole.

use std::{collections::HashSet, ops::Range, sync::Arc};

use bytes::Bytes;

use crate::base::error::{Code, Error, Result};
use crate::base::monitor::Problem;
use crate::base::names::BlobName;
use crate::base::text;
use crate::format::snapshot::gap::{Goal, OrGap};
use crate::format::snapshot::{Leaf, Reader, overlapping};
use crate::model::about::About;
use crate::model::entry::{Entry, Extent, Key, Kind, is_valid_path};

/// Gives a file's content, verified whole.
pub(crate) trait WholeFiles: Send + Sync {
    fn load(&self, entry: &Entry, blob: &BlobName) -> Result<Bytes>;
}

/// Holds all the entries of a snapshot in memory, as one leaf.
pub(crate) struct FlatReader {
    leaf: Leaf,
    files: Box<dyn WholeFiles>,
}

impl FlatReader {
    /// `listed` are entries whose `name` is their whole path. The folders between are made up. A
    /// path that could leave the snapshot, or that clashes with another, is left out and noted in
    /// `about`, whose totals are set to those of what remains.
    pub(crate) fn new(about: &mut About, listed: Vec<Entry>, files: Box<dyn WholeFiles>) -> Self {
        let folder = Entry {
            mtime: about.completed_at.into(),
            ..Entry::new(Arc::default(), Vec::new(), Kind::Folder)
        };
        let folders = folder_paths(&listed);
        let mut entries: Vec<Entry> = folders
            .iter()
            .map(|path| placed_at(path, folder.clone(), about))
            .collect();
        let mut taken = folders;
        for mut entry in listed {
            let path = std::mem::take(&mut entry.name);
            if !is_valid_path(&path) {
                note_skipped(about, &path, "this path would leave the snapshot");
                continue;
            }
            if entry.is_folder() {
                continue;
            }
            if taken.insert(path.clone()) {
                entries.push(placed_at(&path, entry, about));
            } else {
                note_skipped(about, &path, "the manifest uses this path twice");
            }
        }
        entries.sort_by(|a, b| a.key().cmp(&b.key()));
        about.total_files = entries.iter().filter(|entry| entry.is_file()).count() as u64;
        about.total_bytes = entries
            .iter()
            .fold(0, |sum, entry| entry.size.saturating_add(sum));
        Self {
            leaf: Leaf::new(0, entries.into()),
            files,
        }
    }
}

/// The paths of the root, of the listed folders, and of all the folders above what is listed.
fn folder_paths(listed: &[Entry]) -> HashSet<Vec<u8>> {
    let mut folders = HashSet::from([Vec::new()]);
    for entry in listed.iter().filter(|entry| is_valid_path(&entry.name)) {
        let mut path = if entry.is_folder() {
            &entry.name[..]
        } else {
            parent(&entry.name)
        };
        while folders.insert(path.to_vec()) {
            path = parent(path);
        }
    }
    folders
}

fn parent(path: &[u8]) -> &[u8] {
    let Key(folder, _) = Key::of(path);
    folder
}

/// Gives `entry` its folder and name, and the root's owner, since these formats record none.
fn placed_at(path: &[u8], entry: Entry, about: &About) -> Entry {
    let (_, uid, gid) = about.root_access;
    let Key(folder, name) = Key::of(path);
    Entry {
        folder: folder.into(),
        name: name.to_vec(),
        uid,
        gid,
        ..entry
    }
}

fn note_skipped(about: &mut About, path: &[u8], reason: &str) {
    about.skipped.push(Problem {
        path: text::escape(path),
        error: Error::new(Code::InvalidInput, reason),
    });
    about.skipped_count += 1;
}

impl Reader for FlatReader {
    fn len(&self) -> u64 {
        self.leaf.entries.len() as u64
    }

    fn leaf(&self, _: Goal) -> OrGap<Leaf> {
        Ok(self.leaf.clone())
    }

    fn extents(&self, entry: &Entry, range: Range<u64>) -> Result<Vec<(u64, Extent)>> {
        Ok(overlapping(&entry.extents, 0, &range)
            .map(|(start, extent)| (start, extent.clone()))
            .collect())
    }

    fn load(&self, entry: &Entry, extent: &Extent) -> Result<Bytes> {
        let Extent::Blob(_, blob) = extent else {
            return Err(Error::corrupt("a file has no blob"));
        };
        self.files.load(entry, blob)
    }
}
