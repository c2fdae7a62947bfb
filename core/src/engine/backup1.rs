//! Turns a snapshot into a backup@1 document, and opens such a document as a snapshot.
//!
//! A document is a signed list of entries with an encrypted payload, which is a compressed tar of
//! their content. A *full* document stands alone. A *delta* holds what differs from its *base*, and
//! a document with all its bases is a *chain*.

pub(crate) mod read;
mod unpack;
pub(crate) mod write;
