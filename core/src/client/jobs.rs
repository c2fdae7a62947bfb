//! The record and the lock of each job. A job is one folder's backups to one provider.

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::thread;
use std::time::Duration;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use crate::base::checked_json::{self, Provenance};
use crate::base::durable::{self, Lock};
use crate::base::error::{Code, Error, Result};
use crate::base::json_file::Unknown;
use crate::base::monitor::{Counter, Monitor};
use crate::base::names::{Callsign, SnapshotId, SourceTag};
use crate::base::text;
use crate::client::data_dir::DataDir;
use crate::client::settings::{ClientSettings, SettingsFile};
use crate::engine::archive::Acknowledged;
use crate::engine::backup::Summary;
use crate::engine::repair::RepairOptions;
use crate::engine::repair::report::{LossKind, Repaired};
use crate::model::alarm::{Alarm, AlarmCause};
use crate::model::event::Signed;
use crate::model::provider::{Manifests, Provider};
use crate::model::status::Status;

/// How long to wait before trying again for a job's lock.
const LOCK_RETRY: Duration = Duration::from_millis(100);

/// How the backups of one folder to one provider have gone.
///
/// It is kept in `backup-config/providers/<callsign>/<source>.json`.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct JobState {
    /// When the first backup ended, whether or not it succeeded.
    pub first_attempt: Option<Timestamp>,
    /// When the last backup ended. One that was cancelled does not count.
    pub last_attempt: Option<Timestamp>,
    /// When a complete snapshot was last known to hold the folder.
    pub last_success: Option<Timestamp>,
    /// When the newest complete snapshot that is left was made, once the last has been deleted.
    pub earlier_success: Option<Timestamp>,
    /// The snapshot that held the folder at `last_success`.
    pub last_snapshot: Option<SnapshotId>,
    /// Why the last backup failed or was partial. A success clears it.
    pub last_error: Option<Error>,
    /// At the last attempt the provider did not even accept this device's key.
    pub was_turned_away: bool,
    /// How many attempts have failed since the last success.
    pub failures: u32,
    /// How many paths the last snapshot could not save.
    pub skipped: u64,
    /// How many backups in a row have met something that they could not read.
    pub runs_with_unreadable: u32,
    /// Since when every backup has had to carry some file forward unread.
    pub stale_since: Option<Timestamp>,
    /// The last backup found that the provider had lost this snapshot, which it had signed for.
    pub lost_snapshot: Option<SnapshotId>,
    /// When the newest snapshot was last read back, by a drill or another check.
    pub last_drill: Option<Timestamp>,
    /// Why the last drill could not read, although the provider was there.
    pub drill_error: Option<Error>,
    /// What is damaged in the newest snapshot. The next complete backup clears it.
    pub damage: Option<String>,
    /// When a check last found damage. It stays after the damage is healed.
    pub damage_found_at: Option<Timestamp>,
    /// The last thing that a backup noticed, until the user answers it with `hold`.
    pub alarm: Option<Alarm>,
    /// The time up to which scheduled backups have reread their shares of the folder.
    pub(super) reread_until: Option<Timestamp>,
    /// The newest snapshot that the provider has signed for.
    pub(super) acknowledged: Option<Acknowledged>,
    /// The last receipt that the provider has signed.
    pub(super) receipt: Option<Signed>,
    /// Where below the folder other disks are mounted, escaped.
    pub(super) mount_points: Vec<String>,
    /// Why the record on disk cannot be read. All else is then empty.
    #[serde(skip)]
    pub unreadable: Option<Error>,
    #[serde(flatten)]
    unknown: Unknown,
}

impl JobState {
    pub(super) fn note_attempt(&mut self, now: Timestamp) {
        self.last_attempt = Some(now);
        // A first attempt in the future was dated by a clock that was wrong.
        if self.first_attempt.is_none_or(|first| first > now) {
            self.first_attempt = Some(now);
        }
    }

