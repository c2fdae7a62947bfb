//! Where one provider keeps the wanted chunks, according to all its indexes.

use std::collections::{BTreeMap, HashMap, HashSet};

use bytes::Bytes;

use crate::base::error::{Result, if_sound};
use crate::engine::archive::Archive;
use crate::engine::repair::stock::Stock;
use crate::engine::repair::wanted::{Id, Wanted};
use crate::format::packed::page::Page;
use crate::model::entry::Extent;
use crate::model::pointer::{Frame, Place, Pointer};

/// How many frames are fetched ahead, once they are read in the order in which they lie.
const FRAMES_AHEAD: usize = 16;

/// Reads chunks from one provider by their identity.
pub(super) struct Catalog<'a> {
    archive: &'a Archive,
    /// Every stored copy of each chunk.
    copies: HashMap<Id, Vec<Pointer>>,
    /// The frames that hold those copies.
    frames: BTreeMap<Place, Frame>,
    /// The frames that have proved damaged. A dying disk is not asked for one twice.
    failed: HashSet<Place>,
    last_read: Option<Place>,
}

impl<'a> Catalog<'a> {
    /// Reads the sound pages of all the provider's snapshots.
    pub(super) fn new(stock: &Stock<'a>, wanted: &Wanted) -> Result<Self> {
        let mut catalog = Self {
            archive: stock.archive,
            copies: HashMap::new(),
            frames: BTreeMap::new(),
            failed: HashSet::new(),
            last_read: None,
        };
        stock.visit(|_, page| match page {
            Some(Page::Leaf(entries)) => {
                for entry in entries.iter() {
                    catalog.note(&entry.extents, wanted);
                }
            }
            Some(Page::List(extents)) => catalog.note(extents, wanted),
            Some(Page::Branch(_)) | None => {}
        })?;
        Ok(catalog)
    }

    fn note(&mut self, extents: &[Extent], wanted: &Wanted) {
        for extent in extents {
            if let Extent::Chunk(pointer) = extent
                && wanted.contains(&pointer.id)
            {
                let copies = self.copies.entry(pointer.id).or_default();
                if !copies.contains(pointer) {
                    copies.push(pointer.clone());
                    let frame = &pointer.frame;
                    self.frames.insert(frame.place(), frame.clone());
                }
            }
        }
    }

    pub(super) fn copies_of(&self, id: &Id) -> Vec<Pointer> {
        self.copies.get(id).cloned().unwrap_or_default()
    }

    /// The chunk, from the first of its copies that is sound.
    pub(super) fn find(&mut self, id: &Id) -> Result<Option<Bytes>> {
        for copy in self.copies_of(id) {
            if let Some(bytes) = self.read(&copy)? {
                return Ok(Some(bytes));
            }
        }
        Ok(None)
    }

    /// One copy of a chunk, checked against its identity.
    pub(super) fn read(&mut self, pointer: &Pointer) -> Result<Option<Bytes>> {
        let place = pointer.frame.place();
        if self.failed.contains(&place) {
            return Ok(None);
        }
        self.fetch_ahead_of(place);
        let bytes = if_sound(self.archive.pages.fetcher.read(pointer))?;
        if bytes.is_none() {
            self.failed.insert(place);
        }
        Ok(bytes)
    }

    fn fetch_ahead_of(&mut self, place: Place) {
        let before = self.frames.range(..place).next_back();
        let is_in_order = before.is_some_and(|(before, _)| Some(*before) == self.last_read);
        self.last_read = Some(place);
        if is_in_order {
            let following = self.frames.range(place..).take(FRAMES_AHEAD);
            let frames = following
                .filter(|(next, _)| next.pack == place.pack && !self.failed.contains(next))
                .map(|(_, frame)| frame);
            self.archive.pages.fetcher.prefetch(frames);
        }
    }
}
