//! The provider's own settings, and what a server checks before it starts.

use std::path::PathBuf;
use std::sync::Arc;

use crate::base::durable::Lock;
use crate::base::error::{Code, Result};
use crate::base::json_file;
use crate::host::relationship::HostSettings;
use crate::host::store::bucket::Bucket;
use crate::host::store::{Claim, Store};
use crate::host::{Host, Role};

impl Host {
    fn settings_path(&self) -> PathBuf {
        self.root.join("settings.json")
    }

    /// The settings as they are on disk now, or the defaults where there are none.
    pub fn settings(&self) -> Result<HostSettings> {
        if let Some(settings) = json_file::read(&self.settings_path())? {
            return Ok(settings);
        }
        let mut settings = HostSettings::default();
        if self.role == Role::Folder {
            settings.max_total_storage_bytes = u64::MAX;
        }
        Ok(settings)
    }

    /// Changes the settings under a lock, and gives them as they were saved.
    pub fn update_settings(
        &self,
        change: impl FnOnce(&mut HostSettings) -> Result<()>,
    ) -> Result<HostSettings> {
        let _lock = self.lock_registry()?;
        let mut settings = self.settings()?;
        change(&mut settings)?;
        if settings.default_max_snapshots == 0 {
            return Code::InvalidInput.fail("default_max_snapshots must be at least 1");
        }
        settings.updated_at = Some(self.clock.now());
        json_file::write(&self.settings_path(), &settings)?;
        Ok(settings)
    }

    /// Makes this the one server of its data dir and its store. Checks the settings, and writes the
    /// defaults where there are none, for the owner to edit.
    pub fn prepare(&self) -> Result<()> {
        let mut serving = self.serving.lock();
        if serving.is_none() {
            *serving = Lock::try_take(&self.root.join(".serving"))?;
        }
        if serving.is_none() {
            return Code::Conflict.fail(
                "another process is serving this data dir, and two would each grant the whole \
                 quota",
            );
        }
        if self.settings_path().exists() {
            self.settings()?;
        } else {
            self.update_settings(|_| Ok(()))?;
        }
        self.store.claim(Claim::IfFree)
    }

    /// Keeps clients' data under `s3://bucket/prefix` from now on. With `take_over`, even if
    /// another server has it.
    pub fn move_to_bucket(&mut self, url: &str, take_over: bool) -> Result<()> {
        let bucket = Bucket::new(url, &self.root)?;
        if !bucket.is_chosen() {
            self.check_store_is_empty()?;
        }
        if take_over {
            bucket.claim(Claim::TakeOver)?;
        } else {
            bucket.claim(Claim::IfFree)?;
        }
        bucket.choose()?;
        self.store = Arc::new(bucket);
        Ok(())
    }

    fn check_store_is_empty(&self) -> Result<()> {
        for callsign in self.callsigns_on_disk()? {
            if !self.store.folders(&callsign.0)?.is_empty() {
                return Code::Conflict.fail(format!(
                    "{callsign} has backups in the present store, which a new one would hide; \
                     use another data dir"
                ));
            }
        }
        Ok(())
    }
}
