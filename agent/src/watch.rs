//! Asks for a backup shortly after a folder's changes have settled.

use std::os::fd::AsFd;
use std::path::PathBuf;
use std::sync::{Arc, Weak};
use std::thread;
use std::time::{Duration, Instant};

use lookback_core::{Client, Code, FolderConfig, IoContext, Result, text};
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::inotify::{AddWatchFlags as Flags, InitFlags, Inotify, InotifyEvent};

/// Changes have settled once there has been none for this long.
const QUIET_MILLISECONDS: u16 = 2000;
/// A folder that never goes quiet is backed up this often all the same.
const MAX_DELAY: Duration = Duration::from_secs(600);
/// How often a folder that cannot be watched is tried again, and how often a watch sees whether it
/// is still wanted.
const CHECK_MILLISECONDS: u16 = 60_000;

/// The handle of a thread that watches one folder. Watching ends some time after this is dropped.
pub(crate) struct Watch {
    /// Where the folder was when the watch began.
    pub path: PathBuf,
    _alive: Arc<()>,
}

impl Watch {
    /// Starts watching. `on_change` is called whenever the folder should be backed up.
    pub(crate) fn start(
        client: Client,
        folder: FolderConfig,
        on_change: impl Fn() + Send + 'static,
    ) -> Self {
        let path = folder.path.clone();
        let alive = Arc::new(());
        let watcher = Watcher {
            client,
            folder,
            on_change: Box::new(on_change),
            handle: Arc::downgrade(&alive),
        };
        thread::spawn(move || watcher.keep_watching());
        Self {
            path,
            _alive: alive,
        }
    }
}

/// The thread's side of a [`Watch`].
struct Watcher {
    client: Client,
    folder: FolderConfig,
    on_change: Box<dyn Fn() + Send>,
    handle: Weak<()>,
}

impl Watcher {
    fn is_wanted(&self) -> bool {
        self.handle.strong_count() > 0
    }

    /// Watches, and tries again after each failure. Only the first failure is logged.
    fn keep_watching(&self) {
        let mut has_warned = false;
        while self.is_wanted() {
            if let Err(error) = self.watch() {
                if !has_warned {
                    has_warned = true;
                    let shown = text::escape_path(&self.folder.path);
                    tracing::warn!("{shown} is backed up on schedule only, for now: {error}");
                }
                thread::sleep(Duration::from_millis(CHECK_MILLISECONDS.into()));
            }
        }
    }

    fn watch(&self) -> Result<()> {
        let flags = InitFlags::IN_CLOEXEC | InitFlags::IN_NONBLOCK;
        let inotify = Inotify::init(flags).at("watch", &self.folder.path)?;
        self.add_watches(&inotify)?;
        // The folder may have changed while nobody was watching.
        (self.on_change)();
        let mut changing_since: Option<Instant> = None;
        let mut folders_changed = false;
        while self.is_wanted() {
            let timeout = match changing_since {
                Some(_) => QUIET_MILLISECONDS,
                None => CHECK_MILLISECONDS,
            };
            let events = wait_for_events(&inotify, timeout);
            folders_changed |= events.iter().any(may_change_folders);
            if !events.is_empty() && changing_since.is_none() {
                changing_since = Some(Instant::now());
            }
            let Some(since) = changing_since else {
                continue;
            };
            if events.is_empty() || since.elapsed() > MAX_DELAY {
                changing_since = None;
                if folders_changed {
                    folders_changed = false;
                    self.add_watches(&inotify)?;
                }
                (self.on_change)();
            }
        }
        Ok(())
    }

    /// Watches each subfolder, since inotify does not look inside them by itself.
    fn add_watches(&self, inotify: &Inotify) -> Result<()> {
        let changes = Flags::IN_MODIFY
            | Flags::IN_ATTRIB
            | Flags::IN_CREATE
            | Flags::IN_DELETE
            | Flags::IN_MOVE;
        let flags = changes | Flags::IN_ONLYDIR | Flags::IN_DONT_FOLLOW;
        for path in self.client.subfolders(&self.folder)? {
            if inotify.add_watch(&path, flags) == Err(Errno::ENOSPC) {
                return Code::TooLarge
                    .fail("it has more folders than fs.inotify.max_user_watches allows");
            }
        }
        Ok(())
    }
}

/// Returns no events if none come within the timeout.
fn wait_for_events(inotify: &Inotify, timeout_milliseconds: u16) -> Vec<InotifyEvent> {
    let mut readable = [PollFd::new(inotify.as_fd(), PollFlags::POLLIN)];
    let _ = poll(&mut readable, PollTimeout::from(timeout_milliseconds));
    inotify.read_events().unwrap_or_default()
}

/// Whether there may be folders without a watch after this event.
fn may_change_folders(event: &InotifyEvent) -> bool {
    let signs = Flags::IN_ISDIR | Flags::IN_Q_OVERFLOW | Flags::IN_IGNORED;
    event.mask.intersects(signs)
}
