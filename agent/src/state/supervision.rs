//! What the supervisor remembers between its rounds, and how other threads wake it.

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use jiff::Timestamp;
use lookback_core::durable::Lock;
use lookback_core::{Callsign, SourceTag};
use lookback_fs::Mount;
use parking_lot::{Condvar, Mutex};

use crate::state::runs::JobKey;
use crate::watch::Watch;

/// The supervisor's share of an agent.
#[derive(Default)]
pub(crate) struct Supervision {
    pub state: Mutex<State>,
    /// Signalled when [`State::woken`] is set.
    wake_up: Condvar,
    /// Whoever needs both locks takes this one before `state`.
    pub mount: Mutex<Option<Mount>>,
}

#[derive(Default)]
pub(crate) struct State {
    /// Something has happened that calls for a round at once.
    woken: bool,
    pub stopping: bool,
    /// Whether this agent runs the schedule. One that only serves peers does not.
    pub schedules: bool,
    /// Whether this agent answers peers, and so has a store to maintain.
    pub serves_peers: bool,
    pub maintenance: Maintenance,
    /// In bytes a second, for each backup.
    pub upload_limit: Option<u64>,
    /// Folders to back up now, each with the jobs that have already been started for it.
    pub wanted: HashMap<SourceTag, HashSet<JobKey>>,
    /// Jobs to run now, due or not, because their disk has been plugged in.
    pub plugged_in: HashSet<JobKey>,
    pub last_starts: HashMap<JobKey, LastStart>,
    pub failed_drills: HashMap<JobKey, FailedDrill>,
    /// When a repair was last started at each provider.
    pub repair_starts: HashMap<Callsign, Timestamp>,
    pub watches: HashMap<SourceTag, Watch>,
    /// Why the last round could not run the schedule. It is kept so that it is logged only once.
    pub last_error: Option<String>,
    /// Keeps other agents off this data dir for as long as it is held.
    pub _agent_lock: Option<Lock>,
}

/// Where the regular pass over the provider's store stands.
#[derive(Clone, Copy, Default)]
pub(crate) enum Maintenance {
    /// No round has looked at the store yet.
    #[default]
    Unplanned,
    /// The next pass is due an interval after `since`, when the last one began.
    Waiting { since: Timestamp },
    /// A pass is under way. A scrub can take hours, and until it ends no other starts.
    Running,
}

/// The last time that the schedule started a backup of a job.
pub(crate) struct LastStart {
    pub at: Timestamp,
    /// The last attempt in the job's record at that time. If the record still has it, the outcome
    /// of the run was not recorded.
    pub recorded_attempt: Option<Timestamp>,
}

/// A drill that could not be made.
pub(crate) struct FailedDrill {
    /// When a round first saw the failure. The pause before the next try counts from then.
    pub noticed_at: Option<Timestamp>,
}

impl Supervision {
    /// Has the supervisor make a round now, or as soon as its current one ends.
    pub(crate) fn wake(&self) {
        self.state.lock().woken = true;
        self.wake_up.notify_all();
    }

    /// Sleeps until [`wake`](Self::wake) is called, or has been since the last sleep.
    pub(crate) fn sleep(&self, at_most: Duration) {
        let mut state = self.state.lock();
        self.wake_up
            .wait_while_for(&mut state, |state| !state.woken, at_most);
        state.woken = false;
    }

    pub(crate) fn is_stopping(&self) -> bool {
        self.state.lock().stopping
    }

    pub(crate) fn note_serving_peers(&self) {
        self.state.lock().serves_peers = true;
    }

    pub(crate) fn upload_limit(&self) -> Option<u64> {
        self.state.lock().upload_limit
    }

    pub(crate) fn note_failed_drill(&self, key: JobKey) {
        let failure = FailedDrill { noticed_at: None };
        self.state.lock().failed_drills.insert(key, failure);
    }
}
