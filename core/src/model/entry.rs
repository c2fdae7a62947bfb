//! One name in a snapshot with its metadata, and the order in which entries are kept.

use std::{
    cmp::Ordering,
    ffi::OsStr,
    os::unix::ffi::OsStrExt,
    path::Path,
    sync::Arc,
    time::{Duration, SystemTime},
};

use crate::base::names::BlobName;
use crate::model::pointer::Pointer;

#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize)]
#[serde(rename_all = "snake_case")]
#[cfg_attr(feature = "typescript", derive(ts_rs::TS))]
pub enum Kind {
    File,
    Folder,
    Symlink,
    Fifo,
    Socket,
    CharDevice,
    BlockDevice,
}

/// A file time, as the kernel keeps it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct FileTime {
    pub seconds: i64,
    pub nanos: u32,
}

impl FileTime {
    pub fn to_system(self) -> SystemTime {
        let (epoch, whole) = (
            SystemTime::UNIX_EPOCH,
            Duration::from_secs(self.seconds.unsigned_abs()),
        );
        let time = if self.seconds < 0 {
            epoch.checked_sub(whole)
        } else {
            epoch.checked_add(whole)
        };
        time.and_then(|time| time.checked_add(Duration::from_nanos(self.nanos.into())))
            .unwrap_or(epoch)
    }

    /// `None` beyond the years that a calendar has.
    pub fn to_timestamp(self) -> Option<jiff::Timestamp> {
        jiff::Timestamp::new(self.seconds, self.nanos as i32).ok()
    }
}

impl From<jiff::Timestamp> for FileTime {
    fn from(time: jiff::Timestamp) -> Self {
        let nanos = time.as_nanosecond();
        Self {
            seconds: nanos.div_euclid(1_000_000_000) as i64,
            nanos: nanos.rem_euclid(1_000_000_000) as u32,
        }
    }
}

/// A run of a file's bytes, and where they are stored.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Extent {
    Hole(u64),
    Chunk(Pointer),
    /// So many bytes, whose holes and chunks are listed in a frame of their own.
    List(u64, Pointer),
    /// A whole file of a format that stores files whole.
    Blob(u64, BlobName),
}

impl Extent {
    pub(crate) fn len(&self) -> u64 {
        match self {
            Self::Hole(len) | Self::List(len, _) | Self::Blob(len, _) => *len,
            Self::Chunk(pointer) => pointer.len.into(),
        }
    }

