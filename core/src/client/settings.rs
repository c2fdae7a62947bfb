//! `backup-config/settings.json`.

use std::path::{Path, PathBuf};

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use crate::base::clock::lenient_time;
use crate::base::error::{Code, Result};
use crate::base::json_file::{self, Unknown, raw_path};
use crate::base::names::{Callsign, SourceTag};
use crate::base::text;
use crate::client::Client;
use crate::client::relay::Relay;
use crate::keys::crypto;
use crate::model::local::compile_excludes;
use crate::net::tunnel::socket::Station;

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct ClientSettings {
    /// Whether the agent makes scheduled backups.
    pub enabled: bool,
    pub exclude_patterns: Vec<String>,
    /// Names this machine in `sources/`. The host name, unless it is set.
    pub device_name: Option<String>,
    pub folders: Vec<FolderConfig>,
    /// Where providers with no direct address are looked for.
    pub stations: Vec<Station>,
    /// The Nostr relays that the key was published on.
    pub key_relays: Vec<Relay>,
    pub upload_bytes_per_second: Option<u64>,
    /// The bound on the mount's cache of ciphertext.
    pub cache_bytes: u64,
    /// Run by `sh -c` for each alert. Empty turns alerts off; absent means a desktop notification.
    pub notify_command: Option<String>,
    #[serde(deserialize_with = "lenient_time")]
    pub key_saved_at: Option<Timestamp>,
    #[serde(deserialize_with = "lenient_time")]
    pub updated_at: Option<Timestamp>,
    #[serde(flatten)]
    unknown: Unknown,
}

impl Default for ClientSettings {
    fn default() -> Self {
        Self {
            enabled: true,
            exclude_patterns: Vec::new(),
            device_name: None,
            folders: Vec::new(),
            stations: Vec::new(),
            key_relays: Vec::new(),
            upload_bytes_per_second: None,
            cache_bytes: 1 << 30,
            notify_command: None,
            key_saved_at: None,
            updated_at: None,
            unknown: Unknown::new(),
        }
    }
}

/// One folder that this device backs up.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct FolderConfig {
    #[serde(with = "raw_path")]
    pub path: PathBuf,
    /// Random, so that a new machine with the same name and folder does not rotate the old one's snapshots out.
    #[serde(default = "untagged")]
    pub source: SourceTag,
    /// Where it goes, beside the providers that take all folders.
    #[serde(default)]
    pub providers: Vec<Callsign>,
    #[serde(default)]
    pub scheduled: bool,
    /// Overrules each provider's interval.
    pub interval_seconds: Option<u64>,
    #[serde(default)]
    pub watch: bool,
    #[serde(default)]
    pub exclude_patterns: Vec<String>,
    pub before_command: Option<String>,
    pub after_command: Option<String>,
    #[serde(default, deserialize_with = "lenient_time")]
    pub added_at: Option<Timestamp>,
    #[serde(flatten)]
    unknown: Unknown,
}

fn untagged() -> SourceTag {
    SourceTag([0; 16])
}

impl ClientSettings {
    pub(crate) fn device(&self) -> String {
        let host = || {
            nix::unistd::gethostname()
                .ok()?
                .into_string()
                .ok()
                .filter(|name| !name.is_empty())
        };
        self.device_name
            .clone()
            .or_else(host)
            .unwrap_or_else(|| "device".into())
    }

    /// The folder that a command means when it names none.
    pub fn working_folder(&self) -> Result<&FolderConfig> {
        match &self.folders[..] {
            [only] => Ok(only),
            [] => {
                Code::InvalidInput.fail("no folder has been backed up from here yet, so name one")
            }
            several => {
                let paths: Vec<String> = several
                    .iter()
                    .map(|folder| text::escape_path(&folder.path))
                    .collect();
                Code::AmbiguousSource.fail(format!(
                    "name one of this device's folders: {}",
                    paths.join(", ")
                ))
            }
        }
    }

    /// The folder here that a snapshot is of. One with no source, as Geogram's are, is of the working folder.
    pub fn folder_of(&self, about: &crate::model::about::About) -> Result<&FolderConfig> {
        match about.source {
            None => self.working_folder(),
            Some(source) => self
                .folders
                .iter()
                .find(|folder| folder.source == source)
                .ok_or_else(|| {
                    let message = format!(
                        "snapshot {} is of {} on another device, so name a folder here",
                        about.id, about.folder
                    );
                    crate::base::error::Error::new(Code::InvalidInput, message)
                }),
        }
    }

