//! Asks for a backup shortly after a folder's changes have settled.
//!
//! A watch is on the folders that were there when it began. So it begins again when a disk comes or
//! goes there, or another folder takes the path.

mod allowance;
pub(crate) mod authors;
pub(crate) mod changes;
mod site;

use std::collections::HashMap;
use std::os::fd::AsFd;
use std::path::PathBuf;
use std::sync::{Arc, Weak};
use std::thread;
use std::time::{Duration, Instant};

use lookback_core::{Client, Code, Error, FolderConfig, IoContext, Result};
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, poll};
use nix::sys::inotify::{AddWatchFlags as Flags, InitFlags, Inotify};

use crate::mount_table::MountTable;
use crate::parts::Part;
use crate::watch::allowance::Claim;
use crate::watch::changes::Changes;
use crate::watch::site::Site;

/// How often a watch looks at what sends it no event: whether it is still wanted, whether its folder
/// is there, and whether a run has found changes for it.
const LOOK_INTERVAL: Duration = Duration::from_secs(5);
/// How often a folder with too many subfolders is counted again, unless the limit changes.
const RECOUNT_INTERVAL: Duration = Duration::from_secs(3600);

/// The handle of a watch on one folder. Watching ends some seconds after this is dropped.
pub(crate) struct Watch {
    /// The folder's settings when the watch began.
    folder: FolderConfig,
    changes: Arc<Changes>,
    _alive: Arc<()>,
}

impl Watch {
    /// Gives the handle, and the watcher that is to run on a thread. `on_change` is called whenever
    /// the folder should be backed up.
    pub(crate) fn new(
        client: Client,
        folder: FolderConfig,
        on_change: impl Fn() + Send + Sync + 'static,
    ) -> (Self, Watcher) {
        let alive = Arc::new(());
        let changes = Arc::new(Changes::new(folder.path.clone()));
        let watcher = Watcher {
            client,
            folder: folder.clone(),
            changes: changes.clone(),
            on_change: Box::new(on_change),
            handle: Arc::downgrade(&alive),
        };
        let watch = Self {
            folder,
            changes,
            _alive: alive,
        };
        (watch, watcher)
    }

    /// Whether it is the watch that `folder` asks for.
    pub(crate) fn suits(&self, folder: &FolderConfig) -> bool {
        let own = &self.folder;
        let is_same = own.source == folder.source && own.path == folder.path;
        folder.watch && is_same && own.exclude_patterns == folder.exclude_patterns
    }

    pub(crate) fn changes(&self) -> Arc<Changes> {
        self.changes.clone()
    }
}

/// Why a watch begins.
#[derive(Clone, Copy, PartialEq)]
enum Start {
    /// Nobody has been watching, so anything may have changed.
    AfterPause,
    AtNewSite,
}

/// The thread's side of a [`Watch`].
pub(crate) struct Watcher {
    client: Client,
    folder: FolderConfig,
    changes: Arc<Changes>,
    on_change: Box<dyn Fn() + Send + Sync>,
    handle: Weak<()>,
}

impl Watcher {
    fn is_wanted(&self) -> bool {
        self.handle.strong_count() > 0
    }

    /// Watches for as long as that is wanted.
    pub(crate) fn keep_watching(&self, part: &Part) -> Result<()> {
        let mut start = Start::AfterPause;
        while self.is_wanted() {
            let outcome = self.watch_this_site(part, start);
            start = Start::AtNewSite;
            self.changes.stop_listening();
            match outcome {
                Err(error) if error.code() == Code::TooLarge => {
                    part.note_failure(error);
                    self.wait_for_more_watches();
                    start = Start::AfterPause;
                }
                other => other?,
            }
        }
        Ok(())
    }

