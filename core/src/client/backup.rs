//! Makes the backup of one run at one provider, and records how it went.

use std::collections::BTreeSet;
use std::sync::OnceLock;

use jiff::Timestamp;
use parking_lot::Mutex;

use crate::base::durable::Lock;
use crate::base::error::{Code, Error, Result};
use crate::base::monitor::Monitor;
use crate::base::names::Callsign;
use crate::base::text;
use crate::client::cache_dir::CacheDir;
use crate::client::connector::{Connection, Connector};
use crate::client::data_dir::DataDir;
use crate::client::drill::note_store_damage;
use crate::client::enrol::{Enrolment, Invite, enrol};
use crate::client::jobs::{JobRecords, JobState};
use crate::client::provider_list::ProviderList;
use crate::client::providers::ProviderConfig;
use crate::client::run::FolderRun;
use crate::client::selection::own_folders_near;
use crate::client::settings::{ClientSettings, FolderConfig, SettingsFile};
use crate::client::sources::SourceRecords;
use crate::client::steward::{JobSteward, Mounts, Noticed};
use crate::client::target::Target;
use crate::client::{assignments, folders, keeping, presence};
use crate::engine::backup::reread::RereadShare;
use crate::engine::backup::{BackupOptions, Job, Summary};
use crate::model::local::Selection;
use crate::model::standing::Standing;
use crate::net::http::link::LinkOptions;

/// How the backup of a run to one provider has gone.
#[non_exhaustive]
pub struct Attempt {
    /// What was saved, or why nothing was.
    pub outcome: Result<Summary>,
    /// Why that outcome is not in the job's record, if it is not. No other process knows of it then.
    pub unrecorded: Option<Error>,
}

/// Makes one snapshot. The job's lock is held until the outcome has been recorded.
pub(super) fn make(
    connector: &Connector,
    cache: &CacheDir,
    run: &FolderRun,
    target: &Target,
    options: &BackupOptions,
    monitor: &Monitor,
) -> Attempt {
    let attempt = match begin(connector, cache, run, target, options, monitor) {
        Ok(mut backup) => {
            let outcome = backup.attempt(target);
            let unrecorded = backup.record(&outcome).err();
            if let Some(error) = &unrecorded {
                tracing::warn!("the outcome of this backup could not be recorded: {error}");
            }
            Attempt {
                outcome,
                unrecorded,
            }
        }
        Err(error) => Attempt {
            unrecorded: Some(error.clone()),
            outcome: Err(error),
        },
    };
    run.note_outcome(&connector.dir, target, &attempt.outcome);
    attempt
}

/// Finds the job that is meant, and waits for its lock.
fn begin<'a>(
    connector: &'a Connector,
    cache: &'a CacheDir,
    run: &'a FolderRun,
    target: &Target,
    options: &'a BackupOptions,
    monitor: &'a Monitor,
) -> Result<Backup<'a>> {
    let dir = &connector.dir;
    if SettingsFile::new(dir).read()?.folder(&run.path).is_none() {
        // Nothing is created, here or there, for a mistyped folder.
        Selection::new(&run.path, options.excludes.clone(), &[])?;
    }
    let (folder, provider) = assignments::assign(connector, &run.path, target)?;
    run.note_job(target, &folder, &provider.provider_callsign);
    let lock = JobRecords::new(dir).lock(folder.source, &provider.provider_callsign, monitor)?;
    Ok(Backup {
        connector,
        dir,
        cache,
        run,
        folder,
        provider,
        options,
        monitor,
        _lock: lock,
        reread_until: None,
        was_turned_away: false,
    })
}

/// One backup of one job.
struct Backup<'a> {
    connector: &'a Connector,
    dir: &'a DataDir,
    cache: &'a CacheDir,
    run: &'a FolderRun,
    folder: FolderConfig,
    provider: ProviderConfig,
    options: &'a BackupOptions,
    monitor: &'a Monitor,
    /// The job's lock.
    _lock: Lock,
    /// The time up to which the folder's share has been reread, once this backup has worked.
    reread_until: Option<Timestamp>,
    was_turned_away: bool,
}

/// A provider that takes backups now.
struct Destination {
    connection: Connection,
    /// Whether less than 80% of the quota is used.
    has_room_to_spare: bool,
}

