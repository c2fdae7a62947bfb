//! This device's providers, each in `backup-config/providers/<callsign>/config.json`.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};

use crate::base::durable;
use crate::base::error::{Code, Error, IoContext, Result};
use crate::base::json_file;
use crate::base::names::Callsign;
use crate::base::text;
use crate::client::data_dir::DataDir;
use crate::client::disk_record::{DiskRecord, is_local_callsign};
use crate::client::locator::{KnownDisk, Locator, Occupant};
use crate::client::providers::{ProviderConfig, ProviderId};
use crate::client::settings::SettingsFile;
use crate::client::target::Target;
use crate::host::relationship::ClientRef;
use crate::model::local::mounts::resolve;

/// What a reading of all configs has found.
#[derive(Default)]
struct Survey {
    providers: Vec<ProviderConfig>,
    /// Why each of the others cannot be read.
    unreadable: Vec<Error>,
}

/// The providers' configs on disk. Every call reads them afresh, and none contacts a provider.
#[derive(Clone, Copy)]
pub(super) struct ProviderList<'a> {
    dir: &'a DataDir,
}

impl<'a> ProviderList<'a> {
    pub(super) fn new(dir: &'a DataDir) -> Self {
        Self { dir }
    }

    fn path(&self, callsign: &Callsign) -> PathBuf {
        self.dir.provider_dir(callsign).join("config.json")
    }

    /// Every provider. It fails if the config of one cannot be read.
    pub(super) fn all(&self) -> Result<Vec<ProviderConfig>> {
        let survey = self.survey()?;
        match survey.unreadable.into_iter().next() {
            Some(error) => Err(error),
            None => Ok(survey.providers),
        }
    }

    /// The providers whose configs can be read. Backups to them go on whatever ails another.
    pub(super) fn readable(&self) -> Result<Vec<ProviderConfig>> {
        Ok(self.survey()?.providers)
    }

    /// An error for each config that cannot be read, and for each that a folder names and that is gone.
    pub(super) fn unreadable(&self) -> Result<Vec<Error>> {
        let mut errors = self.survey()?.unreadable;
        if !self.gone()?.is_empty() {
            // A provider that is being removed looks the same, for as long as the lock is held.
            let _lock = self.dir.lock_config();
            errors.extend(self.gone()?);
        }
        Ok(errors)
    }

    fn gone(&self) -> Result<Vec<Error>> {
        let folders = SettingsFile::new(self.dir).read()?.folders;
        let named: BTreeSet<&Callsign> = folders.iter().flat_map(|it| &it.providers).collect();
        let mut errors = Vec::new();
        for callsign in named {
            let path = self.path(callsign);
            if matches!(path.try_exists(), Ok(false)) {
                let message = format!(
                    "{} is gone; add {callsign} again with `lookback provider add`, or take it off the \
                     folders in settings.json",
                    text::escape_path(&path)
                );
                errors.push(Error::new(Code::InvalidSettings, message));
            }
        }
        Ok(errors)
    }

    /// A provider's callsign is the name of its folder, whatever its file says.
    fn survey(&self) -> Result<Survey> {
        let mut survey = Survey::default();
        for name in durable::folders_in(&self.dir.providers_dir())? {
            let callsign = match name.parse::<Callsign>() {
                Ok(callsign) if callsign.0 == name => callsign,
                _ => continue,
            };
            match json_file::read::<ProviderConfig>(&self.path(&callsign)) {
                Ok(Some(mut config)) => {
                    config.provider_callsign = callsign;
                    survey.providers.push(config);
                }
                Ok(None) => {}
                Err(error) => survey.unreadable.push(error),
            }
        }
        self.follow_data_dir(&mut survey.providers);
        Ok(survey)
    }

    /// The store in the data dir goes wherever that is moved or copied, so that a copy never writes to
    /// the original's. If the store was left behind, it stays where it was recorded.
    fn follow_data_dir(&self, providers: &mut [ProviderConfig]) {
        let here = &self.dir.path;
        if providers.iter().any(|it| it.folder.as_ref() == Some(here)) {
            return;
        }
        let local = providers
            .iter_mut()
            .filter(|config| config.folder.is_some())
            .filter(|config| is_local_callsign(&config.provider_callsign))
            .max_by_key(|config| config.last_successful_backup);
        if let Some(config) = local
            && here.join("backups").is_dir()
        {
            config.folder = Some(here.clone());
            config.disk = DiskRecord::default();
        }
    }

