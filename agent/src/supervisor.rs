//! The loop that starts what is due, keeps the mount up and raises alerts. Between rounds it sleeps.

use std::{
    collections::{HashMap, HashSet},
    path::PathBuf,
    sync::Arc,
    thread,
    time::Duration,
};

use jiff::Timestamp;
use lookback_core::{Code, Monitor, Reading, Result, SourceTag, Target, durable::Lock, text};
use lookback_fs::{Mount, MountOptions};
use parking_lot::{Condvar, Mutex};

use crate::{
    Agent,
    runs::{JobKey, Reason},
    schedule,
    watch::Watch,
};

/// The longest sleep. The system's sleep stops this timer but not the clock, and other processes change settings.
const MAX_SLEEP_SECONDS: i64 = 60;
const MAINTENANCE_INTERVAL_SECONDS: i64 = 3600;
/// The pause after a drill that could not be made.
const DRILL_RETRY_SECONDS: i64 = 3600;
/// The least pause after a run, in case its outcome could not be recorded.
const MIN_PAUSE_SECONDS: i64 = 60;

const LOCK: &str = "agent.lock";

/// Whether an agent is at work on this data dir.
pub fn is_running(data_dir: &std::path::Path) -> Result<bool> {
    Ok(data_dir.join(LOCK).exists() && Lock::try_take(&data_dir.join(LOCK))?.is_none())
}

#[derive(Default)]
pub(crate) struct Supervisor {
    state: Mutex<State>,
    bell: Condvar,
    mount: Mutex<Option<Mount>>,
}

#[derive(Default)]
struct State {
    woken: bool,
    stopping: bool,
    serves_peers: bool,
    schedules: bool,
    upload_limit: Option<u64>,
    /// Folders to back up now, each with the jobs that have already been started for it.
    wanted: HashMap<SourceTag, HashSet<JobKey>>,
    /// When each job was last started, and the record that it had then.
    started: HashMap<JobKey, (Timestamp, Option<Timestamp>)>,
    failed_drills: HashMap<JobKey, Option<Timestamp>>,
    watches: HashMap<SourceTag, Watch>,
    maintained_at: Option<Timestamp>,
    last_error: Option<String>,
    _lock: Option<Lock>,
}

impl Supervisor {
    pub(crate) fn wake(&self) {
        self.state.lock().woken = true;
        self.bell.notify_all();
    }

    pub(crate) fn serves_peers(&self) {
        self.state.lock().serves_peers = true;
    }

    pub(crate) fn upload_limit(&self) -> Option<u64> {
        self.state.lock().upload_limit
    }

    pub(crate) fn note_end(&self, key: &JobKey, reason: Reason, succeeded: bool) {
        if reason == Reason::Drill && !succeeded {
            self.state.lock().failed_drills.insert(key.clone(), None);
        }
    }
}

impl Agent {
    /// Makes this the one agent of its data dir, which runs the schedule once [`supervise`](Self::supervise) is called.
    pub fn claim_schedule(&self, upload_bytes_per_second: Option<u64>) -> Result<()> {
        let data_dir = self.client.data_dir();
        // `status` takes the lock for an instant to see whether it is held, so one miss proves nothing.
        let take = || {
            Lock::try_take(&data_dir.join(LOCK)).inspect(|lock| {
                thread::sleep(Duration::from_millis(if lock.is_none() { 20 } else { 0 }))
            })
        };
        let Some(lock) = (0..5).find_map(|_| take().transpose()).transpose()? else {
            let advice =
                "`lookback folder add` gives it another folder, and `lookback ui` opens its page";
            return Code::Conflict.fail(format!(
                "an agent is already running on {}; {advice}",
                text::escape_path(data_dir)
            ));
        };
        let mut state = self.supervisor.state.lock();
        (state._lock, state.schedules, state.upload_limit) =
            (Some(lock), true, upload_bytes_per_second);
        Ok(())
    }

    /// Has a folder backed up to each of its providers at the next chance, due or not.
    pub fn back_up_soon(&self, source: SourceTag) {
        self.supervisor
            .state
            .lock()
            .wanted
            .insert(source, HashSet::new());
        self.supervisor.wake();
    }

    /// Goes round on a thread of its own until [`stop`](Self::stop).
    pub fn supervise(self: &Arc<Self>) {
        let agent = self.clone();
        thread::spawn(move || {
            loop {
                let sleep = agent.round();
                let mut state = agent.supervisor.state.lock();
                agent
                    .supervisor
                    .bell
                    .wait_while_for(&mut state, |state| !state.woken, sleep);
                state.woken = false;
                if state.stopping {
                    return;
                }
            }
        });
    }

    /// Unmounts, and gives running backups a moment to stop. They resume next time.
    pub fn stop(&self) {
        self.supervisor.state.lock().stopping = true;
        self.supervisor.wake();
        self.runs.cancel_all();
        self.supervisor.mount.lock().take();
        self.page.withdraw();
        self.runs.wait_until_idle(Duration::from_secs(5));
    }

    /// Does all that is due now, and says how long nothing more will be.
    pub(crate) fn round(self: &Arc<Self>) -> Duration {
        let outcome = self.start_due_jobs();
        let error = outcome.as_ref().err().map(ToString::to_string);
        if std::mem::replace(&mut self.supervisor.state.lock().last_error, error.clone()) != error {
            error
                .iter()
                .for_each(|error| tracing::error!("no backups are being made: {error}"));
        }
        self.maintain_store();
        let schedules = self.supervisor.state.lock().schedules;
        self.raise_alerts(schedules, error);
        self.page.close_idle_archives();
        self.supervisor
            .mount
            .try_lock()
            .as_deref()
            .into_iter()
            .flatten()
            .for_each(Mount::rest_if_unused);
        if self.runs.is_idle() {
            crate::priority::release_memory();
        }
        Duration::from_secs(
            outcome
                .unwrap_or(MAX_SLEEP_SECONDS)
                .clamp(1, MAX_SLEEP_SECONDS) as u64,
        )
    }

