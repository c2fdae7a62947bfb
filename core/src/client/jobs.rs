//! Runs a backup of one folder to one provider, and keeps the record of how that went.

use std::{os::unix::fs::MetadataExt, path::Path, process::Command};

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use crate::base::durable::Lock;
use crate::base::error::{Code, Error, Result};
use crate::base::json_file;
use crate::base::monitor::{Counter, Monitor};
use crate::base::names::{Callsign, SnapshotId, SourceTag};
use crate::base::text;
use crate::client::Client;
use crate::client::connect::{Connection, Target};
use crate::client::providers::ProviderConfig;
use crate::client::settings::FolderConfig;
use crate::engine::archive::Acknowledged;
use crate::engine::backup::{BackupOptions, Job, Summary};
use crate::model::event::Signed;
use crate::model::local::Selection;
use crate::model::local::walk::{Found, Walk};
use crate::model::standing::Standing;
use crate::net::http::link::LinkOptions;

/// `backup-config/providers/<callsign>/<source>.json`.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct JobState {
    pub first_attempt: Option<Timestamp>,
    pub last_attempt: Option<Timestamp>,
    /// When a complete snapshot was last known to hold the folder.
    pub last_success: Option<Timestamp>,
    pub last_snapshot: Option<SnapshotId>,
    pub last_error: Option<Error>,
    /// Attempts that have failed since the last success.
    pub failures: u32,
    /// How many paths the last snapshot could not save.
    pub skipped: u64,
    /// How many backups in a row have met something that they could not read.
    pub runs_with_unreadable: u32,
    /// The last backup found that the provider had lost this snapshot, which it had signed for.
    pub lost_snapshot: Option<SnapshotId>,
    pub last_drill: Option<Timestamp>,
    /// What is damaged in the newest snapshot. The next complete backup clears it.
    pub damage: Option<String>,
    pub damage_found_at: Option<Timestamp>,
    pub(crate) acknowledged: Option<Acknowledged>,
    receipt: Option<Signed>,
    /// Where below the folder other disks are mounted, escaped.
    mount_points: Vec<String>,
    #[serde(flatten)]
    unknown: json_file::Unknown,
}

fn run_hook(command: &str, folder: &Path, provider: &str, outcome: &str) -> Result<()> {
    let mut shell = Command::new("sh");
    shell
        .args(["-c", command])
        .stdin(std::process::Stdio::null())
        .stdout(std::io::stderr());
    match shell
        .env("LOOKBACK_FOLDER", folder)
        .env("LOOKBACK_PROVIDER", provider)
        .env("LOOKBACK_RESULT", outcome)
        .status()
    {
        Ok(status) if status.success() => Ok(()),
        Ok(status) => Code::Io.fail(format!("`{command}` ended with {status}")),
        Err(error) => Code::Io.fail(format!("cannot run `{command}`: {error}")),
    }
}

impl Client {
    /// A record that cannot be read counts as none: the worst that follows is a backup too many.
    pub fn job_state(&self, source: SourceTag, provider: &Callsign) -> JobState {
        json_file::read(&self.job_path(source, provider))
            .ok()
            .flatten()
            .unwrap_or_default()
    }

    pub(super) fn update_job(
        &self,
        source: SourceTag,
        provider: &Callsign,
        change: impl FnOnce(&mut JobState),
    ) -> Result<()> {
        let _lock = self.lock_config()?;
        let mut state = self.job_state(source, provider);
        change(&mut state);
        json_file::write(&self.job_path(source, provider), &state)
    }

    /// Whether some process is backing this folder up to this provider now.
    pub fn is_running(&self, source: SourceTag, provider: &Callsign) -> bool {
        let path = self.job_path(source, provider).with_extension("lock");
        path.exists() && matches!(Lock::try_take(&path), Ok(None))
    }

    /// One process at a time works on one folder at one provider.
    pub(super) fn wait_for_job(
        &self,
        source: SourceTag,
        provider: &Callsign,
        monitor: &Monitor,
    ) -> Result<Lock> {
        let (path, mut told) = (
            self.job_path(source, provider).with_extension("lock"),
            false,
        );
        loop {
            match Lock::try_take(&path)? {
                Some(lock) => return Ok(lock),
                None if !std::mem::replace(&mut told, true) => {
                    tracing::info!("waiting for other work on this folder at {provider}")
                }
                None => std::thread::sleep(std::time::Duration::from_millis(100)),
            }
            monitor.check_cancelled()?;
        }
    }

    /// Every folder that a backup of `folder` would enter.
    pub fn subfolders(
        &self,
        folder: &FolderConfig,
    ) -> Result<impl Iterator<Item = std::path::PathBuf> + use<>> {
        let excludes = self.settings()?.excludes_for(&folder.path);
        let selection = Selection::new(&folder.path, excludes, &self.own_folders(None)?)?;
        Ok(Walk::new(&selection)?.filter_map(move |found| match found {
            Found::Entry(entry, _) if entry.is_folder() => {
                Some(selection.top.full_path(&entry.path()))
            }
            _ => None,
        }))
    }

