//! [`Health`] in Prometheus's text format.

use std::fmt::Write;

use jiff::Timestamp;

use crate::health::Health;
use crate::health::condition::Condition;
use crate::health::job::JobHealth;

/// A gauge with one sample for the whole device.
struct DeviceGauge {
    name: &'static str,
    help: &'static str,
    read: fn(&Health) -> u64,
}

/// A gauge with a sample for each job that has a value for it.
struct JobGauge {
    name: &'static str,
    help: &'static str,
    read: fn(&JobHealth) -> Option<u64>,
}

const DEVICE_GAUGES: [DeviceGauge; 6] = [
    DeviceGauge {
        name: "healthy",
        help: "1 if nothing needs attention",
        read: |health| health.healthy.into(),
    },
    DeviceGauge {
        name: "troubles",
        help: "Things that need attention and are not the condition of one job",
        read: |health| health.troubles.len() as u64,
    },
    DeviceGauge {
        name: "quiet_clients",
        help: "Clients that have not been heard from for long",
        read: |health| health.quiet_clients.len() as u64,
    },
    DeviceGauge {
        name: "key_saved",
        help: "1 once the key has been exported or published",
        read: |health| health.key_saved.into(),
    },
    DeviceGauge {
        name: "pending_invites",
        help: "Clients that wait to be accepted",
        read: |health| health.invites.len() as u64,
    },
    DeviceGauge {
        name: "damaged_client_packs",
        help: "Damaged packs in this provider's store",
        read: damaged_packs,
    },
];

const JOB_GAUGES: [JobGauge; 11] = [
    JobGauge {
        name: "last_success_timestamp_seconds",
        help: "When a complete snapshot last held the folder",
        read: |job| job.last_success.map(unix_seconds),
    },
    JobGauge {
        name: "last_drill_timestamp_seconds",
        help: "When a sample was last read back",
        read: |job| job.last_drill.map(unix_seconds),
    },
    JobGauge {
        name: "next_run_timestamp_seconds",
        help: "When the next backup is due",
        read: |job| job.next_run.map(unix_seconds),
    },
    JobGauge {
        name: "needs_attention",
        help: "1 if the user has to act, for whatever reason",
        read: |job| Some(job.condition.needs_attention().into()),
    },
    JobGauge {
        name: "overdue",
        help: "1 if a whole slot has been missed",
        read: |job| Some((job.condition == Condition::Overdue).into()),
    },
    JobGauge {
        name: "damaged",
        help: "1 if a snapshot at this provider is damaged or lost",
        read: |job| Some((job.condition == Condition::Damaged).into()),
    },
    JobGauge {
        name: "running",
        help: "1 during a backup",
        read: |job| Some(job.running.into()),
    },
    JobGauge {
        name: "failures",
        help: "Failed tries since the last success",
        read: |job| Some(job.failures.into()),
    },
    JobGauge {
        name: "skipped_files",
        help: "Paths that the last snapshot could not save",
        read: |job| Some(job.skipped_files),
    },
    JobGauge {
        name: "used_bytes",
        help: "Storage used at the provider",
        read: |job| Some(job.used_bytes),
    },
    JobGauge {
        name: "quota_bytes",
        help: "Storage allowed at the provider",
        read: |job| job.quota_bytes,
    },
];

fn unix_seconds(time: Timestamp) -> u64 {
    time.as_second().max(0) as u64
}

fn damaged_packs(health: &Health) -> u64 {
    let clients = health.damaged_clients.iter();
    clients.map(|(_, packs)| *packs as u64).sum()
}

fn write_heading(text: &mut String, name: &str, help: &str) {
    let _ = writeln!(text, "# HELP lookback_{name} {help}.");
    let _ = writeln!(text, "# TYPE lookback_{name} gauge");
}

fn labels(job: &JobHealth) -> String {
    let folder = job.folder.replace('\\', "\\\\").replace('"', "\\\"");
    format!("{{folder=\"{folder}\",provider=\"{}\"}}", job.provider)
}

impl Health {
    /// The same facts as gauges in Prometheus's text format, each named `lookback_…`.
    pub fn to_prometheus(&self) -> String {
        let mut text = String::new();
        for DeviceGauge { name, help, read } in DEVICE_GAUGES {
            write_heading(&mut text, name, help);
            let _ = writeln!(text, "lookback_{name} {}", read(self));
        }
        for JobGauge { name, help, read } in JOB_GAUGES {
            write_heading(&mut text, name, help);
            for job in &self.jobs {
                if let Some(value) = read(job) {
                    let _ = writeln!(text, "lookback_{name}{} {value}", labels(job));
                }
            }
        }
        text
    }
}
