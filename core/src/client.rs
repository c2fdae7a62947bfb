//! The client's side of a data dir: which folders go to which providers, and how to reach them.

pub(crate) mod connect;
pub(crate) mod discover;
pub(crate) mod drill;
pub(crate) mod escrow;
pub(crate) mod exports;
pub(crate) mod forget;
pub(crate) mod jobs;
pub(crate) mod providers;
pub(crate) mod recover;
pub(crate) mod relay;
pub(crate) mod route;
pub(crate) mod settings;
pub(crate) mod summaries;

use std::path::{Path, PathBuf};

use crate::base::clock::Clock;
use crate::base::durable::Lock;
use crate::base::error::Result;
use crate::client::connect::Target;
use crate::format::backup1::keys::Foreign;
use crate::keys::identity::Identity;

#[derive(Clone)]
pub struct Client {
    data_dir: PathBuf,
    cache_dir: PathBuf,
    identity: Identity,
    clock: Clock,
    lan: bool,
    foreign: Foreign,
}

impl Client {
    /// All that is under `cache_dir` may be deleted at any time.
    pub fn new(data_dir: &Path, cache_dir: &Path, identity: Identity, clock: Clock) -> Self {
        Self {
            data_dir: crate::model::local::mounts::resolve(data_dir),
            cache_dir: crate::model::local::mounts::resolve(cache_dir),
            identity,
            clock,
            lan: false,
            foreign: Foreign::default(),
        }
    }

    /// Whether providers are looked for on the LAN. By default they are not.
    pub fn with_lan(self, lan: bool) -> Self {
        Self { lan, ..self }
    }

    /// Whose backup@1 documents are read, and with which key, if not our own.
    pub fn with_foreign(self, foreign: Foreign) -> Self {
        Self { foreign, ..self }
    }

    pub fn identity(&self) -> &Identity {
        &self.identity
    }

    pub fn clock(&self) -> &Clock {
        &self.clock
    }

    pub fn data_dir(&self) -> &Path {
        &self.data_dir
    }

    fn config_dir(&self) -> PathBuf {
        self.data_dir.join("backup-config")
    }

    /// Guards every read-change-write under `backup-config`, so that commands and an agent work side by side.
    fn lock_config(&self) -> Result<Lock> {
        Lock::wait(&self.config_dir().join(".lock"))
    }

    /// The data dir, the cache and every store on this machine. They are never backed up, restored into or mounted on.
    pub fn own_folders(&self, also: Option<&Target>) -> Result<Vec<PathBuf>> {
        let known = self
            .providers()?
            .into_iter()
            .filter_map(|provider| provider.folder);
        let stores = known
            .chain(also.and_then(Target::folder).map(Path::to_owned))
            .map(|folder| {
                // A target may be any folder, and the user's other files in it are not ours to pass over.
                let only_ours = std::fs::read_dir(&folder).is_ok_and(|mut names| {
                    names.all(|name| name.is_ok_and(|name| name.file_name() == "backups"))
                });
                if only_ours {
                    folder
                } else {
                    folder.join("backups")
                }
            });
        Ok(stores
            .chain([self.data_dir.clone(), self.cache_dir.clone()])
            .collect())
    }
}
