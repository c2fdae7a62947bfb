//! What a backup asks of the installation that makes it, which alone knows its own past runs.

use crate::base::error::Result;
use crate::base::names::{RunId, SnapshotId};
use crate::engine::backup::ruin::Loss;
use crate::model::about::About;
use crate::model::provider::Listed;

/// How a source's newest snapshot came to be this installation's to follow.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Lineage {
    /// This installation made it.
    Own,
    /// Another machine made it, and the user has told this one to carry on.
    Adopted,
}

/// Why the snapshot before a new one is to be held.
#[derive(Clone, Copy)]
pub(crate) enum Concern {
    Ruin(Loss),
    /// So many files have other content under an unchanged stamp.
    Rot(u64),
    Adoption,
}

/// What came of asking for that hold.
#[derive(Clone, Copy)]
pub(crate) enum Holding {
    /// This snapshot is held. It is an earlier one, if that was held only days ago.
    Held(SnapshotId),
    /// The limit on the count has no room for this one.
    NoRoom(SnapshotId),
    /// The provider is too old to hold this one.
    Unsupported(SnapshotId),
}

/// The installation on whose behalf a backup runs.
pub(crate) trait Steward: Sync {
    /// Fails if the source's newest snapshot is another installation's.
    fn claim(&self, newest: &About) -> Result<Lineage>;

    /// Is shown the snapshots that the provider has, at the start.
    fn note_snapshots(&self, list: &[Listed]);

    /// Is told once the last file has been read, if that is well before the uploads end.
    fn note_all_read(&self);

    /// Is told of a hold, before the commit that calls for it.
    fn note_concern(&self, concern: Concern, holding: Holding);

    /// Is called last before the manifest is sealed. It fails if the snapshot must not be published,
    /// and else gives the run's id, once that is on record.
    fn approve(&self, about: &About) -> Result<Option<RunId>>;
}
