//! The list of snapshots. It is fetched again when someone looks and it is old, so an idle mount does nothing.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use lookback_core::{Archive, Listed, Manifests, Result, waiting};
use parking_lot::{Condvar, Mutex};

use super::inodes::Inodes;

const FRESH: Duration = Duration::from_secs(2);
/// For a list that lacks what is looked for, which a backup may have just made.
pub(super) const FRESH_IF_LACKING: Duration = Duration::from_millis(50);
/// How long a look waits for a new list. After that the old one serves, so that what is cached stays within reach
/// of a frozen provider's mount.
const PATIENCE: Duration = Duration::from_millis(1500);

#[derive(Clone, Default)]
pub(super) struct Known {
    /// Newest first.
    pub list: Arc<[Listed]>,
    /// Goes up whenever the list differs.
    pub edition: u64,
}

struct State {
    known: Known,
    checked: Instant,
    refreshing_since: Option<Instant>,
    failing: bool,
}

pub(super) struct Catalog {
    archive: Arc<Archive>,
    inodes: Arc<Inodes>,
    state: Mutex<State>,
    refreshed: Condvar,
}

impl Catalog {
    pub(super) fn new(archive: Arc<Archive>, inodes: Arc<Inodes>, load: bool) -> Result<Arc<Self>> {
        let list = if load {
            archive.published(Manifests::Newest)?
        } else {
            Vec::new()
        };
        if load && let Err(error) = archive.check_receipts(&list, |_| true) {
            tracing::warn!("{error}");
        }
        let state = State {
            known: Known {
                list: list.into(),
                edition: 0,
            },
            checked: Instant::now(),
            refreshing_since: None,
            failing: false,
        };
        Ok(Arc::new(Self {
            archive,
            inodes,
            state: Mutex::new(state),
            refreshed: Condvar::new(),
        }))
    }

    pub(super) fn known(&self) -> Known {
        self.state.lock().known.clone()
    }

    pub(super) fn current(self: &Arc<Self>) -> Result<Known> {
        let is_empty = self.state.lock().known.list.is_empty();
        self.no_older_than(if is_empty { FRESH_IF_LACKING } else { FRESH })
    }

    pub(super) fn no_older_than(self: &Arc<Self>, age: Duration) -> Result<Known> {
        let mut state = self.state.lock();
        if state.checked.elapsed() < age {
            return Ok(state.known.clone());
        }
        waiting::permit()?;
        if state.refreshing_since.is_none() {
            let catalog = self.clone();
            state.refreshing_since = std::thread::Builder::new()
                .spawn(move || catalog.refresh())
                .ok()
                .map(|_| Instant::now());
        }
        if let Some(since) = state.refreshing_since.filter(|_| !state.failing) {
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
        match &fetched {
            Ok(list)
                if !list.iter().map(Listed::version).eq(state
                    .known
                    .list
                    .iter()
                    .map(Listed::version)) =>
            {
                self.inodes.retire_rewritten(list);
                state.known = Known {
                    list: list[..].into(),
                    edition: state.known.edition + 1,
                };
            }
            Err(error) if !state.failing => {
                tracing::warn!("the list of snapshots may be out of date: {error}")
            }
            _ => {}
        }
        (state.checked, state.refreshing_since, state.failing) =
            (Instant::now(), None, fetched.is_err());
        self.refreshed.notify_all();
    }
}
