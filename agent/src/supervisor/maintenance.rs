//! Has the provider's store looked after at regular intervals, on a thread of low priority.

use std::sync::Arc;

use jiff::Timestamp;
use lookback_core::Result;

use crate::agent::Agent;
use crate::state::supervision::Maintenance;
use crate::threads;

const INTERVAL_SECONDS: i64 = 3600;
/// The pause after a pass that has failed.
const RETRY_SECONDS: i64 = 600;

/// Starts a pass over the store, if this agent serves peers and one is due.
pub(super) fn start_if_due(agent: &Arc<Agent>) {
    let now = agent.client.clock().now();
    if !take_turn(agent, now) {
        return;
    }
    let its_agent = agent.clone();
    let work = move || maintain(&its_agent);
    let agent = agent.clone();
    threads::in_background(work, move |outcome| end(&agent, now, outcome));
}

/// Whether a pass is due. If so, it counts as running from now on.
fn take_turn(agent: &Agent, now: Timestamp) -> bool {
    let mut state = agent.supervision.state.lock();
    let pause = match state.maintenance_error {
        Some(_) => RETRY_SECONDS,
        None => INTERVAL_SECONDS,
    };
    match state.maintenance {
        _ if !state.serves_peers => {}
        // The first round is left alone, so that a restart costs no pass over the store.
        Maintenance::Unplanned => state.maintenance = Maintenance::Waiting { since: now },
        Maintenance::Waiting { since } if (now.as_second() - since.as_second()).abs() >= pause => {
            state.maintenance = Maintenance::Running;
            return true;
        }
        Maintenance::Waiting { .. } | Maintenance::Running => {}
    }
    false
}

fn maintain(agent: &Agent) -> Result<()> {
    let scrub_now = false;
    for (client, packs) in agent.host.maintain(scrub_now)? {
        tracing::warn!("client {client} has {packs} damaged packs");
    }
    Ok(())
}

fn end(agent: &Agent, started_at: Timestamp, outcome: Result<()>) {
    let mut state = agent.supervision.state.lock();
    state.maintenance = Maintenance::Waiting { since: started_at };
    state.maintenance_error = outcome.err();
    agent.supervision.wake();
}
