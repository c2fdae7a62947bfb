//! Translates between the kernel and the tree. What is in memory is answered on the spot; all else moves to a
//! tokio task, so that a slow provider never holds up a thread that reads `/dev/fuse`.

use std::{ffi::OsStr, io, os::unix::ffi::OsStrExt, sync::Arc, time::Duration};

use fuser::{
    Errno, FileAttr, FileHandle, FileType, Filesystem, FopenFlags, Generation, INodeNo, InitFlags,
    KernelConfig, LockOwner, OpenFlags, ReplyAttr, ReplyData, ReplyDirectoryPlus, ReplyEntry,
    ReplyLseek, ReplyOpen, ReplyStatfs, ReplyXattr, Request,
};
use lookback_core::{Code, Error, Kind, Result, waiting};
use nix::{libc, sys::utsname::uname};
use tokio::runtime::Runtime;

use crate::{
    linger::Linger,
    tree::{Attr, Tree},
};

/// A snapshot never changes.
const FOREVER: Duration = Duration::from_secs(365 * 86_400);
/// The list of snapshots does.
const BRIEFLY: Duration = Duration::from_secs(1);
/// Requests that may wait for the provider at one time; the kernel's default of 16 would starve parallel readers.
const MAX_WAITING: u16 = 128;
/// `cp` and the like size their reads by this.
const BLOCK_BYTES: u32 = 128 << 10;

pub(crate) struct Adapter {
    tree: Arc<Tree>,
    tasks: Option<Runtime>,
    linger: Arc<Linger>,
    enforce_permissions: bool,
    /// Whether the kernel can do without opens, which saves two of the three requests for a small file.
    skip_opens: bool,
    /// The same for folders, which halves the requests of a walk.
    skip_folder_opens: bool,
}

impl Adapter {
    pub(crate) fn new(
        tree: Arc<Tree>,
        linger: Arc<Linger>,
        enforce_permissions: bool,
    ) -> io::Result<Self> {
        let tasks = tokio::runtime::Builder::new_current_thread()
            .max_blocking_threads(MAX_WAITING.into())
            .build()?;
        Ok(Self {
            tree,
            tasks: Some(tasks),
            linger,
            enforce_permissions,
            skip_opens: false,
            skip_folder_opens: false,
        })
    }

    /// Works out an answer, here if that needs no waiting, and sends it. `work` may run twice.
    fn answer<R: Send + 'static, T>(
        &self,
        ino: INodeNo,
        mut reply: R,
        work: impl Fn(&Tree, &mut R) -> Result<T> + Send + 'static,
        send: impl FnOnce(R, Result<T, Errno>) + Send + 'static,
    ) {
        if let Some(result) = waiting::attempt(|| work(&self.tree, &mut reply)) {
            return send(
                reply,
                result.map_err(|error| errno(&self.tree, ino, &error)),
            );
        }
        let tree = self.tree.clone();
        self.tasks
            .as_ref()
            .expect("it is taken only on drop")
            .spawn_blocking(move || {
                let result = work(&tree, &mut reply);
                send(reply, result.map_err(|error| errno(&tree, ino, &error)));
            });
    }

    fn ttl(&self, folder: INodeNo) -> Duration {
        if self.tree.is_fixed(folder.0) {
            FOREVER
        } else {
            BRIEFLY
        }
    }
}

impl Drop for Adapter {
    fn drop(&mut self) {
        // Nobody is left to want the answers of tasks that still wait.
        self.tasks
            .take()
            .into_iter()
            .for_each(Runtime::shutdown_background);
    }
}

/// Earlier kernels can deadlock when they reclaim a file that was never opened while its read-ahead is under way.
fn is_safe_without_opens() -> bool {
    let release = uname()
        .map(|system| system.release().to_string_lossy().into_owned())
        .unwrap_or_default();
    release
        .split(|c: char| !c.is_ascii_digit())
        .map_while(|part| part.parse::<u32>().ok())
        .ge([6, 18, 3])
}

