//! [`Health`] in Prometheus's text format.

use std::fmt::Write;

use jiff::Timestamp;

use crate::{Condition, Health, JobHealth};

type Reading = fn(&JobHealth) -> Option<u64>;

fn seconds(time: Option<Timestamp>) -> Option<u64> {
    time.map(|time| time.as_second().max(0) as u64)
}

const PER_JOB: [(&str, &str, Reading); 10] = [
    (
        "last_success_timestamp_seconds",
        "When a complete snapshot last held the folder",
        |job| seconds(job.last_success),
    ),
    (
        "last_drill_timestamp_seconds",
        "When a sample was last read back",
        |job| seconds(job.last_drill),
    ),
    (
        "next_run_timestamp_seconds",
        "When the next backup is due",
        |job| seconds(job.next_run),
    ),
    ("overdue", "1 if a whole slot has been missed", |job| {
        Some((job.condition == Condition::Overdue).into())
    }),
    (
        "damaged",
        "1 if the newest snapshot is damaged, or the one before was lost",
        |job| Some((job.condition == crate::Condition::Damaged).into()),
    ),
    ("running", "1 during a backup", |job| {
        Some(job.running.into())
    }),
    ("failures", "Failed tries since the last success", |job| {
        Some(job.failures.into())
    }),
    (
        "skipped_files",
        "Paths that the last snapshot could not save",
        |job| Some(job.skipped_files),
    ),
    ("used_bytes", "Storage used at the provider", |job| {
        Some(job.used_bytes)
    }),
    ("quota_bytes", "Storage allowed at the provider", |job| {
        job.quota_bytes
    }),
];

impl Health {
    pub fn to_prometheus(&self) -> String {
        let mut text = String::new();
        let mut gauge = |name: &str, help: &str, samples: Vec<(String, u64)>| {
            let _ = writeln!(
                text,
                "# HELP lookback_{name} {help}.\n# TYPE lookback_{name} gauge"
            );
            for (labels, value) in samples {
                let _ = writeln!(text, "lookback_{name}{labels} {value}");
            }
        };
        let plain = |value: u64| vec![(String::new(), value)];
        gauge(
            "healthy",
            "1 if nothing is overdue, full or damaged",
            plain(self.healthy.into()),
        );
        gauge(
            "key_saved",
            "1 once the key has been exported or published",
            plain(self.key_saved.into()),
        );
        gauge(
            "pending_invites",
            "Clients that wait to be accepted",
            plain(self.invites.len() as u64),
        );
        let packs = self
            .damaged_clients
            .iter()
            .map(|(_, packs)| *packs as u64)
            .sum();
        gauge(
            "damaged_client_packs",
            "Damaged packs in this provider's store",
            plain(packs),
        );
        for (name, help, read) in PER_JOB {
            let labels = |job: &JobHealth| {
                let folder = job.folder.replace('\\', "\\\\").replace('"', "\\\"");
                format!("{{folder=\"{folder}\",provider=\"{}\"}}", job.provider)
            };
            gauge(
                name,
                help,
                self.jobs
                    .iter()
                    .filter_map(|job| Some((labels(job), read(job)?)))
                    .collect(),
            );
        }
        text
    }
}
