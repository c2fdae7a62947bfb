//! A disk with bad sectors: a FUSE file system that is laid over a folder and passes all through to
//! it, but answers EIO for chosen parts of chosen files, until they are replaced.
//!
//! Only other processes may use it. A process that dies while it waits for itself never ends.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::fs::{self, File, Metadata};
use std::io;
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{DirEntryExt, FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use fuser::{
    BackgroundSession, Config, Errno, FileAttr, FileHandle, FileType, Filesystem, FopenFlags,
    Generation, INodeNo, LockOwner, OpenFlags, Owner, RenameFlags, ReplyAttr, ReplyCreate,
    ReplyData, ReplyDirectory, ReplyEmpty, ReplyEntry, ReplyOpen, ReplyStatfs, ReplyWrite, Request,
    WriteFlags,
};
use nix::libc::EIO;
use parking_lot::Mutex;

/// The unit in which a disk loses data.
pub(crate) const SECTOR: u64 = 4096;
/// The kernel is to remember nothing, so that each read meets the bad sectors.
const NO_CACHE: Duration = Duration::ZERO;

/// The bytes of one file that cannot be read.
pub(crate) struct BadSpot {
    pub path: PathBuf,
    pub bytes: Range<u64>,
}

/// The mount, which ends when this is dropped.
pub(crate) struct BadDisk {
    _session: BackgroundSession,
    bad_files: Vec<File>,
}

impl BadDisk {
    /// Covers `folder`, in which all the `spots` lie.
    pub(crate) fn over(folder: &Path, spots: &[BadSpot]) -> Self {
        let mut bad_files = Vec::new();
        let mut bad_bytes = HashMap::new();
        for spot in spots {
            let file = File::open(&spot.path).unwrap();
            bad_bytes.insert(INodeNo(file.metadata().unwrap().ino()), spot.bytes.clone());
            bad_files.push(file);
        }
        let root = Arc::new(File::open(folder).unwrap());
        let passage = Passage {
            nodes: Mutex::new(HashMap::from([(INodeNo::ROOT, root)])),
            bad_bytes,
        };
        let session = fuser::spawn_mount(passage, folder, &Config::default());
        Self {
            _session: session.expect("tests may mount FUSE file systems"),
            bad_files,
        }
    }

    /// Whether a file with a bad spot has been neither replaced nor removed.
    pub(crate) fn has_bad_files(&self) -> bool {
        let is_there = |file: &File| file.metadata().unwrap().nlink() > 0;
        self.bad_files.iter().any(is_there)
    }
}

struct Passage {
    /// All that the kernel was told of, under its real inode number. Each stays open, so that it
    /// is found after a rename and its number is not given out again.
    nodes: Mutex<HashMap<INodeNo, Arc<File>>>,
    bad_bytes: HashMap<INodeNo, Range<u64>>,
}

fn attributes(ino: INodeNo, stat: &Metadata) -> FileAttr {
    let time = stat.modified().unwrap_or(SystemTime::UNIX_EPOCH);
    FileAttr {
        ino,
        size: stat.len(),
        blocks: stat.blocks(),
        atime: time,
        mtime: time,
        ctime: time,
        crtime: time,
        kind: FileType::from_std(stat.file_type()).unwrap(),
        perm: (stat.mode() & 0o7777) as u16,
        nlink: stat.nlink() as u32,
        uid: stat.uid(),
        gid: stat.gid(),
        rdev: 0,
        flags: 0,
        blksize: SECTOR as u32,
    }
}

fn send_entry(reply: ReplyEntry, found: io::Result<FileAttr>) {
    match found {
        Ok(attr) => reply.entry(&NO_CACHE, &attr, Generation(0)),
        Err(error) => reply.error(error.into()),
    }
}

fn send_outcome(reply: ReplyEmpty, outcome: io::Result<()>) {
    match outcome {
        Ok(()) => reply.ok(),
        Err(error) => reply.error(error.into()),
    }
}

impl Passage {
    fn node(&self, ino: INodeNo) -> Arc<File> {
        self.nodes.lock()[&ino].clone()
    }

    /// A path that leads beneath the mount.
    fn path(&self, ino: INodeNo) -> PathBuf {
        format!("/proc/self/fd/{}", self.node(ino).as_raw_fd()).into()
    }

    fn find(&self, parent: INodeNo, name: &OsStr) -> io::Result<FileAttr> {
        let path = self.path(parent).join(name);
        let is_file = path.metadata()?.is_file();
        let file = File::options().read(true).write(is_file).open(path)?;
        let stat = file.metadata()?;
        let ino = INodeNo(stat.ino());
        self.nodes.lock().entry(ino).or_insert(Arc::new(file));
        Ok(attributes(ino, &stat))
    }

    /// As with a real disk, a read stops short at a bad spot, and one that starts there fails.
    fn read_around(&self, ino: INodeNo, offset: u64, mut len: u64) -> io::Result<Vec<u8>> {
        if let Some(bad) = self.bad_bytes.get(&ino) {
            if bad.contains(&offset) {
                return Err(io::Error::from_raw_os_error(EIO));
            }
            if offset < bad.start {
                len = len.min(bad.start - offset);
            }
        }
        let mut bytes = vec![0; len as usize];
        let filled = self.node(ino).read_at(&mut bytes, offset)?;
        bytes.truncate(filled);
        Ok(bytes)
    }
}

impl Filesystem for Passage {
    fn lookup(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        send_entry(reply, self.find(parent, name));
    }

    fn getattr(&self, _: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        match self.node(ino).metadata() {
            Ok(stat) => reply.attr(&NO_CACHE, &attributes(ino, &stat)),
            Err(error) => reply.error(error.into()),
        }
    }

    fn mkdir(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        _: u32,
        _: u32,
        _: Owner,
        reply: ReplyEntry,
    ) {
        let made = fs::create_dir(self.path(parent).join(name));
        send_entry(reply, made.and_then(|()| self.find(parent, name)));
    }

    fn create(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        _: u32,
        _: u32,
        _: i32,
        _: bool,
        _: Owner,
        reply: ReplyCreate,
    ) {
        let made = File::create_new(self.path(parent).join(name));
        match made.and_then(|_| self.find(parent, name)) {
            Ok(attr) => {
                let flags = FopenFlags::FOPEN_DIRECT_IO;
                reply.created(&NO_CACHE, &attr, Generation(0), FileHandle(0), flags);
            }
            Err(error) => reply.error(error.into()),
        }
    }

    fn unlink(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        send_outcome(reply, fs::remove_file(self.path(parent).join(name)));
    }

    fn rmdir(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        send_outcome(reply, fs::remove_dir(self.path(parent).join(name)));
    }

    fn rename(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        new_parent: INodeNo,
        new_name: &OsStr,
        _: RenameFlags,
        _: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        let from = self.path(parent).join(name);
        let to = self.path(new_parent).join(new_name);
        send_outcome(reply, fs::rename(from, to));
    }

    fn open(&self, _: &Request, _: INodeNo, _: OpenFlags, _: bool, reply: ReplyOpen) {
        reply.opened(FileHandle(0), FopenFlags::FOPEN_DIRECT_IO);
    }

    fn read(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        size: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        match self.read_around(ino, offset, size.into()) {
            Ok(bytes) => reply.data(&bytes),
            Err(error) => reply.error(error.into()),
        }
    }

    fn write(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        data: &[u8],
        _: WriteFlags,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        match self.node(ino).write_all_at(data, offset) {
            Ok(()) => reply.written(data.len() as u32),
            Err(error) => reply.error(error.into()),
        }
    }

    /// An entry's offset is its inode number, which stays right while others are removed.
    fn readdir(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        mut reply: ReplyDirectory,
    ) {
        let Ok(listing) = fs::read_dir(self.path(ino)) else {
            return reply.error(Errno::ENOENT);
        };
        let mut entries: Vec<_> = listing.flatten().collect();
        entries.retain(|entry| entry.ino() > offset);
        entries.sort_by_key(DirEntryExt::ino);
        for entry in entries {
            let kind = FileType::from_std(entry.file_type().unwrap()).unwrap();
            let is_full = reply.add(INodeNo(entry.ino()), entry.ino(), kind, entry.file_name());
            if is_full {
                break;
            }
        }
        reply.ok();
    }

    fn statfs(&self, _: &Request, _: INodeNo, reply: ReplyStatfs) {
        let plenty = 1 << 30;
        let block = SECTOR as u32;
        reply.statfs(plenty, plenty, plenty, plenty, plenty, block, 255, block);
    }
}
