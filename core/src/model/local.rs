//! A live folder: what in it counts, and how to open things in it without ever following a symbolic link.

pub(crate) mod mounts;
pub(crate) mod walk;

use std::{
    ffi::OsStr,
    fs::File,
    io::{self, Read},
    os::{
        fd::{AsFd, OwnedFd},
        unix::ffi::{OsStrExt, OsStringExt},
    },
    path::{Path, PathBuf},
    sync::Arc,
    time::{Duration, SystemTime},
};

use ignore::gitignore::{Gitignore, GitignoreBuilder};
use nix::{
    errno::Errno,
    fcntl::{OFlag, open, openat},
    sys::stat::{FileStat, Mode, SFlag, major, minor},
};
use sha1::{Digest, Sha1};

use crate::base::error::{Code, Error, IoContext, Result};
use crate::base::text;
use crate::model::entry::{Entry, FileTime, Kind, as_path, components, is_within};
use crate::model::local::mounts::resolve;

/// With size and mtime, this says whether a file may have changed. Nobody can put a ctime back.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Stamp {
    pub ctime: FileTime,
    pub inode: u64,
}

impl Stamp {
    /// How long until a further write is sure to get a later ctime. The kernel's clock for files ticks every
    /// 10 ms at worst, and FAT keeps times to 2 s.
    pub(crate) fn settles_in(&self) -> Duration {
        let tick = if self.ctime.nanos == 0 {
            Duration::from_secs(2)
        } else {
            Duration::from_millis(11)
        };
        let age = SystemTime::now()
            .duration_since(self.ctime.to_system())
            .unwrap_or_else(|ahead| ahead.duration());
        tick.saturating_sub(age)
    }

    pub(crate) fn is_settled(&self) -> bool {
        self.settles_in().is_zero()
    }
}

/// Fills in what `stat` knows of an entry.
#[allow(
    clippy::unnecessary_cast,
    reason = "the fields of `stat` have other types on other processors"
)]
pub(crate) fn describe(folder: Arc<[u8]>, name: Vec<u8>, stat: &FileStat) -> (Entry, Stamp) {
    let kind = match SFlag::from_bits_truncate(stat.st_mode) & SFlag::S_IFMT {
        SFlag::S_IFDIR => Kind::Folder,
        SFlag::S_IFLNK => Kind::Symlink,
        SFlag::S_IFIFO => Kind::Fifo,
        SFlag::S_IFSOCK => Kind::Socket,
        SFlag::S_IFCHR => Kind::CharDevice,
        SFlag::S_IFBLK => Kind::BlockDevice,
        _ => Kind::File,
    };
    let time = |seconds, nanos: i64| FileTime {
        seconds,
        nanos: nanos.clamp(0, 999_999_999) as u32,
    };
    let mut entry = Entry::new(folder, name, kind);
    (entry.mode, entry.uid, entry.gid) = (stat.st_mode & 0o7777, stat.st_uid, stat.st_gid);
    (entry.mtime, entry.links) = (
        time(stat.st_mtime as i64, stat.st_mtime_nsec as i64),
        stat.st_nlink as u32,
    );
    match kind {
        Kind::File => entry.size = stat.st_size as u64,
        Kind::CharDevice | Kind::BlockDevice => {
            entry.device = (major(stat.st_rdev) as u32, minor(stat.st_rdev) as u32)
        }
        _ => {}
    }
    if kind != Kind::Folder && entry.links > 1 {
        let hash = blake3::hash(
            &[
                (stat.st_dev as u64).to_le_bytes(),
                (stat.st_ino as u64).to_le_bytes(),
            ]
            .concat(),
        );
        entry.link_group = u64::from_le_bytes(hash.as_bytes().as_chunks().0[0]).max(1);
    }
    (
        entry,
        Stamp {
            ctime: time(stat.st_ctime as i64, stat.st_ctime_nsec as i64),
            inode: stat.st_ino as u64,
        },
    )
}

const FOLDER_FLAGS: OFlag = OFlag::O_DIRECTORY
    .union(OFlag::O_CLOEXEC)
    .union(OFlag::O_PATH);

