//! Collects the changes of a watched folder. Its watch and its runs share this.

use std::collections::HashMap;
use std::mem;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use lookback_core::Hook;
use nix::sys::inotify::{AddWatchFlags as Flags, Inotify, InotifyEvent, WatchDescriptor};
use parking_lot::Mutex;

use crate::watch::authors::{Authors, Coverage, Name, Wish};
use crate::watch::site::Site;

/// Changes have settled once there has been none for this long.
const QUIET: Duration = Duration::from_secs(2);
/// A folder that never goes quiet is backed up this often all the same.
const MAX_DELAY: Duration = Duration::from_secs(600);
/// When a change that was probably a command's is backed up all the same.
const LATER: Duration = Duration::from_secs(30);

/// Says whether a path within the folder is excluded, and is told whether that is a folder.
pub(super) type Exclusion = Box<dyn Fn(&Path, bool) -> bool + Send>;

/// Where the events come from.
struct Source {
    inotify: Arc<Inotify>,
    is_excluded: Exclusion,
    /// The path of each watched folder within the top one.
    folders: HashMap<WatchDescriptor, PathBuf>,
}

impl Source {
    /// A disk that goes is a change of the [`Site`], and a folder that goes is one in its parent.
    fn counts(&self, event: &InotifyEvent) -> bool {
        if event.mask.intersects(Flags::IN_UNMOUNT | Flags::IN_IGNORED) {
            return false;
        }
        let Some(folder) = self.folders.get(&event.wd) else {
            return true;
        };
        let Some(name) = &event.name else {
            return true;
        };
        !(self.is_excluded)(&folder.join(name), event.mask.contains(Flags::IN_ISDIR))
    }
}

/// A series of changes that has not settled yet.
#[derive(Clone, Copy)]
struct Burst {
    first: Instant,
    last: Instant,
}

/// What the changes call for now.
pub(super) struct Due {
    pub backup: bool,
    /// There may be folders without a watch.
    pub new_watches: bool,
}

#[derive(Default)]
struct State {
    /// Absent while the folder is not watched.
    source: Option<Source>,
    authors: Authors,
    burst: Option<Burst>,
    later_backup_at: Option<Instant>,
    have_folders_changed: bool,
    /// The site as the last of the folder's commands has left it, if that has changed it, and when.
    site_after_hook: Option<(Site, Instant)>,
    site_before_hook: Option<Site>,
}

impl State {
    fn extend_burst(&mut self) {
        let now = Instant::now();
        let first = self.burst.map_or(now, |burst| burst.first);
        self.burst = Some(Burst { first, last: now });
    }

    /// Reads some of the events that wait. Says whether there were any.
    fn read_events(&mut self) -> bool {
        let Some(source) = &self.source else {
            return false;
        };
        let Ok(mut events) = source.inotify.read_events() else {
            return false;
        };
        self.have_folders_changed |= events.iter().any(|it| it.mask.contains(Flags::IN_IGNORED));
        events.retain(|event| source.counts(event));
        for event in events {
            self.have_folders_changed |= event
                .mask
                .intersects(Flags::IN_ISDIR | Flags::IN_Q_OVERFLOW);
            if self.authors.note_change(Name::In(event.wd, event.name)) {
                self.extend_burst();
            }
        }
        true
    }
}

/// The changes of one folder.
pub(crate) struct Changes {
    folder: PathBuf,
    state: Mutex<State>,
}

impl Changes {
    pub(super) fn new(folder: PathBuf) -> Self {
        let state = Mutex::default();
        Self { folder, state }
    }

    /// Notes which of the folder's commands runs from now on. The events that wait are from before.
    pub(crate) fn note_hook(&self, hook: Option<Hook>, coverage: Coverage) {
        let site = Site::of(&self.folder);
        let mut state = self.state.lock();
        let started = Instant::now();
        while state.read_events() && started.elapsed() < QUIET {}
        if hook.is_some() {
            state.site_before_hook = Some(site);
        } else if state.site_before_hook.as_ref() != Some(&site) {
            state.site_after_hook = Some((site, Instant::now()));
            state.authors.note_change(Name::Site);
        }
        match state.authors.note_hook(hook, coverage) {
            Wish::Backup => state.extend_burst(),
            Wish::LaterBackup => state.later_backup_at = Some(Instant::now() + LATER),
            Wish::Nothing => {}
        }
    }

    /// Whether the folder's own commands have brought `site` about, or are doing so. The watch may lag
    /// behind them, so for a moment after one has changed the site, any site counts as theirs.
    pub(super) fn is_commands_work(&self, site: &Site) -> bool {
        let mut state = self.state.lock();
        if state.authors.is_in_hook() {
            return true;
        }
        let is_just_now = |(_, at): &(Site, Instant)| at.elapsed() < QUIET;
        if state.site_after_hook.as_ref().is_some_and(is_just_now) {
            return true;
        }
        state
            .site_after_hook
            .take()
            .is_some_and(|(left, _)| left == *site)
    }

    pub(super) fn listen_to(&self, inotify: Arc<Inotify>, is_excluded: Exclusion) {
        let folders = HashMap::new();
        self.state.lock().source = Some(Source {
            inotify,
            is_excluded,
            folders,
        });
    }

    /// Ends the watches of all other folders, which have been moved out or are now excluded.
    pub(super) fn note_folders(&self, folders: HashMap<WatchDescriptor, PathBuf>) {
        if let Some(source) = &mut self.state.lock().source {
            for gone in source.folders.keys().filter(|it| !folders.contains_key(it)) {
                let _ = source.inotify.rm_watch(*gone);
            }
            source.folders = folders;
        }
    }

    /// Gives all the watches back. A backup that has been called for stays so.
    pub(super) fn stop_listening(&self) {
        let mut state = self.state.lock();
        state.read_events();
        state.source = None;
    }

    /// Reads the events that wait, and says what is due. A folder that a command has made is watched at
    /// once, since no backup follows that would find what is written there meanwhile.
    pub(super) fn take_due(&self) -> Due {
        let mut state = self.state.lock();
        state.read_events();
        let has_settled =
            |it: &mut Burst| it.last.elapsed() >= QUIET || it.first.elapsed() >= MAX_DELAY;
        let is_settled = state.burst.take_if(has_settled).is_some();
        let is_later = state.later_backup_at.is_some_and(|at| at <= Instant::now());
        let backup = is_settled || is_later;
        if backup {
            state.later_backup_at = None;
        }
        let new_watches = state.burst.is_none() && mem::take(&mut state.have_folders_changed);
        Due {
            backup,
            new_watches,
        }
    }

    /// In how long the series under way settles, if there is one.
    pub(super) fn settles_in(&self) -> Option<Duration> {
        let burst = self.state.lock().burst?;
        Some(QUIET.saturating_sub(burst.last.elapsed()))
    }
}
