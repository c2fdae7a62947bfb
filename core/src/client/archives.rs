//! Opens a target as an archive, with the caches and the stand-ins that suit what it is read for.

use std::cmp::Reverse;
use std::sync::Arc;
use std::time::Duration;

use crate::base::error::{Code, Result};
use crate::base::monitor::Monitor;
use crate::base::names::{Callsign, SourceTag};
use crate::client::cache_dir::CacheDir;
use crate::client::connector::Connector;
use crate::client::data_dir::DataDir;
use crate::client::exports;
use crate::client::jobs::JobRecords;
use crate::client::provider_list::ProviderList;
use crate::client::settings::{ClientSettings, SettingsFile};
use crate::client::sources::SourceRecords;
use crate::client::target::{Reading, Target};
use crate::client::turns::Whereabouts;
use crate::engine::archive::mirrors::Mirrors;
use crate::engine::archive::{Acknowledged, Archive, Backstops, DeviceRecord};
use crate::format::backup1::keys::Foreign;
use crate::format::packed::disk_cache::DiskCache;
use crate::model::provider::{Listed, Manifests};
use crate::net::http::link::LinkOptions;

/// How long a bulk read waits for its provider before the other providers get their turn.
const PATIENCE_BEFORE_MIRRORS: Duration = Duration::from_secs(3);

/// Opens the archives of providers and of exports.
pub(super) struct ArchiveOpener<'a> {
    connector: &'a Connector,
    cache: &'a CacheDir,
    foreign: &'a Foreign,
}

impl<'a> ArchiveOpener<'a> {
    pub(super) fn new(connector: &'a Connector, cache: &'a CacheDir, foreign: &'a Foreign) -> Self {
        Self {
            connector,
            cache,
            foreign,
        }
    }

    /// Opens `target`, or with none the provider that is most likely to have the newest backup.
    pub(super) fn open(
        &self,
        target: Option<&Target>,
        reading: Reading,
        monitor: &Monitor,
    ) -> Result<Archive> {
        let dir = &self.connector.dir;
        match target {
            Some(Target::File(path)) => exports::open_file(dir, self.foreign, path, monitor),
            Some(Target::Document(url, id)) => {
                exports::open_document(dir, self.foreign, url, id, monitor)
            }
            Some(provider) => self.open_provider(provider, reading, monitor),
            None => self.open_provider(&self.choose_provider()?, reading, monitor),
        }
    }

    /// Opens one of this device's providers, to see what it really holds.
    pub(super) fn open_to_check(&self, provider: &Callsign, monitor: &Monitor) -> Result<Archive> {
        self.open_provider(&Target::from(provider.clone()), Reading::Check, monitor)
    }

    /// The provider that was backed up to last, or the next one if that is away or empty.
    fn choose_provider(&self) -> Result<Target> {
        let list = ProviderList::new(&self.connector.dir);
        let mut providers = list.all()?;
        providers.sort_by_key(|config| Reverse(config.last_successful_backup));
        let Some(newest) = providers.first() else {
            return Code::TargetMissing.fail(
                "no provider is set up here; \
                 say where the backups are with --from FOLDER or --from URL",
            );
        };
        let locator = list.locator()?;
        let mut remark = String::new();
        let mut candidates = Vec::new();
        for config in &providers {
            let callsign = &config.provider_callsign;
            match Whereabouts::of(&locator, config) {
                Whereabouts::At(_) | Whereabouts::NotLookedFor => {
                    candidates.push(Target::from(callsign.clone()));
                    continue;
                }
                Whereabouts::Replaced(folder) => candidates.push(Target::Folder(folder)),
                Whereabouts::Absent => {}
            }
            // Times have whole seconds, so several can have been the last.
            if config.last_successful_backup == newest.last_successful_backup {
                remark =
                    format!(", since {callsign}, which was backed up to last, is not plugged in");
            }
        }
        let Some(first) = candidates.first() else {
            // Opening it says that it is missing.
            return Ok(Target::from(newest.provider_callsign.clone()));
        };
        if providers.len() == 1 && remark.is_empty() {
            return Ok(first.clone());
        }
        let answering = candidates.iter().find(|it| self.shows_snapshots(it));
        let chosen = answering.unwrap_or(first);
        tracing::info!("reading from {chosen}{remark}; --from names another provider");
        Ok(chosen.clone())
    }