/// The one place where a failure becomes a number. The number says little, so the cause goes to the log.
fn errno(tree: &Tree, ino: INodeNo, error: &Error) -> Errno {
    if error.code() == Code::SnapshotNotFound {
        return Errno::ESTALE;
    }
    tracing::error!("cannot read {}: {error}", tree.describe(ino.0));
    Errno::EIO
}

fn file_attr(attr: &Attr) -> FileAttr {
    let (time, (major, minor)) = (attr.mtime.to_system(), attr.device);
    FileAttr {
        ino: INodeNo(attr.ino),
        size: attr.size,
        blocks: attr.stored_bytes.div_ceil(512),
        atime: time,
        mtime: time,
        ctime: time,
        crtime: time,
        kind: match attr.kind {
            Kind::File => FileType::RegularFile,
            Kind::Folder => FileType::Directory,
            Kind::Symlink => FileType::Symlink,
            Kind::Fifo => FileType::NamedPipe,
            Kind::Socket => FileType::Socket,
            Kind::CharDevice => FileType::CharDevice,
            Kind::BlockDevice => FileType::BlockDevice,
        },
        perm: attr.mode as u16,
        nlink: attr.links,
        uid: attr.uid,
        gid: attr.gid,
        // The kernel's 32-bit encoding.
        rdev: (minor & 0xff) | (major << 8) | ((minor & !0xff) << 12),
        blksize: BLOCK_BYTES,
        flags: 0,
    }
}

fn send_data(reply: ReplyData, result: Result<impl AsRef<[u8]>, Errno>) {
    match result {
        Ok(bytes) => reply.data(bytes.as_ref()),
        Err(errno) => reply.error(errno),
    }
}

/// A `room` of 0 asks for the size alone.
fn send_xattr(reply: ReplyXattr, room: u32, result: Result<Option<Vec<u8>>, Errno>) {
    match result {
        Ok(Some(value)) if room == 0 => reply.size(value.len() as u32),
        Ok(Some(value)) if value.len() <= room as usize => reply.data(&value),
        Ok(Some(_)) => reply.error(Errno::ERANGE),
        Ok(None) => reply.error(Errno::NO_XATTR),
        Err(errno) => reply.error(errno),
    }
}

