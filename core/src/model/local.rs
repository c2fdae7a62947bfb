//! A live folder: what in it counts, and how to open things in it without ever following a symbolic
//! link.

pub(crate) mod file_system;
pub(crate) mod holes;
pub(crate) mod mounts;
pub(crate) mod own;
pub(crate) mod stamp;
pub(crate) mod walk;
pub(crate) mod write_back;

use std::{
    ffi::OsStr,
    fs::File,
    io::{self, Read},
    os::{
        fd::{AsFd, AsRawFd, OwnedFd},
        unix::ffi::{OsStrExt, OsStringExt},
    },
    path::{Path, PathBuf},
    sync::Arc,
};

use ignore::gitignore::{Gitignore, GitignoreBuilder};
use nix::{
    errno::Errno,
    fcntl::{OFlag, open, openat},
    sys::stat::{FileStat, Mode, SFlag, major, minor},
};
use sha1::{Digest, Sha1};

use crate::base::error::{Code, Error, IoContext, Result};
use crate::base::monitor::Monitor;
use crate::base::text;
use crate::model::entry::{Entry, FileTime, Kind, as_path, components, is_within};
use crate::model::local::file_system::FileSystem;
use crate::model::local::stamp::Stamp;

/// Fills in what `stat` knows of an entry. The stamp is that of an ordinary file system.
#[allow(
    clippy::unnecessary_cast,
    reason = "the fields of `stat` have other types on other processors"
)]
pub(crate) fn describe(folder: Arc<[u8]>, name: Vec<u8>, stat: &FileStat) -> (Entry, Stamp) {
    let kind = kind_of(stat);
    let mut entry = Entry::new(folder, name, kind);
    entry.mode = stat.st_mode & 0o7777;
    entry.uid = stat.st_uid;
    entry.gid = stat.st_gid;
    entry.mtime = file_time(stat.st_mtime as i64, stat.st_mtime_nsec as i64);
    entry.links = stat.st_nlink as u32;
    match kind {
        Kind::File => entry.size = stat.st_size as u64,
        Kind::CharDevice | Kind::BlockDevice => {
            entry.device = (major(stat.st_rdev) as u32, minor(stat.st_rdev) as u32)
        }
        _ => {}
    }
    if kind != Kind::Folder && entry.links > 1 {
        entry.link_group = link_group(stat.st_dev as u64, stat.st_ino as u64);
    }
    let stamp = Stamp {
        ctime: file_time(stat.st_ctime as i64, stat.st_ctime_nsec as i64),
        inode: stat.st_ino as u64,
        file_system: FileSystem::Ordinary,
    };
    (entry, stamp)
}

fn kind_of(stat: &FileStat) -> Kind {
    match SFlag::from_bits_truncate(stat.st_mode) & SFlag::S_IFMT {
        SFlag::S_IFDIR => Kind::Folder,
        SFlag::S_IFLNK => Kind::Symlink,
        SFlag::S_IFIFO => Kind::Fifo,
        SFlag::S_IFSOCK => Kind::Socket,
        SFlag::S_IFCHR => Kind::CharDevice,
        SFlag::S_IFBLK => Kind::BlockDevice,
        _ => Kind::File,
    }
}

fn file_time(seconds: i64, nanos: i64) -> FileTime {
    let nanos = nanos.clamp(0, 999_999_999) as u32;
    FileTime { seconds, nanos }
}

/// The number that all names of one hard-linked file share. It is never 0, which means no group.
fn link_group(device: u64, inode: u64) -> u64 {
    let hash = blake3::hash(&[device.to_le_bytes(), inode.to_le_bytes()].concat());
    let (words, _) = hash.as_bytes().as_chunks();
    u64::from_le_bytes(words[0]).max(1)
}

const FOLDER_FLAGS: OFlag = OFlag::O_DIRECTORY
    .union(OFlag::O_CLOEXEC)
    .union(OFlag::O_PATH);

/// An open folder. Paths below it resolve one name at a time, so they may be of any length and
/// never lead outside.
pub(crate) struct TopFolder {
    fd: OwnedFd,
    pub path: PathBuf,
}

impl TopFolder {
    pub(crate) fn open(path: &Path) -> io::Result<Self> {
        Ok(Self {
            fd: open(path, FOLDER_FLAGS, Mode::empty())?,
            path: path.to_owned(),
        })
    }

    /// Opens the folder at `path` below this one, for use with the `*at` calls.
    pub(crate) fn folder(&self, path: &[u8]) -> io::Result<OwnedFd> {
        let flags = FOLDER_FLAGS | OFlag::O_NOFOLLOW;
        let mut names = components(path);
        let first = names.next().unwrap_or(b".");
        let mut folder = openat(&self.fd, first, flags, Mode::empty())?;
        for name in names {
            folder = openat(&folder, name, flags, Mode::empty())?;
        }
        Ok(folder)
    }

    pub(crate) fn below(&self, path: &[u8]) -> io::Result<Self> {
        Ok(Self {
            fd: self.folder(path)?,
            path: self.full_path(path),
        })
    }

