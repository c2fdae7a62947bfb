//! Starts the backups and drills that are due, and keeps a watch on the folders that ask for one.

use std::sync::Arc;

use jiff::Timestamp;
use lookback_core::{Clock, FolderConfig, JobState, ProviderConfig, Result};

use crate::agent::Agent;
use crate::schedule;
use crate::state::runs::{JobKey, Reason};
use crate::state::supervision::{LastStart, State};
use crate::watch::Watch;

/// The pause after a drill that could not be made.
const DRILL_RETRY_SECONDS: i64 = 3600;
/// The least pause after a run, in case its outcome could not be recorded.
const MIN_PAUSE_SECONDS: i64 = 60;

/// Starts every job that is due. Returns the seconds until the next one is, if any is waiting.
pub(super) fn start(agent: &Arc<Agent>) -> Result<Option<i64>> {
    let mut state = agent.supervision.state.lock();
    if !state.schedules || state.stopping {
        return Ok(None);
    }
    let settings = agent.client.settings()?;
    let mut jobs = agent.client.jobs()?;
    jobs.retain(|(folder, provider)| schedule::is_scheduled(&settings, folder, provider));
    state.watches.retain(|source, watch| {
        let mut folders = jobs.iter().map(|(folder, _)| folder);
        folders.any(|it| it.source == *source && it.watch && it.path == watch.path)
    });
    let mut waits = Vec::new();
    for (folder, provider) in &jobs {
        if folder.watch && !state.watches.contains_key(&folder.source) {
            let watch = start_watch(agent, folder);
            state.watches.insert(folder.source, watch);
        }
        if let Some(seconds) = start_if_due(agent, &mut state, folder, provider) {
            waits.push(seconds);
        }
    }
    Ok(waits.into_iter().min())
}

fn start_watch(agent: &Arc<Agent>, folder: &FolderConfig) -> Watch {
    let client = agent.client.clone();
    let agent = agent.clone();
    let source = folder.source;
    Watch::start(client, folder.clone(), move || agent.back_up_soon(source))
}

/// Starts the job's backup or drill if one is due. Returns the seconds until its next backup, or
/// `None` if the job is running now.
fn start_if_due(
    agent: &Arc<Agent>,
    state: &mut State,
    folder: &FolderConfig,
    provider: &ProviderConfig,
) -> Option<i64> {
    let client = &agent.client;
    let clock = client.clock();
    let key = JobKey::new(folder, provider);
    let now = clock.now();
    if agent.runs.is_active(&key) {
        return None;
    }
    let record = client.job_state(folder.source, &provider.provider_callsign);
    let interval = provider.interval_for(folder);
    let mut wait = -clock.since(schedule::next_run(&record, interval, now));
    if let Some(started_at) = unrecorded_start(state, &key, &record, now) {
        let least_pause = MIN_PAUSE_SECONDS.min(interval as i64);
        wait = wait.max(least_pause - clock.since(started_at));
    }
    let is_wanted = take_wish(state, folder, &key);
    let is_plugged_in = state.plugged_in.remove(&key);
    let may_drill = may_drill(state, &key, clock, now);
    if is_wanted || is_plugged_in || wait <= 0 {
        let start = LastStart {
            at: now,
            recorded_attempt: record.last_attempt,
        };
        state.last_starts.insert(key, start);
        agent.start_run(folder, provider, Reason::Scheduled);
        return None;
    }
    if may_drill && schedule::is_drill_due(&record, now) {
        agent.start_run(folder, provider, Reason::Drill);
        return None;
    }
    Some(wait)
}

/// When the job was last started, if that run has left no trace in its record.
fn unrecorded_start(
    state: &State,
    key: &JobKey,
    record: &JobState,
    now: Timestamp,
) -> Option<Timestamp> {
    let start = state.last_starts.get(key)?;
    let is_unrecorded = start.recorded_attempt == record.last_attempt;
    (is_unrecorded && start.at <= now).then_some(start.at)
}

/// Whether [`Agent::back_up_soon`] has asked for this job. It says so once for each such call.
fn take_wish(state: &mut State, folder: &FolderConfig, key: &JobKey) -> bool {
    match state.wanted.get_mut(&folder.source) {
        Some(already_started) => already_started.insert(key.clone()),
        None => false,
    }
}

/// Whether the pause after the job's last failed drill is over. The first call after a failure
/// begins that pause.
fn may_drill(state: &mut State, key: &JobKey, clock: &Clock, now: Timestamp) -> bool {
    let Some(failure) = state.failed_drills.get_mut(key) else {
        return true;
    };
    let noticed_at = *failure.noticed_at.get_or_insert(now);
    clock.since(noticed_at).abs() >= DRILL_RETRY_SECONDS
}
