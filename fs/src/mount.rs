//! Puts a tree on a mount point and takes it off again, with the checks that keep either from
//! hanging.

use std::{
    fs, io,
    path::{Path, PathBuf},
    process::Command,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    thread,
    time::Duration,
};

use fuser::{Config, MountOption, Session, SessionACL};
use lookback_core::{
    Archive, Code, Error, IoContext, Listed, MOUNT_SUBTYPE, Result, lookback_mounts,
    mount_identity, resolve, text,
};
use nix::{
    errno::Errno,
    mount::{MntFlags, umount2},
    sys::statfs::statfs,
};

use crate::fuse::Adapter;
use crate::linger::Linger;
use crate::tree::Tree;

/// Threads that read `/dev/fuse`. One copies a reply to the kernel while the other checks the next
/// chunk.
const THREADS: usize = 2;
/// A mount that nobody has looked at for this long may give up its memory.
const REST_AFTER: Duration = Duration::from_secs(120);

/// What a mount shows, and to whom. By default it shows all snapshots, to its own user alone.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct MountOptions {
    /// Shows this snapshot alone, with its root as the mount's.
    pub snapshot: Option<Listed>,
    /// Lets other users in, as far as the stored permissions allow.
    pub allow_other: bool,
    /// The store, the cache and the like. A mount that covered one would wait for itself.
    pub own_folders: Vec<PathBuf>,
}

/// A running mount. Dropping it unmounts.
pub struct Mount {
    path: PathBuf,
    /// Tells this mount from a later one at the same path. A busy mount that is taken off its path
    /// lives on, and another may take its place.
    identity: Option<Vec<u8>>,
    /// Set when the mount has ended. From then on, another may get the same identity.
    ended: Arc<AtomicBool>,
    tree: Arc<Tree>,
}

impl Mount {
    /// Refuses a mount point that lies in one of lookback's own folders, or holds one.
    #[doc(hidden)]
    pub fn refuse_overlap(path: &Path, options: &MountOptions) -> Result<()> {
        let path = resolve(path);
        for own in &options.own_folders {
            let own = resolve(own);
            if own.starts_with(&path) || path.starts_with(&own) {
                let shown = text::escape_path(&path);
                let own = text::escape_path(&own);
                return Code::InvalidInput.fail(format!(
                    "{shown} overlaps {own}, which lookback itself uses; mount somewhere else"
                ));
            }
        }
        Ok(())
    }

    /// Refuses a mount point that cannot work, and clears what a killed mount has left on it. It
    /// creates the folder if need be, and returns its resolved path.
    pub fn prepare(path: &Path, options: &MountOptions) -> Result<PathBuf> {
        Self::refuse_overlap(path, options)?;
        let path = resolve(path);
        let shown = text::escape_path(&path);
        if lookback_mounts().contains(&path) {
            if !is_dead(&path) {
                return Code::Conflict.fail(format!(
                    "{shown} is already mounted; `lookback unmount {shown}` ends that"
                ));
            }
            take_off(&path, IfBusy::Detach)?;
        }
        fs::create_dir_all(&path).at("create", &path)?;
        if fs::read_dir(&path).at("open", &path)?.next().is_some() {
            return Code::InvalidInput.fail(format!(
                "{shown} is not empty, and a mount would hide its files; choose an empty folder"
            ));
        }
        Ok(path)
    }

    /// Mounts `archive` on `path`, and returns once the mount answers. `on_end` is called when it
    /// has been unmounted, by anyone.
    pub fn start(
        archive: Archive,
        path: &Path,
        options: &MountOptions,
        on_end: impl FnOnce() + Send + 'static,
    ) -> Result<Self> {
        let path = Self::prepare(path, options)?;
        let mut tree = Tree::new(Arc::new(archive), options.snapshot.as_ref())?;
        tree.shows_root_acls = options.allow_other;
        let tree = Arc::new(tree);

        let ended = Arc::new(AtomicBool::new(false));
        let has_ended = ended.clone();
        let note_end = move || {
            has_ended.store(true, Relaxed);
            on_end();
        };
        spawn_session(tree.clone(), &path, options, note_end)
            .map_err(|error| fuse_unavailable(&error, options))?;
        Ok(Self {
            identity: mount_identity(&path),
            path,
            ended,
            tree,
        })
    }

    /// The mount point, as [`prepare`](Self::prepare) has resolved it.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Frees what it keeps in memory, if nobody has looked at it for a while.
    pub fn rest_if_unused(&self) {
        self.tree.rest_if_unused_for(REST_AFTER);
    }

