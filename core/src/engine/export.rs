//! A snapshot, or part of one, as a single file.

pub(crate) mod sealed;
pub(crate) mod tar;
