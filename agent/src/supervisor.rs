//! The loop that starts what is due, keeps the mount up and raises alerts. Between rounds it
//! sleeps.

mod due_jobs;
mod maintenance;
mod mounting;
mod plugged_in;
mod repairs;
#[cfg(test)]
mod tests;

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;
use std::{mem, thread};

use lookback_core::{Result, SourceTag};

use crate::agent::Agent;
use crate::alerts::{self, Alert};
use crate::health::{Health, JobHealth};
use crate::{lock, priority};

/// The longest sleep. The system's sleep stops this timer but not the clock, and other processes
/// change settings.
const MAX_SLEEP_SECONDS: i64 = 60;
/// How long [`Agent::stop`] waits for running backups.
const STOP_TIMEOUT: Duration = Duration::from_secs(5);

impl Agent {
    /// Makes this the one agent of its data dir, which runs the schedule once
    /// [`supervise`](Self::supervise) is called.
    pub fn claim_schedule(&self, upload_bytes_per_second: Option<u64>) -> Result<()> {
        let agent_lock = lock::take(self.client.data_dir())?;
        let mut state = self.supervision.state.lock();
        state._agent_lock = Some(agent_lock);
        state.schedules = true;
        state.upload_limit = upload_bytes_per_second;
        Ok(())
    }

    /// Has a folder backed up to each of its providers at the next chance, due or not.
    pub fn back_up_soon(&self, source: SourceTag) {
        let mut state = self.supervision.state.lock();
        state.wanted.insert(source, HashSet::new());
        drop(state);
        self.supervision.wake();
    }

    /// Does whatever falls due, on a thread of its own, until [`stop`](Self::stop) is called.
    pub fn supervise(self: &Arc<Self>) {
        if self.supervision.state.lock().schedules {
            plugged_in::start_watching(self);
        }
        let agent = self.clone();
        thread::spawn(move || {
            loop {
                let pause = agent.round();
                agent.supervision.sleep(pause);
                if agent.supervision.is_stopping() {
                    return;
                }
            }
        });
    }

    /// Unmounts, and gives running backups a moment to stop. They resume next time.
    pub fn stop(&self) {
        self.supervision.state.lock().stopping = true;
        self.supervision.wake();
        self.runs.cancel_all();
        mounting::unmount(self);
        self.address_file.withdraw();
        self.runs.wait_until_idle(STOP_TIMEOUT);
    }

    /// Does all that is due now, and says how long nothing more will be.
    fn round(self: &Arc<Self>) -> Duration {
        let next_due = due_jobs::start(self);
        let schedule_error = next_due.as_ref().err().map(ToString::to_string);
        self.log_if_new(schedule_error.as_deref());
        repairs::start_if_due(self);
        maintenance::start_if_due(self);
        self.raise_alerts(schedule_error.as_deref());
        self.archives.close_idle();
        mounting::rest_if_unused(self);
        if self.runs.is_idle() {
            priority::release_memory();
        }
        let seconds = match next_due {
            Ok(Some(seconds)) => seconds.clamp(1, MAX_SLEEP_SECONDS),
            Ok(None) | Err(_) => MAX_SLEEP_SECONDS,
        };
        Duration::from_secs(seconds as u64)
    }

    /// Logs why the schedule cannot run, unless the last round failed in the same way.
    fn log_if_new(&self, schedule_error: Option<&str>) {
        let current = schedule_error.map(str::to_owned);
        let previous = mem::replace(&mut self.supervision.state.lock().last_error, current);
        if let Some(error) = schedule_error
            && previous.as_deref() != Some(error)
        {
            tracing::error!("no backups are being made: {error}");
        }
    }

    /// Raises every alert that holds now. `schedule_error` is why the schedule itself cannot run,
    /// if it cannot.
    fn raise_alerts(&self, schedule_error: Option<&str>) {
        let schedules = self.supervision.state.lock().schedules;
        let mut current = Vec::new();
        if let Ok(health) = Health::of(&self.client, &self.host) {
            if schedules {
                let about_job = |job| Alert::about_job(job, self.running_seconds(job));
                current.extend(health.jobs.iter().filter_map(about_job));
                for job in &health.jobs {
                    current.extend(Alert::about_alarm(job, self.client.clock()));
                    current.extend(Alert::about_room(job));
                }
            }
            current.extend(alerts::about_clients(&health));
            current.extend(alerts::about_repairs(&health, self.client.clock()));
        }
        if let Some(error) = schedule_error {
            current.push(Alert::about_schedule(error));
        }
        self.alerts.raise(&self.client, current);
    }

    /// For how long the job's run has been under way, or 0 if it has none.
    fn running_seconds(&self, job: &JobHealth) -> i64 {
        match self.runs.started_at(job) {
            Some(then) => self.client.clock().since(then),
            None => 0,
        }
    }
}
