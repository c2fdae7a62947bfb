//! A hash of all that an index says, except where its chunks lie.
//!
//! Two providers hold the same folder in different packs, so their index pages never match. Equal
//! listing hashes prove that two snapshots have the same entries in the same positions all the same,
//! which lets one stand in for a lost page of the other.

use crate::model::entry::Entry;

/// BLAKE3 is several times faster on large inputs than on a field at a time.
const BUFFER_BYTES: usize = 64 << 10;

/// Takes the entries of one index, in order.
#[derive(Default)]
pub(super) struct ListingHasher {
    hasher: blake3::Hasher,
    buffer: Vec<u8>,
}

impl ListingHasher {
    /// The entry's extents must be holes and chunks, and not lists.
    pub(super) fn add(&mut self, entry: &Entry) {
        self.bytes(&entry.folder);
        self.bytes(&entry.name);
        self.bytes(&entry.link_target);
        self.buffer.push(entry.kind as u8);
        self.buffer.push(u8::from(entry.stale));
        let (major, minor) = entry.device;
        for number in [entry.mode, entry.uid, entry.gid, entry.links, major, minor] {
            self.buffer.extend(number.to_le_bytes());
        }
        self.buffer.extend(entry.mtime.seconds.to_le_bytes());
        self.buffer.extend(entry.mtime.nanos.to_le_bytes());
        self.buffer.extend(entry.link_group.to_le_bytes());
        self.count(entry.xattrs.len());
        for (name, value) in &entry.xattrs {
            self.bytes(name);
            self.bytes(value);
        }
        self.count(entry.extents.len());
        for extent in &entry.extents {
            self.buffer.extend(extent.len().to_le_bytes());
            let identity = extent.pointer().map(|pointer| &pointer.id[..]);
            self.bytes(identity.unwrap_or_default());
        }
        if self.buffer.len() >= BUFFER_BYTES {
            self.hasher.update(&self.buffer);
            self.buffer.clear();
        }
    }

    fn count(&mut self, count: usize) {
        self.buffer.extend((count as u32).to_le_bytes());
    }

    fn bytes(&mut self, bytes: &[u8]) {
        self.count(bytes.len());
        self.buffer.extend_from_slice(bytes);
    }

    /// The hash, in hexadecimal.
    pub(super) fn finish(mut self) -> String {
        self.hasher.update(&self.buffer).finalize().to_string()
    }
}
