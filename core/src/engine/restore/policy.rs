//! The choices that set one pass of a restore apart from another.

use crate::engine::restore::{Overwrite, Rehearsal};
use crate::model::local::TopFolder;

/// How one pass treats what is already there.
#[derive(Clone, Copy)]
pub(super) struct Policy<'a> {
    pub overwrite: Overwrite,
    /// If this is set, nothing is written.
    pub dry_run: Option<Rehearsal<'a>>,
    /// For `--replace`, the folder of verified files that are waiting to be moved in. The target
    /// has then just been compared with the snapshot, so its files are not read again.
    pub staged: Option<&'a TopFolder>,
}

impl Policy<'_> {
    /// Whether an entry that is already there gets the snapshot's owner, mode and the like.
    pub(super) fn enforces_metadata(&self) -> bool {
        self.overwrite == Overwrite::Always || self.staged.is_some()
    }
}
