//! Files of records in authenticated blocks: the passes of a backup, and its cache. A damaged one is never believed.

use std::{
    fs::File,
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
    sync::Arc,
};

use crate::base::error::{Code, Error, IoContext, Result};
use crate::format::packed::codec::{Decoder, Encoder};
use crate::keys::crypto::{Keyring, Secret};
use crate::model::entry::Entry;
use crate::model::local::Stamp;

const BLOCK_BYTES: usize = 64 << 10;
const HEADER_BYTES: usize = 4 + 32;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum State {
    /// The entry is final.
    Ready,
    /// The file must be read. The entry is its previous version, to fall back on.
    Changed,
    /// The file must be read, and has no previous version.
    New,
    Unreadable,
}

const STATES: [State; 4] = [State::Ready, State::Changed, State::New, State::Unreadable];

pub(super) struct Record {
    pub state: State,
    pub entry: Entry,
    /// The default where the file must be read next time whatever `stat` says.
    pub stamp: Stamp,
}

/// Reads and writes blocks: length, MAC, content.
#[derive(Clone)]
pub(super) struct Blocks {
    key: Secret,
    file: Arc<File>,
    /// For messages.
    folder: PathBuf,
}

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

    /// Writes at `offset`, and moves it on.
    pub(super) fn write(&self, offset: &mut u64, content: &[u8]) -> Result<()> {
        let block = [
            &(content.len() as u32).to_le_bytes()[..],
            self.mac(*offset, content).as_bytes(),
            content,
        ]
        .concat();
        self.file
            .write_all_at(&block, *offset)
            .at("write to", &self.folder)?;
        *offset += block.len() as u64;
        Ok(())
    }

    /// Reads at `offset`, and moves it on.
    pub(super) fn read(&self, offset: &mut u64) -> Result<Vec<u8>> {
        let mut header = [0; HEADER_BYTES];
        self.file
            .read_exact_at(&mut header, *offset)
            .map_err(|_| damaged())?;
        let (len, start) = (
            u32::from_le_bytes(header.as_chunks().0[0]),
            *offset + HEADER_BYTES as u64,
        );
        if len as usize > 4 * BLOCK_BYTES && start + u64::from(len) > self.len() {
            return Err(damaged());
        }
        let mut content = vec![0; len as usize];
        if self.file.read_exact_at(&mut content, start).is_err()
            || self.mac(*offset, &content) != header[4..]
        {
            return Err(damaged());
        }
        *offset = start + u64::from(len);
        Ok(content)
    }

    fn len(&self) -> u64 {
        self.file.metadata().map_or(0, |metadata| metadata.len())
    }
}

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

    pub(super) fn push(&mut self, state: State, entry: &Entry, stamp: Stamp) -> Result<()> {
        self.encoder.number(state as u8);
        self.encoder.entry(entry);
        self.encoder.time(stamp.ctime);
        self.encoder.number(stamp.inode);
        if self.encoder.len() >= BLOCK_BYTES {
            self.flush()
        } else {
            Ok(())
        }
    }

    fn flush(&mut self) -> Result<()> {
        self.spool
            .blocks
            .write(&mut self.spool.end, &self.encoder.finish())
    }

    pub(super) fn finish(mut self) -> Result<Spool> {
        self.flush().map(|()| self.spool)
    }
}

#[derive(Clone)]
pub(super) struct Spool {
    blocks: Blocks,
    end: u64,
}

impl Spool {
    /// Makes it a file that [`reopen`](Self::reopen) can read: a last block, then where that block starts.
    pub(super) fn append_trailer(&self, trailer: &[u8]) -> Result<()> {
        let mut offset = self.end;
        self.blocks.write(&mut offset, trailer)?;
        self.blocks
            .file
            .write_all_at(&self.end.to_le_bytes(), offset)
            .at("write to", &self.blocks.folder)
    }

    /// The spool and its trailer.
    pub(super) fn reopen(blocks: Blocks) -> Result<(Self, Vec<u8>)> {
        let (mut end, footer) = ([0; 8], blocks.len().saturating_sub(8));
        blocks
            .file
            .read_exact_at(&mut end, footer)
            .map_err(|_| damaged())?;
        let end = u64::from_le_bytes(end).min(footer);
        let mut after = end;
        let trailer = blocks.read(&mut after)?;
        if after == footer {
            Ok((Self { blocks, end }, trailer))
        } else {
            Err(damaged())
        }
    }

    pub(super) fn records(&self) -> impl Iterator<Item = Result<Record>> + Send + use<> {
        let (spool, mut offset, mut block) = (self.clone(), 0, Vec::new().into_iter());
        let record = |input: &mut Decoder| {
            let state = *STATES.get(input.number()? as usize).ok_or_else(damaged)?;
            Ok(Record {
                state,
                entry: input.entry()?,
                stamp: Stamp {
                    ctime: input.time()?,
                    inode: input.number()?,
                },
            })
        };
        std::iter::from_fn(move || {
            while block.len() == 0 && offset < spool.end {
                match spool
                    .blocks
                    .read(&mut offset)
                    .and_then(|content| Decoder::new(&content)?.rest(record))
                {
                    Ok(records) => block = records.into_iter(),
                    Err(_) => {
                        offset = spool.end;
                        return Some(Err(damaged()));
                    }
                }
            }
            block.next().map(Ok)
        })
    }
}
