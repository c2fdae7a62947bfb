//! An ordinary restore, which adds to a folder and leaves alone what the snapshot does not have.

use std::{env, fs};

use crate::base::durable::free_bytes;
use crate::base::error::{IoContext, Result};
use crate::engine::restore::pass::Pass;
use crate::engine::restore::policy::Policy;
use crate::engine::restore::room::{bytes_needed, check_room};
use crate::engine::restore::{Overwrite, Rehearsal, Restore, Restored};
use crate::model::local::Selection;

impl Restore<'_> {
    /// Restores `paths`, each under its own path in the snapshot. With no paths it restores
    /// everything. With `dry_run` it writes nothing, and tells that callback what it would write.
    pub fn run(
        &self,
        paths: &[Vec<u8>],
        overwrite: Overwrite,
        dry_run: Option<Rehearsal>,
    ) -> Result<Restored> {
        if dry_run.is_some() && !self.into.exists() {
            // Comparing with an empty folder gives the same answer, and creates nothing where the
            // user looks.
            let empty = tempfile::tempdir().at("create a folder in", env::temp_dir())?;
            let elsewhere = Restore::new(self.snapshot, empty.path(), Vec::new(), self.monitor);
            return elsewhere.run(paths, overwrite, dry_run);
        }
        let tops = self.snapshot.select_around(paths, self.monitor)?;
        fs::create_dir_all(&self.into).at("create", &self.into)?;
        let selection = Selection::for_writing(&self.into, Vec::new(), &self.own_folders)?;
        // The exact need takes a walk, which is spared where the whole snapshot would fit.
        if dry_run.is_none() && self.snapshot.about().total_bytes > free_bytes(&self.into)? {
            let needed = bytes_needed(self.snapshot, &tops, &selection.top)?;
            check_room(&self.into, needed)?;
        }
        let policy = Policy {
            overwrite,
            dry_run,
            staged: None,
        };
        Pass::new(self, &selection, policy).run(&tops)
    }
}
