//! What is shown of one job.

use jiff::Timestamp;
use lookback_core::{Alarm, Callsign, Error, Keep, SnapshotId, text};
use serde::Serialize;

use crate::health::condition::{Condition, keeps_failing};
use crate::health::evidence::{Evidence, JobEvidence};
use crate::schedule;

/// The health of one job, which is one folder at one provider.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
#[cfg_attr(test, derive(ts_rs::TS))]
pub struct JobHealth {
    /// The folder's path, escaped as by [`text::escape_path`].
    pub folder: String,
    /// The provider that keeps these backups.
    pub provider: Callsign,
    /// Where the provider is, in words for the user.
    pub place: String,
    /// The store is in the data dir, which is no protection against losing this disk.
    pub in_data_dir: bool,
    /// The verdict that the other fields add up to.
    pub condition: Condition,
    /// Whether any process is making this backup now.
    pub running: bool,
    /// The time from one scheduled backup to the next.
    pub interval_seconds: u64,
    /// When a complete snapshot last held the folder.
    #[cfg_attr(test, ts(as = "Option<String>"))]
    pub last_success: Option<Timestamp>,
    /// The newest snapshot that this job has made.
    pub last_snapshot: Option<SnapshotId>,
    /// When a sample was last read back.
    #[cfg_attr(test, ts(as = "Option<String>"))]
    pub last_drill: Option<Timestamp>,
    /// When the next backup is due. It is absent where the folder is not scheduled.
    #[cfg_attr(test, ts(as = "Option<String>"))]
    pub next_run: Option<Timestamp>,
    /// Why the last try failed, if it did, or why the job's record cannot be read.
    pub last_error: Option<Error>,
    /// Why the last drill could not read the backup.
    pub drill_error: Option<Error>,
    /// Since when every backup has had to carry some file forward unread.
    #[cfg_attr(test, ts(as = "Option<String>"))]
    pub stale_since: Option<Timestamp>,
    /// How many tries have failed since the last success.
    pub failures: u32,
    /// Waiting will not cure those failures.
    #[serde(skip)]
    pub(crate) keeps_failing: bool,
    /// How many paths the last snapshot could not save.
    pub skipped_files: u64,
    /// How many backups in a row have met something that they could not read.
    pub runs_with_unreadable: u32,
    /// What was found to be damaged at the provider, until a backup replaces it.
    pub damage: Option<String>,
    /// The last backup found that the provider had lost this snapshot, which it had signed for.
    pub lost_snapshot: Option<SnapshotId>,
    /// What the provider has lost beyond parity, of any snapshot, until a repair heals it.
    pub store_damage: Option<String>,
    /// How many files the provider has ever had to mend from parity or a spare copy.
    pub repaired_files: u64,
    /// When it last did.
    #[cfg_attr(test, ts(as = "Option<String>"))]
    pub last_repair: Option<Timestamp>,
    /// What a backup has noticed lately that the user should look into.
    pub alarm: Option<Alarm>,
    /// The policy by which the provider keeps this folder's snapshots, if there is one.
    #[cfg_attr(test, ts(as = "Option<String>"))]
    pub keep: Option<Keep>,
    /// The limit on their count, if one binds.
    pub max_snapshots: Option<u32>,
    /// The limit that binds, or would, under a policy. The untouched default gives way to one.
    pub max_snapshots_under_policy: Option<u32>,
    /// Whether the provider is known to take a policy.
    pub takes_policies: bool,
    /// What all of this device's folders take up at the provider.
    pub used_bytes: u64,
    /// What the provider allows this device, if it sets a limit.
    pub quota_bytes: Option<u64>,
}

impl JobHealth {
    /// Whether 85% of the quota is used. A full quota drops nothing by itself, so backups would stop.
    pub fn is_nearly_full(&self) -> bool {
        let is_near = |quota: u64| u128::from(self.used_bytes) * 100 >= u128::from(quota) * 85;
        self.quota_bytes.is_some_and(is_near)
    }

    pub(super) fn of(job: &JobEvidence, evidence: &Evidence) -> Self {
        let JobEvidence {
            folder, provider, ..
        } = job;
        let state = job.state.clone();
        let now = evidence.now;
        let next_run = if schedule::is_scheduled(&evidence.settings, folder, provider) {
            Some(schedule::next_run(&state, job.interval(), now))
        } else {
            None
        };
        let damage = &provider.damage;
        Self {
            store_damage: provider.open_damage(),
            repaired_files: damage.repaired_files,
            last_repair: damage.repaired_at,
            folder: text::escape_path(&folder.path),
            provider: provider.provider_callsign.clone(),
            place: provider.place(),
            in_data_dir: job.in_data_dir,
            condition: Condition::of(job, evidence),
            running: job.running,
            interval_seconds: job.interval(),
            last_success: state.last_success,
            last_snapshot: state.last_snapshot,
            last_drill: state.last_drill,
            next_run,
            last_error: state.last_error.or(state.unreadable),
            drill_error: state.drill_error,
            stale_since: state.stale_since,
            failures: state.failures,
            keeps_failing: keeps_failing(job),
            skipped_files: state.skipped,
            runs_with_unreadable: state.runs_with_unreadable,
            damage: state.damage,
            lost_snapshot: state.lost_snapshot,
            alarm: state.alarm.filter(|alarm| alarm.is_current(now)),
            keep: provider.keep_for(Some(folder.source)),
            max_snapshots: provider.count_for(Some(folder.source)),
            max_snapshots_under_policy: provider.count_under_policy(),
            takes_policies: provider.takes_policies(),
            used_bytes: provider.current_storage_bytes,
            quota_bytes: provider.max_storage_bytes,
        }
    }
}
