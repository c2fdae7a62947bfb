//! Puts a tree on a mount point and takes it off again, with the checks that keep either from hanging.

use std::{
    fs, io,
    path::{Path, PathBuf},
    process::Command,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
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

use crate::{fuse::Adapter, linger::Linger, tree::Tree};

/// One copies a reply to the kernel while the other checks the next chunk.
const THREADS: usize = 2;
const REST_AFTER: Duration = Duration::from_secs(120);

#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct MountOptions {
    /// Makes this snapshot's root the mount's.
    pub snapshot: Option<Listed>,
    /// Lets other users in, as far as the stored permissions allow.
    pub allow_other: bool,
    /// The store, the cache and the like. A mount that covered one would wait for itself.
    pub own_folders: Vec<PathBuf>,
}

/// A running mount. Dropping it unmounts.
pub struct Mount {
    path: PathBuf,
    /// A busy mount that is taken off its path lives on, and another may take its place.
    identity: Option<Vec<u8>>,
    /// Once it has ended, another may get the same identity.
    ended: Arc<AtomicBool>,
    tree: Arc<Tree>,
}

fn is_dead(path: &Path) -> bool {
    matches!(statfs(path), Err(Errno::ENOTCONN | Errno::ECONNABORTED))
}

fn fuse_unavailable(error: &io::Error, allow_other: bool) -> Error {
    let advice = match fs::File::options()
        .read(true)
        .write(true)
        .open("/dev/fuse")
        .map_err(|error| error.kind())
    {
        Err(io::ErrorKind::NotFound) => {
            "there is no /dev/fuse: install fuse3 and run `modprobe fuse` (a container needs `--device /dev/fuse`)"
        }
        Err(_) => "you may not open /dev/fuse: install fuse3, which gives it mode 0666",
        Ok(_) if allow_other => {
            "--allow-other needs fuse3 installed, and the line `user_allow_other` in /etc/fuse.conf"
        }
        Ok(_) => {
            "install the package fuse3 (`sudo apt install fuse3`), and choose a folder that you own"
        }
    };
    Error::new(
        Code::Io,
        format!(
            "cannot mount: {}; {advice}. Backup and restore work without it",
            error.to_string().trim()
        ),
    )
}

impl Mount {
    /// Refuses a mount point that cannot work, and clears what a killed mount has left on it.
    pub fn prepare(path: &Path, options: &MountOptions) -> Result<PathBuf> {
        let path = resolve(path);
        let shown = text::escape_path(&path);
        let overlaps = |own: &PathBuf| own.starts_with(&path) || path.starts_with(own);
        if let Some(own) = options
            .own_folders
            .iter()
            .map(|own| resolve(own))
            .find(overlaps)
        {
            let own = text::escape_path(&own);
            return Code::InvalidInput.fail(format!(
                "{shown} overlaps {own}, which lookback itself uses; mount somewhere else"
            ));
        }
        if lookback_mounts().contains(&path) {
            if !is_dead(&path) {
                return Code::Conflict.fail(format!(
                    "{shown} is already mounted; `lookback unmount {shown}` ends that"
                ));
            }
            detach(&path, true)?;
        }
        fs::create_dir_all(&path).at("create", &path)?;
        if fs::read_dir(&path).at("open", &path)?.next().is_some() {
            return Code::InvalidInput.fail(format!(
                "{shown} is not empty, and a mount would hide its files; choose an empty folder"
            ));
        }
        Ok(path)
    }

    /// Returns once the mount answers. `on_end` is called when it has been unmounted, by anyone.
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
        let ended = Arc::new(AtomicBool::new(false));
        let has_ended = ended.clone();
        let run = move |session: Session<Adapter>| {
            session
                .run()
                .unwrap_or_else(|error| tracing::error!("the mount has failed: {error}"));
            has_ended.store(true, Relaxed);
            on_end();
        };
        let linger = Arc::new(Linger::default());
        Adapter::new(tree.clone(), linger.clone(), options.allow_other)
            .and_then(|adapter| Session::new(adapter, &path, &config))
            .inspect(|session| linger.watch(session))
            .and_then(|session| std::thread::Builder::new().spawn(move || run(session)))
            .map_err(|error| fuse_unavailable(&error, options.allow_other))?;
        Ok(Self {
            identity: mount_identity(&path),
            path,
            ended,
            tree,
        })
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Frees what it keeps in memory, if nobody has looked at it for a while.
    pub fn rest_if_unused(&self) {
        self.tree.rest_if_unused_for(REST_AFTER);
    }
}

impl Drop for Mount {
    fn drop(&mut self) {
        if !self.ended.load(Relaxed)
            && self.identity.is_some()
            && self.identity == mount_identity(&self.path)
            && let Err(error) = detach(&self.path, true)
        {
            tracing::warn!("{error}");
        }
    }
}

fn detach(path: &Path, even_if_busy: bool) -> Result<()> {
    match umount2(
        path,
        if even_if_busy {
            MntFlags::MNT_DETACH
        } else {
            MntFlags::empty()
        },
    ) {
        Err(Errno::EPERM) => {}
        other => return other.at("unmount", path),
    }
    let run = |helper| {
        Command::new(helper)
            .arg(if even_if_busy { "-uz" } else { "-u" })
            .arg("--")
            .arg(path)
            .output()
    };
    let output = run("fusermount3")
        .or_else(|_| run("fusermount"))
        .at("run fusermount3 to unmount", path)?;
    if output.status.success() {
        Ok(())
    } else {
        Code::Io.fail(String::from_utf8_lossy(&output.stderr).trim())
    }
}

/// Ends a mount, living or dead. Returns false if it was busy: then it is gone from the folder, and its process
/// ends once the last file is closed.
pub fn unmount(path: &Path) -> Result<bool> {
    let path = resolve(path);
    if !lookback_mounts().contains(&path) {
        return Code::NotFound.fail(format!(
            "{} is not a lookback mount",
            text::escape_path(&path)
        ));
    }
    detach(&path, false)
        .map(|()| true)
        .or_else(|_| detach(&path, true).map(|()| false))
}