    /// The means to look for the disks among the providers.
    pub(super) fn locator(&self) -> Result<Locator<'a>> {
        let mut disks = Vec::new();
        for config in self.readable()? {
            if config.is_disk(self.dir)
                && let Some(folder) = config.folder
            {
                disks.push(KnownDisk {
                    callsign: config.provider_callsign,
                    folder,
                    record: config.disk,
                    last_used: config.last_successful_backup.max(config.created_at),
                });
            }
        }
        Ok(Locator::new(self.dir, disks))
    }

    /// The provider that `target` means, if it is a known one. Where none is found it fails if a config
    /// cannot be read, since that may be the one.
    pub(super) fn find(&self, target: &Target) -> Result<Option<ProviderConfig>> {
        let found = self.find_readable(target)?;
        if found.is_none() {
            self.all()?;
        }
        Ok(found)
    }

    fn find_readable(&self, target: &Target) -> Result<Option<ProviderConfig>> {
        if let Target::Folder(folder) = target
            && *folder != self.dir.path
        {
            return self.find_disk(&resolve(folder));
        }
        let providers = self.readable()?;
        if let Some(config) = providers.iter().find(|it| it.is_meant_by(target)) {
            return Ok(Some(config.clone()));
        }
        let Target::Named(ClientRef::Callsign(callsign)) = target else {
            return Ok(None);
        };
        let had_it = |config: &ProviderConfig| config.disk.former_callsigns.contains(callsign);
        Ok(providers.into_iter().find(had_it))
    }

    /// A path means the disk that is there. Where none is, it means the one that was there last.
    fn find_disk(&self, folder: &Path) -> Result<Option<ProviderConfig>> {
        let locator = self.locator()?;
        let disk = match locator.occupant(folder) {
            Occupant::Known(disk) => {
                self.dir.note_named_path(&disk.callsign, folder);
                Some(disk)
            }
            Occupant::Nothing => locator.last_used_at(folder),
            Occupant::CopyOf(_) | Occupant::Unknown => None,
        };
        match disk {
            Some(disk) => self.find(&Target::from(disk.callsign.clone())),
            None => Ok(None),
        }
    }

    /// As [`find`](Self::find), for a provider that must be known.
    pub(super) fn require(&self, target: &Target) -> Result<ProviderConfig> {
        match self.find(target)? {
            Some(config) => Ok(config),
            None => Code::NotFound.fail(format!(
                "{target} is not one of your providers; `lookback provider list` shows them"
            )),
        }
    }

    /// As [`require`](Self::require), by callsign.
    pub(super) fn named(&self, callsign: &Callsign) -> Result<ProviderConfig> {
        self.require(&Target::from(callsign.clone()))
    }

    /// Changes a config under the lock. The file is written only if something has changed.
    pub(super) fn update(
        &self,
        callsign: &Callsign,
        change: impl FnOnce(&mut ProviderConfig),
    ) -> Result<ProviderConfig> {
        let _lock = self.dir.lock_config()?;
        let mut config = self.named(callsign)?;
        let before = json_file::to_bytes(&config);
        change(&mut config);
        if json_file::to_bytes(&config) != before {
            self.save(&config)?;
        }
        Ok(config)
    }

    pub(super) fn send_all_folders_to(&self, callsign: &Callsign) -> Result<ProviderConfig> {
        self.update(callsign, |config| config.all_folders = true)
    }

    /// Adds the provider with this `id`, or finds it again, and then applies `change`. A new one is
    /// called `wanted`, with a number if that is taken.
    pub(super) fn remember(
        &self,
        wanted: &Callsign,
        id: ProviderId,
        change: impl FnOnce(&mut ProviderConfig),
    ) -> Result<ProviderConfig> {
        let _lock = self.dir.lock_config()?;
        let known = self.all()?;
        let mut config = match known.iter().find(|config| config.has_id(&id)) {
            Some(same) => same.clone(),
            None => ProviderConfig::new(free_callsign(wanted, &known), id, self.dir.clock.now()),
        };
        change(&mut config);
        self.save(&config)?;
        Ok(config)
    }

    /// Removes a provider, and keeps its disk from becoming one again just by being plugged in.
    pub(super) fn forget(&self, callsign: &Callsign) -> Result<()> {
        if let Ok(config) = self.named(callsign)
            && let Some(id) = config.disk.store_id
        {
            SettingsFile::new(self.dir).update(|settings| {
                if !settings.forgotten_stores.contains(&id) {
                    settings.forgotten_stores.push(id);
                }
                Ok(())
            })?;
        }
        self.remove(callsign)
    }

    /// Deletes a provider's config and job records, and takes it off every folder.
    pub(super) fn remove(&self, callsign: &Callsign) -> Result<()> {
        SettingsFile::new(self.dir).update(|settings| {
            for folder in &mut settings.folders {
                folder.providers.retain(|other| other != callsign);
            }
            let provider_dir = self.dir.provider_dir(callsign);
            fs::remove_dir_all(&provider_dir).at("remove", &provider_dir)
        })
    }

    fn save(&self, config: &ProviderConfig) -> Result<()> {
        json_file::write(&self.path(&config.provider_callsign), config)
    }
}

/// `wanted`, or else the first of `wanted-2`, `wanted-3` and so on that is not taken.
fn free_callsign(wanted: &Callsign, known: &[ProviderConfig]) -> Callsign {
    let mut candidate = wanted.clone();
    let mut number = 1;
    while known.iter().any(|other| other.answers_to(&candidate.0)) {
        number += 1;
        candidate = Callsign(format!("{wanted:.12}-{number}"));
    }
    candidate
}
