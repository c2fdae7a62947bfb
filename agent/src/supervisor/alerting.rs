//! Ends each round: puts together what the agent knows of itself, reports it, and raises the alerts.

use std::sync::Arc;
use std::thread;
use std::time::Duration;

use lookback_core::Result;

use crate::agent::Agent;
use crate::alerts::alert::{self, Alert};
use crate::health::Health;
use crate::health::evidence::{AgentEvidence, Evidence};
use crate::health::guests::Guests;
use crate::health::job::JobHealth;
use crate::report::{Report, awake_seconds};
use crate::trouble::{Cause, Trouble};

const REMOTE_GUESTS_INTERVAL: Duration = Duration::from_secs(60);

/// Says whether the agent itself has any trouble.
pub(super) fn report_and_alert(agent: &Agent) -> bool {
    let mut report = own_report(agent);
    let schedules = agent.supervision.state.lock().schedules;
    let data_dir = agent.client.data_dir();
    if schedules && let Err(error) = agent.report_file.write(data_dir, report.clone()) {
        let consequence = "The agent cannot tell `lookback status` how it is doing";
        report.troubles.push(Trouble::of_error(
            Cause::Record,
            "report",
            consequence,
            &error,
        ));
    }
    let has_trouble = !report.troubles.is_empty();
    let current = match health(agent, report.clone()) {
        Ok(health) => alerts_for(agent, &health, schedules),
        Err(error) => {
            if !report.troubles.iter().any(|it| it.cause == Cause::Schedule) {
                let consequence = "How the backups stand is unknown";
                report.troubles.push(Trouble::of_error(
                    Cause::Record,
                    "health",
                    consequence,
                    &error,
                ));
            }
            report.troubles.iter().map(Alert::about_trouble).collect()
        }
    };
    agent.alerts.raise(&agent.client, current);
    has_trouble
}

fn own_report(agent: &Agent) -> Report {
    let mut troubles = Vec::new();
    let state = agent.supervision.state.lock();
    if let Some(error) = &state.schedule_error {
        troubles.push(Trouble::of_schedule(error));
    }
    troubles.extend(state.unrecorded.values().cloned());
    if let Some(error) = &state.maintenance_error {
        let consequence = "The backups that are kept on this machine cannot be looked after";
        troubles.push(Trouble::of_error(
            Cause::Agent,
            "maintenance",
            consequence,
            error,
        ));
    }
    let waiting_for = state.waiting_for.clone();
    drop(state);
    troubles.extend(agent.runs.troubles(agent.client.clock().now()));
    troubles.extend(agent.parts.troubles());
    troubles.extend(agent.alerts.trouble());
    Report {
        written_at: awake_seconds(),
        troubles,
        waiting_for,
    }
}

fn health(agent: &Agent, report: Report) -> Result<Health> {
    let guests = if agent.host.has_remote_store() {
        agent.supervision.state.lock().remote_guests.clone()
    } else {
        Guests::read(&agent.host)
    };
    let evidence = Evidence::gather(&agent.client, guests, AgentEvidence::of_own(report))?;
    Ok(Health::judge(&evidence))
}

/// An agent that only serves peers leaves this device's own backups to the one that `schedules`.
fn alerts_for(agent: &Agent, health: &Health, schedules: bool) -> Vec<Alert> {
    let clock = agent.client.clock();
    let mut current = Vec::new();
    if schedules {
        for job in &health.jobs {
            current.extend(Alert::about_job(job, running_seconds(agent, job)));
            current.extend(Alert::about_alarm(job, clock));
            current.extend(Alert::about_room(job));
        }
    }
    for trouble in &health.troubles {
        if schedules || matches!(trouble.cause, Cause::Guest | Cause::Agent) {
            current.push(Alert::about_trouble(trouble));
        }
    }
    current.extend(alert::about_clients(health));
    current.extend(alert::about_repairs(health, clock));
    current
}

/// For how long the job's run has been under way, or 0 if it has none.
fn running_seconds(agent: &Agent, job: &JobHealth) -> i64 {
    match agent.runs.started_at(job) {
        Some(then) => agent.client.clock().since(then),
        None => 0,
    }
}

/// Where the guests' data is in a bucket, their records are read on a thread of their own.
pub(super) fn follow_remote_guests(agent: &Arc<Agent>) {
    if !agent.host.has_remote_store() {
        return;
    }
    let its_agent = agent.clone();
    agent
        .parts
        .add(Cause::Agent, "The check of the bucket", move |part| {
            let supervision = &its_agent.supervision;
            while !supervision.is_stopping() {
                let guests = Guests::read(&its_agent.host);
                supervision.state.lock().remote_guests = guests;
                part.note_working();
                supervision.wake();
                thread::sleep(REMOTE_GUESTS_INTERVAL);
            }
            Ok(())
        });
}
