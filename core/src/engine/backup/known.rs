//! Which chunks the provider has or is about to get. The table lies in a scratch file, and memory
//! holds only a short tag of each chunk.

use std::{array, collections::HashMap, fs::File, os::unix::fs::FileExt, sync::Arc};

use crate::base::error::{IoContext, Result};
use crate::base::names::PackId;
use crate::engine::backup::cache::Cache;
use crate::engine::backup::spool::{self, Spool};
use crate::model::pointer::{Frame, PackRef, Pointer};

const ID_BYTES: usize = 32;
/// A row is a chunk's identity and six little-endian `u32`s: the pack's number, the frame's offset,
/// sealed length and plaintext length, and the chunk's start and length.
const ROW_BYTES: usize = ID_BYTES + 6 * 4;
/// Rows are written to the file this many at a time.
const BUFFER_ROWS: usize = 4096;

/// A table from a chunk's identity to its pointer, which lasts for one attempt at a backup.
pub(super) struct KnownChunks {
    /// The number of each chunk's row. Two chunks with one tag cost a second upload, never a wrong
    /// pointer, because the row has the whole identity.
    rows_by_tag: HashMap<[u8; 8], u32>,
    file: File,
    rows_in_file: u32,
    /// The rows that follow those in the file.
    buffer: Vec<u8>,
    /// The packs, which a row names by their place here.
    packs: Vec<Arc<PackRef>>,
    pack_numbers: HashMap<PackId, u32>,
}

/// The first bytes of an identity.
fn tag(id: &[u8; ID_BYTES]) -> [u8; 8] {
    let (words, _) = id.as_chunks();
    words[0]
}

impl KnownChunks {
    /// Enters every chunk of the cache's index and journal that the new snapshot may use.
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
                known.insert(pointer)?;
            }
            Ok(())
        };
        let indexes = cache.previous.iter().chain(&cache.borrowed);
        for record in indexes.flat_map(Spool::records) {
            let entry = record?.entry;
            for pointer in entry.pointers() {
                add(pointer)?;
            }
        }
        cache.journal.replay(add)?;
        Ok(known)
    }

    /// Enters a chunk, in place of any earlier one with the same tag.
    pub(super) fn insert(&mut self, pointer: &Pointer) -> Result<()> {
        let frame = &pointer.frame;
        let fields = [
            self.pack_number(&frame.pack),
            frame.offset,
            frame.sealed_len,
            frame.plain_len,
            pointer.start,
            pointer.len,
        ];
        let row_number = self.rows_in_file + (self.buffer.len() / ROW_BYTES) as u32;
        self.rows_by_tag.insert(tag(&pointer.id), row_number);
        self.buffer.extend(pointer.id);
        for field in fields {
            self.buffer.extend(field.to_le_bytes());
        }
        if self.buffer.len() == BUFFER_ROWS * ROW_BYTES {
            self.write_buffer()?;
        }
        Ok(())
    }

    /// The number of `pack`, which gets one if it is new.
    fn pack_number(&mut self, pack: &Arc<PackRef>) -> u32 {
        let count = self.packs.len() as u32;
        // Chunks mostly come pack by pack, so this saves most look-ups.
        if self.packs.last().is_some_and(|last| last.name == pack.name) {
            return count - 1;
        }
        let number = *self.pack_numbers.entry(pack.name).or_insert(count);
        if number == count {
            self.packs.push(pack.clone());
        }
        number
    }

    fn write_buffer(&mut self) -> Result<()> {
        let end = u64::from(self.rows_in_file) * ROW_BYTES as u64;
        self.file
            .write_all_at(&self.buffer, end)
            .at("write to", "the cache folder")?;
        self.rows_in_file += BUFFER_ROWS as u32;
        self.buffer.clear();
        Ok(())
    }

    /// The pointer that was entered for the chunk `id`.
    pub(super) fn get(&self, id: &[u8; ID_BYTES]) -> Result<Option<Pointer>> {
        let Some(&row_number) = self.rows_by_tag.get(&tag(id)) else {
            return Ok(None);
        };
        let row = self.read_row(row_number)?;
        let (row_id, fields) = row.split_at(ID_BYTES);
        let (fields, _) = fields.as_chunks();
        let [pack_number, offset, sealed_len, plain_len, start, len] =
            array::from_fn(|index| u32::from_le_bytes(fields[index]));
        let Some(pack) = self.packs.get(pack_number as usize) else {
            return Err(spool::damaged());
        };
        if row_id != id {
            return Ok(None);
        }
        let frame = Frame {
            pack: pack.clone(),
            offset,
            sealed_len,
            plain_len,
        };
        Ok(Some(Pointer {
            frame,
            start,
            len,
            id: *id,
        }))
    }

    fn read_row(&self, number: u32) -> Result<[u8; ROW_BYTES]> {
        if let Some(index) = number.checked_sub(self.rows_in_file) {
            let (rows, _) = self.buffer.as_chunks();
            return Ok(rows[index as usize]);
        }
        let mut row = [0; ROW_BYTES];
        self.file
            .read_exact_at(&mut row, u64::from(number) * ROW_BYTES as u64)
            .map_err(|_| spool::damaged())?;
        Ok(row)
    }
}
