//! The list of snapshots. It is fetched again when someone looks and it is old, so an idle mount
//! does nothing.

use std::{
    sync::Arc,
    thread,
    time::{Duration, Instant},
};

use lookback_core::{Archive, Listed, Manifests, Result, waiting};
use parking_lot::{Condvar, Mutex};

use crate::tree::inodes::Inodes;

/// A list counts as current for this long.
const FRESH: Duration = Duration::from_secs(2);
/// The same for a list that lacks what is looked for, which a backup may have just made.
pub(super) const FRESH_IF_LACKING: Duration = Duration::from_millis(50);
/// How long a look waits for a new list. After that the old one serves, so that what is cached
/// stays within reach while the provider hangs.
const PATIENCE: Duration = Duration::from_millis(1500);

/// The list of snapshots as it was at one time.
#[derive(Clone, Default)]
pub(super) struct Known {
    /// The published snapshots, newest first.
    pub list: Arc<[Listed]>,
    /// Goes up whenever a refresh finds that the list has changed.
    pub edition: u64,
}

struct State {
    known: Known,
    /// When the last refresh ended, whether or not it succeeded.
    checked: Instant,
    /// Set while a thread is fetching the list.
    refreshing_since: Option<Instant>,
    /// Whether the last refresh failed. Nobody waits for the next one then.
    failing: bool,
}

/// Keeps the list of snapshots, and refreshes it on a thread of its own, one fetch at a time.
pub(super) struct Catalog {
    archive: Arc<Archive>,
    inodes: Arc<Inodes>,
    state: Mutex<State>,
    refreshed: Condvar,
}

impl Catalog {
    /// Fetches the first list, and warns if it lacks a snapshot that the provider has signed for.
    pub(super) fn load(archive: Arc<Archive>, inodes: Arc<Inodes>) -> Result<Arc<Self>> {
        let list = archive.published(Manifests::Newest)?;
        if let Err(error) = archive.check_receipts(&list, |_| true) {
            tracing::warn!("{error}");
        }
        Ok(Self::with_list(archive, inodes, list))
    }

    /// Fetches nothing. It is for the mount of a single snapshot, which shows no list.
    pub(super) fn empty(archive: Arc<Archive>, inodes: Arc<Inodes>) -> Arc<Self> {
        Self::with_list(archive, inodes, Vec::new())
    }

    fn with_list(archive: Arc<Archive>, inodes: Arc<Inodes>, list: Vec<Listed>) -> Arc<Self> {
        let state = State {
            known: Known {
                list: list.into(),
                edition: 0,
            },
            checked: Instant::now(),
            refreshing_since: None,
            failing: false,
        };
        Arc::new(Self {
            archive,
            inodes,
            state: Mutex::new(state),
            refreshed: Condvar::new(),
        })
    }

    /// The list as it is, however old.
    pub(super) fn known(&self) -> Known {
        self.state.lock().known.clone()
    }

    /// The list, refreshed if it is no longer current.
    pub(super) fn current(self: &Arc<Self>) -> Result<Known> {
        let is_empty = self.state.lock().known.list.is_empty();
        self.no_older_than(if is_empty { FRESH_IF_LACKING } else { FRESH })
    }

    /// Refreshes the list if it is older than `age`. If that fails or takes too long, the old list
    /// is given. The only error is that the caller must not wait.
    pub(super) fn no_older_than(self: &Arc<Self>, age: Duration) -> Result<Known> {
        let mut state = self.state.lock();
        if state.checked.elapsed() < age {
            return Ok(state.known.clone());
        }
        waiting::permit()?;
        if state.refreshing_since.is_none() {
            let catalog = self.clone();
            let spawned = thread::Builder::new().spawn(move || catalog.refresh());
            if spawned.is_ok() {
                state.refreshing_since = Some(Instant::now());
            }
        }
        if let Some(since) = state.refreshing_since
            && !state.failing
        {
            self.refreshed.wait_while_until(
                &mut state,
                |state| state.refreshing_since.is_some(),
                since + PATIENCE,
            );
        }
        Ok(state.known.clone())
    }

    fn refresh(&self) {
        let fetched = self.archive.published(Manifests::Newest);
        let mut state = self.state.lock();
        match fetched {
            Ok(list) => {
                if !same_versions(&list, &state.known.list) {
                    self.inodes.retire_rewritten(&list);
                    state.known = Known {
                        list: list.into(),
                        edition: state.known.edition + 1,
                    };
                }
                state.failing = false;
            }
            Err(error) => {
                if !state.failing {
                    tracing::warn!("the list of snapshots may be out of date: {error}");
                }
                state.failing = true;
            }
        }
        state.checked = Instant::now();
        state.refreshing_since = None;
        self.refreshed.notify_all();
    }
}

fn same_versions(new: &[Listed], old: &[Listed]) -> bool {
    let old_versions = old.iter().map(Listed::version);
    new.iter().map(Listed::version).eq(old_versions)
}
