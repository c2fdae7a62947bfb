//! backup@1: one signed JSON document that lists its paths in clear and holds one sealed, compressed tar.
//! It cannot be read in part, so it is held whole in memory, and its size is limited.

mod document;
mod keys;
mod read;
mod request;
mod write;

#[cfg(any(fuzzing, test))]
pub(crate) use self::write::around_tar;
pub(crate) use self::{
    document::checked_id,
    keys::Keys,
    read::{Chain, open},
    write::write,
};
pub use self::{
    document::{Document, MAX_DOCUMENT_BYTES},
    keys::{Did, Foreign, Recipient},
    request::DidCaller,
};
