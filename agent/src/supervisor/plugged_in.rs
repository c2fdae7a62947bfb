//! Notices a known disk being plugged in, and has it backed up to at once.
//!
//! The kernel wakes a `poll` of the mount table whenever something is mounted or unmounted, so waiting
//! costs nothing. It is done on a thread of its own, since a disk may be slow to answer.

use std::fs::File;
use std::os::fd::AsFd;
use std::sync::{Arc, Weak};
use std::thread;
use std::time::Duration;

use lookback_core::{Callsign, Code, Error, Result};
use nix::poll::{PollFd, PollFlags, poll};

use crate::agent::Agent;
use crate::state::runs::JobKey;

const MOUNT_TABLE: &str = "/proc/self/mountinfo";
/// How often the thread sees whether the agent is still there.
const CHECK_MILLISECONDS: u16 = 60_000;
/// Mounts come in bursts, as when a container starts. One look serves all of a burst.
const SETTLE: Duration = Duration::from_millis(500);

/// Watches for as long as the agent runs. Without a mount table, the retries of the schedule remain.
pub(super) fn start_watching(agent: &Arc<Agent>) {
    match File::open(MOUNT_TABLE) {
        Ok(table) => {
            let agent = Arc::downgrade(agent);
            thread::spawn(move || watch(&agent, &table));
        }
        Err(error) => tracing::warn!("disks are not noticed when they are plugged in: {error}"),
    }
}

fn watch(agent: &Weak<Agent>, table: &File) {
    let mut disks = Disks::default();
    let mut has_changed = true;
    while let Some(agent) = agent.upgrade() {
        if agent.supervision.is_stopping() {
            return;
        }
        // The schedule reports settings that cannot be read.
        if has_changed && let Err(error) = disks.look(&agent) {
            tracing::debug!("cannot look for disks: {error}");
        }
        drop(agent);
        has_changed = wait_for_change(table);
    }
}

fn wait_for_change(table: &File) -> bool {
    let mut changed = [PollFd::new(table.as_fd(), PollFlags::POLLPRI)];
    if poll(&mut changed, CHECK_MILLISECONDS) == Ok(0) {
        return false;
    }
    thread::sleep(SETTLE);
    true
}

/// The disks that were plugged in at the last look.
#[derive(Default)]
struct Disks {
    /// Absent before the first look.
    present: Option<Vec<Callsign>>,
}

impl Disks {
    /// Asks for the jobs of each disk that has come since the last look, or since the job missed it.
    fn look(&mut self, agent: &Agent) -> Result<()> {
        let client = &agent.client;
        let present = client.look_for_disks()?;
        let before = self.present.replace(present.clone());
        let mut wanted = Vec::new();
        for (folder, provider) in client.jobs()? {
            let callsign = &provider.provider_callsign;
            if !present.contains(callsign) {
                continue;
            }
            let state = client.job_state(folder.source, callsign);
            let has_come = before.as_ref().is_some_and(|it| !it.contains(callsign));
            let was_missed =
                state.last_error.as_ref().map(Error::code) == Some(Code::TargetMissing);
            if has_come || was_missed {
                wanted.push(JobKey::new(&folder, &provider));
            }
        }
        // At the first look, a disk may have become a provider, whose jobs are due in any case.
        if before.is_none() || !wanted.is_empty() {
            agent.supervision.state.lock().plugged_in.extend(wanted);
            agent.supervision.wake();
        }
        Ok(())
    }
}
