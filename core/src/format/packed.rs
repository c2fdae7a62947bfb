//! Format 2, "packed": chunks in frames in packs, under a paged index. `docs/format.md` describes every byte.

pub(crate) mod chunk_writer;
pub(crate) mod chunker;
pub(crate) mod codec;
pub(crate) mod disk_cache;
pub(crate) mod fetch;
pub(crate) mod index_writer;
pub(crate) mod manifest;
pub(crate) mod pack;
pub(crate) mod page;
pub(crate) mod reader;