impl Backup<'_> {
    fn callsign(&self) -> &Callsign {
        &self.provider.provider_callsign
    }

    fn update_record(&self, change: impl FnOnce(&mut JobState)) -> Result<()> {
        JobRecords::new(self.dir).update(self.folder.source, self.callsign(), change)
    }

    /// Fails unless the relationship is active.
    fn connect(&self, target: &Target) -> Result<Destination> {
        let usual_limit = SettingsFile::new(self.dir).read()?.upload_bytes_per_second;
        let mut link = LinkOptions::patient(self.monitor);
        link.upload_bytes_per_second = self.options.upload_bytes_per_second.or(usual_limit);
        let Enrolment {
            connection,
            config,
            grant,
        } = enrol(self.connector, target, &link, Invite::IfNeeded)?;
        if config.provider_callsign != *self.callsign() {
            return Code::TargetMissing.fail(format!(
                "{} was swapped for {} as the backup began; run it again",
                self.callsign(),
                config.provider_callsign
            ));
        }

        if let Some(connection) = connection
            && config.status == Standing::Active
        {
            keeping::catch_up(self.dir, &*connection.provider, &config, &self.folder)?;
            let has_room_to_spare = config
                .max_storage_bytes
                .is_none_or(|quota| config.current_storage_bytes < quota / 10 * 8);
            return Ok(Destination {
                connection,
                has_room_to_spare,
            });
        }
        let reason = match grant.reason {
            Some(reason) => text::from_peer(&reason),
            None => format!("the relationship is {}", config.status),
        };
        Err(Error::new(Code::RelationshipNotActive, reason).about(&config.provider_callsign))
    }

    fn attempt(&mut self, target: &Target) -> Result<Summary> {
        let place = self.monitor.at(b"", b"");
        let mount = self.run.check_presence(self.dir, &self.folder)?;
        drop(place);
        let connected = self.connect(target);
        self.was_turned_away = matches!(&connected, Err(error) if error.code() == Code::AuthFailed);
        let destination = connected?;
        self.run.prepare(self.dir, &self.folder, self.monitor)?;
        self.store_in_own_series(&destination, mount)
    }

    /// `mount` is the one that the folder lay on before its first command.
    fn store_in_own_series(
        &mut self,
        destination: &Destination,
        mount: Option<String>,
    ) -> Result<Summary> {
        let (outcome, noticed) = self.store(destination, mount.clone())?;
        let mut alarm = None;
        if let Some(foreign) = &noticed.foreign {
            alarm = folders::begin_new_series(self.dir, &self.folder, self.callsign(), foreign)?;
        }
        if outcome.is_ok() || !self.follow_new_series(destination)? {
            return Ok(Summary {
                alarm: noticed.alarm,
                ..outcome?
            });
        }
        let (outcome, _) = self.store(destination, mount)?;
        Ok(Summary { alarm, ..outcome? })
    }

    /// Becomes a job of the folder's new source, if it has got one since this backup began.
    fn follow_new_series(&mut self, destination: &Destination) -> Result<bool> {
        let settings = SettingsFile::new(self.dir).read()?;
        let Some(folder) = settings.folder(&self.folder.path) else {
            return Ok(false);
        };
        if folder.source == self.folder.source {
            return Ok(false);
        }
        self.folder = folder.clone();
        self._lock =
            JobRecords::new(self.dir).lock(folder.source, self.callsign(), self.monitor)?;
        let config = ProviderList::new(self.dir).named(self.callsign())?;
        keeping::catch_up(self.dir, &*destination.connection.provider, &config, folder)?;
        Ok(true)
    }

    /// Runs the engine once. Gives its outcome, and what was noticed on the way.
    fn store(
        &mut self,
        destination: &Destination,
        mount_before_command: Option<String>,
    ) -> Result<(Result<Summary>, Noticed)> {
        let source = self.folder.source;
        let settings = SettingsFile::new(self.dir).read()?;
        let state = JobRecords::new(self.dir).read(source, self.callsign());
        let remembered = SourceRecords::new(self.dir).read(source).mount;
        let place = self.monitor.at(b"", b"");
        let mount = presence::check(&self.folder.path, remembered.as_deref())?;
        let mut selection = self.select(&settings)?;
        selection.monitor = self.monitor.clone();
        drop(place);
        let mounts = Mounts {
            before_command: mount_before_command,
            after_command: mount,
            inside: selection.mounts_inside(),
        };
        self.track_mount_points(&mut selection, &state)?;
        let reread = self.choose_reread(&state);
        let steward = JobSteward {
            dir: self.dir,
            folder: &self.folder,
            provider: self.callsign(),
            run: self.run,
            was_disturbed: OnceLock::new(),
            selection: &selection,
            mounts,
            noticed: Mutex::default(),
        };
        let job = Job {
            provider: destination.connection.provider.clone(),
            identity: &self.dir.identity,
            selection: &selection,
            source,
            device: &settings.device(),
            name: self.folder.name.as_deref(),
            steward: &steward,
            run_started_at: self.run.started_at,
            is_watched: self.folder.watch,
            reread,
            last_sequence: state.acknowledged.map_or(0, |held| held.sequence),
            rolled_back: false.into(),
            met_damage: false.into(),
            may_rewrite: destination.has_room_to_spare,
            cache_dir: self.cache.for_source(source, &destination.connection.scope),
            options: self.options,
            clock: &self.dir.clock,
            monitor: self.monitor,
        };
        let outcome = job.run();
        if job.met_damage.into_inner() {
            note_store_damage(self.connector, self.callsign());
        }
        // No snapshot was approved, and a folder that never changes must still learn of its mount.
        if outcome.as_ref().is_ok_and(|summary| summary.unchanged) {
            steward.remember_mounts();
        }
        Ok((outcome, steward.noticed.into_inner()))
    }

    fn choose_reread(&mut self, state: &JobState) -> RereadShare {
        let now = self.dir.clock.now();
        if self.options.reread {
            self.reread_until = Some(now);
            return RereadShare::ALL;
        }
        if !self.options.reread_slowly {
            return RereadShare::default();
        }
        let interval = self.provider.interval_for(&self.folder);
        let (share, until) = RereadShare::due(state.reread_until, now, interval);
        self.reread_until = Some(until);
        share
    }

    fn select(&self, settings: &ClientSettings) -> Result<Selection> {
        let mut excludes = settings.excludes_for(&self.folder.path);
        excludes.extend_from_slice(&self.options.excludes);
        let own_folders = own_folders_near(self.dir, self.cache, &self.folder.path)?;
        Selection::new(&self.folder.path, excludes, &own_folders)
    }

    /// Tells `selection` where disks were mounted before, and saves the list for the next backup.
    fn track_mount_points(&self, selection: &mut Selection, state: &JobState) -> Result<()> {
        let mut known = BTreeSet::from_iter(state.mount_points.clone());
        // A new provider's job learns from the others which disks are missing.
        if state.last_success.is_none() {
            for other in ProviderList::new(self.dir).readable()? {
                let records = JobRecords::new(self.dir);
                known.extend(
                    records
                        .read(self.folder.source, &other.provider_callsign)
                        .mount_points,
                );
            }
        }
        let before: Vec<_> = known.iter().map(|path| text::unescape(path)).collect();
        let now = selection.expect_mounts(&before);
        let escaped: Vec<String> = now.iter().map(|path| text::escape(path)).collect();
        if escaped != state.mount_points {
            self.update_record(|state| state.mount_points = escaped)?;
        }
        Ok(())
    }

    /// Updates the job's record, and then the provider's config. A cancelled backup leaves no
    /// trace, and one that ran out of room counts as a failure.
    fn record(&self, outcome: &Result<Summary>) -> Result<()> {
        let complete = match outcome {
            Err(error) if error.code() == Code::Cancelled => return Ok(()),
            Err(error) => Err(error),
            Ok(summary) => match &summary.out_of_room {
                Some(error) => Err(error),
                None => Ok(summary),
            },
        };
        let now = self.dir.clock.now();
        self.update_record(|state| {
            state.note_attempt(now);
            state.was_turned_away = self.was_turned_away;
            match complete {
                Ok(summary) => {
                    state.note_success(self.folder.source, summary, self.monitor, now);
                    state.reread_until = self.reread_until.or(state.reread_until);
                    self.warn_of_lost_snapshot(state);
                }
                Err(error) => state.note_failure(error),
            }
        })?;

        let interval = self.provider.interval_for(&self.folder);
        let next = Timestamp::from_second(now.as_second() + interval as i64).ok();
        ProviderList::new(self.dir).update(self.callsign(), |config| {
            if let Ok(summary) = outcome {
                // This is an estimate, until the provider next reports the real figure.
                config.current_storage_bytes += summary.uploaded_bytes;
            }
            if complete.is_ok() {
                config.last_successful_backup = Some(now);
                config.next_scheduled_backup = next;
            }
        })?;
        Ok(())
    }

    fn warn_of_lost_snapshot(&self, state: &JobState) {
        if let Some(id) = state.lost_snapshot {
            tracing::warn!(
                "{} has lost snapshot {id}, which it signed for, and perhaps earlier ones",
                self.callsign()
            );
        }
    }
}
