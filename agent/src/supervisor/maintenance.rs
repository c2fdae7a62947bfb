//! Has the provider's store looked after at regular intervals, on a thread of low priority.

use std::sync::Arc;
use std::thread;

use crate::agent::Agent;
use crate::priority;
use crate::state::supervision::Maintenance;

const INTERVAL_SECONDS: i64 = 3600;

/// Starts a pass over the store, if this agent serves peers and one is due.
pub(super) fn start_if_due(agent: &Arc<Agent>) {
    let clock = agent.client.clock();
    let mut state = agent.supervision.state.lock();
    if !state.serves_peers {
        return;
    }
    match state.maintenance {
        // The first round is left alone, so that a restart costs no pass over the store.
        Maintenance::Unplanned => state.maintenance = Maintenance::Waiting { since: clock.now() },
        Maintenance::Waiting { since } if clock.since(since).abs() >= INTERVAL_SECONDS => {
            state.maintenance = Maintenance::Running;
            let since = clock.now();
            let agent = agent.clone();
            thread::spawn(move || {
                maintain(&agent);
                agent.supervision.state.lock().maintenance = Maintenance::Waiting { since };
            });
        }
        Maintenance::Waiting { .. } | Maintenance::Running => {}
    }
}

fn maintain(agent: &Agent) {
    priority::lower_for_this_thread();
    let scrub_now = false;
    match agent.host.maintain(scrub_now) {
        Ok(damage) => {
            for (client, packs) in damage {
                tracing::warn!("client {client} has {packs} damaged packs");
            }
        }
        Err(error) => tracing::warn!("the store could not be looked after: {error}"),
    }
}