    /// Those of `paths` that lie below this folder, made relative to it.
    fn inside(&self, paths: impl IntoIterator<Item = PathBuf>) -> Vec<Vec<u8>> {
        let mut inside = Vec::new();
        for path in paths {
            if let Ok(relative) = path.strip_prefix(&self.path)
                && !relative.as_os_str().is_empty()
            {
                inside.push(relative.as_os_str().as_bytes().to_vec());
            }
        }
        inside
    }

    pub(crate) fn full_path(&self, path: &[u8]) -> PathBuf {
        if path.is_empty() {
            self.path.clone()
        } else {
            self.path.join(as_path(path))
        }
    }
}

/// Remembers the folder last opened, since entries come folder by folder.
pub(crate) struct ParentCache<'a> {
    top: &'a TopFolder,
    open: Option<OpenFolder>,
}

struct OpenFolder {
    path: Arc<[u8]>,
    fd: OwnedFd,
}

impl<'a> ParentCache<'a> {
    pub(crate) fn new(top: &'a TopFolder) -> Self {
        Self { top, open: None }
    }

    /// The open folder that holds `entry`.
    pub(crate) fn parent_of(&mut self, entry: &Entry) -> io::Result<&OwnedFd> {
        let open = match self.open.take() {
            Some(open) if open.path == entry.folder => open,
            _ => OpenFolder {
                path: entry.folder.clone(),
                fd: self.top.folder(&entry.folder)?,
            },
        };
        Ok(&self.open.insert(open).fd)
    }
}

/// Opens a file for reading. It does not hang should the name have become a FIFO, and leaves the
/// access time alone.
pub(crate) fn open_file(parent: impl AsFd, name: &[u8]) -> io::Result<File> {
    let flags = OFlag::O_RDONLY
        | OFlag::O_NOFOLLOW
        | OFlag::O_NONBLOCK
        | OFlag::O_CLOEXEC
        | OFlag::O_NOCTTY;
    let fd = match openat(&parent, name, flags | OFlag::O_NOATIME, Mode::empty()) {
        // Only the file's owner may ask for `O_NOATIME`.
        Err(Errno::EPERM) => openat(&parent, name, flags, Mode::empty())?,
        other => other?,
    };
    Ok(File::from(fd))
}

pub(crate) fn sha1_of(mut file: impl Read) -> io::Result<[u8; 20]> {
    let mut sha1 = Sha1::new();
    let mut buffer = [0; 64 << 10];
    loop {
        match file.read(&mut buffer)? {
            0 => return Ok(sha1.finalize().into()),
            len => sha1.update(&buffer[..len]),
        }
    }
}

/// A path to `name` in an open folder, for calls that take no descriptor.
pub(crate) fn path_via(parent: impl AsFd, name: &[u8]) -> PathBuf {
    let fd = parent.as_fd().as_raw_fd();
    let name = if name.is_empty() { b"." } else { name };
    Path::new("/proc/self/fd")
        .join(fd.to_string())
        .join(as_path(name))
}

/// Reads extended attributes as pairs of name and value. They are sorted, so that the same
/// attributes always give the same bytes. A file system that does not support them has none.
pub(crate) fn collect_xattrs(
    names: io::Result<xattr::XAttrs>,
    get: impl Fn(&OsStr) -> io::Result<Option<Vec<u8>>>,
) -> Vec<(Vec<u8>, Vec<u8>)> {
    let Ok(names) = names else {
        return Vec::new();
    };
    let mut xattrs = Vec::new();
    for name in names {
        if let Ok(Some(value)) = get(&name) {
            xattrs.push((name.into_vec(), value));
        }
    }
    xattrs.sort();
    xattrs
}

/// The error for a path in a live folder that cannot be read.
pub(crate) fn unreadable(error: impl Into<io::Error>) -> Error {
    Error::new(Code::Unreadable, error.into().to_string())
}

/// Compiles gitignore-style patterns.
pub(crate) fn compile_excludes(patterns: &[String]) -> Result<Gitignore> {
    let invalid = |error| {
        Error::new(
            Code::InvalidInput,
            format!("an exclude pattern is not valid: {error}"),
        )
    };
    let mut builder = GitignoreBuilder::new(".");
    builder.allow_unclosed_class(false);
    for pattern in patterns {
        let pattern = pattern.trim_start_matches('\u{feff}').trim_start();
        builder.add_line(None, pattern).map_err(invalid)?;
    }
    builder.build().map_err(invalid)
}

/// Opens `folder`, which may also be a symbolic link to a folder.
fn open_top(folder: &Path) -> Result<TopFolder> {
    let opened = folder
        .canonicalize()
        .and_then(|path| TopFolder::open(&path));
    opened.map_err(|error| {
        let message = format!(
            "cannot open the folder {}: {error}; is its disk mounted?",
            text::escape_path(folder)
        );
        Error::new(Code::SourceMissing, message)
    })
}

