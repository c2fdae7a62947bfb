//! Frames and packs: compress, pad, seal, and the reverse.

use std::{cell::RefCell, sync::Arc};

use bytes::Bytes;
use zstd::bulk::{Compressor, Decompressor};

use crate::base::error::{Code, Error, Result};
use crate::base::names::PackId;
use crate::keys::crypto::{Ephemeral, FrameCipher, Keyring, TAG_BYTES};
use crate::model::pointer::{Frame, PackRef};

const MAGIC: &[u8; 4] = b"LBP2";
const KEY_LABEL: &str = "lookback v2 pack";
const HEADER_BYTES: usize = MAGIC.len() + size_of::<Ephemeral>();

/// A pack is closed at this size: large enough that syncs and requests cost little, small enough to hold several.
pub(crate) const TARGET_PACK_BYTES: usize = 16 << 20;
/// The largest pack that a provider takes.
pub(crate) const MAX_PACK_BYTES: u64 = 64 << 20;
/// The most plaintext in one frame. Chunks are far smaller; the room is for an index page with a huge entry.
pub(crate) const MAX_FRAME_BYTES: u32 = 16 << 20;
/// Sealed frames are whole multiples of this, which blurs the size of what is in them.
const PADDING_BYTES: usize = 1024;
pub(crate) const MAX_SEALED_BYTES: u32 = MAX_FRAME_BYTES + PADDING_BYTES as u32;
/// On source code, level 3 stores 5% less and makes a backup an eighth slower.
const ZSTD_LEVEL: i32 = 2;

const STORED: u8 = 0;
const ZSTD: u8 = 1;
/// The method byte and the body's length.
const FRAME_HEADER_BYTES: usize = 5;

thread_local! {
    static COMPRESSOR: RefCell<Compressor<'static>> =
        RefCell::new(Compressor::new(ZSTD_LEVEL).expect("the level is valid"));
    static DECOMPRESSOR: RefCell<Decompressor<'static>> = RefCell::default();
}

/// Whether a sample's bytes are as even as those of photos, films and archives. Trying zstd on these would take a
/// tenth of a backup's time, and gain nothing.
fn looks_random(plaintext: &[u8]) -> bool {
    const SAMPLES: usize = 64;
    const SAMPLE_BYTES: usize = 128;
    if plaintext.len() < 4 * SAMPLES * SAMPLE_BYTES {
        return false;
    }
    let mut counts = [0usize; 256];
    let sample = plaintext
        .chunks_exact(plaintext.len() / SAMPLES)
        .take(SAMPLES)
        .flat_map(|part| &part[..SAMPLE_BYTES]);
    sample.for_each(|byte| counts[usize::from(*byte)] += 1);
    // Chi-squared with 255 degrees of freedom: random bytes give 255, give or take 23.
    let expected = SAMPLES * SAMPLE_BYTES / 256;
    counts
        .iter()
        .map(|count| count.abs_diff(expected).pow(2))
        .sum::<usize>()
        / expected
        < 350
}

/// A pack that is being filled.
pub(crate) struct PackWriter {
    ephemeral: Ephemeral,
    cipher: FrameCipher,
    bytes: Vec<u8>,
    /// Offset, sealed length and plaintext length of each frame.
    table: Vec<[u32; 3]>,
}

pub(crate) struct SealedPack {
    pub name: PackId,
    pub bytes: Bytes,
    /// In the order in which they were added.
    pub frames: Vec<Frame>,
}

impl PackWriter {
    /// `buffer` is only memory to reuse.
    pub(crate) fn new(keyring: &Keyring, mut buffer: Vec<u8>) -> Self {
        let (ephemeral, key) = keyring.fresh_key(KEY_LABEL);
        buffer.clear();
        buffer.extend(MAGIC.iter().chain(&ephemeral));
        Self {
            ephemeral,
            cipher: FrameCipher::new(&key),
            bytes: buffer,
            table: Vec::new(),
        }
    }

    pub(crate) fn len(&self) -> usize {
        self.bytes.len()
    }

    pub(crate) fn add(&mut self, plaintext: &[u8]) -> Result<()> {
        if plaintext.len() > MAX_FRAME_BYTES as usize {
            return Code::TooLarge.fail("an index page is larger than the format allows");
        }
        let offset = self.bytes.len();
        self.append(plaintext, !looks_random(plaintext))?;
        self.table.push([
            offset as u32,
            (self.bytes.len() - offset) as u32,
            plaintext.len() as u32,
        ]);
        Ok(())
    }

    fn append(&mut self, plaintext: &[u8], compress: bool) -> Result<()> {
        let (offset, body) = (self.bytes.len(), self.bytes.len() + FRAME_HEADER_BYTES);
        self.bytes.resize(body, 0);
        self.bytes
            .reserve(zstd::zstd_safe::compress_bound(plaintext.len()));
        let mut tail = std::io::Cursor::new(&mut self.bytes);
        tail.set_position(body as u64);
        let shrunk = compress
            && COMPRESSOR
                .with_borrow_mut(|compressor| compressor.compress_to_buffer(plaintext, &mut tail))
                .is_ok_and(|len| len < plaintext.len());
        if !shrunk {
            self.bytes.truncate(body);
            self.bytes.extend_from_slice(plaintext);
        }
        let body_len = (self.bytes.len() - body) as u32;
        self.bytes[offset] = if shrunk { ZSTD } else { STORED };
        self.bytes[offset + 1..body].copy_from_slice(&body_len.to_le_bytes());
        let sealed_len = (self.bytes.len() - offset + TAG_BYTES).next_multiple_of(PADDING_BYTES);
        self.bytes.resize(offset + sealed_len - TAG_BYTES, 0);
        self.cipher.seal(&mut self.bytes, offset)
    }