/// An open folder. Paths below it resolve one name at a time, so they may be of any length and never lead outside.
pub(crate) struct Top {
    fd: OwnedFd,
    pub path: PathBuf,
}

impl Top {
    pub(crate) fn open(path: &Path) -> io::Result<Self> {
        Ok(Self {
            fd: open(path, FOLDER_FLAGS, Mode::empty())?,
            path: path.to_owned(),
        })
    }

    /// A descriptor for use with the `*at` calls.
    pub(crate) fn folder(&self, path: &[u8]) -> io::Result<OwnedFd> {
        let step = |parent: &OwnedFd, name| {
            openat(
                parent,
                name,
                FOLDER_FLAGS | OFlag::O_NOFOLLOW,
                Mode::empty(),
            )
        };
        let mut names = components(path);
        let first = step(&self.fd, names.next().unwrap_or(b"."))?;
        Ok(names.try_fold(first, |parent, name| step(&parent, name))?)
    }

    pub(crate) fn below(&self, path: &[u8]) -> io::Result<Self> {
        Ok(Self {
            fd: self.folder(path)?,
            path: self.full_path(path),
        })
    }

    /// Those of `paths` that lie below it, as paths from here.
    fn inside(&self, paths: impl Iterator<Item = PathBuf>) -> Vec<Vec<u8>> {
        let below = |path: PathBuf| {
            Some(
                path.strip_prefix(&self.path)
                    .ok()?
                    .as_os_str()
                    .as_bytes()
                    .to_vec(),
            )
        };
        paths
            .filter_map(below)
            .filter(|path| !path.is_empty())
            .collect()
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
pub(crate) struct Cursor<'a> {
    top: &'a Top,
    open: Option<(Arc<[u8]>, OwnedFd)>,
}

impl<'a> Cursor<'a> {
    pub(crate) fn new(top: &'a Top) -> Self {
        Self { top, open: None }
    }

    pub(crate) fn parent_of(&mut self, entry: &Entry) -> io::Result<&OwnedFd> {
        let open = match self.open.take() {
            Some(open) if open.0 == entry.folder => open,
            _ => (entry.folder.clone(), self.top.folder(&entry.folder)?),
        };
        Ok(&self.open.insert(open).1)
    }
}

/// Opens a file for reading. It does not hang should the name have become a FIFO, and leaves the access time alone.
pub(crate) fn open_file(parent: impl AsFd, name: &[u8]) -> io::Result<File> {
    let flags = OFlag::O_RDONLY
        | OFlag::O_NOFOLLOW
        | OFlag::O_NONBLOCK
        | OFlag::O_CLOEXEC
        | OFlag::O_NOCTTY;
    Ok(File::from(
        match openat(&parent, name, flags | OFlag::O_NOATIME, Mode::empty()) {
            Err(Errno::EPERM) => openat(&parent, name, flags, Mode::empty())?,
            other => other?,
        },
    ))
}

pub(crate) fn sha1_of(mut file: impl Read) -> io::Result<[u8; 20]> {
    let (mut sha1, mut buffer) = (Sha1::new(), [0; 64 << 10]);
    loop {
        match file.read(&mut buffer)? {
            0 => return Ok(sha1.finalize().into()),
            len => sha1.update(&buffer[..len]),
        }
    }
}

/// A path to `name` in an open folder, for calls that take no descriptor.
pub(crate) fn path_via(parent: impl AsFd, name: &[u8]) -> PathBuf {
    use std::os::fd::AsRawFd;
    Path::new("/proc/self/fd")
        .join(parent.as_fd().as_raw_fd().to_string())
        .join(as_path(if name.is_empty() { b"." } else { name }))
}

/// Sorted, so that the same attributes always give the same bytes. A file system without them has none.
pub(crate) fn collect_xattrs(
    names: io::Result<xattr::XAttrs>,
    get: impl Fn(&OsStr) -> io::Result<Option<Vec<u8>>>,
) -> Vec<(Vec<u8>, Vec<u8>)> {
    let pair = |name: std::ffi::OsString| {
        get(&name)
            .ok()
            .flatten()
            .map(|value| (name.into_vec(), value))
    };
    let mut xattrs: Vec<_> = names.into_iter().flatten().filter_map(pair).collect();
    xattrs.sort();
    xattrs
}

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
        builder
            .add_line(None, pattern.trim_start_matches('\u{feff}').trim_start())
            .map_err(invalid)?;
    }
    builder.build().map_err(invalid)
}

