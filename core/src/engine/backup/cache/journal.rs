//! The chunks that were uploaded since the cache file was written, so that an interrupted backup
//! does not send them again.
//!
//! The journal has one block for each pack, and is never synced. It ends at the first block that
//! fails its check, and the next block is written over that one, so a torn write does no harm.

use std::{fs::File, path::Path};

use parking_lot::Mutex;

use crate::base::error::Result;
use crate::engine::backup::spool::Blocks;
use crate::format::packed::codec::{Decoder, Encoder};
use crate::keys::crypto::Keyring;
use crate::model::pointer::Pointer;

pub(crate) const JOURNAL_FILE: &str = "journal";

/// A log of pointers to uploaded chunks, which several threads may append to.
pub(crate) struct Journal {
    /// `None` if the file cannot be opened. The backup then does without.
    blocks: Option<Blocks>,
    /// Where the next block goes.
    end: Mutex<u64>,
}

impl Journal {
    /// Opens or creates the journal in `folder`, and finds its end.
    pub(crate) fn open(keyring: &Keyring, folder: &Path) -> Result<Self> {
        let file = File::options()
            .read(true)
            .write(true)
            .create(true)
            .truncate(false)
            .open(folder.join(JOURNAL_FILE));
        let journal = Self {
            blocks: file.ok().map(|file| Blocks::new(keyring, file, folder)),
            end: Mutex::new(0),
        };
        journal.replay(|_| Ok(()))?;
        Ok(journal)
    }

    /// Gives each chunk in the journal to `take`.
    pub(crate) fn replay(&self, mut take: impl FnMut(&Pointer) -> Result<()>) -> Result<()> {
        let Some(blocks) = &self.blocks else {
            return Ok(());
        };
        let mut end = self.end.lock();
        *end = 0;
        while let Ok(pointers) = read_pointers(blocks, &mut end) {
            for pointer in &pointers {
                take(pointer)?;
            }
        }
        Ok(())
    }

    /// Notes chunks that the provider has taken. A failure is ignored, since it only costs a second
    /// upload after an interruption.
    pub(crate) fn append(&self, pointers: impl Iterator<Item = Pointer>) {
        let Some(blocks) = &self.blocks else {
            return;
        };
        let mut encoder = Encoder::default();
        for pointer in pointers {
            encoder.pointer(&pointer);
        }
        let _ = blocks.write(&mut self.end.lock(), &encoder.finish());
    }
}

fn read_pointers(blocks: &Blocks, offset: &mut u64) -> Result<Vec<Pointer>> {
    let block = blocks.read(offset)?;
    Decoder::new(&block)?.rest(Decoder::pointer)
}
