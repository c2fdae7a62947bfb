//! Frames and packs: compress, pad, seal, and the reverse.

use std::{cell::RefCell, io::Cursor, sync::Arc};

use bytes::Bytes;
use zstd::bulk::{Compressor, Decompressor};
use zstd::zstd_safe::compress_bound;

use crate::base::error::{Code, Error, Result};
use crate::base::names::PackId;
use crate::keys::crypto::{Ephemeral, FrameCipher, Keyring, TAG_BYTES};
use crate::model::pointer::{Frame, PackRef};

const MAGIC: &[u8; 4] = b"LBP2";
const KEY_LABEL: &str = "lookback v2 pack";
const HEADER_BYTES: usize = MAGIC.len() + size_of::<Ephemeral>();

/// A pack is closed at this size: large enough that syncs and requests cost little, and small
/// enough to hold several.
pub(crate) const TARGET_PACK_BYTES: usize = 16 << 20;
/// The largest pack that a provider takes.
pub(crate) const MAX_PACK_BYTES: u64 = 64 << 20;
/// The most plaintext in one frame. Chunks are far smaller; the room is for an index page with a
/// huge entry.
pub(crate) const MAX_FRAME_BYTES: u32 = 16 << 20;
/// Sealed frames are whole multiples of this, which blurs the size of what is in them.
const PADDING_BYTES: usize = 1024;
pub(crate) const MAX_SEALED_BYTES: u32 = MAX_FRAME_BYTES + PADDING_BYTES as u32;
/// On source code, level 3 stores 5% less and makes a backup an eighth slower.
const ZSTD_LEVEL: i32 = 2;

// The methods by which a frame holds its plaintext.
const STORED: u8 = 0;
const ZSTD: u8 = 1;
/// The method byte and the body's length.
const FRAME_HEADER_BYTES: usize = 5;
/// The three u32 of a [`TableRow`].
const TABLE_ROW_BYTES: usize = 12;
/// The offset of the table, with which a pack ends.
const TRAILER_BYTES: usize = 4;

thread_local! {
    static COMPRESSOR: RefCell<Compressor<'static>> =
        RefCell::new(Compressor::new(ZSTD_LEVEL).expect("the level is valid"));
    static DECOMPRESSOR: RefCell<Decompressor<'static>> = RefCell::default();
}

/// Whether a sample's bytes are as evenly spread as those of photos, films and archives. Trying
/// zstd on these would take a tenth of a backup's time, and gain nothing.
fn looks_random(plaintext: &[u8]) -> bool {
    const SAMPLES: usize = 64;
    const SAMPLE_BYTES: usize = 128;
    if plaintext.len() < 4 * SAMPLES * SAMPLE_BYTES {
        return false;
    }
    let mut counts = [0usize; 256];
    let parts = plaintext.chunks_exact(plaintext.len() / SAMPLES);
    for part in parts.take(SAMPLES) {
        for byte in &part[..SAMPLE_BYTES] {
            counts[usize::from(*byte)] += 1;
        }
    }
    let expected = SAMPLES * SAMPLE_BYTES / 256;
    let squares = counts.iter().map(|count| count.abs_diff(expected).pow(2));
    let chi_squared = squares.sum::<usize>() / expected;
    // With 255 degrees of freedom, random bytes give 255, give or take 23.
    chi_squared < 350
}

/// Whether a frame's plaintext goes through zstd.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Compression {
    /// It is compressed, and kept so if that makes it smaller.
    Try,
    /// It is stored as it is.
    Skip,
}

/// What a pack's table says of one frame.
struct TableRow {
    offset: u32,
    sealed_len: u32,
    plain_len: u32,
}

/// A pack that is being filled.
pub(crate) struct PackWriter {
    ephemeral: Ephemeral,
    cipher: FrameCipher,
    bytes: Vec<u8>,
    table: Vec<TableRow>,
}