    /// Every folder, with each provider that takes it.
    pub fn jobs(&self) -> Result<Vec<(FolderConfig, ProviderConfig)>> {
        let providers = self.providers()?;
        let pairs = |folder: FolderConfig| -> Vec<_> {
            providers
                .iter()
                .filter(|provider| provider.takes(&folder))
                .map(|provider| (folder.clone(), provider.clone()))
                .collect()
        };
        Ok(self
            .settings()?
            .folders
            .into_iter()
            .flat_map(pairs)
            .collect())
    }

    /// Where a folder goes when no target is named: its own providers, else all, else the store in the data dir.
    pub fn default_targets(&self, folder: &Path) -> Result<Vec<Target>> {
        let (settings, mut providers) = (self.settings()?, self.providers()?);
        let own = |provider: &ProviderConfig| {
            settings
                .folder(folder)
                .is_some_and(|folder| provider.takes(folder))
        };
        if providers.iter().any(own) {
            providers.retain(own);
        }
        if providers
            .iter()
            .any(|provider| !provider.is_stopped_by_user())
        {
            providers.retain(|provider| !provider.is_stopped_by_user());
        }
        let targets: Vec<Target> = providers
            .into_iter()
            .map(|provider| provider.provider_callsign.into())
            .collect();
        Ok(if targets.is_empty() {
            vec![self.local_target()]
        } else {
            targets
        })
    }

    /// Notes that `folder` goes to `target`, inviting that provider or starting that store if it is new.
    pub fn assign(&self, folder: &Path, target: &Target) -> Result<(FolderConfig, ProviderConfig)> {
        let provider = match self.find_provider(target)? {
            Some(provider) => provider,
            None => {
                let (provider, device) = (
                    self.enrol(target, &LinkOptions::default(), false)?.1,
                    |path: &Path| path.metadata().ok().map(|found| found.dev()),
                );
                if let Some(store) = target
                    .folder()
                    .filter(|store| *store != self.data_dir && device(store) == device(folder))
                {
                    tracing::warn!(
                        "{} is on the same disk as this folder, so it is no protection against losing that disk",
                        text::escape_path(store)
                    );
                }
                provider
            }
        };
        let folder = self.update_folder(folder, |folder| {
            if !folder.providers.contains(&provider.provider_callsign) {
                folder.providers.push(provider.provider_callsign.clone());
            }
        })?;
        Ok((folder, provider))
    }

    /// Makes one snapshot, between the folder's commands, and records the outcome.
    pub fn back_up(
        &self,
        folder: &Path,
        target: &Target,
        options: &BackupOptions,
        monitor: &Monitor,
    ) -> Result<Summary> {
        if self.settings()?.folder(folder).is_none() {
            // Nothing is created, here or there, for a mistyped folder.
            Selection::new(folder, options.excludes.clone(), &[])?;
        }
        let (folder, provider) = self.assign(folder, target)?;
        let (source, callsign) = (folder.source, &provider.provider_callsign);
        let _lock = self.wait_for_job(source, callsign, monitor)?;
        let hook = |command: &Option<String>, outcome: &str| {
            command
                .as_ref()
                .map_or(Ok(()), |c| run_hook(c, &folder.path, &callsign.0, outcome))
        };
        let outcome = self
            .ready(target, options, monitor)
            .and_then(|(connection, may_rewrite)| {
                let outcome = hook(&folder.before_command, "")
                    .map_err(|error| error.about("no backup was made"))
                    .and_then(|()| {
                        self.run_job(
                            &folder,
                            &provider,
                            connection,
                            may_rewrite,
                            options,
                            monitor,
                        )
                    });
                let word = outcome
                    .as_ref()
                    .map_or("failed".into(), |summary| summary.status.to_string());
                hook(&folder.after_command, &word)
                    .unwrap_or_else(|error| tracing::warn!("{error}"));
                outcome
            });
        if let Err(error) = self.record(&folder, &provider, &outcome, monitor) {
            tracing::warn!("the outcome of this backup could not be recorded: {error}");
        }
        outcome
    }

    /// A connection to an active provider, and whether it has room to spare.
    fn ready(
        &self,
        target: &Target,
        options: &BackupOptions,
        monitor: &Monitor,
    ) -> Result<(Connection, bool)> {
        let mut link = LinkOptions::patient(monitor);
        link.upload_bytes_per_second = options
            .upload_bytes_per_second
            .or(self.settings()?.upload_bytes_per_second);
        let (connection, config, grant) = self.enrol(target, &link, false)?;
        let spare = config
            .max_storage_bytes
            .is_none_or(|quota| config.current_storage_bytes < quota / 10 * 8);
        connection
            .filter(|_| config.status == Standing::Active)
            .map(|connection| (connection, spare))
            .ok_or_else(|| {
                let reason = grant
                    .reason
                    .map_or(format!("the relationship is {}", config.status), |reason| {
                        text::from_peer(&reason)
                    });
                Error::new(Code::RelationshipNotActive, reason).about(&config.provider_callsign)
            })
    }

