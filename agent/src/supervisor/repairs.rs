//! Starts a repair at each provider that has damage on record, on a thread of low priority. The
//! agent never accepts a loss: that is for the user.

use std::path::PathBuf;
use std::sync::Arc;

use lookback_core::{Code, ProviderConfig, RepairOptions, Result, Target, text};

use crate::agent::Agent;
use crate::state::runs::{Added, JobKey, Run, Work};
use crate::supervisor::put_off::PutOff;
use crate::threads;

/// The least pause between two starts at one provider, for a repair that leaves no record.
const RETRY_SECONDS: i64 = 3600;

pub(super) fn start_if_due(agent: &Arc<Agent>, put_off: &PutOff) {
    let client = &agent.client;
    let clock = client.clock();
    let mut state = agent.supervision.state.lock();
    let Ok(settings) = client.settings() else {
        return;
    };
    if !state.schedules || state.stopping || !settings.enabled {
        return;
    }
    for provider in client.readable_providers().unwrap_or_default() {
        let callsign = &provider.provider_callsign;
        let last_start = state.repair_starts.get(callsign);
        let is_too_soon = last_start.is_some_and(|then| clock.since(*then).abs() < RETRY_SECONDS);
        if is_too_soon || provider.is_stopped_by_user() {
            continue;
        }
        if let Some(options) = provider.due_repair(clock.now())
            && put_off.reason(&settings, &provider).is_none()
        {
            state.repair_starts.insert(callsign.clone(), clock.now());
            start(agent, &provider, options);
        }
    }
}

fn start(agent: &Arc<Agent>, provider: &ProviderConfig, options: RepairOptions) {
    let callsign = provider.provider_callsign.clone();
    let run = Run::new(
        Work::Repair,
        PathBuf::new(),
        callsign,
        agent.client.clock().now(),
    );
    let Added::New(run) = agent.runs.add_job(JobKey::of_repair(provider), run) else {
        return;
    };
    let its_agent = agent.clone();
    let its_run = run.clone();
    let work = move || repair(&its_agent, &its_run, &options);
    let agent = agent.clone();
    threads::in_background(work, move |outcome| end(&agent, &run, outcome));
}

/// The damage stays on record after a failure, and that is what raises the alert.
fn end(agent: &Agent, run: &Arc<Run>, outcome: Result<()>) {
    if let Err(error) = outcome
        && error.code() != Code::Cancelled
    {
        tracing::warn!("the repair at {} has failed: {error}", run.provider);
    }
    agent.runs.remove_job(run);
    agent.supervision.wake();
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
