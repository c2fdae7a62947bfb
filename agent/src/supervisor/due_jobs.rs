//! Starts the runs and drills that are due, and keeps a watch on the folders that ask for one.

use std::sync::Arc;

use jiff::Timestamp;
use lookback_core::{ClientSettings, Code, FolderConfig, JobState, ProviderConfig, Result, text};

use crate::agent::Agent;
use crate::schedule;
use crate::state::runs::{JobKey, Reason};
use crate::state::supervision::{LastStart, State};
use crate::supervisor::put_off::PutOff;
use crate::trouble::Cause;
use crate::watch::Watch;

/// The longest pause after a drill that could not be made.
const DRILL_RETRY_SECONDS: u64 = 3600;
/// The pause after a run whose outcome is in no record, unless the folder's interval is shorter.
const UNRECORDED_PAUSE_SECONDS: u64 = 60;
/// The pause where the record looks unchanged, as it does after two runs within one second.
const SAME_SECOND_PAUSE_SECONDS: u64 = 5;
/// A backup that is due waits for a drill for its interval, but at least so long and at most an hour.
const MIN_DRILL_SECONDS: u64 = 30;

/// A job whose backup could be started.
struct IdleJob<'a> {
    provider: &'a ProviderConfig,
    key: JobKey,
    record: JobState,
    interval: u64,
    /// The seconds until its next backup, which is due if they are not positive.
    wait: i64,
    /// Something other than the schedule has asked for a backup.
    is_wanted: bool,
}

impl IdleJob<'_> {
    /// Whether it joins the run that `due` calls for. Providers that share an interval stay in step
    /// this way, although one takes longer than the other. A retry is joined by none.
    fn goes_with(&self, due: &Self) -> bool {
        let are_working = self.record.last_error.is_none() && due.record.last_error.is_none();
        are_working
            && self.interval == due.interval
            && self.wait <= self.interval.div_ceil(2) as i64
    }
}

/// Starts every job that is due. Returns the seconds until the next one is, if any is waiting.
pub(super) fn start(agent: &Arc<Agent>, put_off: &PutOff) -> Result<Option<i64>> {
    let mut state = agent.supervision.state.lock();
    if !state.schedules || state.stopping {
        return Ok(None);
    }
    state.waiting_for = None;
    match agent.client.require_settings_file() {
        Ok(()) => state.has_seen_settings = true,
        Err(error) if state.has_seen_settings => return Err(error),
        Err(_) => {}
    }
    drop(state);
    let settings = agent.client.settings()?;
    let mut jobs = agent.client.jobs()?;
    jobs.retain(|(folder, provider)| schedule::is_scheduled(&settings, folder, provider));
    forget_others(agent, &jobs);
    let planner = Planner {
        agent,
        settings: &settings,
        put_off,
    };
    let mut waits = Vec::new();
    for jobs in jobs.chunk_by(|(one, _), (other, _)| one.source == other.source) {
        let (folder, _) = &jobs[0];
        keep_watch(agent, folder);
        let providers = jobs.iter().map(|(_, provider)| provider);
        waits.extend(planner.start_folder(folder, providers));
    }
    Ok(waits.into_iter().min())
}

/// Lets go of what was kept for jobs that are no longer on the schedule.
fn forget_others(agent: &Agent, jobs: &[(FolderConfig, ProviderConfig)]) {
    let mut state = agent.supervision.state.lock();
    state
        .watches
        .retain(|_, watch| jobs.iter().any(|(folder, _)| watch.suits(folder)));
    state.unrecorded.retain(|key, _| {
        jobs.iter()
            .any(|(folder, provider)| JobKey::new(folder, provider) == *key)
    });
}

fn keep_watch(agent: &Arc<Agent>, folder: &FolderConfig) {
    let mut state = agent.supervision.state.lock();
    if !folder.watch || state.watches.contains_key(&folder.source) {
        return;
    }
    let source = folder.source;
    let its_agent = agent.clone();
    let on_change = move || its_agent.back_up_soon(source);
    let (watch, watcher) = Watch::new(agent.client.clone(), folder.clone(), on_change);
    state.watches.insert(source, watch);
    let name = format!("The watch on {}", text::escape_path(&folder.path));
    agent
        .parts
        .add(Cause::Watch, name, move |part| watcher.keep_watching(part));
}

/// Decides what to start during one round.
struct Planner<'a> {
    agent: &'a Arc<Agent>,
    settings: &'a ClientSettings,
    put_off: &'a PutOff,
}

