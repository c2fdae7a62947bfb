//! The parts of `forget` that concern this device: which provider, the excludes, and the caches.

use super::{Client, FolderConfig, Target};
use crate::{
    Forgotten, IoContext, LinkOptions, Monitor, Result, durable,
    forget::{Forgetting, exclude_for, within},
};

impl Client {
    /// Erases `paths` from every snapshot at `target`, or from those of `source`. A dry run only finds them.
    pub fn forget(
        &self,
        target: &Target,
        paths: &[Vec<u8>],
        source: Option<&str>,
        dry_run: bool,
        monitor: &Monitor,
    ) -> Result<Forgotten> {
        let provider = self.connect(target, &LinkOptions::patient(monitor))?.provider;
        let job = Forgetting { provider, identity: &self.identity, typed: paths, source, monitor };
        if dry_run { job.preview() } else { job.run() }
    }

    /// Each of this device's folders in which one of `paths` still exists, with the pattern that would leave it out.
    pub fn excludes_to_forget(&self, paths: &[Vec<u8>]) -> Result<Vec<(FolderConfig, String)>> {
        let mut needed = Vec::new();
        for folder in self.settings()?.folders {
            for typed in paths {
                let path = within(crate::resolve(&folder.path).as_os_str().as_encoded_bytes(), typed)?;
                let present =
                    path.filter(|path| folder.path.join(crate::entry::as_path(path)).symlink_metadata().is_ok());
                let pattern =
                    present.map(|path| exclude_for(&path)).filter(|pattern| !folder.exclude_patterns.contains(pattern));
                needed.extend(pattern.map(|pattern| (folder.clone(), pattern)));
            }
        }
        Ok(needed)
    }

    /// The caches hold names and ciphertext. The next backup reads every file again, and sends only what changed.
    pub fn clear_caches(&self) -> Result<()> {
        durable::optional(std::fs::remove_dir_all(&self.cache_dir)).at("remove", &self.cache_dir).map(drop)
    }
}