/// A finished pack, ready to be uploaded.
pub(crate) struct SealedPack {
    /// The hash of `bytes`.
    pub name: PackId,
    pub bytes: Bytes,
    /// The frames, in the order in which they were added.
    pub frames: Vec<Frame>,
}

impl PackWriter {
    /// Begins a pack under a fresh key. `buffer` is only memory to reuse.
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

    /// Begins `pack` a second time, under its own key. That uses its nonces again, so the bytes must
    /// not leave this process unless they have the pack's name, and so are the very same.
    pub(super) fn again(keyring: &Keyring, pack: &PackRef) -> Result<Self> {
        let key = keyring.key_for(&pack.ephemeral, KEY_LABEL)?;
        Ok(Self {
            ephemeral: pack.ephemeral,
            cipher: FrameCipher::new(&key),
            bytes: [&MAGIC[..], &pack.ephemeral].concat(),
            table: Vec::new(),
        })
    }

    pub(crate) fn len(&self) -> usize {
        self.bytes.len()
    }

    pub(super) fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// Adds bytes that are sealed already. The table gets a row if they are known to be `frame`.
    pub(super) fn copy(&mut self, sealed: &[u8], frame: Option<&Frame>) {
        self.bytes.extend_from_slice(sealed);
        self.table.extend(frame.map(|frame| TableRow {
            offset: frame.offset,
            sealed_len: frame.sealed_len,
            plain_len: frame.plain_len,
        }));
    }

    /// Adds one frame that holds `plaintext`.
    pub(crate) fn add(&mut self, plaintext: &[u8]) -> Result<()> {
        if plaintext.len() > MAX_FRAME_BYTES as usize {
            return Code::TooLarge.fail("an index page is larger than the format allows");
        }
        let compression = if looks_random(plaintext) {
            Compression::Skip
        } else {
            Compression::Try
        };
        let offset = self.bytes.len();
        self.append_frame(plaintext, compression)?;
        self.table.push(TableRow {
            offset: offset as u32,
            sealed_len: (self.bytes.len() - offset) as u32,
            plain_len: plaintext.len() as u32,
        });
        Ok(())
    }

    /// Builds a frame at the end of the pack, and seals it where it lies.
    fn append_frame(&mut self, plaintext: &[u8], compression: Compression) -> Result<()> {
        let offset = self.bytes.len();
        let body_start = offset + FRAME_HEADER_BYTES;
        self.bytes.resize(body_start, 0);
        let method = self.append_body(plaintext, compression);
        let body_len = (self.bytes.len() - body_start) as u32;
        self.bytes[offset] = method;
        self.bytes[offset + 1..body_start].copy_from_slice(&body_len.to_le_bytes());
        let sealed_len = (self.bytes.len() - offset + TAG_BYTES).next_multiple_of(PADDING_BYTES);
        self.bytes.resize(offset + sealed_len - TAG_BYTES, 0);
        self.cipher.seal(&mut self.bytes, offset)
    }

    /// Appends the body of a frame, and returns the method that it used.
    fn append_body(&mut self, plaintext: &[u8], compression: Compression) -> u8 {
        let start = self.bytes.len();
        self.bytes.reserve(compress_bound(plaintext.len()));
        if compression == Compression::Try {
            let mut tail = Cursor::new(&mut self.bytes);
            tail.set_position(start as u64);
            let written =
                COMPRESSOR.with_borrow_mut(|zstd| zstd.compress_to_buffer(plaintext, &mut tail));
            if written.is_ok_and(|len| len < plaintext.len()) {
                return ZSTD;
            }
            self.bytes.truncate(start);
        }
        self.bytes.extend_from_slice(plaintext);
        STORED
    }