    /// Watches until the folder's path leads somewhere else.
    fn watch_this_site(&self, part: &Part, start: Start) -> Result<()> {
        let path = &self.folder.path;
        let table = MountTable::open()?;
        let site = Site::of(path);
        let flags = InitFlags::IN_CLOEXEC | InitFlags::IN_NONBLOCK;
        let inotify = Arc::new(Inotify::init(flags).at("watch", path)?);
        let is_excluded = self.client.exclusion(&self.folder)?;
        self.changes
            .listen_to(inotify.clone(), Box::new(is_excluded));
        let mut claim = Claim::default();
        self.add_watches(&inotify, &mut claim)?;
        part.note_working();
        let is_news = start == Start::AfterPause || !self.changes.is_commands_work(&site);
        if is_news && site.has_folder() {
            (self.on_change)();
        }
        let mut looked_at = Instant::now();
        while self.is_wanted() {
            let timeout = self.changes.settles_in().unwrap_or(LOOK_INTERVAL);
            let have_mounts_changed = wait(&inotify, &table, timeout);
            if have_mounts_changed || looked_at.elapsed() >= LOOK_INTERVAL {
                looked_at = Instant::now();
                if Site::of(path) != site {
                    break;
                }
            }
            let due = self.changes.take_due();
            // New folders are watched first, so that nothing in them changes unseen after the backup.
            let mut is_there = Ok(true);
            if due.new_watches {
                is_there = self.add_watches(&inotify, &mut claim);
            }
            if due.backup {
                (self.on_change)();
            }
            // The next folder at this path may get the same inode number, and so look like this one.
            if !is_there? {
                break;
            }
        }
        Ok(())
    }

    /// Watches each subfolder, since inotify does not look inside them by itself. They are counted
    /// first, so that a folder with too many takes none. Says whether the folder is there.
    fn add_watches(&self, inotify: &Inotify, claim: &mut Claim) -> Result<bool> {
        let changes = Flags::IN_MODIFY
            | Flags::IN_ATTRIB
            | Flags::IN_CREATE
            | Flags::IN_DELETE
            | Flags::IN_MOVE;
        let flags = changes | Flags::IN_ONLYDIR | Flags::IN_DONT_FOLLOW;
        let folders: Vec<PathBuf> = match self.client.subfolders(&self.folder) {
            Ok(folders) => folders.collect(),
            // It is the backup that tells of this.
            Err(error) if error.code() == Code::SourceMissing => Vec::new(),
            Err(error) => return Err(error),
        };
        if !claim.resize(folders.len()) {
            return Err(too_many_error(folders.len()));
        }
        let mut watched = HashMap::new();
        for path in &folders {
            match inotify.add_watch(path, flags) {
                Ok(descriptor) => {
                    let within_top = path.strip_prefix(&folders[0]).unwrap_or(path);
                    watched.insert(descriptor, within_top.to_owned());
                }
                Err(Errno::ENOSPC) => return Err(too_many_error(folders.len())),
                // It has gone, or is unreadable, which the backup reports.
                Err(_) => {}
            }
        }
        self.changes.note_folders(watched);
        Ok(!folders.is_empty())
    }

    fn wait_for_more_watches(&self) {
        let limit = allowance::limit();
        let started = Instant::now();
        while self.is_wanted()
            && allowance::limit() == limit
            && started.elapsed() < RECOUNT_INTERVAL
        {
            thread::sleep(LOOK_INTERVAL);
        }
    }
}

fn too_many_error(folders: usize) -> Error {
    let message = format!(
        "its {folders} folders need more inotify watches than other programs can spare, so it is \
         backed up on schedule only; raise the sysctl fs.inotify.max_user_watches, which is {}",
        allowance::limit()
    );
    Error::new(Code::TooLarge, message)
}

/// Waits for an event or a change of the mount table. Says whether there was the second.
fn wait(inotify: &Inotify, table: &MountTable, timeout: Duration) -> bool {
    let mut ready = [
        table.change(),
        PollFd::new(inotify.as_fd(), PollFlags::POLLIN),
    ];
    let milliseconds = timeout.as_millis() as u16 + 1;
    if poll(&mut ready, milliseconds).is_err() {
        thread::sleep(timeout);
    }
    ready[0].any() == Some(true)
}
