//! What the user is to be told of. It follows from [`Health`] alone.

use jiff::Timestamp;
use lookback_core::{AlarmCause, Clock, Code, Error, text};

use crate::health::Health;
use crate::health::condition::Condition;
use crate::health::job::JobHealth;
use crate::trouble::{Cause, Trouble, Urgency};

pub(super) const REPEAT_SECONDS: i64 = 86_400;
/// About ten minutes of retries. A laptop that wakes before its Wi-Fi is overdue for a moment, and
/// that is no news.
const QUIET_FAILURES: u32 = 8;
/// A run that hangs never fails, so one that is overdue is told of after this long.
const QUIET_RUN_SECONDS: i64 = 3600;
/// For so long a thing that often passes by itself must hold, before it is told of.
const PATIENCE_SECONDS: i64 = 600;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Kind {
    Damage,
    Quota,
    Overdue,
    Unreadable,
    Invite,
    Ruin,
    Rot,
    Adoption,
    Clone,
    Failing,
    Stale,
    Drill,
    Quiet,
    Trouble(Cause),
}

impl Kind {
    /// Whether it is told again each day that it holds. Where it is not, nothing of the user's is at
    /// risk.
    pub(super) fn repeats(self) -> bool {
        !matches!(self, Self::Quiet | Self::Trouble(Cause::Watch))
    }

    /// What the notify command finds in `LOOKBACK_EVENT`.
    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Damage => "damage",
            Self::Quota => "quota",
            Self::Overdue => "overdue",
            Self::Unreadable => "unreadable",
            Self::Invite => "invite",
            Self::Ruin => "ruin",
            Self::Rot => "rot",
            Self::Adoption => "adoption",
            Self::Clone => "clone",
            Self::Failing => "failing",
            Self::Stale => "stale",
            Self::Drill => "drill",
            Self::Quiet => "quiet",
            Self::Trouble(Cause::Unprotected) => "unprotected",
            Self::Trouble(Cause::Record | Cause::Guest) => "record",
            Self::Trouble(Cause::Stuck) => "stuck",
            Self::Trouble(Cause::Watch) => "watch",
            Self::Trouble(Cause::Schedule) => "overdue",
            Self::Trouble(Cause::Agent) => "agent",
        }
    }
}

/// What an alert is about. Alerts on one topic count as the same, even if their messages differ.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) struct Topic {
    pub kind: Kind,
    subject: String,
}

/// Something that needs the user now.
pub(crate) struct Alert {
    pub(super) topic: Topic,
    pub(super) message: String,
    /// For how long it must hold before the user is told.
    pub(super) patience_seconds: i64,
}

impl Alert {
    fn new(kind: Kind, subject: String, message: String) -> Self {
        let topic = Topic { kind, subject };
        Self {
            topic,
            message,
            patience_seconds: 0,
        }
    }

    fn if_it_lasts(mut self) -> Self {
        self.patience_seconds = PATIENCE_SECONDS;
        self
    }

    /// It is not told now, but nor is it forgotten that it has been.
    fn held_back(mut self) -> Self {
        self.patience_seconds = i64::MAX;
        self
    }

    pub(crate) fn about_trouble(trouble: &Trouble) -> Self {
        let kind = Kind::Trouble(trouble.cause);
        let alert = Self::new(kind, trouble.subject.clone(), trouble.message.clone());
        match trouble.urgency {
            Urgency::AtOnce => alert,
            Urgency::IfItLasts => alert.if_it_lasts(),
            Urgency::NotNow => alert.held_back(),
        }
    }

    /// The worst that there is to say of a job, if there is anything. `running_seconds` is for how
    /// long its run has been under way.
    pub(crate) fn about_job(job: &JobHealth, running_seconds: i64) -> Option<Self> {
        let subject = format!("{} at {}", job.folder, job.provider);
        let last_error = job.last_error.as_ref();
        let cause = last_error.map_or("", Error::message);
        if let Some(damage) = &job.damage {
            let message =
                format!("{subject}: {damage}. A new backup replaces what the folder still has.");
            return Some(Self::new(Kind::Damage, subject, message));
        }
        if let Some(damage) = &job.store_damage {
            let provider = job.provider.to_string();
            let message = format!(
                "The backups at {provider} have {damage}, so its disk may be failing. \
                 `lookback repair` heals what it can, and lists the rest."
            );
            return Some(Self::new(Kind::Damage, provider, message));
        }
        if job.condition == Condition::Damaged {
            let message =
                format!("{subject}: the provider has lost snapshots. A new one has been made.");
            return Some(Self::new(Kind::Damage, subject, message));
        }
        if last_error.map(Error::code) == Some(Code::QuotaExceeded) {
            let message = format!("{subject} is not fully backed up: {cause}.");
            return Some(Self::new(Kind::Quota, subject, message));
        }
        match job.condition {
            Condition::Overdue => return Some(Self::about_lateness(job, subject, running_seconds)),
            Condition::Failing => {
                let message = format!("The backup of {subject} keeps failing: {cause}.");
                return Some(Self::new(Kind::Failing, subject, message));
            }
            Condition::Unchecked => return Some(Self::about_drill(job, subject)),
            Condition::Stale => {
                let message = format!(
                    "{subject}: some files have been unreadable for days, so only their earlier \
                     versions are saved. `lookback backup` lists them."
                );
                return Some(Self::new(Kind::Stale, subject, message));
            }
            Condition::Unknown => {
                let message = format!("How {subject} stands is unknown: {cause}.");
                let kind = Kind::Trouble(Cause::Record);
                return Some(Self::new(kind, subject, message).if_it_lasts());
            }
            _ => {}
        }
        if job.condition == Condition::Ok && job.runs_with_unreadable > 1 {
            let paths = text::count(job.skipped_files, "path");
            let message =
                format!("{subject}: {paths} cannot be saved. `lookback backup` lists them.");
            return Some(Self::new(Kind::Unreadable, subject, message));
        }
        None
    }

