//! backup@1: one signed JSON document that lists its paths in clear and holds one sealed,
//! compressed tar. It cannot be read in part, so it is held whole in memory, and its size is
//! limited.

pub(crate) mod document;
pub(crate) mod keys;
