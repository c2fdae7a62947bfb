//! Repairs the backups at one provider with all that this device can reach, and records the outcome.

use std::path::PathBuf;
use std::sync::OnceLock;

use crate::base::error::{Code, Result};
use crate::base::monitor::Monitor;
use crate::base::names::Callsign;
use crate::client::archives::acknowledged_by;
use crate::client::cache_dir::CacheDir;
use crate::client::connector::{Connection, Connector};
use crate::client::drill::note_store_damage;
use crate::client::jobs::JobRecords;
use crate::client::provider_list::ProviderList;
use crate::client::selection::own_folders;
use crate::client::settings::{ClientSettings, SettingsFile};
use crate::client::target::Target;
use crate::engine::archive::Archive;
use crate::engine::backup::cache::old_indexes;
use crate::engine::repair::report::Repaired;
use crate::engine::repair::{LiveFolder, OtherProvider, Repair, RepairOptions, Supplies};
use crate::model::local::Selection;
use crate::model::provider::Manifests;
use crate::net::http::link::LinkOptions;

pub(super) fn run(
    connector: &Connector,
    cache: &CacheDir,
    target: &Target,
    options: &RepairOptions,
    monitor: &Monitor,
) -> Result<Repaired> {
    let connection = connector.connect(target, &LinkOptions::patient(monitor))?;
    let known = connection.config.as_ref();
    let repairing = Repairing {
        connector,
        cache,
        callsign: known.map(|config| config.provider_callsign.clone()),
        settings: SettingsFile::new(&connector.dir).read()?,
        connection,
        options,
        monitor,
    };
    let outcome = repairing.attempt();
    if !options.dry_run
        && let Some(callsign) = &repairing.callsign
        && let Err(error) = repairing.record(callsign, &outcome)
    {
        tracing::warn!("the outcome of this repair could not be recorded: {error}");
    }
    outcome
}

/// One repair at one provider.
struct Repairing<'a> {
    connector: &'a Connector,
    cache: &'a CacheDir,
    connection: Connection,
    /// Absent where the target is not one of this device's providers.
    callsign: Option<Callsign>,
    settings: ClientSettings,
    options: &'a RepairOptions,
    monitor: &'a Monitor,
}

impl Repairing<'_> {
    fn attempt(&self) -> Result<Repaired> {
        let dir = &self.connector.dir;
        let mut repair = Repair {
            provider: self.connection.provider.clone(),
            identity: &dir.identity,
            options: self.options,
            is_append_only: false,
            acknowledged: Vec::new(),
            notes_dir: self.cache.for_repair(&self.connection.scope),
            monitor: self.monitor,
            upload_id: OnceLock::new(),
        };
        if let Some(callsign) = &self.callsign {
            repair.acknowledged = acknowledged_by(dir, callsign, &self.settings);
        }
        let checked = repair.check()?;
        if !repair.has_work(&checked) {
            return Ok(repair.without_healing(checked));
        }
        let mut locks = Vec::new();
        if let Some(callsign) = &self.callsign {
            if !self.options.dry_run {
                // Should the rest be killed, `status` still knows of the damage.
                note_store_damage(self.connector, callsign);
                locks = JobRecords::new(dir).lock_all(&self.settings, callsign, self.monitor)?;
            }
            repair.is_append_only = ProviderList::new(dir).named(callsign)?.append_only;
        }
        let mut supplies = Supplies {
            folders: self.live_folders()?,
            cache_dirs: self.cache_dirs(&self.connection),
            others: Vec::new(),
        };
        let unreachable_providers = self.open_other_providers(&mut supplies.others)?;
        let mut repaired = repair.heal(checked, &supplies)?;
        repaired.unreachable_providers = unreachable_providers;
        drop(locks);
        Ok(repaired)
    }

    fn cache_dirs(&self, connection: &Connection) -> Vec<PathBuf> {
        let dir_of = |source| self.cache.for_source(source, &connection.scope);
        let folders = self.settings.folders.iter();
        folders.map(|folder| dir_of(folder.source)).collect()
    }

    fn live_folders(&self) -> Result<Vec<LiveFolder>> {
        let own_folders = own_folders(&self.connector.dir, self.cache, None)?;
        let mut folders = Vec::new();
        for folder in &self.settings.folders {
            let excludes = self.settings.excludes_for(&folder.path);
            match Selection::new(&folder.path, excludes, &own_folders) {
                Ok(selection) => folders.push(LiveFolder {
                    source: folder.source,
                    selection,
                }),
                Err(error) => tracing::warn!("{error}"),
            }
        }
        Ok(folders)
    }

    /// Adds the archive of each other provider, with its list read. Returns those that did not answer.
    fn open_other_providers(&self, others: &mut Vec<OtherProvider>) -> Result<Vec<Callsign>> {
        let mut unreachable = Vec::new();
        for config in ProviderList::new(&self.connector.dir).all()? {
            let callsign = config.provider_callsign;
            if Some(&callsign) == self.callsign.as_ref() {
                continue;
            }
            match self.open(&callsign) {
                Ok(other) => others.push(other),
                Err(error) if error.code() == Code::Cancelled => return Err(error),
                Err(error) => {
                    tracing::warn!("{callsign} cannot be asked for what is lost: {error}");
                    unreachable.push(callsign);
                }
            }
        }
        Ok(unreachable)
    }

    fn open(&self, callsign: &Callsign) -> Result<OtherProvider> {
        let target = Target::from(callsign.clone());
        let connection = self.connector.connect(&target, &LinkOptions::default())?;
        let cache_dirs = self.cache_dirs(&connection);
        let identity = self.connector.dir.identity.clone();
        let archive = Archive::over(connection.provider, identity, self.monitor.clone());
        archive.published(Manifests::All)?;
        Ok(OtherProvider {
            archive,
            cache_dirs,
        })
    }

    /// A repair that was cut short leaves no trace, so that an agent soon tries again.
    fn record(&self, callsign: &Callsign, outcome: &Result<Repaired>) -> Result<()> {
        let cut_short = [Code::Cancelled, Code::ProviderOffline, Code::TargetMissing];
        if let Err(error) = outcome
            && cut_short.contains(&error.code())
        {
            return Ok(());
        }
        let dir = &self.connector.dir;
        let now = dir.clock.now();
        note_store_damage(self.connector, callsign);
        ProviderList::new(dir).update(callsign, |config| {
            config.note_repair(outcome.as_ref().ok(), self.options, now);
        })?;
        let Ok(repaired) = outcome else {
            return Ok(());
        };
        if repaired.whole {
            for cache_dir in self.cache_dirs(&self.connection) {
                old_indexes::discard_set_aside(&cache_dir);
            }
        }
        let records = JobRecords::new(dir);
        for folder in &self.settings.folders {
            if records.read(folder.source, callsign).last_attempt.is_some() {
                records.update(folder.source, callsign, |state| {
                    state.note_repair(repaired, self.options, now);
                })?;
            }
        }
        if repaired.dropped_snapshots.is_empty() || self.options.dry_run {
            return Ok(());
        }
        records.note_what_is_left(callsign, &*self.connection.provider)
    }
}
