//! Tells the user, once a day, of what needs them: an overdue backup, a full provider, damage, files that cannot be
//! read, an invite.

use std::{
    collections::HashMap,
    process::{Command, Stdio},
};

use jiff::Timestamp;
use lookback_core::text;
use parking_lot::Mutex;

use crate::{Agent, Condition, Health, JobHealth};

const REPEAT_SECONDS: i64 = 86_400;
/// About ten minutes of retries. A laptop that wakes before its Wi-Fi is overdue for a moment, and that is no news.
const QUIET_FAILURES: u32 = 8;
/// A run that hangs never fails, so one that is overdue is told of after this long.
const QUIET_RUN_SECONDS: i64 = 3600;

/// When each alert that still holds was last raised, by kind and subject.
#[derive(Default)]
pub(crate) struct Alerts(Mutex<HashMap<(&'static str, String), Timestamp>>);

#[cfg(test)]
impl Alerts {
    pub(crate) fn kinds(&self) -> Vec<&'static str> {
        self.0.lock().keys().map(|(kind, _)| *kind).collect()
    }
}

/// Kind, subject and message.
type Alert = (&'static str, String, String);

fn alerts_in(
    health: &Health,
    schedules: bool,
    running_for: impl Fn(&JobHealth) -> i64,
) -> Vec<Alert> {
    let mut alerts = Vec::new();
    for job in health.jobs.iter().filter(|_| schedules) {
        let subject = format!("{} at {}", job.folder, job.provider);
        let cause = job.last_error.as_ref().map_or("", |error| error.message());
        let (kind, message) = match (job.condition, &job.damage) {
            (_, Some(damage)) => (
                "damage",
                format!("{subject}: {damage}. A new backup replaces what the folder still has."),
            ),
            (Condition::Damaged, None) => (
                "damage",
                format!("{subject}: the provider has lost snapshots. A new one has been made."),
            ),
            _ if job
                .last_error
                .as_ref()
                .is_some_and(|error| error.code() == lookback_core::Code::QuotaExceeded) =>
            {
                (
                    "quota",
                    format!("{subject} is not fully backed up: {cause}."),
                )
            }
            (Condition::Overdue, _) if job.failures >= QUIET_FAILURES => (
                "overdue",
                format!("The backup of {subject} is overdue: {cause}."),
            ),
            (Condition::Overdue, _) if running_for(job) >= QUIET_RUN_SECONDS => {
                let span = text::duration(running_for(job) as u64);
                (
                    "overdue",
                    format!("The backup of {subject} is overdue: it has been running for {span}."),
                )
            }
            (Condition::Ok, _) if job.runs_with_unreadable > 1 => {
                let paths = text::count(job.skipped_files, "path");
                (
                    "unreadable",
                    format!("{subject}: {paths} cannot be saved. `lookback backup` lists them."),
                )
            }
            _ => continue,
        };
        alerts.push((kind, subject, message));
    }
    for callsign in &health.invites {
        alerts.push((
            "invite",
            callsign.to_string(),
            format!("{callsign} asks to keep backups here. See `lookback client list`."),
        ));
    }
    for (callsign, packs) in &health.damaged_clients {
        let packs = text::count(*packs as u64, "damaged pack");
        alerts.push((
            "damage",
            callsign.to_string(),
            format!("The backups of {callsign} on this machine have {packs}. Check the disk."),
        ));
    }
    alerts
}

/// The text reaches the command in variables, never in its command line.
fn notify(command: Option<&str>, kind: &str, message: &str) {
    let has_desktop = ["DBUS_SESSION_BUS_ADDRESS", "DISPLAY", "WAYLAND_DISPLAY"]
        .iter()
        .any(|name| std::env::var_os(name).is_some());
    let desktop = r#"! command -v notify-send >/dev/null || notify-send -a lookback -- lookback "$LOOKBACK_MESSAGE""#;
    let Some(command) = command
        .or(has_desktop.then_some(desktop))
        .filter(|command| !command.trim().is_empty())
    else {
        return;
    };
    let mut shell = Command::new("sh");
    shell
        .args(["-c", command])
        .env("LOOKBACK_EVENT", kind)
        .env("LOOKBACK_MESSAGE", message)
        .stdin(Stdio::null())
        .stdout(std::io::stderr());
    std::thread::spawn(move || match shell.status() {
        Ok(status) if status.success() => {}
        failure => {
            tracing::warn!(
                "the notify command failed: {}",
                failure.map_or_else(|e| e.to_string(), |s| s.to_string())
            )
        }
    });
}

impl Agent {
    /// `broken` is why the schedule itself cannot run, if it cannot.
    pub(crate) fn raise_alerts(&self, schedules: bool, broken: Option<String>) {
        let running_for = |job: &JobHealth| {
            self.runs
                .started_at(job)
                .map_or(0, |then| self.client.clock().since(then))
        };
        let health = Health::of(&self.client, &self.host);
        let mut alerts = health.map_or_else(
            |_| Vec::new(),
            |health| alerts_in(&health, schedules, running_for),
        );
        alerts.extend(broken.map(|error| {
            (
                "overdue",
                "settings".to_owned(),
                format!("No backups are being made: {error}"),
            )
        }));
        let (clock, mut raised) = (self.client.clock(), self.alerts.0.lock());
        raised.retain(|key, then| {
            alerts
                .iter()
                .any(|alert| (alert.0, &alert.1) == (key.0, &key.1))
                && clock.since(*then).abs() < REPEAT_SECONDS
        });
        for (kind, subject, message) in alerts {
            raised.entry((kind, subject)).or_insert_with(|| {
                tracing::warn!("{message}");
                notify(
                    self.client
                        .settings()
                        .ok()
                        .and_then(|settings| settings.notify_command)
                        .as_deref(),
                    kind,
                    &message,
                );
                clock.now()
            });
        }
    }
}
