//! A snapshot, or part of one, as a single file.

pub(crate) mod sealed;
pub(crate) mod tar;

pub use self::{sealed::write_sealed, tar::write_tar};
