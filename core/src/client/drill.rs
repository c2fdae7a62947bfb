//! Reads backups back to see that they would restore, and keeps the record of that.

use crate::base::error::{Code, Error, Result};
use crate::base::monitor::Monitor;
use crate::base::names::{Callsign, SnapshotId, SourceTag};
use crate::base::text;
use crate::client::Client;
use crate::client::connect::Reading;
use crate::client::settings::FolderConfig;
use crate::engine::archive::verify::Verified;
use crate::model::provider::Manifests;

/// A drill reads about this much, so that it can run often.
const DRILL_BYTES: u64 = 64 << 20;

impl Client {
    /// Records what a check found, for `status` and the agent. Only damage to a source's newest snapshot counts,
    /// since only that can be healed.
    pub fn record_check(
        &self,
        archive: &crate::engine::archive::Archive,
        checked: &[SnapshotId],
        verified: &Verified,
    ) -> Result<()> {
        let Some(provider) = &archive.extras.callsign else {
            return Ok(());
        };
        for folder in self.settings()?.folders {
            let newest = self.job_state(folder.source, provider).last_snapshot;
            let Some(id) = newest.filter(|id| checked.contains(id)) else {
                continue;
            };
            let damage = verified
                .damaged_snapshots
                .contains(&id)
                .then(|| format!("snapshot {id} has damaged files"));
            self.note_drill(folder.source, provider, damage)?;
        }
        Ok(())
    }

    fn note_drill(
        &self,
        source: SourceTag,
        provider: &Callsign,
        damage: Option<String>,
    ) -> Result<()> {
        self.update_job(source, provider, |state| {
            state.last_drill = Some(self.clock.now());
            if damage.is_some() {
                (state.damage, state.damage_found_at) = (damage, state.last_drill);
            }
        })
    }

    /// Restores a random sample of a folder's newest snapshot into memory, and records the result.
    /// Returns what is damaged, if anything.
    pub fn drill(
        &self,
        folder: &FolderConfig,
        provider: &Callsign,
        monitor: &Monitor,
    ) -> Result<Option<String>> {
        let archive = self.archive(Some(&provider.clone().into()), Reading::Check, monitor)?;
        if let Some(store) = self.provider(&provider.clone().into())?.folder {
            // Nobody else looks after a plain disk. What its scrub marks, the next backup replaces.
            let host = std::sync::Arc::new(crate::host::Host::for_folder(
                &store,
                self.identity.clone(),
                self.clock.clone(),
            ));
            for (_, packs) in host.maintain(false)? {
                tracing::warn!(
                    "{provider} has {}",
                    text::count(packs as u64, "damaged pack")
                );
            }
        }
        let check = || {
            let list = archive.published(Manifests::Newest)?;
            archive.check_receipts(&list, |source| source == folder.source)?;
            let Some(listed) = archive.latest_of(&list, Some(folder.source))? else {
                return Ok(None);
            };
            let share = DRILL_BYTES as f64 / listed.total_bytes.max(1) as f64;
            let damaged = !archive
                .verify(std::slice::from_ref(&listed), share)?
                .damaged_snapshots
                .is_empty();
            Ok(damaged.then(|| format!("snapshot {} has damaged files", listed.snapshot_id)))
        };
        let damage = check().or_else(|error: Error| {
            if error.is_damage() || error.code() == Code::RolledBack {
                Ok(Some(error.message().to_owned()))
            } else {
                Err(error)
            }
        })?;
        self.note_drill(folder.source, provider, damage.clone())
            .map(|()| damage)
    }
}
