//! Finds what needs the user apart from the conditions of single jobs.

use lookback_core::{FolderConfig, text};

use crate::health::condition::Condition;
use crate::health::evidence::{AgentEvidence, Evidence, JobEvidence};
use crate::schedule;
use crate::trouble::{Cause, Trouble, Urgency};

/// The agent writes its report at least once a minute.
const MAX_SILENT_SECONDS: i64 = 300;

pub(super) fn find(evidence: &Evidence) -> Vec<Trouble> {
    let mut troubles = of_agent(&evidence.agent);
    if let Some(error) = &evidence.lost_settings
        && !troubles.iter().any(|it| it.cause == Cause::Schedule)
    {
        troubles.push(Trouble::of_schedule(error));
    }
    for error in &evidence.unreadable_providers {
        let consequence = "One provider gets no backups";
        troubles.push(Trouble::of_error(
            Cause::Record,
            error.message(),
            consequence,
            error,
        ));
    }
    for folder in &evidence.settings.folders {
        troubles.extend(of_folder(folder, evidence));
    }
    for error in &evidence.guests.unreadable {
        let consequence = "Backups that are kept on this machine may be refused, or damaged unseen";
        troubles.push(Trouble::of_error(
            Cause::Guest,
            error.message(),
            consequence,
            error,
        ));
    }
    troubles
}

fn of_agent(agent: &AgentEvidence) -> Vec<Trouble> {
    match agent {
        AgentEvidence::Absent => Vec::new(),
        AgentEvidence::Unknown(error) => {
            let consequence = "How the agent is doing is unknown";
            vec![Trouble::of_error(
                Cause::Record,
                "agent",
                consequence,
                error,
            )]
        }
        AgentEvidence::Running { silent_seconds, .. } if *silent_seconds > MAX_SILENT_SECONDS => {
            let span = text::duration(*silent_seconds as u64);
            let message = format!("The agent has given no sign of life for {span}. Restart it.");
            vec![Trouble::new(Cause::Schedule, "agent", message)]
        }
        AgentEvidence::Running { report, .. } => report.troubles.clone(),
    }
}

/// A folder is in order only if some provider has a recent complete snapshot of it. Where a job's
/// condition calls for the user already, that says it all.
fn of_folder(folder: &FolderConfig, evidence: &Evidence) -> Option<Trouble> {
    let jobs: Vec<&JobEvidence> = evidence.jobs_of(folder).collect();
    let is_recent =
        |job: &&JobEvidence| schedule::has_recent_success(&job.state, job.interval(), evidence.now);
    let needs_attention = |job: &&JobEvidence| Condition::of(job, evidence).needs_attention();
    if jobs.iter().any(is_recent) || jobs.iter().any(needs_attention) {
        return None;
    }
    let shown = text::escape_path(&folder.path);
    let is_paused = |job: &&JobEvidence| job.provider.is_stopped_by_user();
    let advice = if jobs.is_empty() {
        "it goes to no provider. `lookback provider add` adds one, and `lookback folder remove` \
         takes the folder off the list"
    } else if jobs.iter().all(is_paused) {
        "its providers are paused. `lookback provider resume` lifts that"
    } else if jobs.iter().any(|job| job.running) {
        "one is being made now"
    } else {
        "`lookback backup` makes one, or says what stands in the way"
    };
    let message = format!("{shown} has no recent complete backup: {advice}.");
    let mut trouble = Trouble::new(Cause::Unprotected, shown, message);
    let is_planned = folder.scheduled && evidence.settings.enabled;
    if !is_planned || jobs.iter().any(|job| job.running) {
        trouble.urgency = Urgency::NotNow;
    } else if !jobs.is_empty() {
        trouble.urgency = Urgency::IfItLasts;
    }
    Some(trouble)
}
