//! The layout of the cache dir.

use std::fs;
use std::path::{Path, PathBuf};

use crate::base::durable;
use crate::base::error::{IoContext, Result};
use crate::base::names::SourceTag;
use crate::model::local::mounts::resolve;

/// The folder of what only saves time. All that is in it may be deleted at any moment.
#[derive(Clone)]
pub(super) struct CacheDir {
    /// Absolute, with symbolic links resolved.
    pub path: PathBuf,
}

impl CacheDir {
    pub(super) fn new(path: &Path) -> Self {
        Self {
            path: resolve(path),
        }
    }

    /// Where ciphertext that was downloaded for browsing is kept.
    pub(super) fn downloads(&self) -> PathBuf {
        self.path.join("downloads")
    }

    /// Where backups of `source` remember what the provider with this `scope` already has.
    pub(super) fn for_source(&self, source: SourceTag, scope: &str) -> PathBuf {
        self.path.join("sources").join(format!("{source}-{scope}"))
    }

    /// Where a repair at the provider with this `scope` notes how far it has come.
    pub(super) fn for_repair(&self, scope: &str) -> PathBuf {
        self.path.join("repairs").join(scope)
    }

    pub(super) fn clear(&self) -> Result<()> {
        durable::optional(fs::remove_dir_all(&self.path)).at("remove", &self.path)?;
        Ok(())
    }
}
