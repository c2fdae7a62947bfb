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

/// What sort of file an [`Entry`] is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize)]
#[serde(rename_all = "snake_case")]
#[cfg_attr(feature = "typescript", derive(ts_rs::TS))]
pub enum Kind {
    /// A regular file, the only kind that has content.
    File,
    /// A directory. Each name in it has an entry of its own.
    Folder,
    /// A symbolic link. Its target is kept as it is, and never followed.
    Symlink,
    /// A named pipe.
    Fifo,
    /// The name of a Unix domain socket.
    Socket,
    /// A node for a character device, such as a terminal.
    CharDevice,
    /// A node for a block device, such as a disk.
    BlockDevice,
}

/// A file time, as the kernel keeps it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct FileTime {
    /// Whole seconds since the Unix epoch, rounded down. They are negative before 1970.
    pub seconds: i64,
    /// Nanoseconds after `seconds`, fewer than a billion.
    pub nanos: u32,
}

impl FileTime {
    /// Converts it to the standard library's type. A time that does not fit becomes the epoch.
    pub fn to_system(self) -> SystemTime {
        let epoch = SystemTime::UNIX_EPOCH;
        let whole = Duration::from_secs(self.seconds.unsigned_abs());
        let fraction = Duration::from_nanos(self.nanos.into());
        let time = if self.seconds < 0 {
            epoch.checked_sub(whole)
        } else {
            epoch.checked_add(whole)
        };
        time.and_then(|time| time.checked_add(fraction))
            .unwrap_or(epoch)
    }

    /// Converts it to a timestamp, or gives `None` beyond the years that a calendar has.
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
    /// So many zero bytes of a sparse file, which are not stored.
    Hole(u64),
    /// Bytes that are stored in a pack.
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

/// A file, folder or other name in a snapshot, with its metadata. Names and paths are bytes, since
/// they need not be UTF-8.
#[derive(Clone, Debug, PartialEq)]
pub struct Entry {
    /// The path of the folder that holds it, with no slash at either end. It is empty at the top.
    pub folder: Arc<[u8]>,
    /// Its name within that folder. Only the snapshot's root has an empty one.
    pub name: Vec<u8>,
    /// What sort of file it is, which decides which of the other fields apply.
    pub kind: Kind,
    /// The permission bits, with setuid, setgid and sticky.
    pub mode: u32,
    /// The numeric id of its owner.
    pub uid: u32,
    /// The numeric id of its group.
    pub gid: u32,
    /// When its content was last changed.
    pub mtime: FileTime,
    /// How many hard links it had, including any outside the snapshot.
    pub links: u32,
    /// A number that the names of one hard-linked file share. It is 0 for all other entries.
    pub link_group: u64,
    /// The length in bytes of a file's content, or of a symbolic link's target.
    pub size: u64,
    /// How much of `size` lies in holes.
    pub hole_bytes: u64,
    /// The SHA-1 of a regular file's content.
    pub sha1: [u8; 20],
    /// What a symbolic link points to. It is empty for other kinds.
    pub link_target: Vec<u8>,
    /// The major and minor number of a device node.
    pub device: (u32, u32),
    /// The extended attributes, as pairs of name and value, sorted by name.
    pub xattrs: Vec<(Vec<u8>, Vec<u8>)>,
    /// It could not be read, and this is its last good version.
    pub stale: bool,
    /// Where a regular file's content is stored, from its start to its end.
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

    /// The pointers to its chunks, and to the lists of a large file's chunks.
    pub(crate) fn pointers(&self) -> impl Iterator<Item = &Pointer> {
        self.extents.iter().filter_map(Extent::pointer)
    }

    /// Its place in the order of an index.
    pub(crate) fn key(&self) -> Key<'_> {
        Key(&self.folder, &self.name)
    }

    /// Whether it is a regular file. A symbolic link to one is not.
    pub fn is_file(&self) -> bool {
        self.kind == Kind::File
    }

    /// Whether it is a folder. A symbolic link to one is not.
    pub fn is_folder(&self) -> bool {
        self.kind == Kind::Folder
    }

    /// Whether both are of one kind and hold the same bytes, link target or device.
    pub fn same_content(&self, other: &Self) -> bool {
        self.kind == other.kind
            && self.size == other.size
            && self.sha1 == other.sha1
            && self.link_target == other.link_target
            && self.device == other.device
            && !self.chunks_differ(other)
    }

    /// SHA-1 can be made to collide, so chunk identities decide wherever the chunks line up.
    fn chunks_differ(&self, other: &Self) -> bool {
        let lengths = self.extents.iter().map(Extent::len);
        let other_lengths = other.extents.iter().map(Extent::len);
        if !lengths.eq(other_lengths) {
            return false;
        }
        self.extents
            .iter()
            .zip(&other.extents)
            .any(|pair| match pair {
                (Extent::Chunk(ours), Extent::Chunk(theirs)) => ours.id != theirs.id,
                _ => false,
            })
    }

    /// Compares metadata. A folder's time moves with every change in it, even of an excluded file,
    /// so it does not count.
    pub(crate) fn same_metadata(&self, other: &Self) -> bool {
        self.mode == other.mode
            && self.uid == other.uid
            && self.gid == other.gid
            && self.xattrs == other.xattrs
            && (self.is_folder() || self.mtime == other.mtime)
    }
}

/// What entries are sorted by: the path of the folder, then the name. Folders compare component by
/// component, so all that lies below one is a single run.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Key<'a>(pub &'a [u8], pub &'a [u8]);

impl<'a> Key<'a> {
    /// Splits a path at its last slash.
    pub(crate) fn of(path: &'a [u8]) -> Self {
        match path.iter().rposition(|byte| *byte == b'/') {
            Some(slash) => Self(&path[..slash], &path[slash + 1..]),
            None => Self(b"", path),
        }
    }
}

impl Ord for Key<'_> {
    fn cmp(&self, other: &Self) -> Ordering {
        let Key(folder, name) = *self;
        let Key(other_folder, other_name) = *other;
        if folder == other_folder {
            return name.cmp(other_name);
        }
        folder.iter().map(rank).cmp(other_folder.iter().map(rank))
    }
}

/// Puts the slash before all other bytes, which makes paths compare component by component.
fn rank(byte: &u8) -> u16 {
    if *byte == b'/' {
        0
    } else {
        u16::from(*byte) + 1
    }
}

impl PartialOrd for Key<'_> {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

/// Makes the path `folder/name`, or `name` alone where `folder` is the top.
pub fn join(folder: &[u8], name: &[u8]) -> Vec<u8> {
    if folder.is_empty() {
        name.to_vec()
    } else {
        [folder, b"/", name].concat()
    }
}

/// Whether `path` is `top` or lies below it.
pub(crate) fn is_within(path: &[u8], top: &[u8]) -> bool {
    if top.is_empty() {
        return true;
    }
    matches!(path.strip_prefix(top), Some([] | [b'/', ..]))
}

/// The names in a path. Leading, trailing and doubled slashes count for nothing.
pub(crate) fn components(path: &[u8]) -> impl Iterator<Item = &[u8]> {
    path.split(|byte| *byte == b'/')
        .filter(|name| !name.is_empty())
}

/// Whether `name` can be the name of a file, and so cannot lead out of its folder.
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