/// A folder, less what is excluded and less lookback's own folders.
#[derive(Clone)]
pub(crate) struct Selection {
    pub top: Arc<Top>,
    pub patterns: Vec<String>,
    excludes: Arc<Gitignore>,
    /// Paths from the top that are passed over without so much as a `stat`, which on our own mount could deadlock.
    own: Arc<[Vec<u8>]>,
    /// Empty folders on which a disk used to be mounted. They count as unreadable, not as emptied.
    unmounted: Arc<[Vec<u8>]>,
}

impl Selection {
    /// `folder` may be a symbolic link to one.
    pub(crate) fn new(
        folder: &Path,
        patterns: Vec<String>,
        own_folders: &[PathBuf],
    ) -> Result<Self> {
        let top = folder
            .canonicalize()
            .and_then(|path| Top::open(&path))
            .map_err(|error| {
                let message = format!(
                    "cannot open the folder {}: {error}; is its disk mounted?",
                    text::escape_path(folder)
                );
                Error::new(Code::SourceMissing, message)
            })?;
        let own = own_folders
            .iter()
            .map(|path| resolve(path))
            .chain(mounts::unsaved_mounts());
        let (own, excludes) = (
            top.inside(own).into(),
            Arc::new(compile_excludes(&patterns)?),
        );
        Ok(Self {
            top: Arc::new(top),
            excludes,
            patterns,
            own,
            unmounted: Arc::default(),
        })
    }

    /// Takes the paths at which disks were mounted during the last backup, and gives those to look for at the next.
    pub(crate) fn expect_mounts(&mut self, before: &[Vec<u8>]) -> Vec<Vec<u8>> {
        let mut now = self
            .top
            .inside(mounts::mount_points(|_, _| true).into_iter());
        now.retain(|path| !self.is_own(path));
        let is_empty = |path: &[u8]| {
            self.top
                .full_path(path)
                .read_dir()
                .is_ok_and(|mut names| names.next().is_none())
        };
        self.unmounted = before
            .iter()
            .filter(|path| !now.contains(path) && is_empty(path))
            .cloned()
            .collect();
        now.extend(
            before
                .iter()
                .filter(|path| self.unmounted.iter().any(|gone| is_within(path, gone)))
                .cloned(),
        );
        now
    }

    /// Whether `path` is one of lookback's own folders, or holds one.
    pub(crate) fn holds_own(&self, path: &[u8]) -> bool {
        self.own.iter().any(|own| is_within(own, path))
    }

    /// Whether `path` is one of lookback's own folders, or lies in one.
    pub(crate) fn is_own(&self, path: &[u8]) -> bool {
        self.own.iter().any(|own| is_within(path, own))
    }

    pub(crate) fn read_xattrs(&self, entry: &mut Entry) {
        let path = self.top.full_path(&entry.path());
        let too_long = path.as_os_str().len() >= nix::libc::PATH_MAX as usize;
        let parent = too_long
            .then(|| self.top.folder(&entry.folder).ok())
            .flatten();
        let path = parent
            .as_ref()
            .map_or(path, |parent| path_via(parent, &entry.name));
        entry.xattrs = collect_xattrs(xattr::list(&path), |name| xattr::get(&path, name));
    }

    pub(crate) fn sha1(&self, entry: &Entry) -> Result<[u8; 20]> {
        let file = self
            .top
            .folder(&entry.folder)
            .and_then(|parent| open_file(parent, &entry.name));
        file.and_then(sha1_of)
            .at("read", self.top.full_path(&entry.path()))
    }
}