    fn run_job(
        &self,
        folder: &FolderConfig,
        provider: &ProviderConfig,
        connection: Connection,
        may_rewrite: bool,
        options: &BackupOptions,
        monitor: &Monitor,
    ) -> Result<Summary> {
        let (settings, state) = (
            self.settings()?,
            self.job_state(folder.source, &provider.provider_callsign),
        );
        let excludes = [&settings.excludes_for(&folder.path)[..], &options.excludes].concat();
        let mut selection = Selection::new(&folder.path, excludes, &self.own_folders(None)?)?;
        let before: Vec<_> = state
            .mount_points
            .iter()
            .map(|path| text::unescape(path))
            .collect();
        let now = selection.expect_mounts(&before);
        if now != before {
            let escaped = now.iter().map(|path| text::escape(path)).collect();
            self.update_job(folder.source, &provider.provider_callsign, |state| {
                state.mount_points = escaped
            })?;
        }
        let job = Job {
            provider: connection.provider,
            identity: &self.identity,
            selection: &selection,
            source: folder.source,
            device: &settings.device(),
            last_sequence: state.acknowledged.map_or(0, |held| held.sequence),
            rolled_back: false.into(),
            may_rewrite,
            cache_dir: self
                .cache_dir
                .join("sources")
                .join(format!("{}-{}", folder.source, connection.scope)),
            options,
            clock: &self.clock,
            monitor,
        };
        job.run()
    }

    fn record(
        &self,
        folder: &FolderConfig,
        provider: &ProviderConfig,
        outcome: &Result<Summary>,
        monitor: &Monitor,
    ) -> Result<()> {
        if outcome
            .as_ref()
            .is_err_and(|error| error.code() == Code::Cancelled)
        {
            return Ok(());
        }
        let (now, callsign) = (self.clock.now(), &provider.provider_callsign);
        let success = outcome
            .as_ref()
            .map_err(Error::clone)
            .and_then(|summary| summary.out_of_room.clone().map_or(Ok(summary), Err));
        self.update_job(folder.source, callsign, |state| {
            state.last_attempt = Some(now);
            state.first_attempt = state.first_attempt.filter(|first| *first <= now).or(Some(now));
            match &success {
                Ok(summary) => {
                    (state.last_success, state.last_snapshot) = (Some(now), Some(summary.snapshot_id));
                    (state.last_error, state.failures, state.damage) = (None, 0, None);
                    state.skipped = monitor.get(Counter::Problems);
                    let unreadable = monitor.problems().iter().any(|problem| problem.error.code() == Code::Unreadable);
                    state.runs_with_unreadable =
                        if unreadable { state.runs_with_unreadable.saturating_add(1) } else { 0 };
                    state.lost_snapshot =
                        state.acknowledged.as_ref().filter(|_| summary.rolled_back).map(|held| held.snapshot_id);
                    if let Some(id) = state.lost_snapshot {
                        tracing::warn!(
                            "{callsign} has lost snapshot {id}, which it signed for, and perhaps earlier ones"
                        );
                    }
                    state.receipt = summary.receipt.clone().or(state.receipt.take());
                    let Summary { snapshot_id, sequence, .. } = **summary;
                    state.acknowledged = Some(Acknowledged { source: folder.source, snapshot_id, sequence });
                }
                Err(error) => {
                    (state.last_error, state.failures) = (Some(error.clone()), state.failures.saturating_add(1))
                }
            }
        })?;
        let uploaded = outcome.as_ref().map_or(0, |summary| summary.uploaded_bytes);
        let next =
            jiff::Timestamp::from_second(now.as_second() + provider.interval_for(folder) as i64)
                .ok();
        let noted = self.update_provider(callsign, |config| {
            // An estimate, until the provider next says.
            config.current_storage_bytes += uploaded;
            if success.is_ok() {
                (config.last_successful_backup, config.next_scheduled_backup) = (Some(now), next);
            }
        });
        noted.map(drop)
    }

    pub fn delete_snapshot(&self, target: &Target, id: SnapshotId) -> Result<()> {
        let Connection {
            provider, config, ..
        } = self.connect(target, &LinkOptions::default())?;
        provider.delete(id)?;
        let Some(config) = config else { return Ok(()) };
        for folder in self.settings()?.folders {
            if self
                .job_state(folder.source, &config.provider_callsign)
                .last_snapshot
                == Some(id)
            {
                // The folder as it was last backed up is no longer there, so a backup is due.
                self.update_job(folder.source, &config.provider_callsign, |state| {
                    (
                        state.acknowledged,
                        state.receipt,
                        state.last_snapshot,
                        state.last_success,
                    ) = (None, None, None, None);
                })?;
            }
        }
        Ok(())
    }

    /// The one provider that a command which changes something means when it names none.
    pub fn sole_target(&self) -> Result<Target> {
        match &self.providers()?[..] {
            [only] => Ok(only.provider_callsign.clone().into()),
            _ => Code::InvalidInput
                .fail("say which provider with --from; `lookback provider list` shows them"),
        }
    }
}