    pub(crate) fn seal(mut self) -> Result<SealedPack> {
        let table: Vec<u8> = self
            .table
            .iter()
            .flatten()
            .flat_map(|field| field.to_le_bytes())
            .collect();
        let table_offset = self.bytes.len() as u32;
        self.append(&table, false)?;
        self.bytes.extend(table_offset.to_le_bytes());
        let name = PackId(blake3::hash(&self.bytes).into());
        let pack = Arc::new(PackRef {
            name,
            ephemeral: self.ephemeral,
        });
        let frame = |[offset, sealed_len, plain_len]: [u32; 3]| Frame {
            pack: pack.clone(),
            offset,
            sealed_len,
            plain_len,
        };
        Ok(SealedPack {
            name,
            frames: self.table.into_iter().map(frame).collect(),
            bytes: self.bytes.into(),
        })
    }
}

/// Opens the frames of one pack.
pub(crate) struct PackOpener(FrameCipher);

impl PackOpener {
    pub(crate) fn new(keyring: &Keyring, pack: &PackRef) -> Result<Self> {
        keyring
            .key_for(&pack.ephemeral, KEY_LABEL)
            .map(|key| Self(FrameCipher::new(&key)))
    }

    pub(crate) fn open(&self, frame: &Frame, sealed: &[u8]) -> Result<Bytes> {
        let plaintext = self.open_at(frame.offset, sealed, frame.plain_len)?;
        if plaintext.len() != frame.plain_len as usize {
            return Err(Error::corrupt("a frame has the wrong length"));
        }
        Ok(plaintext)
    }

    fn open_at(&self, offset: u32, sealed: &[u8], limit: u32) -> Result<Bytes> {
        let padded = Bytes::from(self.0.open(offset, sealed)?);
        let malformed = || Error::corrupt("a frame is malformed");
        let ([method, length @ ..], rest) = padded
            .split_first_chunk::<FRAME_HEADER_BYTES>()
            .ok_or_else(malformed)?;
        let body = rest
            .get(..u32::from_le_bytes(*length) as usize)
            .ok_or_else(malformed)?;
        match *method {
            STORED => Ok(padded.slice_ref(body)),
            ZSTD => {
                let mut plaintext = Vec::with_capacity(limit as usize);
                let done = DECOMPRESSOR
                    .with_borrow_mut(|zstd| zstd.decompress_to_buffer(body, &mut plaintext));
                done.map(|_| plaintext.into()).map_err(|_| malformed())
            }
            _ => Err(malformed()),
        }
    }
}

/// The size of a pack that holds so many frames, of so many sealed bytes in all.
pub(crate) fn size_with(frames: u64, sealed_bytes: u64) -> u64 {
    let table = (FRAME_HEADER_BYTES as u64 + 12 * frames + TAG_BYTES as u64)
        .next_multiple_of(PADDING_BYTES as u64);
    HEADER_BYTES as u64 + sealed_bytes + table + 4
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::keys::identity::Identity;

    #[test]
    fn a_frame_with_a_little_to_gain_is_still_compressed() {
        let mut bytes = vec![0; 500_000];
        blake3::Hasher::new().finalize_xof().fill(&mut bytes);
        assert!(looks_random(&bytes));
        bytes[100_000..120_000].fill(b'a');
        assert!(!looks_random(&bytes));
    }

    #[test]
    fn a_frame_opens_only_in_its_own_place_under_its_own_key() {
        let keyring = Identity::generate().keyring;
        let contents = [vec![7; 5000], crate::keys::crypto::random::<900>().to_vec()];
        let write = || {
            let mut writer = PackWriter::new(&keyring, Vec::new());
            contents
                .iter()
                .for_each(|content| writer.add(content).unwrap());
            writer.seal().unwrap()
        };
        let (pack, forged) = (write(), write());

        let [first, second] = &pack.frames[..] else {
            panic!("two frames were added")
        };
        assert_eq!(
            (first.sealed_len, second.sealed_len, size_with(2, 2048)),
            (1024, 1024, pack.bytes.len() as u64)
        );
        let sealed = |pack: &SealedPack, frame: &Frame| {
            pack.bytes
                .slice(frame.offset as usize..frame.end() as usize)
        };
        let opener = PackOpener::new(&keyring, &first.pack).unwrap();
        assert_eq!(
            opener.open(first, &sealed(&pack, first)).unwrap(),
            contents[0]
        );
        assert!(opener.open(first, &sealed(&pack, second)).is_err());
        assert!(opener.open(first, &sealed(&forged, first)).is_err());
    }
}