/// The part of a folder that counts: all but what is excluded and lookback's own folders.
#[derive(Clone)]
pub(crate) struct Selection {
    pub top: Arc<TopFolder>,
    /// The exclude patterns as they were given. `excludes` is their compiled form.
    pub patterns: Vec<String>,
    excludes: Arc<Gitignore>,
    /// Paths from the top that are passed over without so much as a `stat`, which on our own mount
    /// could deadlock.
    own: Arc<[Vec<u8>]>,
    /// Folders that are there only to hold a store. A walk passes over them too, but they are not
    /// ours alone: a restore may bring the user's files back into them.
    containers: Arc<[Vec<u8>]>,
    /// Folders on which a disk used to be mounted. They count as unreadable, whatever stray files
    /// lie in them.
    unmounted: Arc<[Vec<u8>]>,
    /// Is told which path a walk is at.
    pub monitor: Monitor,
}

impl Selection {
    /// Opens `folder` to be read. Whoever names a folder that holds nothing but a store means to
    /// copy that store, so it is not left out then.
    pub(crate) fn new(
        folder: &Path,
        patterns: Vec<String>,
        own_folders: &[PathBuf],
    ) -> Result<Self> {
        let top = open_top(folder)?;
        let mut own = own::find_within(&top.path, own_folders);
        if own::containers(&own).contains(&top.path) {
            own.clear();
        }
        Self::without(top, patterns, own)
    }

    /// Opens `folder` to be restored into. No store in it is ever a part of it.
    pub(crate) fn for_writing(
        folder: &Path,
        patterns: Vec<String>,
        own_folders: &[PathBuf],
    ) -> Result<Self> {
        let top = open_top(folder)?;
        let own = own::find_within(&top.path, own_folders);
        Self::without(top, patterns, own)
    }

    fn without(top: TopFolder, patterns: Vec<String>, mut own: Vec<PathBuf>) -> Result<Self> {
        let containers = own::containers(&own);
        own.retain(|path| !containers.contains(path));
        let containers = top.inside(containers).into();
        own.extend(mounts::unsaved_mounts());
        let own = top.inside(own).into();
        let excludes = Arc::new(compile_excludes(&patterns)?);
        Ok(Self {
            top: Arc::new(top),
            excludes,
            patterns,
            own,
            containers,
            unmounted: Arc::default(),
            monitor: Monitor::default(),
        })
    }

    /// Takes the paths at which disks were mounted during the last backup, and gives those to look
    /// for at the next.
    pub(crate) fn expect_mounts(&mut self, before: &[Vec<u8>]) -> Vec<Vec<u8>> {
        let mut expected = self.mounts_inside();
        self.unmounted = before
            .iter()
            .filter(|path| !expected.contains(path) && self.top.folder(path).is_ok())
            .cloned()
            .collect();
        // A disk that is away stays expected, and so do those that were mounted inside it.
        for path in before {
            if self.unmounted.iter().any(|gone| is_within(path, gone)) {
                expected.push(path.clone());
            }
        }
        expected
    }

    /// The paths below the top at which disks are mounted now.
    pub(crate) fn mounts_inside(&self) -> Vec<Vec<u8>> {
        let mut inside = self.top.inside(mounts::all_mounts());
        inside.retain(|path| !self.is_passed_over(path));
        inside
    }

    /// Whether `path`, or a folder above it, is left out by a pattern.
    pub(crate) fn excludes_folder(&self, path: &[u8]) -> bool {
        let is_folder = true;
        let found = self
            .excludes
            .matched_path_or_any_parents(as_path(path), is_folder);
        found.is_ignore()
    }

    /// Whether `path` is one of lookback's own folders, or holds one.
    pub(crate) fn holds_own(&self, path: &[u8]) -> bool {
        self.own.iter().any(|own| is_within(own, path))
    }

    /// Whether a walk leaves `path` out as lookback's own.
    fn is_passed_over(&self, path: &[u8]) -> bool {
        self.is_own(path) || self.containers.iter().any(|it| is_within(path, it))
    }

    /// Whether `path` is one of lookback's own folders, or lies in one.
    pub(crate) fn is_own(&self, path: &[u8]) -> bool {
        self.own.iter().any(|own| is_within(path, own))
    }

    /// Fills in the extended attributes of `entry` from the live file.
    pub(crate) fn read_xattrs(&self, entry: &mut Entry) {
        let read = |path: &Path| collect_xattrs(xattr::list(path), |name| xattr::get(path, name));
        let path = self.top.full_path(&entry.path());
        let too_long = path.as_os_str().len() >= nix::libc::PATH_MAX as usize;
        if too_long && let Ok(parent) = self.top.folder(&entry.folder) {
            entry.xattrs = read(&path_via(&parent, &entry.name));
        } else {
            entry.xattrs = read(&path);
        }
    }

    pub(crate) fn sha1(&self, entry: &Entry) -> Result<[u8; 20]> {
        let path = self.top.full_path(&entry.path());
        let parent = self.top.folder(&entry.folder).at("read", &path)?;
        let file = open_file(parent, &entry.name).at("read", &path)?;
        sha1_of(file).at("read", &path)
    }
}