impl Filesystem for Adapter {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        // One at a time: a set with one that the kernel lacks is refused whole.
        let mut enable = |flag| config.add_capabilities(flag).is_ok();
        if !enable(InitFlags::FUSE_DO_READDIRPLUS) {
            return Err(io::Error::other(
                "this kernel's FUSE is too old: it has no readdirplus",
            ));
        }
        enable(InitFlags::FUSE_PARALLEL_DIROPS);
        enable(InitFlags::FUSE_CACHE_SYMLINKS);
        self.skip_opens = is_safe_without_opens() && enable(InitFlags::FUSE_NO_OPEN_SUPPORT);
        // The kernel then caches every listing, until the folder's time changes. It looks at that only with the first flag.
        self.skip_folder_opens =
            enable(InitFlags::FUSE_AUTO_INVAL_DATA) && enable(InitFlags::FUSE_NO_OPENDIR_SUPPORT);
        if self.enforce_permissions {
            enable(InitFlags::FUSE_POSIX_ACL);
        }
        let _ = config.set_max_background(MAX_WAITING);
        Ok(())
    }

    fn lookup(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let (name, ttl) = (name.as_bytes().to_vec(), self.ttl(parent));
        self.answer(
            parent,
            reply,
            move |tree, _| tree.lookup(parent.0, &name),
            move |reply, found| match found {
                Ok(Some(attr)) => reply.entry(&ttl, &file_attr(&attr), Generation(0)),
                Ok(None) => reply.error(Errno::ENOENT),
                Err(errno) => reply.error(errno),
            },
        );
    }

    fn getattr(&self, _: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        let ttl = self.ttl(ino);
        self.answer(
            ino,
            reply,
            move |tree, _| tree.attr(ino.0),
            move |reply, attr| match attr {
                Ok(attr) => reply.attr(&ttl, &file_attr(&attr)),
                Err(errno) => reply.error(errno),
            },
        );
    }

    fn readlink(&self, _: &Request, ino: INodeNo, reply: ReplyData) {
        self.answer(
            ino,
            reply,
            move |tree, _| tree.link_target(ino.0),
            send_data,
        );
    }

    fn open(&self, _: &Request, _: INodeNo, _: OpenFlags, _: bool, reply: ReplyOpen) {
        if self.skip_opens {
            reply.error(Errno::ENOSYS)
        } else {
            reply.opened(FileHandle(0), FopenFlags::FOPEN_KEEP_CACHE)
        }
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
        self.answer(
            ino,
            reply,
            move |tree, _| tree.read(ino.0, offset, size as usize),
            send_data,
        );
        if size < BLOCK_BYTES {
            self.linger.until_next_request();
        }
    }

    fn lseek(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: i64,
        whence: i32,
        reply: ReplyLseek,
    ) {
        self.answer(
            ino,
            reply,
            move |tree, _| tree.seek(ino.0, offset as u64, whence == libc::SEEK_HOLE),
            |reply, found| match found {
                Ok(Some(offset)) => reply.offset(offset as i64),
                Ok(None) => reply.error(Errno::ENXIO),
                Err(errno) => reply.error(errno),
            },
        );
    }

    fn opendir(&self, _: &Request, ino: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        match self.tree.is_fixed(ino.0) {
            _ if self.skip_folder_opens => reply.error(Errno::ENOSYS),
            true => reply.opened(
                FileHandle(0),
                FopenFlags::FOPEN_KEEP_CACHE | FopenFlags::FOPEN_CACHE_DIR,
            ),
            false => reply.opened(FileHandle(0), FopenFlags::empty()),
        }
    }

    fn readdirplus(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        reply: ReplyDirectoryPlus,
    ) {
        let ttl = self.ttl(ino);
        let fill = move |tree: &Tree, reply: &mut ReplyDirectoryPlus| {
            let own = (offset < 2).then(|| tree.attr(ino.0)).transpose()?;
            let mut next = offset;
            let mut add = |name: &[u8], attr: &Attr| {
                let full = reply.add(
                    INodeNo(attr.ino),
                    next + 1,
                    OsStr::from_bytes(name),
                    &ttl,
                    &file_attr(attr),
                    Generation(0),
                );
                next += u64::from(!full);
                !full
            };
            for (own, dots) in own
                .iter()
                .cycle()
                .zip([&b"."[..], b".."])
                .skip(offset as usize)
            {
                add(dots, own);
            }
            let listed = tree.list(ino.0, offset.saturating_sub(2), &mut add);
            // What is in the reply goes out. The kernel asks again, and then meets the wait or the error first.
            if next > offset { Ok(()) } else { listed }
        };
        self.answer(ino, reply, fill, |reply, filled| match filled {
            Ok(()) => reply.ok(),
            Err(errno) => reply.error(errno),
        });
        self.linger.until_next_request();
    }

    fn getxattr(&self, _: &Request, ino: INodeNo, name: &OsStr, room: u32, reply: ReplyXattr) {
        let name = name.as_bytes().to_vec();
        self.answer(
            ino,
            reply,
            move |tree, _| tree.xattr(ino.0, &name),
            move |reply, value| send_xattr(reply, room, value),
        );
    }

    fn listxattr(&self, _: &Request, ino: INodeNo, room: u32, reply: ReplyXattr) {
        self.answer(
            ino,
            reply,
            move |tree, _| tree.xattr_names(ino.0).map(Some),
            move |reply, names| send_xattr(reply, room, names),
        );
    }

    fn statfs(&self, _: &Request, _: INodeNo, reply: ReplyStatfs) {
        let (files, bytes) = self.tree.totals();
        reply.statfs(
            bytes.div_ceil(4096).max(1),
            0,
            0,
            files.max(1),
            0,
            4096,
            255,
            4096,
        );
    }
}