    /// The patterns for all folders, and those of this one.
    pub fn excludes_for(&self, path: &Path) -> Vec<String> {
        self.exclude_patterns
            .iter()
            .chain(
                self.folder(path)
                    .into_iter()
                    .flat_map(|folder| &folder.exclude_patterns),
            )
            .cloned()
            .collect()
    }

    pub fn folder(&self, path: &Path) -> Option<&FolderConfig> {
        let path = folder_path(path);
        self.folders
            .iter()
            .find(|folder| folder.path == path)
            .or_else(|| {
                let real = crate::model::local::mounts::resolve(&path);
                self.folders
                    .iter()
                    .find(|folder| crate::model::local::mounts::resolve(&folder.path) == real)
            })
    }
}

/// Absolute, with a symbolic link at its end kept: pointing that elsewhere moves the folder, and makes no new one.
fn folder_path(typed: &Path) -> PathBuf {
    let path = std::path::absolute(typed).unwrap_or_else(|_| typed.to_owned());
    match (path.parent(), path.file_name()) {
        (Some(parent), Some(name)) => crate::model::local::mounts::resolve(parent).join(name),
        _ => crate::model::local::mounts::resolve(&path),
    }
}

impl Client {
    pub(crate) fn settings_path(&self) -> PathBuf {
        self.config_dir().join("settings.json")
    }

    pub fn settings(&self) -> Result<ClientSettings> {
        let mut settings: ClientSettings =
            json_file::read(&self.settings_path())?.unwrap_or_default();
        for folder in settings
            .folders
            .iter_mut()
            .filter(|folder| folder.source == untagged())
        {
            // An entry added by hand. Its tag is keyed, so that a provider cannot test guesses at the path.
            let id = self
                .identity
                .keyring
                .identify(folder.path.as_os_str().as_encoded_bytes());
            folder.source = SourceTag(id.as_chunks().0[0]);
        }
        Ok(settings)
    }

    pub fn update_settings<T>(
        &self,
        change: impl FnOnce(&mut ClientSettings) -> Result<T>,
    ) -> Result<T> {
        let _lock = self.lock_config()?;
        let mut settings = self.settings()?;
        let before = json_file::to_bytes(&settings);
        let result = change(&mut settings)?;
        for patterns in settings
            .folders
            .iter()
            .map(|folder| &folder.exclude_patterns)
            .chain([&settings.exclude_patterns])
        {
            compile_excludes(patterns)?;
        }
        if json_file::to_bytes(&settings) != before {
            settings.updated_at = Some(self.clock.now());
            json_file::write(&self.settings_path(), &settings)?;
        }
        Ok(result)
    }

    /// Changes a folder's entry, adding one if there is none.
    pub fn update_folder(
        &self,
        path: &Path,
        change: impl FnOnce(&mut FolderConfig),
    ) -> Result<FolderConfig> {
        self.update_settings(|settings| {
            let known = settings.folder(path).map(|folder| folder.path.clone());
            let index = settings
                .folders
                .iter()
                .position(|folder| Some(&folder.path) == known.as_ref())
                .unwrap_or_else(|| {
                    settings.folders.push(FolderConfig {
                        path: folder_path(path),
                        source: SourceTag(crypto::random()),
                        providers: Vec::new(),
                        scheduled: false,
                        interval_seconds: None,
                        watch: false,
                        exclude_patterns: Vec::new(),
                        before_command: None,
                        after_command: None,
                        added_at: Some(self.clock.now()),
                        unknown: Unknown::new(),
                    });
                    settings.folders.len() - 1
                });
            change(&mut settings.folders[index]);
            Ok(settings.folders[index].clone())
        })
    }

    /// From now on providers are looked for at these stations too.
    pub fn add_stations(&self, stations: &[Station]) -> Result<()> {
        self.update_settings(|settings| {
            settings.stations.retain(|known| !stations.contains(known));
            settings.stations.splice(..0, stations.iter().cloned());
            Ok(())
        })
    }

    /// Notes that a copy of the key exists somewhere else.
    pub fn mark_key_saved(&self) -> Result<()> {
        self.update_settings(|settings| {
            settings.key_saved_at = Some(self.clock.now());
            Ok(())
        })
    }
}
