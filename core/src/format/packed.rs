//! Format 2, "packed". `docs/format.md` describes every byte.
//!
//! Files are cut into *chunks*. One large chunk, or several small ones, are compressed and sealed
//! as a *frame*, and frames are stored together in *packs*. The entries are kept in an *index*, a
//! tree of *pages* that are frames too. The sealed *manifest* points to the top page.

pub(crate) mod chunk_writer;
pub(crate) mod chunker;
pub(crate) mod codec;
pub(crate) mod disk_cache;
pub(crate) mod fetch;
pub(crate) mod index_writer;
mod listing;
pub(crate) mod manifest;
pub(crate) mod pack;
pub(crate) mod page;
pub(crate) mod reader;
pub(crate) mod reassembly;
