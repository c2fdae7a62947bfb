//! What the supervisor remembers between its rounds.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use jiff::Timestamp;
use lookback_core::durable::Lock;
use lookback_core::{Callsign, Error, SourceTag};
use lookback_fs::Mount;
use parking_lot::Mutex;

use crate::health::guests::Guests;
use crate::state::runs::JobKey;
use crate::trouble::Trouble;
use crate::wake::Wake;
use crate::watch::Watch;

/// The supervisor's share of an agent.
#[derive(Default)]
pub(crate) struct Supervision {
    pub state: Mutex<State>,
    pub wake: Arc<Wake>,
    /// Whoever needs both locks takes this one before `state`.
    pub mount: Mutex<Option<Mount>>,
}

#[derive(Default)]
pub(crate) struct State {
    pub stopping: bool,
    /// Whether this agent runs the schedule. One that only serves peers does not.
    pub schedules: bool,
    /// Whether this agent answers peers, and so has a store to maintain.
    pub serves_peers: bool,
    pub maintenance: Maintenance,
    /// Why the last pass over the store failed.
    pub maintenance_error: Option<Error>,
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
    /// Whether a round has found the settings' file.
    pub has_seen_settings: bool,
    /// Why the last round could not run the schedule.
    pub schedule_error: Option<Error>,
    /// The jobs whose last outcome is in no record, each with what to say of that.
    pub unrecorded: HashMap<JobKey, Trouble>,
    /// Why the last round has put off a backup that was due.
    pub waiting_for: Option<String>,
    /// The last look at the guests, where their data is in a bucket and no round may wait for that.
    pub remote_guests: Guests,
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
        self.wake.call();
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
