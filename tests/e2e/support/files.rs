//! Makes, compares and damages files.

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};

/// Bytes that do not compress, and are the same for the same seed.
pub(crate) fn noise(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    blake3::Hasher::new()
        .update(&seed.to_le_bytes())
        .finalize_xof()
        .fill(&mut bytes);
    bytes
}

/// A seeded source of choices.
pub(crate) struct Dice(pub u64);

impl Dice {
    pub(crate) fn below(&mut self, bound: usize) -> usize {
        self.0 = u64::from_le_bytes(noise(self.0, 8).try_into().unwrap());
        (self.0 % bound as u64) as usize
    }
}

/// All that lies below `top`, sorted. Symbolic links are not followed.
pub(crate) fn walk(top: &Path) -> Vec<PathBuf> {
    let mut found = Vec::new();
    for entry in fs::read_dir(top).unwrap_or_else(|error| panic!("{}: {error}", top.display())) {
        let entry = entry.unwrap();
        found.push(entry.path());
        if entry.file_type().unwrap().is_dir() {
            found.extend(walk(&entry.path()));
        }
    }
    found.sort();
    found
}

pub(crate) fn files_in(top: &Path) -> Vec<PathBuf> {
    walk(top)
        .into_iter()
        .filter(|path| path.symlink_metadata().unwrap().is_file())
        .collect()
}

pub(crate) fn bytes_in(top: &Path) -> u64 {
    files_in(top)
        .iter()
        .map(|path| path.metadata().unwrap().len())
        .sum()
}

/// The packs of a store, largest first.
pub(crate) fn packs_in(store: &Path) -> Vec<PathBuf> {
    let mut packs = files_in(store);
    packs.retain(|path| path.file_name().unwrap().len() == 64);
    packs.sort_by_key(|path| std::cmp::Reverse(path.metadata().unwrap().len()));
    packs
}

/// Flips a bit in a stored file, and removes the parity or the spare that would mend it.
pub(crate) fn damage_beyond_repair(path: &Path, offset: u64) {
    let name = path.file_name().unwrap().to_str().unwrap();
    for other in [
        format!("{name}.parity"),
        format!("{name}.spare"),
        format!("spare.{name}"),
    ] {
        let _ = fs::remove_file(path.with_file_name(other));
    }
    flip_bit(path, offset);
}

pub(crate) fn flip_bit(path: &Path, offset: u64) {
    let file = fs::File::options()
        .read(true)
        .write(true)
        .open(path)
        .unwrap();
    let mut byte = [0];
    file.read_exact_at(&mut byte, offset).unwrap();
    file.write_all_at(&[byte[0] ^ 1], offset).unwrap();
}

pub(crate) fn contains(haystack: &[u8], needle: impl AsRef<[u8]>) -> bool {
    haystack
        .windows(needle.as_ref().len())
        .any(|window| window == needle.as_ref())
}

pub(crate) type Description = BTreeMap<PathBuf, String>;

/// How much of each path a description holds.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Detail {
    /// Its kind and content.
    Content,
    /// Also all else that a backup must keep.
    All,
}

/// Describes each path below `top` in one line.
pub(crate) fn describe(top: &Path, detail: Detail) -> Description {
    let mut description = Description::new();
    let mut first_names = BTreeMap::new();
    for path in walk(top) {
        let stat = path.symlink_metadata().unwrap();
        let name = path.strip_prefix(top).unwrap().to_owned();
        let mut line = format!("kind {:o} device {} ", stat.mode() >> 12, stat.rdev());
        if stat.is_file() {
            let content =
                fs::read(&path).unwrap_or_else(|error| panic!("{}: {error}", path.display()));
            line += &format!("size {} hash {}", stat.len(), blake3::hash(&content));
        } else if stat.is_symlink() {
            line += &format!("target {:?}", path.read_link().unwrap().as_os_str());
        }
        if detail == Detail::All {
            let value = |name| (xattr::get(&path, &name).unwrap(), name);
            let mut xattrs: Vec<_> = xattr::list(&path).unwrap().map(value).collect();
            xattrs.sort();
            let first_name = first_names.entry(stat.ino()).or_insert(name.clone());
            let owner = (stat.uid(), stat.gid());
            let time = (stat.mtime(), stat.mtime_nsec());
            let links = if stat.is_dir() { 0 } else { stat.nlink() };
            line += &format!(
                " mode {:o} {owner:?} {time:?} {links} links to {first_name:?} {xattrs:?}",
                stat.mode()
            );
        }
        description.insert(name, line);
    }
    description
}

#[track_caller]
pub(crate) fn assert_same(expected: &Description, found: &Description) {
    assert!(!expected.is_empty(), "there is nothing to compare");
    for path in expected.keys().chain(found.keys()) {
        assert_eq!(expected.get(path), found.get(path), "{path:?}");
    }
}
