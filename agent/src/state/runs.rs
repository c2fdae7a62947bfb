//! The backups, drills, repairs and restores that are under way. Each has a thread of its own, so a provider
//! that hangs delays no other.

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::thread;
use std::time::{Duration, Instant};

use jiff::Timestamp;
use lookback_core::{
    Callsign, Code, Counter, FolderConfig, Monitor, ProviderConfig, Result, SnapshotId, SourceTag,
    text,
};
use parking_lot::{Condvar, Mutex};

use crate::health::job::JobHealth;
use crate::replies::{RunProgress, RunStatus};
use crate::state::pace::Pace;
use crate::trouble::{Cause, Trouble};

/// How long a request to start a backup waits for its id, which comes after the folder has been
/// walked.
const ID_TIMEOUT: Duration = Duration::from_secs(20);
const MAX_REPORTED_PROBLEMS: usize = 50;

/// Names a job, which is one folder at one provider.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) struct JobKey {
    /// A repair is of all folders, and has none.
    source: Option<SourceTag>,
    provider: Callsign,
}

impl JobKey {
    pub(crate) fn new(folder: &FolderConfig, provider: &ProviderConfig) -> Self {
        Self {
            source: Some(folder.source),
            provider: provider.provider_callsign.clone(),
        }
    }

    pub(crate) fn of_repair(provider: &ProviderConfig) -> Self {
        Self {
            source: None,
            provider: provider.provider_callsign.clone(),
        }
    }
}

/// Why a job is run.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Reason {
    /// The user asked for a backup. It makes a snapshot even if nothing has changed, and at full
    /// speed.
    Asked,
    /// A backup is due, or a watched folder has changed.
    Scheduled,
    /// It is time to read a sample of the last backup back.
    Drill,
}

/// What a run does.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Work {
    Job(Reason),
    Restore,
    Repair,
}

/// One backup, drill, repair or restore, as its own thread and those who ask after it share it.
pub(crate) struct Run {
    pub work: Work,
    /// The folder that is backed up, or restored into. It is empty for a repair.
    pub folder: PathBuf,
    pub provider: Callsign,
    pub started_at: Timestamp,
    pub monitor: Monitor,
    /// Empty until the run has ended.
    pub outcome: OnceLock<Result<()>>,
    /// Tells whether a backup is stuck. Other work can be silent for hours, and has none.
    pub pace: Option<Pace>,
    /// The snapshot that it has made, or restores, lacks some of the folder.
    pub falls_short: AtomicBool,
}

impl Run {
    pub(crate) fn new(work: Work, folder: PathBuf, provider: Callsign, now: Timestamp) -> Self {
        Self {
            work,
            folder,
            provider,
            started_at: now,
            monitor: Monitor::default(),
            outcome: OnceLock::new(),
            pace: None,
            falls_short: AtomicBool::new(false),
        }
    }

    /// Says that the run is stuck, if it is.
    fn trouble(&self, now: Timestamp) -> Option<Trouble> {
        if self.has_ended() {
            return None;
        }
        let seconds = self
            .pace
            .as_ref()?
            .stuck_for(self.monitor.progress(), now)?;
        let folder = text::escape_path(&self.folder);
        let subject = format!("{folder} at {}", self.provider);
        let place = match self.monitor.current_path() {
            Some(path) if path.is_empty() => format!("It is stuck at {folder}"),
            Some(path) => format!("It is stuck at {folder}/{path}"),
            None => format!(
                "It is waiting for {}, or for other work there",
                self.provider
            ),
        };
        let span = text::duration(seconds as u64);
        let message = format!("The backup of {subject} has made no progress for {span}. {place}.");
        Some(Trouble::new(Cause::Stuck, subject, message))
    }

    fn is_drill(&self) -> bool {
        self.work == Work::Job(Reason::Drill)
    }

    fn is_backup(&self) -> bool {
        matches!(self.work, Work::Job(Reason::Asked | Reason::Scheduled))
    }

    fn has_ended(&self) -> bool {
        self.outcome.get().is_some()
    }

    /// Waits for the id of the new snapshot. Returns `None` if the walk takes too long to wait for.
    pub(crate) fn wait_for_id(&self) -> Result<Option<SnapshotId>> {
        let started = Instant::now();
        while self.monitor.snapshot_id().is_none()
            && !self.has_ended()
            && started.elapsed() < ID_TIMEOUT
        {
            thread::sleep(Duration::from_millis(10));
        }
        if let Some(Err(error)) = self.outcome.get() {
            return Err(error.clone());
        }
        Ok(self.monitor.snapshot_id())
    }

    fn status(&self) -> RunStatus {
        match self.outcome.get() {
            None => RunStatus::InProgress,
            Some(Ok(())) if self.monitor.get(Counter::Problems) > 0 => RunStatus::Partial,
            Some(Ok(())) if self.falls_short.load(Relaxed) => RunStatus::Partial,
            Some(Ok(())) => RunStatus::Complete,
            Some(Err(_)) => RunStatus::Failed,
        }
    }

