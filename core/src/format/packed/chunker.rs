//! Cuts a file into chunks at boundaries that its content decides. The gear table that finds them
//! is secret, so that chunk sizes do not identify known files.

use fastcdc::v2020::{Normalization, cut_gear, select_masks};

use crate::keys::crypto::Keyring;

/// This is above the kernel's own read-ahead of 128 KiB, so that a look at a file's first bytes
/// costs one frame.
pub(crate) const MIN_CHUNK_BYTES: usize = 256 << 10;
const AVERAGE_CHUNK_BYTES: usize = 512 << 10;
pub(crate) const MAX_CHUNK_BYTES: usize = 2 << 20;

/// Small files share a frame until it holds this much: enough for zstd to work well, and little to
/// fetch for one file.
pub(crate) const SHARED_FRAME_BYTES: usize = 256 << 10;

/// Finds chunk boundaries with FastCDC, under one identity's gear table.
pub(crate) struct Chunker {
    gear: [u64; 256],
    shifted_gear: [u64; 256],
}

impl Chunker {
    pub(crate) fn new(keyring: &Keyring) -> Self {
        let key = keyring.labelled("lookback v2 chunk boundaries");
        let mut stream = blake3::Hasher::new_keyed(&key).finalize_xof();
        let gear = std::array::from_fn(|_| {
            let mut word = [0; 8];
            stream.fill(&mut word);
            u64::from_le_bytes(word)
        });
        Self {
            gear,
            shifted_gear: gear.map(|word| word << 1),
        }
    }

    /// The length of the first chunk of `bytes`; all of them if they hold no boundary.
    pub(crate) fn first_chunk(&self, bytes: &[u8]) -> usize {
        let (strict, loose) = select_masks(AVERAGE_CHUNK_BYTES, Normalization::Level2);
        let (_hash, len) = cut_gear(
            bytes,
            MIN_CHUNK_BYTES,
            AVERAGE_CHUNK_BYTES,
            MAX_CHUNK_BYTES,
            strict,
            loose,
            strict << 1,
            loose << 1,
            &self.gear,
            &self.shifted_gear,
        );
        len
    }
}