    /// Whether what is mounted on the path is still this mount.
    fn is_on_its_path(&self) -> bool {
        !self.ended.load(Relaxed)
            && self.identity.is_some()
            && self.identity == mount_identity(&self.path)
    }
}

impl Drop for Mount {
    fn drop(&mut self) {
        if self.is_on_its_path()
            && let Err(error) = take_off(&self.path, IfBusy::Detach)
        {
            tracing::warn!("{error}");
        }
    }
}

/// Mounts the tree, and serves it from a new thread, which calls `on_end` when the mount has ended.
fn spawn_session(
    tree: Arc<Tree>,
    path: &Path,
    options: &MountOptions,
    on_end: impl FnOnce() + Send + 'static,
) -> io::Result<()> {
    let linger = Arc::new(Linger::default());
    let adapter = Adapter::new(tree, linger.clone(), options.allow_other)?;
    let session = Session::new(adapter, path, &session_config(options))?;
    linger.watch(&session);
    thread::Builder::new().spawn(move || {
        if let Err(error) = session.run() {
            tracing::error!("the mount has failed: {error}");
        }
        on_end();
    })?;
    Ok(())
}

fn session_config(options: &MountOptions) -> Config {
    let mut config = Config::default();
    config.n_threads = Some(THREADS);
    config.mount_options = vec![
        MountOption::RO,
        MountOption::NoSuid,
        MountOption::NoDev,
        MountOption::FSName(MOUNT_SUBTYPE.into()),
        MountOption::Subtype(MOUNT_SUBTYPE.into()),
    ];
    if options.allow_other {
        config.acl = SessionACL::All;
        config.mount_options.push(MountOption::DefaultPermissions);
    }
    config
}

/// Words a failure to mount, with advice on its most likely cause.
fn fuse_unavailable(error: &io::Error, options: &MountOptions) -> Error {
    let device = fs::File::options().read(true).write(true).open("/dev/fuse");
    let advice = match device {
        Err(error) if error.kind() == io::ErrorKind::NotFound => {
            "there is no /dev/fuse: install fuse3 and run `modprobe fuse` \
             (a container needs `--device /dev/fuse`)"
        }
        Err(_) => "you may not open /dev/fuse: install fuse3, which gives it mode 0666",
        Ok(_) if options.allow_other => {
            "--allow-other needs fuse3 installed, and the line `user_allow_other` in /etc/fuse.conf"
        }
        Ok(_) => {
            "install the package fuse3 (`sudo apt install fuse3`), and choose a folder that you own"
        }
    };
    let cause = error.to_string();
    let cause = cause.trim();
    let message = format!("cannot mount: {cause}; {advice}. Backup and restore work without it");
    Error::new(Code::Io, message)
}

/// Whether the process that served the mount at `path` is gone.
fn is_dead(path: &Path) -> bool {
    matches!(statfs(path), Err(Errno::ENOTCONN | Errno::ECONNABORTED))
}

/// What unmounting does while files of the mount are open.
#[derive(Clone, Copy)]
enum IfBusy {
    Fail,
    /// The mount leaves its path at once, and lives on until the last file is closed.
    Detach,
}

/// Unmounts by a system call, or through FUSE's helper program where we lack the privilege.
fn take_off(path: &Path, if_busy: IfBusy) -> Result<()> {
    let flags = match if_busy {
        IfBusy::Fail => MntFlags::empty(),
        IfBusy::Detach => MntFlags::MNT_DETACH,
    };
    match umount2(path, flags) {
        Err(Errno::EPERM) => take_off_with_fusermount(path, if_busy),
        unmounted => unmounted.at("unmount", path),
    }
}

fn take_off_with_fusermount(path: &Path, if_busy: IfBusy) -> Result<()> {
    let flags = match if_busy {
        IfBusy::Fail => "-u",
        IfBusy::Detach => "-uz",
    };
    let run = |program| Command::new(program).args([flags, "--"]).arg(path).output();
    let output = run("fusermount3")
        .or_else(|_| run("fusermount"))
        .at("run fusermount3 to unmount", path)?;
    if output.status.success() {
        Ok(())
    } else {
        Code::Io.fail(String::from_utf8_lossy(&output.stderr).trim())
    }
}

/// Ends a mount, living or dead. Returns false if it was busy: then it is gone from the folder, and
/// its process ends once the last file is closed.
pub fn unmount(path: &Path) -> Result<bool> {
    let path = resolve(path);
    if !lookback_mounts().contains(&path) {
        let shown = text::escape_path(&path);
        return Code::NotFound.fail(format!("{shown} is not a lookback mount"));
    }
    if take_off(&path, IfBusy::Fail).is_ok() {
        return Ok(true);
    }
    take_off(&path, IfBusy::Detach)?;
    Ok(false)
}
