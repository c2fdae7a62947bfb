//! Saves the old versions that a backup carries forward out of packs that are damaged.
//!
//! A snapshot cannot name a damaged pack, and such a file cannot be read from the folder again. But
//! most of a damaged pack is sound, so its chunks are downloaded and stored anew.

use std::collections::{HashMap, HashSet};

use crate::base::error::{Result, if_sound};
use crate::engine::archive::Archive;
use crate::engine::backup::Job;
use crate::engine::backup::cache::Cache;
use crate::engine::backup::packer::Packer;
use crate::engine::backup::spool::Record;
use crate::format::packed::chunk_writer::ChunkWriter;
use crate::format::packed::pack::SealedPack;
use crate::model::entry::{Entry, Extent};
use crate::model::pointer::Pointer;
use crate::model::provider::Class;

/// The new places of the chunks that were saved.
#[derive(Default)]
pub(super) struct Salvage {
    places: HashMap<[u8; 32], Pointer>,
}

impl Salvage {
    /// Copies what is sound of the old versions among `records`.
    pub(super) fn copy(
        job: &Job,
        archive: &Archive,
        cache: &Cache,
        packer: &Packer,
        records: impl Iterator<Item = Result<Record>>,
    ) -> Result<Self> {
        let upload = |pack: &SealedPack| packer.upload(pack, Class::Index);
        let mut writer = ChunkWriter::new(&job.identity.keyring, &upload);
        let fetcher = &archive.pages.fetcher;
        let mut lost_frames = HashSet::new();
        for record in records {
            let entry = record?.entry;
            if !entry.stale {
                continue;
            }
            for pointer in entry.pointers() {
                job.monitor.check_cancelled()?;
                let place = pointer.frame.place();
                if cache.is_stored(pointer) || lost_frames.contains(&place) {
                    continue;
                }
                if let Some(bytes) = if_sound(fetcher.read(pointer))? {
                    writer.add(&bytes)?;
                } else {
                    lost_frames.insert(place);
                }
            }
        }
        writer.flush()?;
        Ok(Self {
            places: writer.placed,
        })
    }

    /// Points an old version to the copies of its chunks. Returns false if one of them is lost.
    pub(super) fn redirect(&self, cache: &Cache, old: &mut Entry) -> bool {
        for extent in &mut old.extents {
            if let Extent::Chunk(pointer) = extent
                && !cache.is_stored(pointer)
            {
                let Some(place) = self.places.get(&pointer.id) else {
                    return false;
                };
                *pointer = place.clone();
            }
        }
        true
    }
}
