//! Files of records in authenticated blocks. They carry the entries from one pass of a backup to
//! the next, and from one backup to the next as its cache. A damaged block is never believed.

use std::{
    fs::File,
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
    sync::Arc,
    vec,
};

use crate::base::error::{Code, Error, IoContext, Result};
use crate::format::packed::codec::{Decoder, Encoder};
use crate::keys::crypto::{Keyring, Secret};
use crate::model::entry::Entry;
use crate::model::local::stamp::Stamp;

/// A block of records is written once it has reached this size.
const BLOCK_BYTES: usize = 64 << 10;
const LENGTH_BYTES: usize = 4;
/// A block starts with the length of its content, and the MAC.
const HEADER_BYTES: usize = LENGTH_BYTES + 32;
/// A file with a trailer ends with the offset of that trailer.
const FOOTER_BYTES: usize = 8;

/// How far a record's entry has got. It is stored as its place in this list.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum State {
    /// The entry is final.
    Ready,
    /// The file must be read. The entry is its previous version, to fall back on. It has a stamp only
    /// if that says that the content is still the same.
    Changed,
    /// The file must be read, and has no previous version.
    New,
    /// The file was to be read, but could not be read or found no room.
    Unreadable,
    /// The entry is final. Its content has changed under an unchanged stamp, which is to be reported.
    SilentlyChanged,
}

const STATES: [State; 5] = [
    State::Ready,
    State::Changed,
    State::New,
    State::Unreadable,
    State::SilentlyChanged,
];

impl State {
    pub(super) fn is_final(self) -> bool {
        matches!(self, Self::Ready | Self::SilentlyChanged)
    }
}

/// An entry of the folder, with what a backup knows about it beyond what the index holds.
pub(super) struct Record {
    pub state: State,
    pub entry: Entry,
    /// The default where the file must be read next time whatever `stat` says.
    pub stamp: Stamp,
}

impl Record {
    /// Reads what [`SpoolWriter::push`] wrote.
    fn decode(input: &mut Decoder) -> Result<Self> {
        let state = *STATES.get(input.number()? as usize).ok_or_else(damaged)?;
        let entry = input.entry()?;
        let stamp = Stamp {
            ctime: input.time()?,
            inode: input.number()?,
            ..Stamp::default()
        };
        Ok(Self {
            state,
            entry,
            stamp,
        })
    }
}

/// A file of blocks, each made of a length, a MAC and the content. The MAC covers the block's
/// offset too, so a block that has moved is damaged.
#[derive(Clone)]
pub(super) struct Blocks {
    key: Secret,
    file: Arc<File>,
    /// The folder that holds the file, for messages.
    folder: PathBuf,
}

/// The error for anything in the cache folder that does not read back as it was written.
pub(super) fn damaged() -> Error {
    Error::new(
        Code::CacheDamaged,
        "lookback's cache folder does not keep what is written to it; check that disk",
    )
}

impl Blocks {
    pub(super) fn new(keyring: &Keyring, file: File, folder: &Path) -> Self {
        Self {
            key: keyring.labelled("lookback v2 client cache 1"),
            file: Arc::new(file),
            folder: folder.to_owned(),
        }
    }

    fn mac(&self, offset: u64, content: &[u8]) -> blake3::Hash {
        blake3::Hasher::new_keyed(&self.key)
            .update(&offset.to_le_bytes())
            .update(content)
            .finalize()
    }

    /// Writes a block at `offset`, and moves that past the block.
    pub(super) fn write(&self, offset: &mut u64, content: &[u8]) -> Result<()> {
        let len = (content.len() as u32).to_le_bytes();
        let mac = self.mac(*offset, content);
        let block = [&len[..], mac.as_bytes(), content].concat();
        self.write_at(*offset, &block)?;
        *offset += block.len() as u64;
        Ok(())
    }

    /// Reads the block at `offset`, and moves that past the block if it is sound.
    pub(super) fn read(&self, offset: &mut u64) -> Result<Vec<u8>> {
        let mut header = [0; HEADER_BYTES];
        self.read_at(*offset, &mut header)?;
        let (words, _) = header.as_chunks::<LENGTH_BYTES>();
        let len = u32::from_le_bytes(words[0]);
        let start = *offset + HEADER_BYTES as u64;
        let end = start + u64::from(len);
        // A damaged length must not make us allocate gigabytes.
        if len as usize > 4 * BLOCK_BYTES && end > self.len() {
            return Err(damaged());
        }
        let mut content = vec![0; len as usize];
        self.read_at(start, &mut content)?;
        if self.mac(*offset, &content) != header[LENGTH_BYTES..] {
            return Err(damaged());
        }
        *offset = end;
        Ok(content)
    }

