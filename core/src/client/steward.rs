//! Answers for this installation during one backup: whose the last snapshot is, whether the new one
//! may be published, and what the user is to be told.

use std::sync::OnceLock;

use parking_lot::Mutex;

use crate::base::error::{Code, Result};
use crate::base::names::{Callsign, RunId, SnapshotId};
use crate::base::text;
use crate::client::data_dir::DataDir;
use crate::client::jobs::JobRecords;
use crate::client::presence;
use crate::client::run::FolderRun;
use crate::client::settings::{FolderConfig, SettingsFile};
use crate::client::sources::{Maker, SourceRecord, SourceRecords};
use crate::engine::backup::steward::{Concern, Holding, Lineage, Steward};
use crate::model::about::About;
use crate::model::alarm::{Alarm, AlarmCause};
use crate::model::keeping::AUTOMATIC_HOLD_DAYS;
use crate::model::local::Selection;
use crate::model::provider::Listed;

/// The mounts that a backup has found at its start.
pub(super) struct Mounts {
    /// The one that the folder lay on before its first command, and the one after that.
    pub before_command: Option<String>,
    pub after_command: Option<String>,
    /// Those inside the folder.
    pub inside: Vec<Vec<u8>>,
}

/// What has come up during the backup.
#[derive(Default)]
pub(super) struct Noticed {
    /// The source's newest snapshot, where that is another installation's.
    pub foreign: Option<About>,
    pub alarm: Option<Alarm>,
    /// The run that made the newest snapshot.
    newest_run: Option<RunId>,
}

/// The [`Steward`] of one job.
pub(super) struct JobSteward<'a> {
    pub dir: &'a DataDir,
    pub folder: &'a FolderConfig,
    pub provider: &'a Callsign,
    pub run: &'a FolderRun,
    /// Whether another run had disturbed the folder by the time that all of it was read.
    pub was_disturbed: OnceLock<bool>,
    pub selection: &'a Selection,
    pub mounts: Mounts,
    pub noticed: Mutex<Noticed>,
}

impl JobSteward<'_> {
    /// The job's own record vouches for a snapshot too, should the source's record be lost.
    fn has_receipt_for(&self, about: &About) -> bool {
        let state = JobRecords::new(self.dir).read(self.folder.source, self.provider);
        let is_it = |id: SnapshotId, sequence| id == about.id && sequence == about.sequence;
        state
            .acknowledged
            .is_some_and(|it| is_it(it.snapshot_id, it.sequence))
    }

    fn note_mounts(&self, record: &mut SourceRecord) {
        record.mount.clone_from(&self.mounts.after_command);
        record
            .mount_before_command
            .clone_from(&self.mounts.before_command);
    }

    /// Records the mounts where no run is recorded. The next backup makes up for a failure.
    pub(super) fn remember_mounts(&self) {
        let records = SourceRecords::new(self.dir);
        let known = records.read(self.folder.source);
        if known.mount != self.mounts.after_command
            || known.mount_before_command != self.mounts.before_command
        {
            let _ = records.update(self.folder.source, |record| self.note_mounts(record));
        }
    }

    fn message(&self, concern: Concern, holding: Holding) -> String {
        let folder = text::escape_path(&self.folder.path);
        let provider = self.provider;
        let what = match concern {
            Concern::Ruin(loss) => format!("In {folder}, {loss} are gone or rewritten."),
            Concern::Rot(files) => format!(
                "In {folder}, the content of {} has changed under the same size and times, so \
                 its disk may be failing. `lookback diff` of two snapshots shows which.",
                text::count(files, "file")
            ),
            Concern::Adoption => format!("{folder} now carries on another machine's backups."),
        };
        let (id, fate) = match holding {
            Holding::Held(id) => (id, format!("and is held for {AUTOMATIC_HOLD_DAYS} days")),
            Holding::NoRoom(id) => {
                return format!(
                    "{what} Snapshot {id} at {provider} was from before, but --max-snapshots leaves \
                     no room to hold it. `lookback snapshots --from {provider}` shows what is left"
                );
            }
            Holding::Unsupported(id) => {
                let why =
                    "but that provider's lookback is too old to hold it, so it can expire soon";
                (id, why.to_owned())
            }
        };
        format!(
            "{what} Snapshot {id} at {provider} is from before, {fate}. To get it back: `lookback \
             restore {id} --from {provider} --into NEW-FOLDER`. If all is well: `lookback hold {id} \
             --from {provider} --release`"
        )
    }
}