    /// Returns the seconds until the next is due.
    fn start_due_jobs(self: &Arc<Self>) -> Result<i64> {
        let (clock, mut sleep) = (self.client.clock(), MAX_SLEEP_SECONDS);
        let mut state = self.supervisor.state.lock();
        if !state.schedules || state.stopping {
            return Ok(sleep);
        }
        let (settings, mut jobs) = (self.client.settings()?, self.client.jobs()?);
        jobs.retain(|(folder, provider)| {
            settings.enabled && folder.scheduled && !provider.is_stopped_by_user()
        });
        state.watches.retain(|source, _| {
            jobs.iter()
                .any(|(folder, _)| folder.source == *source && folder.watch)
        });
        for (folder, provider) in &jobs {
            if folder.watch {
                state
                    .watches
                    .entry(folder.source)
                    .or_insert_with(|| Watch::start(self, folder.clone()));
            }
            let (key, now) = (
                (folder.source, provider.provider_callsign.clone()),
                clock.now(),
            );
            if self.runs.is_active(&key) {
                continue;
            }
            let (record, interval) = (
                self.client.job_state(folder.source, &key.1),
                provider.interval_for(folder),
            );
            let mut wait = -clock.since(schedule::next_run(&record, interval, now));
            if let Some((then, _)) = state
                .started
                .get(&key)
                .filter(|(then, seen)| *seen == record.last_attempt && *then <= now)
            {
                wait = wait.max(MIN_PAUSE_SECONDS.min(interval as i64) - clock.since(*then));
            }
            let wanted = state
                .wanted
                .get_mut(&folder.source)
                .is_some_and(|started| started.insert(key.clone()));
            let drill_rested = state.failed_drills.get_mut(&key).is_none_or(|then| {
                clock.since(*then.get_or_insert(now)).abs() >= DRILL_RETRY_SECONDS
            });
            if wanted || wait <= 0 {
                state.started.insert(key, (now, record.last_attempt));
                self.start_run(folder, provider, Reason::Scheduled);
            } else if schedule::is_drill_due(&record, now) && drill_rested {
                self.start_run(folder, provider, Reason::Drill);
            } else {
                sleep = sleep.min(wait);
            }
        }
        Ok(sleep)
    }

    fn maintain_store(self: &Arc<Self>) {
        let (clock, mut state) = (self.client.clock(), self.supervisor.state.lock());
        if !state.serves_peers
            || state
                .maintained_at
                .is_some_and(|then| clock.since(then).abs() < MAINTENANCE_INTERVAL_SECONDS)
        {
            return;
        }
        // The first round is left alone, so that a restart costs no pass over the store. A scrub can take hours,
        // and until it ends no other starts.
        if state.maintained_at.replace(clock.now()).is_none() {
            return;
        }
        state.serves_peers = false;
        let agent = self.clone();
        thread::spawn(move || {
            crate::priority::step_back();
            match agent.host.maintain(false) {
                Ok(damage) => damage.iter().for_each(|(client, packs)| {
                    tracing::warn!("client {client} has {packs} damaged packs")
                }),
                Err(error) => tracing::warn!("the store could not be looked after: {error}"),
            }
            agent.supervisor.serves_peers();
        });
    }

    /// Mounts, and mounts again whenever that ends. A provider that is away is waited for; so is FUSE, since
    /// backups must go on without it.
    /// With no `target`, it shows the provider that was backed up to last.
    pub fn keep_mounted(self: &Arc<Self>, path: PathBuf, target: Option<Target>) -> Result<()> {
        let mut options = MountOptions::default();
        options.own_folders = self.client.own_folders(target.as_ref())?;
        Mount::prepare(&path, &options)?;
        let agent = self.clone();
        thread::spawn(move || {
            let (mut pause, mut last_error) = (1, None);
            loop {
                let (ended, end) = std::sync::mpsc::channel();
                let mounted = agent
                    .client
                    .archive(target.as_ref(), Reading::Browse, &Monitor::default())
                    .and_then(|archive| {
                        // Fetched first, so that the lock below is not held across a request.
                        archive.list(lookback_core::Manifests::None)?;
                        let mut slot = agent.supervisor.mount.lock();
                        if !agent.supervisor.state.lock().stopping {
                            *slot =
                                Some(Mount::start(archive, &path, &options, move || drop(ended))?);
                            tracing::info!("your snapshots are in {}", text::escape_path(&path));
                        }
                        Ok(())
                    });
                match mounted {
                    Ok(()) => (_, pause, last_error) = (end.recv() as Result<(), _>, 1, None),
                    Err(error) if last_error.replace(error.code()) != Some(error.code()) => {
                        tracing::warn!("not mounted yet: {error}")
                    }
                    Err(_) => pause = (2 * pause).min(MAX_SLEEP_SECONDS as u64),
                }
                thread::sleep(Duration::from_secs(pause));
                if agent.supervisor.state.lock().stopping {
                    return;
                }
            }
        });
        Ok(())
    }
}

#[cfg(test)]
mod tests;
