//! The work that a key makes possible: backing up, reading, restoring, forgetting and exporting.

pub(crate) mod archive;
pub(crate) mod backup;
pub(crate) mod backup1;
pub(crate) mod export;
pub(crate) mod forget;
mod liveness;
mod patched;
pub(crate) mod repair;
pub(crate) mod restore;
mod rewriting;
pub(crate) mod usage;