    fn write_at(&self, offset: u64, bytes: &[u8]) -> Result<()> {
        self.file
            .write_all_at(bytes, offset)
            .at("write to", &self.folder)
    }

    fn read_at(&self, offset: u64, bytes: &mut [u8]) -> Result<()> {
        self.file
            .read_exact_at(bytes, offset)
            .map_err(|_| damaged())
    }

    fn len(&self) -> u64 {
        self.file.metadata().map_or(0, |metadata| metadata.len())
    }
}

/// Appends records to a new [`Spool`], holding one block of them in memory.
pub(super) struct SpoolWriter {
    spool: Spool,
    encoder: Encoder,
}

impl SpoolWriter {
    pub(super) fn new(blocks: Blocks) -> Self {
        Self {
            spool: Spool { blocks, end: 0 },
            encoder: Encoder::default(),
        }
    }

    /// Appends the [`Record`] with these fields.
    pub(super) fn push(&mut self, state: State, entry: &Entry, stamp: Stamp) -> Result<()> {
        self.encoder.number(state as u8);
        self.encoder.entry(entry);
        self.encoder.time(stamp.ctime);
        self.encoder.number(stamp.inode);
        if self.encoder.len() >= BLOCK_BYTES {
            self.flush()?;
        }
        Ok(())
    }

    fn flush(&mut self) -> Result<()> {
        let content = self.encoder.finish();
        self.spool.blocks.write(&mut self.spool.end, &content)
    }

    /// Writes the last block, and opens the records for reading.
    pub(super) fn finish(mut self) -> Result<Spool> {
        self.flush()?;
        Ok(self.spool)
    }
}

/// A finished sequence of records on disk, which can be read any number of times.
#[derive(Clone)]
pub(super) struct Spool {
    blocks: Blocks,
    /// Where the records end.
    end: u64,
}

impl Spool {
    /// Makes it a file that [`reopen`](Self::reopen) can read: appends `trailer` as a last block,
    /// and then the offset of that block. The offset goes last, so a file that was cut short does
    /// not open.
    pub(super) fn append_trailer(&self, trailer: &[u8]) -> Result<()> {
        let mut offset = self.end;
        self.blocks.write(&mut offset, trailer)?;
        self.blocks.write_at(offset, &self.end.to_le_bytes())
    }

    /// Opens a file that has a trailer. Returns the spool and that trailer.
    pub(super) fn reopen(blocks: Blocks) -> Result<(Self, Vec<u8>)> {
        let footer_start = blocks.len().saturating_sub(FOOTER_BYTES as u64);
        let mut footer = [0; FOOTER_BYTES];
        blocks.read_at(footer_start, &mut footer)?;
        let end = u64::from_le_bytes(footer).min(footer_start);
        let mut offset = end;
        let trailer = blocks.read(&mut offset)?;
        if offset != footer_start {
            return Err(damaged());
        }
        Ok((Self { blocks, end }, trailer))
    }

    /// Reads the records from the start. A damaged block gives one error, and ends them.
    pub(super) fn records(&self) -> Records {
        Records {
            spool: self.clone(),
            offset: 0,
            block: Vec::new().into_iter(),
        }
    }
}

/// The records of a [`Spool`], read a block at a time.
pub(super) struct Records {
    spool: Spool,
    /// Where the next block starts.
    offset: u64,
    /// What is left of the block before that.
    block: vec::IntoIter<Record>,
}

impl Records {
    fn read_block(&mut self) -> Result<Vec<Record>> {
        let content = self.spool.blocks.read(&mut self.offset)?;
        Decoder::new(&content)?.rest(Record::decode)
    }
}

impl Iterator for Records {
    type Item = Result<Record>;

    fn next(&mut self) -> Option<Self::Item> {
        while self.block.len() == 0 && self.offset < self.spool.end {
            let Ok(records) = self.read_block() else {
                self.offset = self.spool.end;
                return Some(Err(damaged()));
            };
            self.block = records.into_iter();
        }
        self.block.next().map(Ok)
    }
}
