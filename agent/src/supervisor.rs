//! The loop that starts what is due, starts failed parts again and raises alerts. Between rounds it
//! sleeps.
//!
//! A round needs no thread, writes no new file, and waits for nothing but the data dir. If one crashes
//! all the same, the process ends, so that whoever has started it can start it again.

mod alerting;
mod due_jobs;
mod maintenance;
mod mounting;
mod plugged_in;
mod put_off;
mod repairs;
#[cfg(test)]
mod tests;

use std::collections::HashSet;
use std::process;
use std::sync::Arc;
use std::time::Duration;

use lookback_core::{Error, Result, SourceTag};
use sd_notify::NotifyState;

use crate::agent::Agent;
use crate::report::{Report, awake_seconds};
use crate::supervisor::put_off::PutOff;
use crate::trouble::Cause;
use crate::{lock, priority, threads};

/// The longest sleep. The system's sleep stops this timer but not the clock, and other processes
/// change settings.
const MAX_SLEEP: Duration = Duration::from_secs(60);
/// The longest sleep while work is under way or something is wrong.
const SHORT_SLEEP: Duration = Duration::from_secs(5);
/// How long [`Agent::stop`] waits for running backups, and for the commands that follow them.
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
        // An agent that was killed has left its report. The first round tells of a failure.
        let report = Report {
            written_at: awake_seconds(),
            ..Report::default()
        };
        let _ = self.report_file.write(self.client.data_dir(), report);
        Ok(())
    }

    /// Has a folder backed up to each of its providers at the next chance, due or not.
    pub fn back_up_soon(&self, source: SourceTag) {
        let mut state = self.supervision.state.lock();
        state.wanted.insert(source, HashSet::new());
        drop(state);
        self.supervision.wake();
    }

    /// Calls `start` in the background until it succeeds. Meanwhile `name`, which is in words that can
    /// begin a sentence, is told of as a part that does not work.
    pub fn keep_trying(&self, name: &str, start: impl Fn() -> Result<()> + Send + Sync + 'static) {
        self.parts.add(Cause::Agent, name, move |_| start());
    }

    /// Has alerts run `command`, whatever the settings say. It is for when those cannot be written.
    pub fn notify_with(&self, command: String) {
        self.alerts.overrule_command(command);
    }

    /// Does whatever falls due, on a thread of its own, until [`stop`](Self::stop) is called.
    ///
    /// If that thread crashes or cannot be started, the process exits with 1.
    pub fn supervise(self: &Arc<Self>) {
        if self.supervision.state.lock().schedules {
            plugged_in::start_watching(self);
        }
        alerting::follow_remote_guests(self);
        let agent = self.clone();
        let started = threads::spawn(move || {
            if let Err(error) = threads::guarded(|| agent.make_rounds()) {
                agent.give_up(&error);
            }
        });
        if let Err(error) = started {
            self.give_up(&error);
        }
    }

    /// Under systemd each round is a sign of life, so that one which hangs gets the agent restarted.
    fn make_rounds(self: &Arc<Self>) -> Result<()> {
        let watchdog = sd_notify::watchdog_enabled();
        let longest_pause = watchdog.map_or(MAX_SLEEP, |timeout| timeout / 3);
        while !self.supervision.is_stopping() {
            let _ = sd_notify::notify(&[NotifyState::Ready, NotifyState::Watchdog]);
            let pause = self.round();
            self.supervision.wake.wait(pause.min(longest_pause));
        }
        Ok(())
    }

    fn give_up(&self, error: &Error) -> ! {
        let message = format!("The agent has stopped: {}.", error.message());
        self.alerts.raise_last(&self.client, "agent", &message);
        self.stop();
        process::exit(1);
    }

    /// Unmounts, and gives running backups a moment to stop. They resume next time.
    pub fn stop(&self) {
        self.supervision.state.lock().stopping = true;
        self.supervision.wake();
        self.runs.cancel_all();
        mounting::unmount(self);
        self.address_file.withdraw();
        self.runs.wait_until_idle(STOP_TIMEOUT);
        self.report_file.withdraw();
    }

    /// Takes the agent's lock anew if its file has been removed. Without it `status` sees no agent.
    fn keep_lock(&self) {
        let data_dir = self.client.data_dir();
        let mut state = self.supervision.state.lock();
        if state._agent_lock.is_some()
            && data_dir.is_dir()
            && matches!(lock::is_running(data_dir), Ok(false))
            && let Ok(lock) = lock::take(data_dir)
        {
            state._agent_lock = Some(lock);
        }
    }

    /// Does all that is due now, and says how long nothing more will be.
    fn round(self: &Arc<Self>) -> Duration {
        self.keep_lock();
        let put_off = PutOff::default();
        let mut pauses = vec![MAX_SLEEP];
        let next_due = due_jobs::start(self, &put_off);
        if let Ok(Some(seconds)) = next_due {
            pauses.push(Duration::from_secs(seconds.max(1) as u64));
        }
        self.supervision.state.lock().schedule_error = next_due.err();
        repairs::start_if_due(self, &put_off);
        maintenance::start_if_due(self);
        pauses.extend(self.parts.restart_due());
        let has_trouble = alerting::report_and_alert(self);
        pauses.extend(self.alerts.next_look());
        self.archives.close_idle();
        mounting::rest_if_unused(self);
        let is_idle = self.runs.is_idle();
        if is_idle {
            priority::release_memory();
        }
        if has_trouble || !is_idle {
            pauses.push(SHORT_SLEEP);
        }
        pauses.into_iter().min().unwrap_or(MAX_SLEEP)
    }
}