impl Planner<'_> {
    /// Starts one run for all the folder's providers that are due, and the drills of the others.
    /// Returns the seconds until its next backup, unless none is waiting.
    fn start_folder<'a>(
        &self,
        folder: &FolderConfig,
        providers: impl Iterator<Item = &'a ProviderConfig>,
    ) -> Option<i64> {
        let now = self.agent.client.clock().now();
        let mut idle = Vec::new();
        let mut is_retry_under_way = false;
        for provider in providers {
            match self.idle_job(folder, provider, now) {
                Some(job) => idle.push(job),
                None => is_retry_under_way |= self.was_disturbed(folder, provider),
            }
        }
        // Else a folder that keeps changing would never reach its slowest provider.
        if !is_retry_under_way {
            for job in idle.iter_mut().filter(|job| job.is_wanted) {
                job.wait = 0;
            }
        }
        let mut in_run = Vec::new();
        let mut waits = Vec::new();
        for job in &idle {
            let joins = idle.iter().any(|due| due.wait <= 0 && job.goes_with(due));
            if job.wait <= 0 || joins {
                if !self.must_wait(job) {
                    self.note_start(folder, job, now);
                    in_run.push(job.provider);
                }
                continue;
            }
            if self.is_drill_due(job, now) && !self.must_wait(job) {
                self.agent.start_drill(folder, job.provider);
            }
            waits.push(job.wait);
        }
        if !in_run.is_empty() {
            self.agent.start_run(folder, &in_run, Reason::Scheduled);
            // If no thread could be started, nothing else wakes the supervisor.
            let intervals = in_run.iter().map(|provider| provider.interval_for(folder));
            waits.extend(intervals.map(|interval| interval as i64));
        }
        waits.into_iter().min()
    }

    fn idle_job<'a>(
        &self,
        folder: &FolderConfig,
        provider: &'a ProviderConfig,
        now: Timestamp,
    ) -> Option<IdleJob<'a>> {
        let key = JobKey::new(folder, provider);
        let interval = provider.interval_for(folder);
        let patience = interval.clamp(MIN_DRILL_SECONDS, DRILL_RETRY_SECONDS);
        if !self.agent.runs.has_room_for_backup(&key, patience, now) {
            return None;
        }
        let record = self
            .agent
            .client
            .job_state(folder.source, &provider.provider_callsign);
        let state = self.agent.supervision.state.lock();
        let mut wait = schedule::next_run(&record, interval, now).as_second() - now.as_second();
        if state.unrecorded.contains_key(&key) {
            wait = 0;
        }
        if let Some(started_at) = unrecorded_start(&state, &key, &record, now) {
            let mut pause = SAME_SECOND_PAUSE_SECONDS;
            if state.unrecorded.contains_key(&key) || record.unreadable.is_some() {
                pause = UNRECORDED_PAUSE_SECONDS;
            }
            let pause = pause.min(interval) as i64;
            wait = wait.max(pause - (now.as_second() - started_at.as_second()));
        }
        let already_started = state.wanted.get(&folder.source);
        let is_wanted = already_started.is_some_and(|started| !started.contains(&key));
        Some(IdleJob {
            is_wanted: is_wanted || state.plugged_in.contains(&key),
            provider,
            key,
            record,
            interval,
            wait,
        })
    }

    /// Whether the job's last backup has failed since the commands of another run got in its way.
    fn was_disturbed(&self, folder: &FolderConfig, provider: &ProviderConfig) -> bool {
        let record = self
            .agent
            .client
            .job_state(folder.source, &provider.provider_callsign);
        record
            .last_error
            .is_some_and(|error| error.code() == Code::ChangedWhileRead)
    }

    fn must_wait(&self, job: &IdleJob) -> bool {
        let Some(reason) = self.put_off.reason(self.settings, job.provider) else {
            return false;
        };
        self.agent.supervision.state.lock().waiting_for = Some(reason.to_owned());
        true
    }

    /// Notes that all that has asked for the job is being seen to.
    fn note_start(&self, folder: &FolderConfig, job: &IdleJob, now: Timestamp) {
        let mut state = self.agent.supervision.state.lock();
        if let Some(already_started) = state.wanted.get_mut(&folder.source) {
            already_started.insert(job.key.clone());
        }
        state.plugged_in.remove(&job.key);
        let start = LastStart {
            at: now,
            recorded_attempt: job.record.last_attempt,
        };
        state.last_starts.insert(job.key.clone(), start);
    }

    /// The first call after a failed drill begins the pause before the next.
    fn is_drill_due(&self, job: &IdleJob, now: Timestamp) -> bool {
        let mut state = self.agent.supervision.state.lock();
        if let Some(failure) = state.failed_drills.get_mut(&job.key) {
            let noticed_at = *failure.noticed_at.get_or_insert(now);
            let pause = DRILL_RETRY_SECONDS.min(job.interval);
            if now.as_second().abs_diff(noticed_at.as_second()) < pause {
                return false;
            }
        }
        schedule::is_drill_due(&job.record, now)
    }
}

/// When the job was last started, if that run has left no trace in its record.
fn unrecorded_start(
    state: &State,
    key: &JobKey,
    record: &JobState,
    now: Timestamp,
) -> Option<Timestamp> {
    let start = state.last_starts.get(key)?;
    let is_unrecorded =
        start.recorded_attempt == record.last_attempt || state.unrecorded.contains_key(key);
    (is_unrecorded && start.at <= now).then_some(start.at)
}
