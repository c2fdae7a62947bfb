//! The data dir, with the key and the clock that everything done in it uses.

use std::collections::HashMap;
use std::path::{Path, PathBuf};

use parking_lot::Mutex;

use crate::base::clock::Clock;
use crate::base::durable::Lock;
use crate::base::error::Result;
use crate::base::names::Callsign;
use crate::host::Host;
use crate::keys::identity::Identity;
use crate::model::local::mounts::resolve;

/// Where this device keeps its settings and records, whose they are, and what time it is.
pub(super) struct DataDir {
    /// Absolute, with symbolic links resolved.
    pub path: PathBuf,
    pub identity: Identity,
    pub clock: Clock,
    /// The path by which the user has named each disk to this process. So it can be found there by its
    /// callsign too, though reading records nothing.
    named_paths: Mutex<HashMap<Callsign, PathBuf>>,
}

impl DataDir {
    pub(super) fn new(path: &Path, identity: Identity, clock: Clock) -> Self {
        Self {
            path: resolve(path),
            identity,
            clock,
            named_paths: Mutex::default(),
        }
    }

    pub(super) fn note_named_path(&self, disk: &Callsign, folder: &Path) {
        let mut paths = self.named_paths.lock();
        paths.insert(disk.clone(), folder.to_owned());
    }

    pub(super) fn named_path(&self, disk: &Callsign) -> Option<PathBuf> {
        self.named_paths.lock().get(disk).cloned()
    }

    /// The folder of all that the client writes. The rest of the data dir is not the client's.
    pub(super) fn config_dir(&self) -> PathBuf {
        self.path.join("backup-config")
    }

    /// The folder that has a subfolder for each provider.
    pub(super) fn providers_dir(&self) -> PathBuf {
        self.config_dir().join("providers")
    }

    /// The folder with one provider's config and job records.
    pub(super) fn provider_dir(&self, callsign: &Callsign) -> PathBuf {
        self.providers_dir().join(&callsign.0)
    }

    /// Guards every read-change-write under `backup-config`, so that commands and an agent can work
    /// side by side.
    pub(super) fn lock_config(&self) -> Result<Lock> {
        Lock::wait(&self.config_dir().join(".lock"))
    }

    /// The provider's side of a store in `folder`, which this process plays itself.
    pub(super) fn host_in(&self, folder: &Path) -> Host {
        Host::for_folder(folder, self.identity.clone(), self.clock.clone())
    }
}
