//! Keeps count of which parts of each pack are live, which means that some snapshot needs them.
//!
//! A pack is *clean* if all of it is live, and *dirty* if it holds any other byte. Erased content
//! can only be in a dirty pack.

use std::{
    collections::{BTreeMap, HashMap},
    mem,
};

use crate::base::names::PackId;
use crate::format::packed::pack;
use crate::model::pointer::{Frame, Pointer};

struct LiveChunk {
    len: u32,
    id: [u8; 32],
}

/// A frame of which at least one chunk is live.
pub(crate) struct LiveFrame {
    pub frame: Frame,
    /// The live chunks, by where they start in the frame.
    chunks: BTreeMap<u32, LiveChunk>,
}

impl LiveFrame {
    /// The live chunks, in the order in which they lie.
    pub(crate) fn pointers(&self) -> impl Iterator<Item = Pointer> {
        self.chunks.iter().map(|(&start, chunk)| Pointer {
            frame: self.frame.clone(),
            start,
            len: chunk.len,
            id: chunk.id,
        })
    }

    pub(crate) fn is_wholly_live(&self) -> bool {
        let live_bytes: u32 = self.chunks.values().map(|chunk| chunk.len).sum();
        live_bytes == self.frame.plain_len
    }
}

/// The live part of one pack.
#[derive(Default)]
pub(crate) struct LivePack {
    /// The frames with live chunks, by their offset.
    pub frames: BTreeMap<u32, LiveFrame>,
}

impl LivePack {
    /// The live chunks, in the order in which they lie.
    pub(crate) fn pointers(&self) -> impl Iterator<Item = Pointer> {
        self.frames.values().flat_map(LiveFrame::pointers)
    }

    /// The stored size of the frames with live chunks.
    pub(crate) fn sealed_bytes(&self) -> u64 {
        let frames = self.frames.values();
        frames.map(|live| u64::from(live.frame.sealed_len)).sum()
    }

    /// Whether wholly live frames account for all of a pack of `size` bytes.
    fn fills(&self, size: u64) -> bool {
        self.frames.values().all(LiveFrame::is_wholly_live)
            && size == pack::size_with(self.frames.len() as u64, self.sealed_bytes())
    }
}

/// What is still needed of each pack.
#[derive(Default)]
pub(crate) struct Liveness {
    packs: HashMap<PackId, LivePack>,
}

impl Liveness {
    /// Notes that a snapshot needs this chunk or page.
    pub(crate) fn note(&mut self, pointer: &Pointer) {
        let frame = &pointer.frame;
        let pack = self.packs.entry(frame.pack.name).or_default();
        let live = pack
            .frames
            .entry(frame.offset)
            .or_insert_with(|| LiveFrame {
                frame: frame.clone(),
                chunks: BTreeMap::new(),
            });
        let chunk = LiveChunk {
            len: pointer.len,
            id: pointer.id,
        };
        live.chunks.insert(pointer.start, chunk);
    }

    /// Takes out the dirty packs, and leaves the clean ones. A pack that is marked as damaged is
    /// not in `sizes`, and counts as dirty too, since its live chunks may well be sound.
    pub(crate) fn take_dirty(
        &mut self,
        sizes: &BTreeMap<PackId, u64>,
    ) -> BTreeMap<PackId, LivePack> {
        let mut dirty = BTreeMap::new();
        for (name, live) in mem::take(&mut self.packs) {
            if sizes.get(&name).is_some_and(|&size| live.fills(size)) {
                self.packs.insert(name, live);
            } else {
                dirty.insert(name, live);
            }
        }
        dirty
    }

    pub(crate) fn into_packs(self) -> BTreeMap<PackId, LivePack> {
        self.packs.into_iter().collect()
    }

    /// Every live chunk of the packs that have not been taken out.
    pub(crate) fn pointers(&self) -> impl Iterator<Item = Pointer> {
        self.packs.values().flat_map(LivePack::pointers)
    }
}