    fn shows_snapshots(&self, target: &Target) -> bool {
        match self.list(target) {
            Ok(list) => !list.is_empty(),
            Err(error) => {
                tracing::warn!("{error}");
                false
            }
        }
    }

    fn list(&self, target: &Target) -> Result<Vec<Listed>> {
        let connection = self.connector.connect(target, &LinkOptions::default())?;
        connection.provider.list(Manifests::None)
    }

    fn open_provider(
        &self,
        target: &Target,
        reading: Reading,
        monitor: &Monitor,
    ) -> Result<Archive> {
        let mut options = LinkOptions::patient(monitor);
        // How long to wait for what no other provider has.
        let mut last_resort = Duration::ZERO;
        if reading == Reading::Browse {
            options.patience = Duration::ZERO;
        } else if reading == Reading::Bulk && self.has_several_providers() {
            last_resort = options.patience;
            options.patience = PATIENCE_BEFORE_MIRRORS;
        }
        let connection = self.connector.connect(target, &options)?;
        let callsign = connection.config.map(|config| config.provider_callsign);
        let settings = self.settings_or_default();

        let mut backstops = Backstops::default();
        if connection.remote && reading == Reading::Browse {
            let folder = self.cache.downloads();
            let downloads = DiskCache::new(folder, connection.scope, settings.cache_bytes);
            backstops.disk_cache = Some(Arc::new(downloads));
        }
        if reading != Reading::Check {
            backstops.fallback = Arc::new(self.mirrors(callsign.clone(), last_resort, monitor));
        }
        let identity = self.connector.dir.identity.clone();
        let mut archive =
            Archive::with_backstops(connection.provider, identity, monitor.clone(), backstops);
        archive.record = self.record_of(callsign, &settings);
        Ok(archive)
    }

    fn record_of(&self, callsign: Option<Callsign>, settings: &ClientSettings) -> DeviceRecord {
        let own_sources: Vec<SourceTag> = settings
            .folders
            .iter()
            .map(|folder| folder.source)
            .collect();
        let acknowledged = match &callsign {
            Some(callsign) => acknowledged_by(&self.connector.dir, callsign, settings),
            None => Vec::new(),
        };
        let mut own_runs = Vec::new();
        for &source in &own_sources {
            let record = SourceRecords::new(&self.connector.dir).read(source);
            own_runs.extend(record.run_ids());
        }
        DeviceRecord {
            callsign,
            own_sources,
            own_runs,
            acknowledged,
        }
    }

    fn has_several_providers(&self) -> bool {
        let providers = ProviderList::new(&self.connector.dir).readable();
        providers.is_ok_and(|providers| providers.len() > 1)
    }

    /// Broken settings must not keep anyone from their backups.
    fn settings_or_default(&self) -> ClientSettings {
        match SettingsFile::new(&self.connector.dir).read() {
            Ok(settings) => settings,
            Err(error) => {
                tracing::warn!("{error}");
                ClientSettings::default()
            }
        }
    }

    /// All providers but `except`. They are not contacted until a read has failed.
    fn mirrors(&self, except: Option<Callsign>, patience: Duration, monitor: &Monitor) -> Mirrors {
        let connector = self.connector.clone();
        let monitor = monitor.clone();
        let connect = move || open_others(&connector, except.as_ref(), &monitor);
        Mirrors::new(Box::new(connect), patience)
    }
}

/// The newest snapshot of each of this device's folders that `provider` has signed for.
pub(super) fn acknowledged_by(
    dir: &DataDir,
    provider: &Callsign,
    settings: &ClientSettings,
) -> Vec<Acknowledged> {
    let records = JobRecords::new(dir);
    let folders = settings.folders.iter();
    folders
        .filter_map(|folder| records.read(folder.source, provider).acknowledged)
        .collect()
}

/// A plain archive of each provider but `except`. Those that cannot be reached are left out.
fn open_others(
    connector: &Connector,
    except: Option<&Callsign>,
    monitor: &Monitor,
) -> Vec<Archive> {
    let mut archives = Vec::new();
    for config in ProviderList::new(&connector.dir)
        .readable()
        .unwrap_or_default()
    {
        if Some(&config.provider_callsign) == except {
            continue;
        }
        let target = Target::from(config.provider_callsign);
        if let Ok(connection) = connector.connect(&target, &LinkOptions::default()) {
            let identity = connector.dir.identity.clone();
            let archive = Archive::over(connection.provider, identity, monitor.clone());
            archives.push(archive);
        }
    }
    archives
}
