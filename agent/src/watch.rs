//! Asks for a backup shortly after a folder's changes have settled.

use std::{
    os::fd::AsFd,
    sync::{Arc, Weak},
    time::{Duration, Instant},
};

use lookback_core::{FolderConfig, IoContext, Result, text};
use nix::{
    errno::Errno,
    poll::{PollFd, PollFlags, PollTimeout, poll},
    sys::inotify::{AddWatchFlags as Flags, InitFlags, Inotify},
};

use crate::Agent;

const QUIET_MILLISECONDS: u16 = 2000;
/// A folder that never goes quiet is backed up this often all the same.
const MAX_DELAY: Duration = Duration::from_secs(600);
/// How often a folder that cannot be watched is tried again, and a watch sees whether it is still wanted.
const CHECK_MILLISECONDS: u16 = 60_000;

/// Watching ends some time after this is dropped.
pub(crate) struct Watch {
    _alive: Arc<()>,
}

impl Watch {
    pub(crate) fn start(agent: &Arc<Agent>, folder: FolderConfig) -> Self {
        let (alive, agent) = (Arc::new(()), agent.clone());
        let (wanted, mut told) = (Arc::downgrade(&alive), false);
        std::thread::spawn(move || {
            while wanted.strong_count() > 0 {
                if let Err(error) = watch(&agent, &folder, &wanted) {
                    if !std::mem::replace(&mut told, true) {
                        tracing::warn!(
                            "{} is backed up on schedule only, for now: {error}",
                            text::escape_path(&folder.path)
                        );
                    }
                    std::thread::sleep(Duration::from_millis(CHECK_MILLISECONDS.into()));
                }
            }
        });
        Self { _alive: alive }
    }
}

fn add_watches(agent: &Agent, folder: &FolderConfig, inotify: &Inotify) -> Result<()> {
    let changes =
        Flags::IN_MODIFY | Flags::IN_ATTRIB | Flags::IN_CREATE | Flags::IN_DELETE | Flags::IN_MOVE;
    for path in agent.client.subfolders(folder)? {
        if inotify.add_watch(&path, changes | Flags::IN_ONLYDIR | Flags::IN_DONT_FOLLOW)
            == Err(Errno::ENOSPC)
        {
            return lookback_core::Code::TooLarge
                .fail("it has more folders than fs.inotify.max_user_watches allows");
        }
    }
    Ok(())
}

fn watch(agent: &Agent, folder: &FolderConfig, wanted: &Weak<()>) -> Result<()> {
    let inotify =
        Inotify::init(InitFlags::IN_CLOEXEC | InitFlags::IN_NONBLOCK).at("watch", &folder.path)?;
    add_watches(agent, folder, &inotify)?;
    // For what changed while nobody was watching.
    agent.back_up_soon(folder.source);
    let (mut changing_since, mut new_folders) = (None::<Instant>, false);
    while wanted.strong_count() > 0 {
        let timeout = if changing_since.is_some() {
            QUIET_MILLISECONDS
        } else {
            CHECK_MILLISECONDS
        };
        let _ = poll(
            &mut [PollFd::new(inotify.as_fd(), PollFlags::POLLIN)],
            PollTimeout::from(timeout),
        );
        let events = inotify.read_events().unwrap_or_default();
        new_folders |= events.iter().any(|event| {
            event
                .mask
                .intersects(Flags::IN_ISDIR | Flags::IN_Q_OVERFLOW | Flags::IN_IGNORED)
        });
        if !events.is_empty() {
            changing_since.get_or_insert_with(Instant::now);
        }
        if changing_since
            .take_if(|since| events.is_empty() || since.elapsed() > MAX_DELAY)
            .is_some()
        {
            if std::mem::take(&mut new_folders) {
                add_watches(agent, folder, &inotify)?;
            }
            agent.back_up_soon(folder.source);
        }
    }
    Ok(())
}