    fn about_lateness(job: &JobHealth, subject: String, running_seconds: i64) -> Self {
        let overdue = |why: &str| {
            let message = format!("The backup of {subject} is overdue: {why}.");
            Self::new(Kind::Overdue, subject.clone(), message)
        };
        let cause = job.last_error.as_ref().map(Error::message);
        if job.failures >= QUIET_FAILURES || job.keeps_failing {
            return overdue(cause.unwrap_or_default());
        }
        if running_seconds >= QUIET_RUN_SECONDS {
            let span = text::duration(running_seconds as u64);
            // The machine may have slept through most of that time.
            return overdue(&format!("it has been running for {span}")).if_it_lasts();
        }
        let alert = overdue(cause.unwrap_or("`lookback status` says why"));
        if job.running || job.next_run.is_none() {
            return alert.held_back();
        }
        alert.if_it_lasts()
    }

    fn about_drill(job: &JobHealth, subject: String) -> Self {
        let Some(error) = &job.drill_error else {
            let message = format!(
                "{subject} has not been read back for two weeks. `lookback verify` does that."
            );
            return Self::new(Kind::Drill, subject, message).if_it_lasts();
        };
        let message = format!("{subject} could not be read back: {}.", error.message());
        Self::new(Kind::Drill, subject, message)
    }

    /// What a backup has noticed. A ruin is told daily for a week, and anything else on its first day.
    pub(crate) fn about_alarm(job: &JobHealth, clock: &Clock) -> Option<Self> {
        let alarm = job.alarm.as_ref()?;
        let is_of_today = clock.since(alarm.raised_at).abs() < REPEAT_SECONDS;
        let kind = match alarm.cause {
            AlarmCause::Adoption if is_of_today => Kind::Adoption,
            AlarmCause::Rot if is_of_today => Kind::Rot,
            AlarmCause::Clone if is_of_today => Kind::Clone,
            AlarmCause::Ruin if alarm.is_fresh(clock.now()) => Kind::Ruin,
            _ => return None,
        };
        let subject = format!("{} at {}", job.folder, job.provider);
        Some(Self::new(kind, subject, alarm.message.clone()))
    }

    /// Says that a provider will soon be full, unless the job has run out of room already.
    pub(crate) fn about_room(job: &JobHealth) -> Option<Self> {
        if !job.is_nearly_full() || job.condition == Condition::Full {
            return None;
        }
        let provider = job.provider.to_string();
        let used = text::size(job.used_bytes);
        let quota = text::size(job.quota_bytes?);
        let message = format!(
            "The backups at {provider} take {used} of {quota}, and stop when that is full. \
             `lookback usage --from {provider}` shows what would free room."
        );
        Some(Self::new(Kind::Quota, provider, message))
    }
}

/// The alerts of this device as a provider: invites that wait, and clients that are quiet or have
/// damaged packs.
pub(crate) fn about_clients(health: &Health) -> Vec<Alert> {
    let mut alerts = Vec::new();
    for callsign in &health.invites {
        let message = format!("{callsign} asks to keep backups here. See `lookback client list`.");
        alerts.push(Alert::new(Kind::Invite, callsign.to_string(), message));
    }
    for (callsign, then) in &health.quiet_clients {
        let day = then.strftime("%Y-%m-%d");
        let message =
            format!("{callsign} has made no backup here since {day}. Ask whether all is well.");
        alerts.push(Alert::new(Kind::Quiet, callsign.to_string(), message));
    }
    for (callsign, packs) in &health.damaged_clients {
        let damage = match packs {
            0 => "lost or broken snapshots".to_owned(),
            packs => text::count(*packs as u64, "damaged pack"),
        };
        let message =
            format!("The backups of {callsign} on this machine have {damage}. Check the disk.");
        alerts.push(Alert::new(Kind::Damage, callsign.to_string(), message));
    }
    alerts
}

/// One alert for each disk that has needed a repair within the last day. Nothing was lost, but the
/// next damage may be more than parity mends.
pub(crate) fn about_repairs(health: &Health, clock: &Clock) -> Vec<Alert> {
    let is_recent =
        |then: Option<Timestamp>| then.is_some_and(|then| clock.since(then).abs() < REPEAT_SECONDS);
    let mut places = Vec::new();
    for job in health.jobs.iter().filter(|job| is_recent(job.last_repair)) {
        places.push(job.provider.to_string());
    }
    if is_recent(health.last_repair_here) {
        places.push("this machine".to_owned());
    }
    let alert = |place: String| {
        let message = format!(
            "Damaged files in the backups at {place} were repaired. That disk may be failing."
        );
        Alert::new(Kind::Damage, format!("repairs at {place}"), message)
    };
    places.into_iter().map(alert).collect()
}
