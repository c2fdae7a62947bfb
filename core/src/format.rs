//! How snapshots are laid out as bytes, and how each format is read.

pub(crate) mod backup1;
pub(crate) mod geogram;
pub(crate) mod packed;
pub(crate) mod parity;
pub(crate) mod snapshot;
