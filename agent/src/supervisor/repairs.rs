//! Starts a repair at each provider that has damage on record, on a thread of low priority. The
//! agent never accepts a loss: that is for the user.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::PathBuf;
use std::sync::{Arc, OnceLock};
use std::thread;

use lookback_core::{Code, Monitor, ProviderConfig, RepairOptions, Result, Target, text};

use crate::agent::Agent;
use crate::priority;
use crate::state::runs::{Added, JobKey, Run, Work};

/// The least pause between two starts at one provider, for a repair that leaves no record.
const RETRY_SECONDS: i64 = 3600;

pub(super) fn start_if_due(agent: &Arc<Agent>) {
    let client = &agent.client;
    let clock = client.clock();
    let mut state = agent.supervision.state.lock();
    let is_enabled = client.settings().is_ok_and(|settings| settings.enabled);
    if !state.schedules || state.stopping || !is_enabled {
        return;
    }
    for provider in client.providers().unwrap_or_default() {
        let callsign = &provider.provider_callsign;
        let last_start = state.repair_starts.get(callsign);
        let is_too_soon = last_start.is_some_and(|then| clock.since(*then).abs() < RETRY_SECONDS);
        if is_too_soon || provider.is_stopped_by_user() {
            continue;
        }
        if let Some(options) = provider.due_repair(clock.now()) {
            state.repair_starts.insert(callsign.clone(), clock.now());
            start(agent, &provider, options);
        }
    }
}

fn start(agent: &Arc<Agent>, provider: &ProviderConfig, options: RepairOptions) {
    let run = Run {
        work: Work::Repair,
        folder: PathBuf::new(),
        provider: provider.provider_callsign.clone(),
        started_at: agent.client.clock().now(),
        monitor: Monitor::default(),
        outcome: OnceLock::new(),
    };
    let Added::New(run) = agent.runs.add_job(JobKey::of_repair(provider), run) else {
        return;
    };
    let agent = agent.clone();
    thread::spawn(move || {
        priority::lower_for_this_thread();
        // A panic must not leave the run listed for ever.
        let outcome = catch_unwind(AssertUnwindSafe(|| repair(&agent, &run, &options)));
        if let Ok(Err(error)) = outcome
            && error.code() != Code::Cancelled
        {
            tracing::warn!("the repair at {} has failed: {error}", run.provider);
        }
        agent.runs.remove_job(&run);
        agent.supervision.wake();
    });
}

fn repair(agent: &Agent, run: &Run, options: &RepairOptions) -> Result<()> {
    let provider = &run.provider;
    tracing::info!("repairing the backups at {provider}");
    let target = Target::from(provider.clone());
    let repaired = agent.client.repair(&target, options, &run.monitor)?;
    let healed = text::count(repaired.healed_snapshots.len() as u64, "snapshot");
    if repaired.whole {
        tracing::info!("the backups at {provider} are sound again; {healed} healed");
    } else {
        tracing::warn!("damage remains at {provider}, with {healed} healed");
    }
    Ok(())
}
