//! One pack in a store, with its parity or its spare copy, and how it is read around damage.
//!
//! A read is checked against the sidecar's table, or against the pack's name where it is small. What
//! fails is mended in memory. What cannot be mended is given as it is, with zeros for sectors that
//! cannot be read: the client authenticates each frame, so only those frames fail. Nothing here
//! writes.

use std::ops::Range;

use bytes::Bytes;

use crate::base::error::Result;
use crate::base::names::PackId;
use crate::format::packed::pack::MAX_PACK_BYTES;
use crate::format::parity::{self, SHARD_BYTES, Shape};
use crate::host::store::{Store, if_readable};
use crate::host::two_copies;

pub(super) const PARITY_SUFFIX: &str = ".parity";
pub(super) const SPARE_SUFFIX: &str = ".spare";
/// A pack below this size is kept twice, since a sidecar has a size of at least five sectors.
pub(super) const SMALL_PACK_BYTES: u64 = 256 << 10;
/// After a failed read, the range is tried in parts of this size, and those that fail by the sector.
const RETRY_BYTES: u64 = 256 << 10;

/// The files of one pack.
pub(super) struct StoredPack<'a> {
    pub store: &'a dyn Store,
    pub name: PackId,
    pub key: String,
}

/// The outcome of a read.
pub(super) struct PackRead {
    /// `None` if nothing is left of the pack.
    pub bytes: Option<Bytes>,
    pub met_damage: bool,
}

impl PackRead {
    fn sound(bytes: Option<Bytes>) -> Self {
        Self {
            bytes,
            met_damage: false,
        }
    }

    fn around_damage(bytes: Bytes) -> Self {
        Self {
            bytes: Some(bytes),
            met_damage: true,
        }
    }
}

/// The part of `bytes`, which start at `offset` in their file, that lies in `range`.
fn cut(bytes: &Bytes, offset: u64, range: &Range<u64>) -> Bytes {
    let index = |position: u64| position.saturating_sub(offset).min(bytes.len() as u64) as usize;
    let start = index(range.start);
    bytes.slice(start..index(range.end).max(start))
}

