//! This device's settings and folders, in `backup-config/settings.json`.

use std::path::{self, Path, PathBuf};

use jiff::Timestamp;
use nix::unistd::gethostname;
use serde::{Deserialize, Serialize};

use crate::base::clock::lenient_time;
use crate::base::error::{Code, Result};
use crate::base::json_file::{self, Unknown, raw_path};
use crate::base::names::{Callsign, SourceTag};
use crate::base::text;
use crate::client::data_dir::DataDir;
use crate::client::relay::Relay;
use crate::host::store_id::StoreId;
use crate::keys::crypto;
use crate::model::about::About;
use crate::model::keep::Keep;
use crate::model::local::compile_excludes;
use crate::model::local::mounts::resolve;
use crate::net::tunnel::socket::Station;

/// What this device backs up, and the choices that hold for all its folders and providers.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct ClientSettings {
    /// Whether the agent makes scheduled backups.
    pub enabled: bool,
    /// Whether it puts them off while the machine runs on its battery.
    pub wait_on_battery: bool,
    /// Whether it puts off those to the network while the connection is metered.
    pub wait_on_metered: bool,
    /// Gitignore-style patterns for what is left out of every folder.
    pub exclude_patterns: Vec<String>,
    /// This machine's name in `sources/`. The host name serves unless it is set.
    pub device_name: Option<String>,
    /// The folders that are backed up from here.
    pub folders: Vec<FolderConfig>,
    /// Where providers with no direct address are looked for.
    pub stations: Vec<Station>,
    /// The Nostr relays that the key was published on.
    pub key_relays: Vec<Relay>,
    /// The limit on upload speed, for backups that set none of their own.
    pub upload_bytes_per_second: Option<u64>,
    /// The bound on the mount's cache of ciphertext.
    pub cache_bytes: u64,
    /// Run by `sh -c` for each alert. Empty turns alerts off; absent means a desktop notification.
    pub notify_command: Option<String>,
    /// When a copy of the key was last put somewhere else. Absent if no copy is known to exist.
    #[serde(deserialize_with = "lenient_time")]
    pub key_saved_at: Option<Timestamp>,
    /// The disks that were removed with `--forget`.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub(super) forgotten_stores: Vec<StoreId>,
    /// When lookback last changed these settings.
    #[serde(deserialize_with = "lenient_time")]
    pub updated_at: Option<Timestamp>,
    #[serde(flatten)]
    unknown: Unknown,
}

impl Default for ClientSettings {
    fn default() -> Self {
        Self {
            enabled: true,
            wait_on_battery: false,
            wait_on_metered: false,
            exclude_patterns: Vec::new(),
            device_name: None,
            folders: Vec::new(),
            stations: Vec::new(),
            key_relays: Vec::new(),
            upload_bytes_per_second: None,
            cache_bytes: 1 << 30,
            notify_command: None,
            key_saved_at: None,
            forgotten_stores: Vec::new(),
            updated_at: None,
            unknown: Unknown::new(),
        }
    }
}

