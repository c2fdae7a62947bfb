//! Notes which snapshots and which paths need each stored chunk, and adds the chunks up.
//!
//! An index page counts as a chunk here. A chunk is known by where it lies, and not by its content,
//! since content that is stored twice takes room twice.

use std::collections::hash_map::Entry;
use std::collections::{BTreeMap, HashMap, HashSet};

use crate::base::names::PackId;
use crate::engine::usage::paths::{PathId, Paths, Room};
use crate::engine::usage::snapshot_sets::{SetId, SnapshotSets};
use crate::format::packed::pack;
use crate::model::pointer::Pointer;

/// Where a frame lies: its pack's place in [`Chunks::packs`], and its offset in that pack.
#[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
struct FrameKey {
    pack: u32,
    offset: u32,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
struct ChunkKey {
    frame: FrameKey,
    start: u32,
}

struct Chunk {
    stored_bytes: u32,
    snapshots: SetId,
    /// The first file that was seen to need it. A leaf or a branch has none.
    file: Option<PathId>,
}

/// What the snapshots need of one pack.
struct Pack {
    name: PackId,
    /// The snapshots that need any part of it. It stays for as long as one of them does.
    snapshots: SetId,
    /// How many of its frames have a chunk that is needed.
    frame_count: u64,
    /// The stored size of those frames.
    frame_bytes: u64,
    /// The stored size of those chunks.
    needed_bytes: u64,
}

/// Who keeps some bytes at the provider.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Holders {
    /// The snapshots that need those bytes.
    pub of_bytes: SetId,
    /// The snapshots that need anything in the same pack.
    pub of_pack: SetId,
}

/// How the provider's packs compare with what the snapshots need of them.
#[derive(Default)]
pub(super) struct Waste {
    /// The unneeded parts of the packs that are needed.
    pub dead_bytes: u64,
    pub unused_pack_bytes: u64,
    /// How many packs are needed, and not among the provider's sound ones.
    pub lost_packs: u64,
}

/// Every chunk that some snapshot needs.
#[derive(Default)]
pub(super) struct Chunks {
    chunks: HashMap<ChunkKey, Chunk>,
    /// The further files that need a chunk, beside its first.
    more_files: HashSet<(ChunkKey, PathId)>,
    frames: HashSet<FrameKey>,
    packs: Vec<Pack>,
    pack_numbers: HashMap<PackId, u32>,
}

/// The share of `total` that falls to the `len` parts from `start` on, of `parts` in all. The shares
/// of all parts add up to exactly `total`.
pub(super) fn share(total: u32, start: u32, len: u32, parts: u32) -> u64 {
    let parts = u64::from(parts.max(1));
    let up_to = |part: u64| u64::from(total) * part.min(parts) / parts;
    let start = u64::from(start);
    up_to(start + u64::from(len)) - up_to(start)
}

impl Chunks {
    fn key(&self, pointer: &Pointer) -> Option<ChunkKey> {
        let pack = *self.pack_numbers.get(&pointer.frame.pack.name)?;
        Some(key_in(pack, pointer))
    }

    /// Whether this chunk has been noted.
    pub(super) fn has(&self, pointer: &Pointer) -> bool {
        let key = self.key(pointer);
        key.is_some_and(|key| self.chunks.contains_key(&key))
    }

    /// Notes that `snapshots` need a chunk, for `files`. Noting the same again changes nothing.
    pub(super) fn note(
        &mut self,
        pointer: &Pointer,
        snapshots: SetId,
        files: &[PathId],
        sets: &mut SnapshotSets,
    ) {
        let frame = &pointer.frame;
        let number = self.pack_number(frame.pack.name, snapshots);
        let key = key_in(number, pointer);
        let pack = &mut self.packs[number as usize];
        pack.snapshots = sets.union(pack.snapshots, snapshots);
        let chunk = match self.chunks.entry(key) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(vacant) => {
                if self.frames.insert(key.frame) {
                    pack.frame_count += 1;
                    pack.frame_bytes += u64::from(frame.sealed_len);
                }
                let bytes = share(
                    frame.sealed_len,
                    pointer.start,
                    pointer.len,
                    frame.plain_len,
                );
                pack.needed_bytes += bytes;
                vacant.insert(Chunk {
                    stored_bytes: bytes as u32,
                    snapshots,
                    file: None,
                })
            }
        };
        chunk.snapshots = sets.union(chunk.snapshots, snapshots);
        for &file in files {
            let first = *chunk.file.get_or_insert(file);
            if first != file {
                self.more_files.insert((key, file));
            }
        }
    }

    fn pack_number(&mut self, name: PackId, snapshots: SetId) -> u32 {
        if let Some(number) = self.pack_numbers.get(&name) {
            return *number;
        }
        let number = self.packs.len() as u32;
        self.pack_numbers.insert(name, number);
        self.packs.push(Pack {
            name,
            snapshots,
            frame_count: 0,
            frame_bytes: 0,
            needed_bytes: 0,
        });
        number
    }

    /// Compares what is needed with `sizes`, which are those of the provider's sound packs.
    pub(super) fn waste(&self, mut sizes: BTreeMap<PackId, u64>) -> Waste {
        let mut waste = Waste::default();
        for pack in &self.packs {
            let Some(size) = sizes.remove(&pack.name) else {
                waste.lost_packs += 1;
                continue;
            };
            let without_dead_frames = pack::size_with(pack.frame_count, pack.frame_bytes);
            waste.dead_bytes += size.saturating_sub(without_dead_frames);
            waste.dead_bytes += pack.frame_bytes.saturating_sub(pack.needed_bytes);
        }
        waste.unused_pack_bytes = sizes.into_values().fold(0, u64::saturating_add);
        waste
    }

    /// Adds each chunk's size to those who hold it.
    pub(super) fn charge_snapshots(&self, held: &mut HashMap<Holders, u64>) {
        for (key, chunk) in &self.chunks {
            let holders = Holders {
                of_bytes: chunk.snapshots,
                of_pack: self.packs[key.frame.pack as usize].snapshots,
            };
            *held.entry(holders).or_default() += u64::from(chunk.stored_bytes);
        }
    }

    /// Charges each chunk to its files, and all that has been charged to the folders above.
    pub(super) fn charge_paths(mut self, paths: &mut Paths) {
        let mut more_files = Vec::from_iter(self.more_files);
        more_files.sort_unstable();
        let mut shared = Vec::new();
        for others in more_files.chunk_by(|(a, _), (b, _)| a == b) {
            let (key, _) = others[0];
            if let Some(chunk) = self.chunks.remove(&key) {
                shared.push((chunk, others));
            }
        }
        for chunk in self.chunks.into_values() {
            if let Some(file) = chunk.file {
                paths.charge(file, Room::own(chunk.stored_bytes.into()));
            }
        }
        paths.roll_up();
        for (chunk, others) in shared {
            let mut files = Vec::from_iter(chunk.file);
            files.extend(others.iter().map(|(_, file)| *file));
            paths.charge_shared(&files, chunk.stored_bytes.into());
        }
    }
}

fn key_in(pack: u32, pointer: &Pointer) -> ChunkKey {
    let frame = FrameKey {
        pack,
        offset: pointer.frame.offset,
    };
    ChunkKey {
        frame,
        start: pointer.start,
    }
}