    pub(crate) fn pointer(&self) -> Option<&Pointer> {
        match self {
            Self::Chunk(pointer) | Self::List(_, pointer) => Some(pointer),
            Self::Hole(_) | Self::Blob(..) => None,
        }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Entry {
    /// The path of the folder that holds it, with no slash at either end. Empty at the top.
    pub folder: Arc<[u8]>,
    /// Empty for the snapshot's root alone.
    pub name: Vec<u8>,
    pub kind: Kind,
    /// The permission bits, with setuid, setgid and sticky.
    pub mode: u32,
    pub uid: u32,
    pub gid: u32,
    pub mtime: FileTime,
    pub links: u32,
    /// Shared by the names of one hard-linked file; otherwise 0.
    pub link_group: u64,
    pub size: u64,
    /// How much of `size` lies in holes.
    pub hole_bytes: u64,
    pub sha1: [u8; 20],
    pub link_target: Vec<u8>,
    /// Major and minor number.
    pub device: (u32, u32),
    pub xattrs: Vec<(Vec<u8>, Vec<u8>)>,
    /// It could not be read, and this is its last good version.
    pub stale: bool,
    pub(crate) extents: Vec<Extent>,
}

impl Entry {
    pub(crate) fn new(folder: Arc<[u8]>, name: Vec<u8>, kind: Kind) -> Self {
        Self {
            folder,
            name,
            kind,
            mode: if kind == Kind::Folder { 0o755 } else { 0o644 },
            uid: 0,
            gid: 0,
            mtime: FileTime::default(),
            links: 1,
            link_group: 0,
            size: 0,
            hole_bytes: 0,
            sha1: [0; 20],
            link_target: Vec::new(),
            device: (0, 0),
            xattrs: Vec::new(),
            stale: false,
            extents: Vec::new(),
        }
    }

    /// The path from the snapshot's root.
    pub fn path(&self) -> Vec<u8> {
        join(&self.folder, &self.name)
    }

    pub(crate) fn key(&self) -> Key<'_> {
        Key(&self.folder, &self.name)
    }

    pub fn is_file(&self) -> bool {
        self.kind == Kind::File
    }

    pub fn is_folder(&self) -> bool {
        self.kind == Kind::Folder
    }

    /// Whether both are of one kind and hold the same bytes, link target or device.
    pub fn same_content(&self, other: &Self) -> bool {
        // SHA-1 can be made to collide, so chunk identities decide wherever the chunks line up.
        let line_up = self.extents.len() == other.extents.len()
            && self
                .extents
                .iter()
                .zip(&other.extents)
                .all(|(a, b)| a.len() == b.len());
        let chunks_differ = line_up
            && self
                .extents
                .iter()
                .zip(&other.extents)
                .any(|pair| match pair {
                    (Extent::Chunk(a), Extent::Chunk(b)) => a.id != b.id,
                    _ => false,
                });
        (
            self.kind,
            self.size,
            self.sha1,
            &self.link_target,
            self.device,
        ) == (
            other.kind,
            other.size,
            other.sha1,
            &other.link_target,
            other.device,
        ) && !chunks_differ
    }

    /// Compares metadata. A folder's time moves with every change in it, excluded files' too, so it does not count.
    pub(crate) fn same_metadata(&self, other: &Self) -> bool {
        (self.mode, self.uid, self.gid, &self.xattrs)
            == (other.mode, other.uid, other.gid, &other.xattrs)
            && (self.is_folder() || self.mtime == other.mtime)
    }
}

/// Folder, then name. Folders compare component by component, so all that lies below one is a single run.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Key<'a>(pub &'a [u8], pub &'a [u8]);

impl<'a> Key<'a> {
    pub(crate) fn of(path: &'a [u8]) -> Self {
        match path.iter().rposition(|byte| *byte == b'/') {
            Some(slash) => Self(&path[..slash], &path[slash + 1..]),
            None => Self(b"", path),
        }
    }
}

impl Ord for Key<'_> {
    fn cmp(&self, other: &Self) -> Ordering {
        let rank = |byte: &u8| {
            if *byte == b'/' {
                0
            } else {
                u16::from(*byte) + 1
            }
        };
        if self.0 == other.0 {
            self.1.cmp(other.1)
        } else {
            self.0.iter().map(rank).cmp(other.0.iter().map(rank))
        }
    }
}

impl PartialOrd for Key<'_> {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

/// `folder/name`, or `name` alone at the top.
pub fn join(folder: &[u8], name: &[u8]) -> Vec<u8> {
    if folder.is_empty() {
        name.to_vec()
    } else {
        [folder, b"/", name].concat()
    }
}

/// Whether `path` is `top` or lies below it.
pub(crate) fn is_within(path: &[u8], top: &[u8]) -> bool {
    top.is_empty()
        || path
            .strip_prefix(top)
            .is_some_and(|rest| rest.first().is_none_or(|byte| *byte == b'/'))
}

pub(crate) fn components(path: &[u8]) -> impl Iterator<Item = &[u8]> {
    path.split(|byte| *byte == b'/')
        .filter(|name| !name.is_empty())
}

pub(crate) fn is_valid_name(name: &[u8]) -> bool {
    !matches!(name, b"" | b"." | b"..") && !name.iter().any(|byte| matches!(byte, b'/' | 0))
}

pub(crate) fn is_valid_path(path: &[u8]) -> bool {
    path.split(|byte| *byte == b'/').all(is_valid_name)
}

pub(crate) fn as_path(bytes: &[u8]) -> &Path {
    Path::new(OsStr::from_bytes(bytes))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_subtree_is_one_run() {
        let mut paths: Vec<&[u8]> = vec![b"a-b/x", b"a/b/c", b"a", b"a/z", b"a-b", b"a/b", b""];
        paths.sort_by_key(|path| Key::of(path));
        assert_eq!(
            paths,
            [&b""[..], b"a", b"a-b", b"a/b", b"a/z", b"a/b/c", b"a-b/x"]
        );
    }
}