impl StoredPack<'_> {
    pub(super) fn parity_key(&self) -> String {
        format!("{}{PARITY_SUFFIX}", self.key)
    }

    pub(super) fn spare_key(&self) -> String {
        format!("{}{SPARE_SUFFIX}", self.key)
    }

    /// The size that the pack should have. Its first copy may be cut short or gone.
    pub(super) fn size(&self) -> Result<Option<u64>> {
        let size = self.store.size(&self.key);
        if self.store.is_remote() {
            return size;
        }
        match if_readable(self.store.size(&self.spare_key()))?.flatten() {
            Some(spare_size) => Ok(if_readable(size)?.flatten().max(Some(spare_size))),
            None => match (size?, self.shape()?) {
                (Some(_), Some(shape)) => Ok(Some(shape.pack_bytes)),
                (size, _) => Ok(size),
            },
        }
    }

    /// `None` if there is no sidecar, or its header is damaged.
    pub(super) fn shape(&self) -> Result<Option<Shape>> {
        let header = self.read_front(parity::HEADER_BYTES as u64)?;
        Ok(Shape::parse(self.name, &header))
    }

    /// The start of the sidecar, or nothing if it has none or cannot be opened.
    fn read_front(&self, len: u64) -> Result<Bytes> {
        let read = if_readable(self.read_past_errors(&self.parity_key(), 0..len))?;
        Ok(read.and_then(|read| read.bytes).unwrap_or_default())
    }

    pub(super) fn read(&self, range: Range<u64>) -> Result<PackRead> {
        if self.store.is_remote() {
            return Ok(PackRead::sound(self.store.read(&self.key, range)?));
        }
        let front = self.read_front(parity::front_bytes_to_check(range.end))?;
        if let Some(shape) = Shape::parse(self.name, &front) {
            return self.read_with_parity(shape, &front, range);
        }
        if let Some(Some(_)) = if_readable(self.store.size(&self.spare_key()))? {
            return self.read_with_spare(range);
        }
        self.read_past_errors(&self.key, range)
    }

    fn read_with_parity(&self, shape: Shape, front: &[u8], range: Range<u64>) -> Result<PackRead> {
        let end = range.end.min(shape.pack_bytes);
        let range = range.start.min(end)..end;
        let shard = SHARD_BYTES as u64;
        let shards_start = range.start / shard * shard;
        let shards_end = end.next_multiple_of(shard).min(shape.pack_bytes);
        let read = self.read_past_errors(&self.key, shards_start..shards_end)?;
        let Some(shards) = read.bytes else {
            return Ok(read);
        };
        let is_whole = shards.len() as u64 == shards_end - shards_start;
        if is_whole && parity::are_sound(front, shards_start, &shards) {
            return Ok(PackRead::sound(Some(cut(&shards, shards_start, &range))));
        }
        let mut mended = Vec::new();
        for index in 0..shape.stripes() {
            let stripe = shape.stripe(index);
            if stripe.start < range.end && range.start < stripe.end {
                let bytes = self.mended_stripe(shape, index)?;
                mended.extend_from_slice(&cut(&bytes, stripe.start, &range));
            }
        }
        Ok(PackRead::around_damage(mended.into()))
    }

    /// One stripe, mended if that can be done.
    fn mended_stripe(&self, shape: Shape, index: usize) -> Result<Bytes> {
        let stripe = shape.stripe(index);
        let stored = self.read_past_errors(&self.key, stripe.clone())?;
        let mut bytes = Vec::from(stored.bytes.unwrap_or_default());
        bytes.resize((stripe.end - stripe.start) as usize, 0);
        let front = self.read_front(shape.front_bytes() as u64)?;
        let recovery = self.read_past_errors(&self.parity_key(), shape.recovery(index))?;
        shape.mend(
            index,
            &mut bytes,
            &front,
            &recovery.bytes.unwrap_or_default(),
        );
        Ok(bytes.into())
    }

    fn read_with_spare(&self, range: Range<u64>) -> Result<PackRead> {
        if let Some(first) = self.sound_copy(&self.key)? {
            return Ok(PackRead::sound(Some(cut(&first, 0, &range))));
        }
        if let Some(spare) = self.sound_copy(&self.spare_key())? {
            return Ok(PackRead::around_damage(cut(&spare, 0, &range)));
        }
        let whole = |key: &str| self.read_past_errors(key, 0..SMALL_PACK_BYTES);
        let first = whole(&self.key);
        let spare = if_readable(whole(&self.spare_key()))?.and_then(|read| read.bytes);
        let Some(spare) = spare else {
            return self.read_past_errors(&self.key, range);
        };
        let first = if_readable(first)?.and_then(|read| read.bytes);
        let is_right = |bytes: &[u8]| self.has_its_name(bytes);
        let merged = two_copies::merge(&first.unwrap_or_default(), &spare, is_right);
        Ok(PackRead::around_damage(cut(&merged.into(), 0, &range)))
    }

    pub(super) fn has_its_name(&self, bytes: &[u8]) -> bool {
        blake3::hash(bytes) == self.name.0
    }

    /// All of the file at `key`, if that is this pack, undamaged.
    pub(super) fn sound_copy(&self, key: &str) -> Result<Option<Bytes>> {
        let bytes = if_readable(self.store.read(key, 0..MAX_PACK_BYTES))?.flatten();
        Ok(bytes.filter(|bytes| self.has_its_name(bytes)))
    }

    /// Reads a range, with zeros for the sectors that the disk refuses. It fails as unreadable only
    /// if the file cannot even be opened.
    fn read_past_errors(&self, key: &str, range: Range<u64>) -> Result<PackRead> {
        if let Some(bytes) = if_readable(self.store.read(key, range.clone()))? {
            return Ok(PackRead::sound(bytes));
        }
        self.store.read(key, 0..0)?;
        let end = range.end.min(self.store.size(key)?.unwrap_or(0));
        let mut bytes = Vec::new();
        for part in aligned_parts(range.start..end, RETRY_BYTES) {
            if let Some(Some(read)) = if_readable(self.store.read(key, part.clone()))? {
                bytes.extend_from_slice(&read);
                continue;
            }
            for sector in aligned_parts(part, SHARD_BYTES as u64) {
                let len_after = bytes.len() + (sector.end - sector.start) as usize;
                if let Some(Some(read)) = if_readable(self.store.read(key, sector))? {
                    bytes.extend_from_slice(&read);
                }
                bytes.resize(len_after, 0);
            }
        }
        Ok(PackRead::around_damage(bytes.into()))
    }
}

/// Cuts `range` at each multiple of `step`.
fn aligned_parts(range: Range<u64>, step: u64) -> impl Iterator<Item = Range<u64>> {
    let Range { start, end } = range;
    let boundaries = (start / step * step..end).step_by(step as usize);
    let parts = boundaries.map(move |boundary| boundary.max(start)..end.min(boundary + step));
    parts.filter(|part| !part.is_empty())
}