impl Steward for JobSteward<'_> {
    fn claim(&self, newest: &About) -> Result<Lineage> {
        self.noticed.lock().newest_run = newest.run_id;
        let record = SourceRecords::new(self.dir).read(self.folder.source);
        match record.maker_of(newest, self.provider) {
            Maker::ThisInstallation => Ok(Lineage::Own),
            Maker::Predecessor => Ok(Lineage::Adopted),
            Maker::Another if self.has_receipt_for(newest) => Ok(Lineage::Own),
            Maker::Another => {
                self.noticed.lock().foreign = Some(newest.clone());
                Code::Conflict.fail("another machine has carried on this folder's backups")
            }
        }
    }

    /// An alarm must not go on naming a way back that is gone.
    fn note_snapshots(&self, list: &[Listed]) {
        let provider = self.provider;
        let records = JobRecords::new(self.dir);
        let Some(mut alarm) = records.read(self.folder.source, provider).alarm else {
            return;
        };
        let id = alarm.snapshot_id;
        if alarm.cause == AlarmCause::Clone || list.iter().any(|it| it.snapshot_id == id) {
            return;
        }
        let folder = text::escape_path(&self.folder.path);
        let message = format!(
            "Snapshot {id}, from before {folder} changed, is no longer at {provider}. `lookback \
             snapshots --from {provider}` shows what is left"
        );
        if alarm.message != message {
            alarm.message = message;
            // The next backup makes up for a failure.
            let _ = records.update(self.folder.source, provider, |it| it.alarm = Some(alarm));
        }
    }

    fn note_all_read(&self) {
        self.was_disturbed
            .get_or_init(|| self.run.is_disturbed(self.selection));
    }

    fn note_concern(&self, concern: Concern, holding: Holding) {
        let (Holding::Held(snapshot_id)
        | Holding::NoRoom(snapshot_id)
        | Holding::Unsupported(snapshot_id)) = holding;
        let alarm = Alarm {
            cause: match concern {
                Concern::Ruin(_) => AlarmCause::Ruin,
                Concern::Rot(_) => AlarmCause::Rot,
                Concern::Adoption => AlarmCause::Adoption,
            },
            raised_at: self.dir.clock.now(),
            snapshot_id,
            message: self.message(concern, holding),
        };
        let records = JobRecords::new(self.dir);
        let noted = records.update(self.folder.source, self.provider, |state| {
            state.note_alarm(alarm.clone());
        });
        if let Err(error) = noted {
            tracing::warn!("an alert could not be recorded: {error}");
        }
        self.noticed.lock().alarm = Some(alarm);
    }

    fn approve(&self, about: &About) -> Result<Option<RunId>> {
        let mounts = &self.mounts;
        presence::check(&self.folder.path, mounts.after_command.as_deref())?;
        presence::check_inside(self.selection, &mounts.inside)?;
        self.note_all_read();
        if self.was_disturbed.get() == Some(&true) {
            return Code::ChangedWhileRead.fail(
                "the commands of another run have changed the folder while this one read it, so no \
                 snapshot is made; if that keeps happening, give the folder a longer interval",
            );
        }
        if let Ok(settings) = SettingsFile::new(self.dir).read()
            && let Some(folder) = settings.folder(&self.folder.path)
            && folder.source != self.folder.source
        {
            return Code::Conflict.fail("the folder's backups have begun a new series meanwhile");
        }
        let id = self.run.id;
        let after = self.noticed.lock().newest_run;
        let noted = SourceRecords::new(self.dir).update(self.folder.source, |record| {
            record.note_run(self.provider, id, about.sequence, after);
            self.note_mounts(record);
        });
        // A full disk here must not cost the backup. A snapshot with no run id is taken for ours.
        if let Err(error) = noted {
            tracing::warn!("this run could not be recorded: {error}");
            return Ok(None);
        }
        Ok(Some(id))
    }
}
