//! Which chunks the provider has or is about to get. The table lies in a scratch file, and memory holds only
//! a short tag of each chunk.

use std::{collections::HashMap, fs::File, os::unix::fs::FileExt, sync::Arc};

use crate::base::error::{IoContext, Result};
use crate::base::names::PackId;
use crate::engine::backup::cache::Cache;
use crate::engine::backup::spool;
use crate::model::pointer::{Frame, PackRef, Pointer};

/// The identity, then pack number, offset, sealed length, plaintext length, start and length.
const ROW_BYTES: usize = 32 + 6 * 4;
const BUFFER_ROWS: usize = 4096;

pub(super) struct Known {
    /// Two chunks with one tag cost a second upload, never a wrong pointer: the row has the whole identity.
    rows_by_tag: HashMap<[u8; 8], u32>,
    file: File,
    rows_in_file: u32,
    buffer: Vec<u8>,
    packs: Vec<Arc<PackRef>>,
    pack_numbers: HashMap<PackId, u32>,
}

fn tag(id: &[u8; 32]) -> [u8; 8] {
    id.as_chunks().0[0]
}

impl Known {
    pub(super) fn load(cache: &Cache) -> Result<Self> {
        let mut known = Self {
            rows_by_tag: HashMap::new(),
            file: cache.scratch_file()?,
            rows_in_file: 0,
            buffer: Vec::new(),
            packs: Vec::new(),
            pack_numbers: HashMap::new(),
        };
        let mut add = |pointer: &Pointer| {
            if cache.is_reusable(pointer) {
                known.insert(pointer)
            } else {
                Ok(())
            }
        };
        for record in cache
            .previous
            .iter()
            .chain(&cache.borrowed)
            .flat_map(spool::Spool::records)
        {
            record?
                .entry
                .extents
                .iter()
                .filter_map(|extent| extent.pointer())
                .try_for_each(&mut add)?;
        }
        cache.read_journal(add)?;
        Ok(known)
    }

    pub(super) fn insert(&mut self, pointer: &Pointer) -> Result<()> {
        let Frame {
            pack,
            offset,
            sealed_len,
            plain_len,
        } = &pointer.frame;
        let number = match self.packs.last() {
            Some(last) if last.name == pack.name => self.packs.len() as u32 - 1,
            _ => *self.pack_numbers.entry(pack.name).or_insert_with(|| {
                self.packs.push(pack.clone());
                self.packs.len() as u32 - 1
            }),
        };
        self.rows_by_tag.insert(
            tag(&pointer.id),
            self.rows_in_file + (self.buffer.len() / ROW_BYTES) as u32,
        );
        self.buffer.extend(pointer.id);
        for field in [
            number,
            *offset,
            *sealed_len,
            *plain_len,
            pointer.start,
            pointer.len,
        ] {
            self.buffer.extend(field.to_le_bytes());
        }
        if self.buffer.len() == BUFFER_ROWS * ROW_BYTES {
            let end = u64::from(self.rows_in_file) * ROW_BYTES as u64;
            self.file
                .write_all_at(&self.buffer, end)
                .at("write to", "the cache folder")?;
            self.rows_in_file += BUFFER_ROWS as u32;
            self.buffer.clear();
        }
        Ok(())
    }

    pub(super) fn get(&self, id: &[u8; 32]) -> Result<Option<Pointer>> {
        let Some(&number) = self.rows_by_tag.get(&tag(id)) else {
            return Ok(None);
        };
        let mut row = [0; ROW_BYTES];
        match number.checked_sub(self.rows_in_file) {
            Some(index) => row = self.buffer.as_chunks().0[index as usize],
            None => self
                .file
                .read_exact_at(&mut row, u64::from(number) * ROW_BYTES as u64)
                .map_err(|_| spool::damaged())?,
        }
        let field = |index: usize| u32::from_le_bytes(row[32..].as_chunks().0[index]);
        let pack = self
            .packs
            .get(field(0) as usize)
            .ok_or_else(spool::damaged)?
            .clone();
        let frame = Frame {
            pack,
            offset: field(1),
            sealed_len: field(2),
            plain_len: field(3),
        };
        Ok((row[..32] == *id).then_some(Pointer {
            frame,
            start: field(4),
            len: field(5),
            id: *id,
        }))
    }
}