/// One folder that this device backs up.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct FolderConfig {
    /// Where the folder is. It may end in a symbolic link, which is followed anew at each backup.
    #[serde(with = "raw_path")]
    pub path: PathBuf,
    /// Marks this folder's snapshots at a provider. It is random, so that a new machine with the
    /// same name and folder does not rotate the old one's snapshots out.
    #[serde(default = "untagged")]
    pub source: SourceTag,
    /// Where it goes, beside the providers that take all folders.
    #[serde(default)]
    pub providers: Vec<Callsign>,
    /// Whether the agent backs it up without being asked.
    #[serde(default)]
    pub scheduled: bool,
    /// Seconds between its scheduled backups. It overrules each provider's interval.
    pub interval_seconds: Option<u64>,
    /// Whether the agent also backs a scheduled folder up when something in it changes.
    #[serde(default)]
    pub watch: bool,
    /// Gitignore-style patterns for what is left out, on top of those for all folders.
    #[serde(default)]
    pub exclude_patterns: Vec<String>,
    /// Which of its snapshots are kept, where that is not as for the provider's other folders.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub keep: Option<Keep>,
    /// The user has taken that policy away, which a provider that was absent has yet to hear.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub(super) keep_is_removed: bool,
    /// What its source is called, where its path changes from one backup to the next.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub name: Option<String>,
    /// Run by `sh -c` before each run. If it fails, no backup is made.
    pub before_command: Option<String>,
    /// Run by `sh -c` after each run, also a failed one, with the outcome in `LOOKBACK_RESULT`.
    pub after_command: Option<String>,
    /// For how long each of those commands may run. Absent means an hour.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub hook_timeout_seconds: Option<u64>,
    /// An address that is called after each run which has left a complete snapshot.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub heartbeat_url: Option<String>,
    /// When the folder was added to the settings.
    #[serde(default, deserialize_with = "lenient_time")]
    pub added_at: Option<Timestamp>,
    #[serde(flatten)]
    unknown: Unknown,
}

/// Stands for the tag of an entry that has none in the file, until reading gives it one.
fn untagged() -> SourceTag {
    SourceTag([0; 16])
}

impl FolderConfig {
    /// Sets its own policy, or removes it. Each provider hears of that by its next backup.
    pub fn choose_keep(&mut self, keep: Option<Keep>) {
        self.keep = keep;
        self.keep_is_removed = keep.is_none();
    }

    fn new(path: &Path, now: Timestamp) -> Self {
        Self {
            path: folder_path(path),
            source: SourceTag(crypto::random()),
            providers: Vec::new(),
            scheduled: false,
            interval_seconds: None,
            watch: false,
            exclude_patterns: Vec::new(),
            keep: None,
            keep_is_removed: false,
            name: None,
            before_command: None,
            after_command: None,
            hook_timeout_seconds: None,
            heartbeat_url: None,
            added_at: Some(now),
            unknown: Unknown::new(),
        }
    }
}

impl ClientSettings {
    /// The name that this machine's snapshots carry.
    pub(super) fn device(&self) -> String {
        let name = self.device_name.clone().or_else(host_name);
        name.unwrap_or_else(|| "device".into())
    }

    /// The folder that a command means when it names none. It fails unless there is just one.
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
                let paths = paths.join(", ");
                Code::AmbiguousSource.fail(format!("name one of this device's folders: {paths}"))
            }
        }
    }

    /// The folder here that a snapshot is of. A snapshot with no source, as Geogram's are, is taken
    /// to be of the working folder.
    pub fn folder_of(&self, about: &About) -> Result<&FolderConfig> {
        let Some(source) = about.source else {
            return self.working_folder();
        };
        match self.folders.iter().find(|folder| folder.source == source) {
            Some(folder) => Ok(folder),
            None => Code::InvalidInput.fail(format!(
                "snapshot {} is of {} on another device, so name a folder here",
                about.id, about.folder
            )),
        }
    }

    /// The exclude patterns for all folders, followed by those of the folder at `path`.
    pub fn excludes_for(&self, path: &Path) -> Vec<String> {
        let mut patterns = self.exclude_patterns.clone();
        if let Some(folder) = self.folder(path) {
            patterns.extend_from_slice(&folder.exclude_patterns);
        }
        patterns
    }

    /// The entry for `path`: the one with that very path, or else one that leads to the same folder
    /// through symbolic links.
    pub fn folder(&self, path: &Path) -> Option<&FolderConfig> {
        let index = self.folder_index(path)?;
        Some(&self.folders[index])
    }

    fn folder_index(&self, path: &Path) -> Option<usize> {
        let path = folder_path(path);
        if let Some(index) = self.folders.iter().position(|folder| folder.path == path) {
            return Some(index);
        }
        let real = resolve(&path);
        self.folders
            .iter()
            .position(|folder| resolve(&folder.path) == real)
    }

    fn check_patterns(&self) -> Result<()> {
        for folder in &self.folders {
            compile_excludes(&folder.exclude_patterns)?;
        }
        compile_excludes(&self.exclude_patterns)?;
        Ok(())
    }
}

