//! Turns a snapshot into a backup@1 document, and opens such a document as a snapshot.

pub(crate) mod read;
pub(crate) mod write;