    fn progress(&self) -> RunProgress {
        let monitor = &self.monitor;
        let done_bytes = monitor.get(Counter::DoneBytes);
        let total_bytes = monitor.get(Counter::TotalBytes);
        let percent = u128::from(done_bytes) * 100 / u128::from(total_bytes.max(1));
        let mut progress = RunProgress {
            provider_callsign: self.provider.clone(),
            folder: text::escape_path(&self.folder),
            snapshot_id: monitor.snapshot_id(),
            status: self.status(),
            progress_percent: percent.min(100) as u8,
            files_transferred: monitor.get(Counter::DoneFiles),
            files_total: monitor.get(Counter::TotalFiles),
            bytes_transferred: done_bytes,
            bytes_total: total_bytes,
            uploaded_bytes: monitor.get(Counter::UploadedBytes),
            started_at: self.started_at,
            error: self.outcome.get().and_then(|outcome| outcome.clone().err()),
            problems: monitor.problems(),
        };
        progress.problems.truncate(MAX_REPORTED_PROBLEMS);
        progress
    }
}

/// What came of offering a run to [`Runs::add_job`].
pub(crate) enum Added {
    /// The run is listed, and its thread must now be started.
    New(Arc<Run>),
    /// This backup of the same job is under way, so nothing was added.
    AlreadyRunning(Arc<Run>),
}

/// All the runs of one agent: at most one for each job, and one restore.
#[derive(Default)]
pub(crate) struct Runs {
    active: Mutex<HashMap<JobKey, Arc<Run>>>,
    /// Signalled whenever a run leaves `active`.
    ended: Condvar,
    /// The restore that is under way, or else the last one.
    restore: Mutex<Option<Arc<Run>>>,
}

impl Runs {
    /// Lists `run` as the job's, unless it has one under way. A drill is cancelled for a backup, and
    /// gives up its place.
    pub(crate) fn add_job(&self, key: JobKey, run: Run) -> Added {
        let mut active = self.active.lock();
        match active.get(&key) {
            Some(drill) if drill.is_drill() && !run.is_drill() => drill.monitor.cancel(),
            Some(backup) if !backup.has_ended() => return Added::AlreadyRunning(backup.clone()),
            // Only its folder's last command is still running.
            Some(_) | None => {}
        }
        let run = Arc::new(run);
        active.insert(key, run.clone());
        Added::New(run)
    }

    /// Takes a run that has ended off the list. Another may have its job's place by now, and stays.
    pub(crate) fn remove_job(&self, run: &Arc<Run>) {
        let mut active = self.active.lock();
        active.retain(|_, listed| !Arc::ptr_eq(listed, run));
        drop(active);
        self.ended.notify_all();
    }

    /// Lists `run` as the restore. Fails if another is under way.
    pub(crate) fn add_restore(&self, run: Arc<Run>) -> Result<()> {
        let mut current = self.restore.lock();
        if current.as_ref().is_some_and(|other| !other.has_ended()) {
            return Code::Conflict.fail("another restore is under way");
        }
        *current = Some(run);
        Ok(())
    }

    /// Whether the job has no run, or only a drill that has had its time.
    pub(crate) fn has_room_for_backup(
        &self,
        key: &JobKey,
        drill_seconds: u64,
        now: Timestamp,
    ) -> bool {
        let Some(run) = self.active.lock().get(key).cloned() else {
            return true;
        };
        run.is_drill() && now.as_second().abs_diff(run.started_at.as_second()) >= drill_seconds
    }

    /// Whether no backup, drill or repair is under way. A restore does not count.
    pub(crate) fn is_idle(&self) -> bool {
        self.active.lock().is_empty()
    }

    /// When the job's run began, if it has one.
    pub(crate) fn started_at(&self, job: &JobHealth) -> Option<Timestamp> {
        let active = self.active.lock();
        let run = active.values().find(|run| {
            run.provider == job.provider && text::escape_path(&run.folder) == job.folder
        })?;
        Some(run.started_at)
    }

    /// One trouble for each backup that is stuck.
    pub(crate) fn troubles(&self, now: Timestamp) -> Vec<Trouble> {
        let active = self.active.lock();
        active.values().filter_map(|run| run.trouble(now)).collect()
    }

    /// The progress of each backup that is under way.
    pub(crate) fn backups(&self) -> Vec<RunProgress> {
        let active = self.active.lock();
        let backups = active
            .values()
            .filter(|run| run.is_backup() && !run.has_ended());
        backups.map(|run| run.progress()).collect()
    }

    /// The progress of the restore that is under way, or else of the last one.
    pub(crate) fn restore(&self) -> Option<RunProgress> {
        self.restore.lock().as_ref().map(|run| run.progress())
    }

    pub(crate) fn cancel_all(&self) {
        let active = self.active.lock();
        let restore = self.restore.lock();
        for run in active.values() {
            run.monitor.cancel();
        }
        if let Some(run) = &*restore {
            run.monitor.cancel();
        }
    }

    pub(crate) fn wait_until_idle(&self, at_most: Duration) {
        let mut active = self.active.lock();
        self.ended
            .wait_while_for(&mut active, |active| !active.is_empty(), at_most);
    }
}
