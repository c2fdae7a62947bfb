//! Translates between the kernel and the tree. What is in memory is answered on the spot. All else
//! moves to a tokio task, so that a slow provider never holds up a thread that reads `/dev/fuse`.

mod reply;

use std::{ffi::OsStr, io, os::unix::ffi::OsStrExt, sync::Arc, time::Duration};

use fuser::{
    Errno, FileHandle, Filesystem, FopenFlags, Generation, INodeNo, InitFlags, KernelConfig,
    LockOwner, OpenFlags, ReplyAttr, ReplyData, ReplyDirectoryPlus, ReplyEntry, ReplyLseek,
    ReplyOpen, ReplyStatfs, ReplyXattr, Request,
};
use lookback_core::{Result, waiting};
use nix::{libc, sys::utsname::uname};
use tokio::runtime::Runtime;

use crate::fuse::reply::{
    BLOCK_BYTES, errno, file_attr, fill_listing, send_data, send_statfs, send_xattr,
};
use crate::linger::Linger;
use crate::tree::{SeekTo, Tree};

/// How long the kernel may keep what it learns of a snapshot, which never changes.
const FOREVER: Duration = Duration::from_secs(365 * 86_400);
/// How long it may keep what depends on the list of snapshots, which does change.
const BRIEFLY: Duration = Duration::from_secs(1);
/// Requests that may wait for the provider at one time. The kernel's default of 16 would starve
/// parallel readers.
const MAX_WAITING: u16 = 128;
/// Earlier kernels can deadlock when they reclaim a file that was never opened while its read-ahead
/// is under way.
const FIRST_KERNEL_SAFE_WITHOUT_OPENS: [u32; 3] = [6, 18, 3];

/// Answers the kernel's requests from a [`Tree`].
pub(crate) struct Adapter {
    tree: Arc<Tree>,
    /// Runs the requests that have to wait. It is `None` only while the adapter is dropped.
    tasks: Option<Runtime>,
    linger: Arc<Linger>,
    /// Whether the kernel checks each access against the stored modes and ACLs.
    enforce_permissions: bool,
    /// Whether the kernel can do without opens, which saves two of the three requests for a small
    /// file.
    skip_opens: bool,
    /// Whether it can do without opening folders, which halves the requests of a walk.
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

    /// Works out an answer and sends it: on this thread if that needs no waiting, and else in a
    /// task. So `work` may run twice.
    fn answer<R: Send + 'static, T>(
        &self,
        ino: INodeNo,
        mut reply: R,
        work: impl Fn(&Tree, &mut R) -> Result<T> + Send + 'static,
        send: impl FnOnce(R, Result<T, Errno>) + Send + 'static,
    ) {
        if let Some(result) = waiting::attempt(|| work(&self.tree, &mut reply)) {
            let result = result.map_err(|error| errno(&self.tree, ino, &error));
            send(reply, result);
            return;
        }
        let tree = self.tree.clone();
        let tasks = self.tasks.as_ref().expect("it is taken only on drop");
        tasks.spawn_blocking(move || {
            let result = work(&tree, &mut reply).map_err(|error| errno(&tree, ino, &error));
            send(reply, result);
        });
    }

    /// How long the kernel may keep an answer about `folder` or a name in it.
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
        if let Some(tasks) = self.tasks.take() {
            tasks.shutdown_background();
        }
    }
}

fn is_safe_without_opens() -> bool {
    let Ok(system) = uname() else {
        return false;
    };
    let release = system.release().to_string_lossy();
    let version = release
        .split(|c: char| !c.is_ascii_digit())
        .map_while(|part| part.parse::<u32>().ok());
    version.ge(FIRST_KERNEL_SAFE_WITHOUT_OPENS)
}

impl Filesystem for Adapter {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        // Flags are asked for one at a time, since a set is refused whole if the kernel lacks one.
        let mut enable = |flag| config.add_capabilities(flag).is_ok();
        if !enable(InitFlags::FUSE_DO_READDIRPLUS) {
            return Err(io::Error::other(
                "this kernel's FUSE is too old: it has no readdirplus",
            ));
        }
        enable(InitFlags::FUSE_PARALLEL_DIROPS);
        enable(InitFlags::FUSE_CACHE_SYMLINKS);
        self.skip_opens = is_safe_without_opens() && enable(InitFlags::FUSE_NO_OPEN_SUPPORT);
        // Without opens of folders the kernel caches every listing until the folder's time changes.
        // It looks at that time only if it has the first of these flags.
        self.skip_folder_opens =
            enable(InitFlags::FUSE_AUTO_INVAL_DATA) && enable(InitFlags::FUSE_NO_OPENDIR_SUPPORT);
        if self.enforce_permissions {
            enable(InitFlags::FUSE_POSIX_ACL);
        }
        let _ = config.set_max_background(MAX_WAITING);
        Ok(())
    }

    fn lookup(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let name = name.as_bytes().to_vec();
        let ttl = self.ttl(parent);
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
            // After this answer the kernel sends no more opens.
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
        // A short read is most likely of a small file, and the next request will follow at once.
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
        let to = if whence == libc::SEEK_HOLE {
            SeekTo::Hole
        } else {
            SeekTo::Data
        };
        self.answer(
            ino,
            reply,
            move |tree, _| tree.seek(ino.0, offset as u64, to),
            |reply, found| match found {
                Ok(Some(offset)) => reply.offset(offset as i64),
                Ok(None) => reply.error(Errno::ENXIO),
                Err(errno) => reply.error(errno),
            },
        );
    }

    fn opendir(&self, _: &Request, ino: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        if self.skip_folder_opens {
            reply.error(Errno::ENOSYS);
        } else if self.tree.is_fixed(ino.0) {
            let cached = FopenFlags::FOPEN_KEEP_CACHE | FopenFlags::FOPEN_CACHE_DIR;
            reply.opened(FileHandle(0), cached);
        } else {
            reply.opened(FileHandle(0), FopenFlags::empty());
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
        self.answer(
            ino,
            reply,
            move |tree, reply| fill_listing(reply, tree, ino, offset, ttl),
            |reply, filled| match filled {
                Ok(()) => reply.ok(),
                Err(errno) => reply.error(errno),
            },
        );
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
        send_statfs(reply, self.tree.totals());
    }
}