    /// Notes a complete snapshot of `source`. `monitor` is the one that the backup reported to.
    pub(super) fn note_success(
        &mut self,
        source: SourceTag,
        summary: &Summary,
        monitor: &Monitor,
        now: Timestamp,
    ) {
        self.last_success = Some(now);
        self.earlier_success = None;
        self.last_snapshot = Some(summary.snapshot_id);
        self.last_error = None;
        self.failures = 0;
        self.damage = None;

        let problems = monitor.get(Counter::Problems);
        self.skipped = problems.saturating_sub(summary.silently_changed_files);
        let met_unreadable = monitor
            .problems()
            .iter()
            .any(|problem| problem.error.code() == Code::Unreadable);
        self.runs_with_unreadable = if met_unreadable {
            self.runs_with_unreadable.saturating_add(1)
        } else {
            0
        };

        if summary.stale_files == 0 {
            self.stale_since = None;
        } else if self.stale_since.is_none_or(|since| since > now) {
            self.stale_since = Some(now);
        }

        self.lost_snapshot = match &self.acknowledged {
            Some(before) if summary.rolled_back => Some(before.snapshot_id),
            _ => None,
        };
        if let Some(receipt) = &summary.receipt {
            self.receipt = Some(receipt.clone());
        }
        self.acknowledged = Some(Acknowledged {
            source,
            snapshot_id: summary.snapshot_id,
            sequence: summary.sequence,
        });
    }

    /// The first alarm of a ruin names the last good snapshot, so a week passes before another takes
    /// its place.
    pub(super) fn note_alarm(&mut self, alarm: Alarm) {
        let stands = |old: &Alarm| old.cause == AlarmCause::Ruin && old.is_fresh(alarm.raised_at);
        if !self.alarm.as_ref().is_some_and(stands) {
            self.alarm = Some(alarm);
        }
    }

    pub(super) fn note_failure(&mut self, error: &Error) {
        self.last_error = Some(error.clone());
        self.failures = self.failures.saturating_add(1);
    }

    /// Notes a check. One that finds nothing does not clear damage that an earlier one found.
    pub(super) fn note_check(&mut self, damage: Option<String>, now: Timestamp) {
        self.last_drill = Some(now);
        self.drill_error = None;
        if damage.is_some() {
            self.damage = damage;
            self.damage_found_at = Some(now);
        }
    }

    /// Notes what a repair, which has checked every snapshot, has left of the newest.
    pub(super) fn note_repair(
        &mut self,
        repaired: &Repaired,
        options: &RepairOptions,
        now: Timestamp,
    ) {
        let is_dropped = |id: SnapshotId| repaired.dropped_snapshots.contains(&id);
        if options.accept_loss {
            self.lost_snapshot = None;
        }
        let Some(id) = self.last_snapshot else {
            return;
        };
        // A new backup would not bring back a lost file, since the folder has been searched for it.
        let lacks_names = repaired
            .lost
            .iter()
            .any(|loss| loss.kind == LossKind::Names && loss.snapshots.contains(&id));
        if is_dropped(id) {
            self.damage = None;
            self.note_last_snapshot_deleted();
        } else if lacks_names || repaired.damaged_snapshots.contains(&id) {
            self.note_check(Some(damage_message(id)), now);
        } else {
            self.damage = None;
        }
    }

    /// The folder as it was last backed up is no longer at the provider, so a backup is due.
    pub(super) fn note_last_snapshot_deleted(&mut self) {
        self.acknowledged = None;
        self.receipt = None;
        self.last_snapshot = None;
        self.last_success = None;
    }
}

/// What [`JobState::damage`] says of a damaged snapshot.
pub(super) fn damage_message(id: SnapshotId) -> String {
    format!("snapshot {id} has damaged files")
}

/// The records of all jobs on disk, each with a lock file beside it.
#[derive(Clone, Copy)]
pub(super) struct JobRecords<'a> {
    dir: &'a DataDir,
}

impl<'a> JobRecords<'a> {
    pub(super) fn new(dir: &'a DataDir) -> Self {
        Self { dir }
    }

    fn path(&self, source: SourceTag, provider: &Callsign) -> PathBuf {
        let provider_dir = self.dir.provider_dir(provider);
        provider_dir.join(format!("{source}.json"))
    }

