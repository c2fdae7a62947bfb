//! The parts of `forget` that concern this device: which provider, the excludes, and the caches.

use crate::base::durable;
use crate::base::error::{IoContext, Result};
use crate::base::monitor::Monitor;
use crate::base::text;
use crate::client::Client;
use crate::client::connect::{Connection, Target};
use crate::client::settings::FolderConfig;
use crate::engine::forget::{Forgetting, Forgotten, exclude_for, within};
use crate::model::about::{answers_to, source_name};
use crate::net::http::link::LinkOptions;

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
        let Connection {
            provider, config, ..
        } = self.connect(target, &LinkOptions::patient(monitor))?;
        // A backup that is under way chose its files before they were excluded, and would bring them back.
        let mut locks = Vec::new();
        if let Some(config) = config.filter(|_| !dry_run) {
            for folder in self.settings()?.folders {
                locks.push(self.wait_for_job(folder.source, &config.provider_callsign, monitor)?);
            }
        }
        let job = Forgetting {
            provider,
            identity: &self.identity,
            typed: paths,
            source,
            monitor,
        };
        if dry_run { job.preview() } else { job.run() }
    }

    /// Each of this device's folders in which one of `paths` still exists, with the pattern that would leave it out.
    pub fn excludes_to_forget(
        &self,
        paths: &[Vec<u8>],
        source: Option<&str>,
    ) -> Result<Vec<(FolderConfig, String)>> {
        let (settings, mut needed) = (self.settings()?, Vec::new());
        let is_meant = |folder: &&FolderConfig| {
            let own = source_name(
                &settings.device(),
                &text::escape_path(&crate::model::local::mounts::resolve(&folder.path)),
            );
            let names = [format!("{own}-{:.6}", folder.source), own];
            source.is_none_or(|typed| names.iter().any(|name| answers_to(name, typed)))
        };
        for folder in settings.folders.iter().filter(is_meant) {
            for typed in paths {
                let path = within(
                    crate::model::local::mounts::resolve(&folder.path)
                        .as_os_str()
                        .as_encoded_bytes(),
                    typed,
                )?;
                let present = path.filter(|path| {
                    folder
                        .path
                        .join(crate::model::entry::as_path(path))
                        .symlink_metadata()
                        .is_ok()
                });
                let pattern = present
                    .map(|path| exclude_for(&path))
                    .filter(|pattern| !folder.exclude_patterns.contains(pattern));
                needed.extend(pattern.map(|pattern| (folder.clone(), pattern)));
            }
        }
        Ok(needed)
    }

    /// The caches hold names and ciphertext. The next backup reads every file again, and sends only what changed.
    pub fn clear_caches(&self) -> Result<()> {
        durable::optional(std::fs::remove_dir_all(&self.cache_dir))
            .at("remove", &self.cache_dir)
            .map(drop)
    }
}
