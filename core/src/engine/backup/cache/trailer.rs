//! What the cache file keeps after its entries: which index they are, and which packs that uses.

use std::collections::HashMap;

use crate::base::error::Result;
use crate::base::names::PackId;
use crate::format::packed::codec::{Decoder, Encoder};
use crate::format::packed::manifest::Manifest;
use crate::model::entry::Entry;
use crate::model::pointer::Pointer;

/// Tells one index from another. The same top page in another pack belongs to another snapshot.
#[derive(Default, PartialEq)]
struct RootId {
    page: [u8; 32],
    pack: [u8; 32],
}

impl RootId {
    fn of(top: &Pointer) -> Self {
        Self {
            page: top.id,
            pack: top.frame.pack.name.0,
        }
    }
}

/// The facts about a whole index that a backup needs before it reads the entries.
#[derive(Default)]
pub(crate) struct Trailer {
    root: RootId,
    /// Every page of the index.
    pub pages: Vec<Pointer>,
    /// How many stored bytes of each pack the snapshot uses.
    pub live_bytes: HashMap<PackId, u64>,
    /// The sequence number of the snapshot that first used each pack.
    pub(super) first_used: HashMap<PackId, u64>,
}

impl Trailer {
    /// Counts a chunk's or a page's share of its frame as live.
    fn count(&mut self, pointer: &Pointer) {
        let frame = &pointer.frame;
        let share = u64::from(pointer.len) * u64::from(frame.sealed_len)
            / u64::from(frame.plain_len.max(1));
        *self.live_bytes.entry(frame.pack.name).or_default() += share + 1;
    }

    /// Counts the content of `entry` as live.
    pub(crate) fn count_chunks_of(&mut self, entry: &Entry) {
        for pointer in entry.pointers() {
            self.count(pointer);
        }
    }

    /// Takes all the pages of the index, and counts them as live.
    pub(crate) fn set_pages(&mut self, pages: Vec<Pointer>) {
        for page in &pages {
            self.count(page);
        }
        self.pages = pages;
    }

    pub(crate) fn set_root(&mut self, top: &Pointer) {
        self.root = RootId::of(top);
    }

    /// Whether this is the very index that `manifest` points to.
    pub(super) fn is_of(&self, manifest: &Manifest) -> bool {
        manifest
            .root()
            .is_ok_and(|root| self.root == RootId::of(&root.pointer))
    }

    pub(super) fn encode(&self) -> Vec<u8> {
        let mut encoder = Encoder::default();
        encoder.raw(&self.root.page);
        encoder.raw(&self.root.pack);
        encoder.number(self.live_bytes.len() as u64);
        for (pack, bytes) in &self.live_bytes {
            encoder.raw(&pack.0);
            encoder.number(*bytes);
            encoder.number(self.first_used.get(pack).copied().unwrap_or(0));
        }
        for page in &self.pages {
            encoder.pointer(page);
        }
        encoder.finish()
    }

    pub(super) fn decode(bytes: &[u8]) -> Result<Self> {
        let mut input = Decoder::new(bytes)?;
        let root = RootId {
            page: input.raw()?,
            pack: input.raw()?,
        };
        let mut live_bytes = HashMap::new();
        let mut first_used = HashMap::new();
        for _ in 0..input.number()? {
            let pack = PackId(input.raw()?);
            live_bytes.insert(pack, input.number()?);
            first_used.insert(pack, input.number()?);
        }
        Ok(Self {
            root,
            live_bytes,
            first_used,
            pages: input.rest(Decoder::pointer)?,
        })
    }
}
