//! The verdict on one job.

use std::fmt;

use jiff::Timestamp;
use lookback_core::{Alarm, AlarmCause, Code, Error, Standing};
use serde::Serialize;

use crate::health::evidence::{Evidence, JobEvidence};
use crate::schedule;

/// A file that a program keeps locked over a weekend is no cause for alarm.
const MAX_STALE_SECONDS: i64 = 3 * 86_400;
/// So many failures in a row are no accident.
const MAX_FAILURES: u32 = 3;

/// How the backups of one folder at one provider stand. The variants are ordered from best to
/// worst.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
#[cfg_attr(test, derive(ts_rs::TS))]
pub enum Condition {
    /// The last backup worked, and no slot has been missed since.
    Ok,
    /// The provider is a disk that is not plugged in, and one that takes turns with it has a recent
    /// backup of the folder.
    Away,
    /// The user has paused the provider.
    Paused,
    /// There is no backup at this provider yet, and nothing is late.
    Waiting,
    /// The last try failed, but no slot has been missed.
    Retrying,
    /// The last snapshot is partial, for want of room.
    Full,
    /// The provider no longer knows this device, or tries keep failing although nothing is away.
    Failing,
    /// For days, some files could not be read, and only their earlier versions were saved.
    Stale,
    /// The last drill could not read the backup, or the agent has made none for two weeks.
    Unchecked,
    /// A whole slot of the schedule has passed without a backup.
    Overdue,
    /// The job's record cannot be read.
    Unknown,
    /// Within the last week, a backup found over half of the folder gone or rewritten, and the user
    /// has not answered that.
    Changed,
    /// Stored data was found to be damaged, or the provider has lost a snapshot.
    Damaged,
}

impl Condition {
    /// Whether the user has to act, which is so from [`Full`](Self::Full) on.
    pub fn needs_attention(self) -> bool {
        self >= Self::Full
    }

    pub(super) fn of(job: &JobEvidence, evidence: &Evidence) -> Self {
        let JobEvidence {
            state, provider, ..
        } = job;
        let now = evidence.now;
        if state.damage.is_some()
            || state.lost_snapshot.is_some()
            || provider.open_damage().is_some()
        {
            return Self::Damaged;
        }
        let is_news_of_ruin = |it: &Alarm| it.cause == AlarmCause::Ruin && it.is_fresh(now);
        if state.alarm.as_ref().is_some_and(is_news_of_ruin) {
            return Self::Changed;
        }
        if provider.is_stopped_by_user() {
            return Self::Paused;
        }
        if state.unreadable.is_some() {
            return Self::Unknown;
        }
        let set_up = job.folder.added_at.max(provider.created_at);
        let is_overdue = schedule::is_overdue(state, set_up, job.interval(), now);
        let error = state.last_error.as_ref().map(Error::code);
        // A disk that is there and fails is not away, and nor is one that has never worked.
        let seems_away = error == Some(Code::TargetMissing) || (error.is_none() && is_overdue);
        let has_worked = provider.last_successful_backup.is_some();
        if seems_away && has_worked && has_recent_stand_in(job, evidence) {
            return Self::Away;
        }
        if is_overdue {
            return Self::Overdue;
        }
        if error == Some(Code::QuotaExceeded) {
            return Self::Full;
        }
        if keeps_failing(job) {
            return Self::Failing;
        }
        if state.drill_error.is_some() || (error.is_none() && lacks_drill(job, evidence)) {
            return Self::Unchecked;
        }
        if is_stale_for_long(state.stale_since, now) {
            return Self::Stale;
        }
        match error {
            Some(_) => Self::Retrying,
            None if state.last_success.is_none() => Self::Waiting,
            None => Self::Ok,
        }
    }
}

impl fmt::Display for Condition {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}

/// Whether a disk that takes turns with the job's has a backup that is recent by both their intervals.
fn has_recent_stand_in(job: &JobEvidence, evidence: &Evidence) -> bool {
    evidence.jobs_of(&job.folder).any(|other| {
        let interval = other.interval().min(job.interval());
        job.stand_ins.contains(&other.provider.provider_callsign)
            && schedule::has_recent_success(&other.state, interval, evidence.now)
    })
}

/// Whether the job's last error is one that waiting does not cure.
pub(super) fn keeps_failing(job: &JobEvidence) -> bool {
    let Some(error) = &job.state.last_error else {
        return false;
    };
    match error.code() {
        Code::ProviderOffline | Code::TargetMissing | Code::SourceMissing | Code::Busy => false,
        // Either may mean that the provider has deleted all that it once signed for.
        Code::RelationshipNotActive => job.provider.status == Standing::Terminated,
        Code::AuthFailed if job.state.was_turned_away => true,
        _ => job.state.failures >= MAX_FAILURES,
    }
}

/// Only an agent makes drills, so none is missed without one.
fn lacks_drill(job: &JobEvidence, evidence: &Evidence) -> bool {
    evidence.is_agent_running()
        && schedule::is_scheduled(&evidence.settings, &job.folder, &job.provider)
        && schedule::is_drill_overdue(&job.state, evidence.now)
}

fn is_stale_for_long(since: Option<Timestamp>, now: Timestamp) -> bool {
    since.is_some_and(|since| now.as_second() - since.as_second() >= MAX_STALE_SECONDS)
}