    /// Ends the pack with its table, and names it.
    pub(crate) fn seal(mut self) -> Result<SealedPack> {
        let mut table = Vec::with_capacity(self.table.len() * TABLE_ROW_BYTES);
        for row in &self.table {
            table.extend(row.offset.to_le_bytes());
            table.extend(row.sealed_len.to_le_bytes());
            table.extend(row.plain_len.to_le_bytes());
        }
        let table_offset = self.bytes.len() as u32;
        self.append_frame(&table, Compression::Skip)?;
        self.bytes.extend(table_offset.to_le_bytes());
        let name = PackId(blake3::hash(&self.bytes).into());
        let pack = Arc::new(PackRef {
            name,
            ephemeral: self.ephemeral,
        });
        let frames = self.table.iter().map(|row| Frame {
            pack: pack.clone(),
            offset: row.offset,
            sealed_len: row.sealed_len,
            plain_len: row.plain_len,
        });
        Ok(SealedPack {
            name,
            frames: frames.collect(),
            bytes: self.bytes.into(),
        })
    }
}

/// Opens the frames of one pack.
pub(crate) struct PackOpener {
    cipher: FrameCipher,
}

impl PackOpener {
    pub(crate) fn new(keyring: &Keyring, pack: &PackRef) -> Result<Self> {
        let key = keyring.key_for(&pack.ephemeral, KEY_LABEL)?;
        Ok(Self {
            cipher: FrameCipher::new(&key),
        })
    }

    /// Authenticates the sealed bytes of `frame`, and returns its plaintext.
    pub(crate) fn open(&self, frame: &Frame, sealed: &[u8]) -> Result<Bytes> {
        let plaintext = self.open_at(frame.offset, sealed, frame.plain_len)?;
        if plaintext.len() != frame.plain_len as usize {
            return Err(Error::corrupt("a frame has the wrong length"));
        }
        Ok(plaintext)
    }

    /// Opens the frame at `offset`, decompressing at most `limit` bytes.
    fn open_at(&self, offset: u32, sealed: &[u8], limit: u32) -> Result<Bytes> {
        let padded = Bytes::from(self.cipher.open(offset, sealed)?);
        let malformed = || Error::corrupt("a frame is malformed");
        let ([method, length @ ..], rest) = padded
            .split_first_chunk::<FRAME_HEADER_BYTES>()
            .ok_or_else(malformed)?;
        let body_len = u32::from_le_bytes(*length) as usize;
        let body = rest.get(..body_len).ok_or_else(malformed)?;
        match *method {
            STORED => Ok(padded.slice_ref(body)),
            ZSTD => {
                let mut plaintext = Vec::with_capacity(limit as usize);
                DECOMPRESSOR
                    .with_borrow_mut(|zstd| zstd.decompress_to_buffer(body, &mut plaintext))
                    .map_err(|_| malformed())?;
                Ok(plaintext.into())
            }
            _ => Err(malformed()),
        }
    }
}

/// The size of a pack that holds so many frames, of so many sealed bytes in all.
pub(crate) fn size_with(frames: u64, sealed_bytes: u64) -> u64 {
    let rows = TABLE_ROW_BYTES as u64 * frames;
    let unpadded_table = FRAME_HEADER_BYTES as u64 + rows + TAG_BYTES as u64;
    let table = unpadded_table.next_multiple_of(PADDING_BYTES as u64);
    HEADER_BYTES as u64 + sealed_bytes + table + TRAILER_BYTES as u64
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::keys::crypto::random;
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
        let contents = [vec![7; 5000], random::<900>().to_vec()];
        let write = || {
            let mut writer = PackWriter::new(&keyring, Vec::new());
            for content in &contents {
                writer.add(content).unwrap();
            }
            writer.seal().unwrap()
        };
        let pack = write();
        let forged = write();

        let [first, second] = &pack.frames[..] else {
            panic!("two frames were added")
        };
        assert_eq!(first.sealed_len, 1024);
        assert_eq!(second.sealed_len, 1024);
        assert_eq!(size_with(2, 2048), pack.bytes.len() as u64);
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
