//! Reads the formats that list all their paths in one manifest and store each file whole.

use std::{collections::HashSet, ops::Range, sync::Arc};

use bytes::Bytes;

use crate::base::error::{Code, Error, Result};
use crate::base::monitor::Problem;
use crate::base::names::BlobName;
use crate::base::text;
use crate::format::snapshot::{Leaf, Reader, overlapping};
use crate::model::about::About;
use crate::model::entry::{Entry, Extent, Key, Kind, is_valid_path};

/// Gives a file's content, verified whole.
pub(crate) trait WholeFiles: Send + Sync {
    fn load(&self, entry: &Entry, blob: &BlobName) -> Result<Bytes>;
}

pub(crate) struct FlatReader {
    leaf: Leaf,
    files: Box<dyn WholeFiles>,
}

impl FlatReader {
    /// `listed` are entries whose `name` is their whole path. The folders between are made up, and a path that
    /// could leave the snapshot, or that clashes with another, is noted in `about` and left out.
    pub(crate) fn new(about: &mut About, listed: Vec<Entry>, files: Box<dyn WholeFiles>) -> Self {
        let (_, uid, gid) = about.root_access;
        let at = |path: &[u8], like: Entry| {
            let Key(folder, name) = Key::of(path);
            Entry {
                folder: folder.into(),
                name: name.to_vec(),
                uid,
                gid,
                ..like
            }
        };
        let folder = Entry {
            mtime: about.completed_at.into(),
            ..Entry::new(Arc::default(), Vec::new(), Kind::Folder)
        };
        let mut folders = HashSet::from([Vec::new()]);
        for entry in listed.iter().filter(|entry| is_valid_path(&entry.name)) {
            let mut path = if entry.is_folder() {
                &entry.name[..]
            } else {
                Key::of(&entry.name).0
            };
            while folders.insert(path.to_vec()) {
                path = Key::of(path).0;
            }
        }
        let mut entries: Vec<Entry> = folders
            .iter()
            .map(|path| at(path, folder.clone()))
            .collect();
        let mut taken = folders;
        for mut entry in listed {
            let path = std::mem::take(&mut entry.name);
            let why = match is_valid_path(&path) {
                true if entry.is_folder() => continue,
                true if taken.insert(path.clone()) => {
                    entries.push(at(&path, entry));
                    continue;
                }
                true => "the manifest uses this path twice",
                false => "this path would leave the snapshot",
            };
            about.skipped.push(Problem {
                path: text::escape(&path),
                error: Error::new(Code::InvalidInput, why),
            });
            about.skipped_count += 1;
        }
        entries.sort_by(|a, b| a.key().cmp(&b.key()));
        about.total_files = entries.iter().filter(|entry| entry.is_file()).count() as u64;
        about.total_bytes = entries
            .iter()
            .fold(0, |sum, entry| entry.size.saturating_add(sum));
        Self {
            leaf: Leaf {
                first: 0,
                entries: entries.into(),
            },
            files,
        }
    }
}

impl Reader for FlatReader {
    fn len(&self) -> u64 {
        self.leaf.entries.len() as u64
    }

    fn leaf_at(&self, _: u64) -> Result<Leaf> {
        Ok(self.leaf.clone())
    }

    fn leaf_for(&self, _: Key) -> Result<Leaf> {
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