    fn lock_path(&self, source: SourceTag, provider: &Callsign) -> PathBuf {
        self.path(source, provider).with_extension("lock")
    }

    /// A record with no sound copy counts as an empty one, and says so. The next backup replaces it.
    pub(super) fn read(&self, source: SourceTag, provider: &Callsign) -> JobState {
        let path = self.path(source, provider);
        let unreadable = match checked_json::read(&path) {
            Ok(Some((_, Provenance::Doubtful))) => {
                let shown = text::escape_path(&path);
                Some(Error::new(
                    Code::InvalidSettings,
                    format!("{shown} is damaged"),
                ))
            }
            Ok(Some((state, _))) => return state,
            Ok(None) => None,
            Err(error) => Some(error),
        };
        JobState {
            unreadable,
            ..JobState::default()
        }
    }

    pub(super) fn update(
        &self,
        source: SourceTag,
        provider: &Callsign,
        change: impl FnOnce(&mut JobState),
    ) -> Result<()> {
        let _lock = self.dir.lock_config()?;
        let mut state = self.read(source, provider);
        change(&mut state);
        checked_json::write(&self.path(source, provider), &state)
    }

    /// Notes what is left at `provider`, for each job whose last snapshot there has been deleted.
    pub(super) fn note_what_is_left(
        &self,
        callsign: &Callsign,
        provider: &dyn Provider,
    ) -> Result<()> {
        for folder in SettingsFile::new(self.dir).read()?.folders {
            let state = self.read(folder.source, callsign);
            if state.last_success.is_some() || state.last_attempt.is_none() {
                continue;
            }
            // A list that cannot be had vouches for nothing.
            let mut left = provider.list(Manifests::None).unwrap_or_default();
            left.retain(|it| it.source == Some(folder.source) && it.status == Status::Complete);
            let newest = left.iter().filter_map(|it| it.completed_at).max();
            self.update(folder.source, callsign, |state| {
                state.earlier_success = newest
            })?;
        }
        Ok(())
    }

    /// Whether there is the record of any job, of a present folder or not.
    pub(super) fn any_exist(&self) -> bool {
        let providers_dir = self.dir.providers_dir();
        for provider in durable::folders_in(&providers_dir).unwrap_or_default() {
            let files = providers_dir
                .join(provider)
                .read_dir()
                .into_iter()
                .flatten();
            for file in files.flatten() {
                let name = file.file_name();
                let stem = name.to_str().and_then(|name| name.strip_suffix(".json"));
                if stem.is_some_and(|stem| stem.parse::<SourceTag>().is_ok()) {
                    return true;
                }
            }
        }
        false
    }

    /// Whether some process holds the job's lock.
    pub(super) fn is_running(&self, source: SourceTag, provider: &Callsign) -> bool {
        let path = self.lock_path(source, provider);
        path.exists() && matches!(Lock::try_take(&path), Ok(None))
    }

    /// Waits until no folder is being worked on at `provider`, and keeps it so.
    pub(super) fn lock_all(
        &self,
        settings: &ClientSettings,
        provider: &Callsign,
        monitor: &Monitor,
    ) -> Result<Vec<Lock>> {
        // Each tag is locked once, and all processes lock them in the same order.
        let sources: BTreeSet<SourceTag> = settings.folders.iter().map(|it| it.source).collect();
        let lock = |source| self.lock(source, provider, monitor);
        sources.into_iter().map(lock).collect()
    }

    /// Waits for the job's lock, until `monitor` is cancelled. One process at a time works on one
    /// folder at one provider.
    pub(super) fn lock(
        &self,
        source: SourceTag,
        provider: &Callsign,
        monitor: &Monitor,
    ) -> Result<Lock> {
        let path = self.lock_path(source, provider);
        let mut told = false;
        loop {
            if let Some(lock) = Lock::try_take(&path)? {
                return Ok(lock);
            }
            if told {
                thread::sleep(LOCK_RETRY);
            } else {
                tracing::info!("waiting for other work on this folder at {provider}");
                told = true;
            }
            monitor.check_cancelled()?;
        }
    }
}
