//! The chunks that a repair may have to find, and what is known of the files that they came from.

use std::collections::{HashMap, HashSet};

use crate::base::names::PackId;
use crate::format::packed::chunker::MIN_CHUNK_BYTES;
use crate::model::entry::{Entry, Extent};

/// The identity of a chunk or page: its keyed hash.
pub(super) type Id = [u8; 32];

/// Where a chunk lies in some file.
#[derive(Clone)]
pub(super) struct Spot {
    /// The file's path from the top of its folder.
    pub path: Vec<u8>,
    pub offset: u64,
    pub len: u32,
}

/// The chunks that lie in damaged packs, or only at another provider.
#[derive(Default)]
pub(super) struct Wanted {
    /// Where each chunk was in the newest snapshot that has it.
    spots: HashMap<Id, Spot>,
    /// The lengths of the chunks. A small file is one chunk.
    lengths: HashSet<u64>,
    /// The names and the sizes of the files that were cut into several chunks.
    large_names: HashSet<Vec<u8>>,
    large_sizes: HashSet<u64>,
}

impl Wanted {
    /// Notes a chunk that lies at `offset` in `file`.
    pub(super) fn note(&mut self, file: &Entry, offset: u64, extent: &Extent) {
        let Extent::Chunk(pointer) = extent else {
            return;
        };
        self.spots.entry(pointer.id).or_insert_with(|| Spot {
            path: file.path(),
            offset,
            len: pointer.len,
        });
        self.lengths.insert(pointer.len.into());
        if is_large(file) {
            self.large_names.insert(file.name.clone());
            self.large_sizes.insert(file.size);
        }
    }

    /// Notes each chunk of `file` that does not lie in one of the `sound` packs. Its extents must be
    /// holes and chunks.
    pub(super) fn note_file(&mut self, file: &Entry, sound: &HashSet<PackId>) {
        let mut offset = 0;
        for extent in &file.extents {
            if let Some(pointer) = extent.pointer()
                && !sound.contains(&pointer.frame.pack.name)
            {
                self.note(file, offset, extent);
            }
            offset += extent.len();
        }
    }

    pub(super) fn contains(&self, id: &Id) -> bool {
        self.spots.contains_key(id)
    }

    pub(super) fn spot_of(&self, id: &Id) -> Option<&Spot> {
        self.spots.get(id)
    }

    /// Whether any of them is part of a large file.
    pub(super) fn has_large_files(&self) -> bool {
        !self.large_sizes.is_empty()
    }

    /// Whether `file` looks like one that a wanted chunk came from, as after a move.
    pub(super) fn resembles(&self, file: &Entry) -> bool {
        if is_large(file) {
            self.large_names.contains(&file.name) || self.large_sizes.contains(&file.size)
        } else {
            self.lengths.contains(&file.size)
        }
    }
}

/// Whether a backup cuts `file` into chunks, and does not store it as one.
pub(super) fn is_large(file: &Entry) -> bool {
    file.size > MIN_CHUNK_BYTES as u64
}
