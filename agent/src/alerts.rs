//! Tells the user, once a day, of what needs them: an overdue backup, a full provider, damage,
//! files that cannot be read, a ruined folder, an invite.

use std::collections::HashMap;
use std::process::{Command, Stdio};
use std::{env, io, thread};

use jiff::Timestamp;
use lookback_core::{AlarmCause, Client, Clock, Code, Error, text};
use parking_lot::Mutex;

use crate::health::{Condition, Health, JobHealth};

const REPEAT_SECONDS: i64 = 86_400;
/// About ten minutes of retries. A laptop that wakes before its Wi-Fi is overdue for a moment, and
/// that is no news.
const QUIET_FAILURES: u32 = 8;
/// A run that hangs never fails, so one that is overdue is told of after this long.
const QUIET_RUN_SECONDS: i64 = 3600;

/// If any of these is set, there is a desktop to show a notification on.
const DESKTOP_VARIABLES: [&str; 3] = ["DBUS_SESSION_BUS_ADDRESS", "DISPLAY", "WAYLAND_DISPLAY"];
const DESKTOP_COMMAND: &str = "! command -v notify-send >/dev/null \
                               || notify-send -a lookback -- lookback \"$LOOKBACK_MESSAGE\"";

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Kind {
    Damage,
    Quota,
    Overdue,
    Unreadable,
    Invite,
    Ruin,
    Rot,
    Adoption,
    Clone,
}

impl Kind {
    /// What the notify command finds in `LOOKBACK_EVENT`.
    fn name(self) -> &'static str {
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
        }
    }
}

/// What an alert is about. Alerts on one topic count as the same, even if their messages differ.
#[derive(PartialEq, Eq, Hash)]
struct Topic {
    kind: Kind,
    subject: String,
}

/// Something that needs the user now.
pub(crate) struct Alert {
    topic: Topic,
    message: String,
}

impl Alert {
    fn new(kind: Kind, subject: String, message: String) -> Self {
        let topic = Topic { kind, subject };
        Self { topic, message }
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
        if job.condition == Condition::Overdue && job.failures >= QUIET_FAILURES {
            let message = format!("The backup of {subject} is overdue: {cause}.");
            return Some(Self::new(Kind::Overdue, subject, message));
        }
        if job.condition == Condition::Overdue && running_seconds >= QUIET_RUN_SECONDS {
            let span = text::duration(running_seconds as u64);
            let message =
                format!("The backup of {subject} is overdue: it has been running for {span}.");
            return Some(Self::new(Kind::Overdue, subject, message));
        }
        if job.condition == Condition::Ok && job.runs_with_unreadable > 1 {
            let paths = text::count(job.skipped_files, "path");
            let message =
                format!("{subject}: {paths} cannot be saved. `lookback backup` lists them.");
            return Some(Self::new(Kind::Unreadable, subject, message));
        }
        None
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

    /// Says that the schedule itself cannot run, because of `error`.
    pub(crate) fn about_schedule(error: &str) -> Self {
        let message = format!("No backups are being made: {error}");
        Self::new(Kind::Overdue, "settings".to_owned(), message)
    }
}

/// The alerts of this device as a provider: invites that wait, and clients with damaged packs.
pub(crate) fn about_clients(health: &Health) -> Vec<Alert> {
    let mut alerts = Vec::new();
    for callsign in &health.invites {
        let message = format!("{callsign} asks to keep backups here. See `lookback client list`.");
        alerts.push(Alert::new(Kind::Invite, callsign.to_string(), message));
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

/// Remembers when each alert that still holds was last raised.
#[derive(Default)]
pub(crate) struct Alerts {
    raised_at: Mutex<HashMap<Topic, Timestamp>>,
}

impl Alerts {
    /// Tells the user of each of `current` that is new or a day old, and forgets all other alerts.
    pub(crate) fn raise(&self, client: &Client, current: Vec<Alert>) {
        let clock = client.clock();
        let mut raised_at = self.raised_at.lock();
        raised_at.retain(|topic, then| {
            let still_holds = current.iter().any(|alert| alert.topic == *topic);
            still_holds && clock.since(*then).abs() < REPEAT_SECONDS
        });
        for alert in current {
            if raised_at.contains_key(&alert.topic) {
                continue;
            }
            tracing::warn!("{}", alert.message);
            if let Some(command) = notify_command(client) {
                notify(&command, &alert);
            }
            raised_at.insert(alert.topic, clock.now());
        }
    }

    #[cfg(test)]
    pub(crate) fn kinds(&self) -> Vec<&'static str> {
        let raised_at = self.raised_at.lock();
        raised_at.keys().map(|topic| topic.kind.name()).collect()
    }
}

/// The user's own command, or else the desktop's. A blank command turns notifications off.
fn notify_command(client: &Client) -> Option<String> {
    let settings = client.settings().ok();
    match settings.and_then(|settings| settings.notify_command) {
        Some(command) if command.trim().is_empty() => None,
        Some(command) => Some(command),
        None if has_desktop() => Some(DESKTOP_COMMAND.to_owned()),
        None => None,
    }
}

fn has_desktop() -> bool {
    DESKTOP_VARIABLES
        .iter()
        .any(|name| env::var_os(name).is_some())
}

/// Runs `command` without waiting for it. The text reaches it in variables, never in its command
/// line.
fn notify(command: &str, alert: &Alert) {
    let mut shell = Command::new("sh");
    shell
        .args(["-c", command])
        .env("LOOKBACK_EVENT", alert.topic.kind.name())
        .env("LOOKBACK_MESSAGE", &alert.message)
        .stdin(Stdio::null())
        .stdout(io::stderr());
    thread::spawn(move || match shell.status() {
        Ok(status) if status.success() => {}
        Ok(status) => tracing::warn!("the notify command failed: {status}"),
        Err(error) => tracing::warn!("the notify command failed: {error}"),
    });
}
