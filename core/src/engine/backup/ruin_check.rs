//! Decides which earlier snapshots a format 2 backup is compared with, in search of a ruin.
//!
//! That is its parent. But a watched folder is backed up while it is being ruined, so that no single
//! backup may lose half of it. There the losses of some hours are added up too.

use std::sync::Arc;

use crate::base::error::{Result, if_sound};
use crate::engine::archive::Archive;
use crate::engine::backup::Job;
use crate::engine::backup::cache::Cache;
use crate::engine::backup::ruin::{Census, Grain, Loss, Ruin};
use crate::engine::backup::scan::Totals;
use crate::format::snapshot::Snapshot;
use crate::model::about::{About, Drift};
use crate::model::keeping::QUIET_DAYS;
use crate::model::layout::Layout;
use crate::model::provider::Listed;
use crate::model::status::Status;

/// For so long, the losses of a watched folder add up.
const DRIFT_SECONDS: u64 = 6 * 3600;

/// A backup whose content is all known, and which is not yet published.
pub(super) struct RuinCheck<'a> {
    pub job: &'a Job<'a>,
    pub archive: &'a Archive,
    pub cache: &'a Cache<'a>,
    /// The snapshots that the provider has, newest first.
    pub list: &'a [Listed],
    pub totals: &'a Totals,
    /// Ticks off each entry of the new snapshot.
    pub tick_off: &'a dyn Fn(&mut Census) -> Result<()>,
}

impl RuinCheck<'_> {
    /// Gives the ruin, if there is one. Otherwise it notes in `about` what the next backup adds to.
    pub(super) fn run(&self, parent: &Listed, about: &mut About) -> Result<Option<Ruin>> {
        let snapshot = self.archive.open(parent)?;
        let loss = self.loss_since_parent(parent, &snapshot)?;
        if loss.is_ruin() {
            if self.is_recovery(parent)? {
                return Ok(None);
            }
            let before = parent.snapshot_id;
            return Ok(Some(Ruin { before, loss }));
        }
        if !self.job.is_watched {
            return Ok(None);
        }
        let mut drift = self.drift_so_far(parent, snapshot.about());
        drift.lost_files += loss.lost_files;
        drift.lost_bytes += loss.lost_bytes;
        if let Some(base) = self.base_of(&drift)
            && base.snapshot_id != parent.snapshot_id
            && Loss::at_most(&drift, base).is_ruin()
            && let Some(snapshot) = if_sound(self.archive.open(base))?
        {
            let loss = self.loss_since(base, snapshot)?;
            if loss.is_ruin() {
                let before = base.snapshot_id;
                return Ok(Some(Ruin { before, loss }));
            }
            // The same files have changed again and again.
            drift.lost_files = loss.lost_files;
            drift.lost_bytes = loss.lost_bytes;
        }
        about.drift = Some(drift);
        Ok(None)
    }

    /// Whether the folder has been put back as it was before a recent ruin.
    fn is_recovery(&self, parent: &Listed) -> Result<bool> {
        let is_recent = |then| self.job.clock.since(then).abs() < QUIET_DAYS * 86_400;
        for listed in self.list {
            let raised_at = listed.hold.and_then(|hold| hold.raised_at);
            if listed.source == parent.source
                && raised_at.is_some_and(is_recent)
                && let Some(snapshot) = if_sound(self.archive.open(listed))?
            {
                return Ok(!self.loss_since(listed, snapshot)?.is_ruin());
            }
        }
        Ok(false)
    }

    /// That of the parent while it is recent, and else one that starts from the parent.
    fn drift_so_far(&self, parent: &Listed, about_parent: &About) -> Drift {
        let now = self.job.clock.now();
        match about_parent.drift {
            Some(drift) if now.as_second().abs_diff(drift.began_at.as_second()) < DRIFT_SECONDS => {
                drift
            }
            _ => Drift {
                began_at: now,
                base_sequence: parent.sequence,
                lost_files: 0,
                lost_bytes: 0,
            },
        }
    }

    /// The snapshot that `drift` started from. If that has expired, it is the one before it, or else
    /// the oldest that is left.
    fn base_of(&self, drift: &Drift) -> Option<&Listed> {
        let mut base = None;
        for listed in self.list {
            if listed.source == Some(self.job.source) && listed.status == Status::Complete {
                base = Some(listed);
                if listed.sequence <= drift.base_sequence {
                    break;
                }
            }
        }
        base
    }

    /// Where much is known to be unchanged, it gives only a bound, which is no ruin. The cache may be
    /// that of a later backup that failed, so it serves only if it matches.
    fn loss_since_parent(&self, parent: &Listed, snapshot: &Arc<Snapshot>) -> Result<Loss> {
        let about = snapshot.about();
        let matching = self.cache.matching_snapshot.as_ref();
        let is_cached = matching.is_some_and(|matching| matching.id == about.id);
        let (true, Some(previous)) = (is_cached, &self.cache.previous) else {
            return self.loss_since(parent, snapshot.clone());
        };
        let bound = Loss {
            lost_files: about
                .total_files
                .saturating_sub(self.totals.unchanged_files),
            files: about.total_files,
            lost_bytes: about
                .total_bytes
                .saturating_sub(self.totals.unchanged_bytes),
            bytes: about.total_bytes,
        };
        if !bound.is_ruin() {
            return Ok(bound);
        }
        let mut census = Census::new(Grain::Chunks);
        for record in previous.records() {
            census.add(&record?.entry);
        }
        (self.tick_off)(&mut census)?;
        Ok(census.loss())
    }

    /// Reads the index of `listed`.
    fn loss_since(&self, listed: &Listed, snapshot: Arc<Snapshot>) -> Result<Loss> {
        let mut census = Census::new(match listed.layout() {
            Layout::Packed => Grain::Chunks,
            _ => Grain::Files,
        });
        if snapshot.about().total_files >= Loss::MIN_FILES {
            census.add_all(snapshot)?;
            (self.tick_off)(&mut census)?;
        }
        Ok(census.loss())
    }
}