fn host_name() -> Option<String> {
    let name = gethostname().ok()?.into_string().ok()?;
    if name.is_empty() { None } else { Some(name) }
}

/// Makes a path absolute, but keeps a symbolic link at its end. Pointing that link elsewhere then
/// moves the folder, and does not make a new one.
pub(super) fn folder_path(typed: &Path) -> PathBuf {
    let path = path::absolute(typed).unwrap_or_else(|_| typed.to_owned());
    match (path.parent(), path.file_name()) {
        (Some(parent), Some(name)) => resolve(parent).join(name),
        _ => resolve(&path),
    }
}

/// The settings on disk. Every call reads them afresh.
#[derive(Clone, Copy)]
pub(super) struct SettingsFile<'a> {
    dir: &'a DataDir,
}

impl<'a> SettingsFile<'a> {
    pub(super) fn new(dir: &'a DataDir) -> Self {
        Self { dir }
    }

    fn path(&self) -> PathBuf {
        self.dir.config_dir().join("settings.json")
    }

    pub(super) fn read(&self) -> Result<ClientSettings> {
        let mut settings: ClientSettings = json_file::read(&self.path())?.unwrap_or_default();
        for folder in &mut settings.folders {
            if folder.source == untagged() {
                folder.source = self.tag_from_path(&folder.path);
            }
        }
        Ok(settings)
    }

    pub(super) fn require_file(&self) -> Result<()> {
        let path = self.path();
        if matches!(path.try_exists(), Ok(false)) {
            return Code::InvalidSettings.fail(format!(
                "{} is gone; put it back, or add your folders again with `lookback folder add`",
                text::escape_path(&path)
            ));
        }
        Ok(())
    }

    /// The tag of an entry that was added by hand. It is keyed, so that a provider cannot test
    /// guesses at the path.
    fn tag_from_path(&self, path: &Path) -> SourceTag {
        let keyring = &self.dir.identity.keyring;
        let id = keyring.identify(path.as_os_str().as_encoded_bytes());
        let (chunks, _) = id.as_chunks();
        SourceTag(chunks[0])
    }

    /// Changes the settings under the lock. The file is written only if `change` succeeds, every
    /// exclude pattern is valid, and something has changed.
    pub(super) fn update<T>(
        &self,
        change: impl FnOnce(&mut ClientSettings) -> Result<T>,
    ) -> Result<T> {
        let _lock = self.dir.lock_config()?;
        let mut settings = self.read()?;
        let before = json_file::to_bytes(&settings);
        let result = change(&mut settings)?;
        settings.check_patterns()?;
        if json_file::to_bytes(&settings) != before {
            settings.updated_at = Some(self.dir.clock.now());
            json_file::write(&self.path(), &settings)?;
        }
        Ok(result)
    }

    /// Changes a folder's entry, adding one if there is none.
    pub(super) fn update_folder(
        &self,
        path: &Path,
        change: impl FnOnce(&mut FolderConfig),
    ) -> Result<FolderConfig> {
        self.update(|settings| {
            let index = match settings.folder_index(path) {
                Some(index) => index,
                None => {
                    let added = FolderConfig::new(path, self.dir.clock.now());
                    settings.folders.push(added);
                    settings.folders.len() - 1
                }
            };
            let folder = &mut settings.folders[index];
            change(folder);
            Ok(folder.clone())
        })
    }

    /// Puts `stations` at the front of the list, so that they are tried first.
    pub(super) fn add_stations(&self, stations: &[Station]) -> Result<()> {
        self.update(|settings| {
            settings.stations.retain(|known| !stations.contains(known));
            settings.stations.splice(..0, stations.iter().cloned());
            Ok(())
        })
    }

    pub(super) fn mark_key_saved(&self) -> Result<()> {
        self.update(|settings| {
            settings.key_saved_at = Some(self.dir.clock.now());
            Ok(())
        })
    }
}
