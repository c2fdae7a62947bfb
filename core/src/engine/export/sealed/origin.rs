//! Serves the one snapshot in an export file as a provider would, so that an archive can read it.

use std::{collections::HashMap, fs::File, ops::Range, os::unix::fs::FileExt};

use bytes::Bytes;

use crate::base::error::{Error, IoContext, Result};
use crate::base::names::{PackId, SnapshotId};
use crate::model::provider::{Listed, Manifests, Object, Origin};

/// What messages call the file. It may be a pipe, which has no path.
pub(super) const SHOWN_NAME: &str = "the export";

/// An export whose header has passed its checks.
pub(super) struct SealedFile {
    pub file: File,
    /// Its snapshot, as a provider would list it.
    pub listed: Listed,
    /// The manifest, still sealed.
    pub manifest: Bytes,
    /// Where each pack lies in the file.
    pub packs: HashMap<PackId, Range<u64>>,
}

impl Origin for SealedFile {
    fn list(&self, _: Manifests) -> Result<Vec<Listed>> {
        Ok(vec![self.listed.clone()])
    }

    fn manifest(&self, _: SnapshotId) -> Result<Bytes> {
        Ok(self.manifest.clone())
    }

    fn read(&self, object: &Object, range: Range<u64>) -> Result<Bytes> {
        if let Object::Pack(name) = object
            && let Some(pack) = self.packs.get(name)
        {
            let start = pack.start + range.start;
            let end = pack.end.min(pack.start + range.end);
            return read_range(&self.file, start..end).map(Bytes::from);
        }
        Err(Error::corrupt("the export lacks a pack"))
    }
}

/// Reads exactly `range`. One that ends before it starts is empty.
pub(super) fn read_range(file: &File, range: Range<u64>) -> Result<Vec<u8>> {
    let mut bytes = vec![0; range.end.saturating_sub(range.start) as usize];
    file.read_exact_at(&mut bytes, range.start)
        .at("read", SHOWN_NAME)?;
    Ok(bytes)
}
