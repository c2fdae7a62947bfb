//! Gives the chunks of damaged packs new places, in sound packs.
//!
//! Each pack that is uploaded is noted in a journal, so a repair that was killed does not send it
//! again.

use std::collections::{HashMap, HashSet};
use std::mem;

use crate::base::error::Result;
use crate::base::names::PackId;
use crate::engine::backup::cache::journal::Journal;
use crate::engine::repair::finder::Finder;
use crate::engine::repair::wanted::Id;
use crate::format::packed::chunk_writer::ChunkWriter;
use crate::model::entry::{Entry, Extent};
use crate::model::pointer::Pointer;

/// The new places of chunks.
pub(super) struct Copies<'a> {
    sound: &'a HashSet<PackId>,
    writer: ChunkWriter<'a>,
    /// A dry run has none.
    journal: Option<Journal>,
    places: HashMap<Id, Pointer>,
    /// The chunks that wait in `writer` for their pack to be sent.
    pending: HashSet<Id>,
}

impl<'a> Copies<'a> {
    pub(super) fn new(
        sound: &'a HashSet<PackId>,
        writer: ChunkWriter<'a>,
        journal: Option<Journal>,
    ) -> Result<Self> {
        let mut places = HashMap::new();
        if let Some(journal) = &journal {
            journal.replay(|pointer| {
                if sound.contains(&pointer.frame.pack.name) {
                    places.insert(pointer.id, pointer.clone());
                }
                Ok(())
            })?;
        }
        Ok(Self {
            sound,
            writer,
            journal,
            places,
            pending: HashSet::new(),
        })
    }

    /// Those of a file's chunks that do not lie in a sound pack of this store.
    pub(super) fn endangered(&self, file: &Entry) -> Vec<Pointer> {
        let pointers = file.pointers();
        let endangered = pointers.filter(|pointer| !self.sound.contains(&pointer.frame.pack.name));
        endangered.cloned().collect()
    }

    /// Sees to it that a chunk has a sound place after the next [`flush`](Self::flush). Returns false
    /// if it is nowhere to be found.
    pub(super) fn secure(&mut self, id: &Id, finder: &mut Finder) -> Result<bool> {
        if self.places.contains_key(id) || self.pending.contains(id) {
            return Ok(true);
        }
        if let Some(copy) = finder.sound_copy(id, self.sound)? {
            self.places.insert(*id, copy);
            return Ok(true);
        }
        let Some(bytes) = finder.find(id)? else {
            return Ok(false);
        };
        self.pending.insert(*id);
        self.writer.add(&bytes)?;
        self.note_uploaded();
        Ok(true)
    }

    pub(super) fn flush(&mut self) -> Result<()> {
        self.writer.flush()?;
        self.note_uploaded();
        Ok(())
    }

    fn note_uploaded(&mut self) {
        if self.writer.placed.is_empty() {
            return;
        }
        let placed = mem::take(&mut self.writer.placed);
        if let Some(journal) = &self.journal {
            journal.append(placed.values().cloned());
        }
        self.pending.clear();
        self.places.extend(placed);
    }

    /// Points a file's endangered chunks to their new places. Returns false if one has none.
    pub(super) fn redirect(&self, file: &mut Entry) -> bool {
        let mut is_whole = true;
        for extent in &mut file.extents {
            if let Extent::Chunk(pointer) = extent
                && !self.sound.contains(&pointer.frame.pack.name)
            {
                match self.places.get(&pointer.id) {
                    Some(place) => *pointer = place.clone(),
                    None => is_whole = false,
                }
            }
        }
        is_whole
    }
}
