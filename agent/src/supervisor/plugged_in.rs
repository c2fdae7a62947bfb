//! Notices a known disk being plugged in, and has it backed up to at once.
//!
//! It is done on a thread of its own, since a disk may be slow to answer.

use std::sync::{Arc, Weak};
use std::thread;
use std::time::Duration;

use lookback_core::{Callsign, Code, Error, Result};
use nix::poll::poll;

use crate::agent::Agent;
use crate::mount_table::MountTable;
use crate::parts::Part;
use crate::state::runs::JobKey;
use crate::trouble::Cause;

/// How often the thread sees whether the agent is still there.
const CHECK_MILLISECONDS: u16 = 60_000;
/// Mounts come in bursts, as when a container starts. One look serves all of a burst.
const SETTLE: Duration = Duration::from_millis(500);

/// Watches for as long as the agent runs. While that fails, the retries of the schedule remain.
pub(super) fn start_watching(agent: &Arc<Agent>) {
    let weak = Arc::downgrade(agent);
    let name = "The lookout for disks that are plugged in";
    agent
        .parts
        .add(Cause::Agent, name, move |part| watch(&weak, part));
}

fn watch(agent: &Weak<Agent>, part: &Part) -> Result<()> {
    let table = MountTable::open()?;
    part.note_working();
    let mut disks = Disks::default();
    let mut has_changed = true;
    while let Some(agent) = agent.upgrade() {
        if agent.supervision.is_stopping() {
            break;
        }
        // The schedule reports settings that cannot be read.
        if has_changed && let Err(error) = disks.look(&agent) {
            tracing::debug!("cannot look for disks: {error}");
        }
        drop(agent);
        has_changed = wait_for_change(&table);
    }
    Ok(())
}

fn wait_for_change(table: &MountTable) -> bool {
    if poll(&mut [table.change()], CHECK_MILLISECONDS) == Ok(0) {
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
