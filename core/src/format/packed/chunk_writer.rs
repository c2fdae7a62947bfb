//! Stores chunks that are already cut, one after another. It serves exports and rewrites, which
//! copy from a snapshot.

use std::collections::{HashMap, HashSet};

use crate::base::error::Result;
use crate::format::packed::chunker::SHARED_FRAME_BYTES;
use crate::format::packed::pack::{PackWriter, SealedPack, TARGET_PACK_BYTES};
use crate::keys::crypto::Keyring;
use crate::model::pointer::Pointer;

/// The identity of a chunk: its keyed hash.
type Id = [u8; 32];

/// Where a chunk lies in the plaintext of its frame.
struct Slice {
    id: Id,
    start: u32,
    len: u32,
}

/// A frame that is being filled with chunks.
#[derive(Default)]
struct OpenFrame {
    plaintext: Vec<u8>,
    slices: Vec<Slice>,
}

/// A pack that is being filled with frames.
struct OpenPack {
    writer: PackWriter,
    /// The chunks of each frame, in the order of the frames.
    slices: Vec<Vec<Slice>>,
}

/// Gathers chunks into frames and frames into packs, and uploads each pack once it is full.
pub(crate) struct ChunkWriter<'a> {
    keyring: &'a Keyring,
    upload: &'a dyn Fn(&SealedPack) -> Result<()>,
    frame: OpenFrame,
    pack: Option<OpenPack>,
    /// The chunks in the open frame and pack. They have no pointer until the pack has a name.
    unplaced: HashSet<Id>,
    /// The chunks whose packs have been uploaded.
    pub placed: HashMap<Id, Pointer>,
}

impl<'a> ChunkWriter<'a> {
    pub(crate) fn new(keyring: &'a Keyring, upload: &'a dyn Fn(&SealedPack) -> Result<()>) -> Self {
        Self {
            keyring,
            upload,
            frame: OpenFrame::default(),
            pack: None,
            unplaced: HashSet::new(),
            placed: HashMap::new(),
        }
    }

    /// Adds a chunk and returns its identity. A chunk that was added before is not stored again.
    pub(crate) fn add(&mut self, bytes: &[u8]) -> Result<Id> {
        let id = self.keyring.identify(bytes);
        if self.placed.contains_key(&id) {
            return Ok(id);
        }
        let is_new = self.unplaced.insert(id);
        if !is_new {
            return Ok(id);
        }
        // A large chunk has a frame to itself.
        if bytes.len() >= SHARED_FRAME_BYTES {
            self.close_frame()?;
        }
        self.frame.slices.push(Slice {
            id,
            start: self.frame.plaintext.len() as u32,
            len: bytes.len() as u32,
        });
        self.frame.plaintext.extend_from_slice(bytes);
        if self.frame.plaintext.len() >= SHARED_FRAME_BYTES {
            self.close_frame()?;
        }
        if let Some(pack) = &self.pack
            && pack.writer.len() >= TARGET_PACK_BYTES
        {
            self.flush()?;
        }
        Ok(id)
    }

    fn close_frame(&mut self) -> Result<()> {
        if self.frame.slices.is_empty() {
            return Ok(());
        }
        let pack = self.pack.get_or_insert_with(|| OpenPack {
            writer: PackWriter::new(self.keyring, Vec::new()),
            slices: Vec::new(),
        });
        pack.writer.add(&self.frame.plaintext)?;
        pack.slices.push(std::mem::take(&mut self.frame.slices));
        self.frame.plaintext.clear();
        Ok(())
    }

    /// Uploads the open pack. Afterwards every chunk is in [`placed`](Self::placed).
    pub(crate) fn flush(&mut self) -> Result<()> {
        self.close_frame()?;
        let Some(pack) = self.pack.take() else {
            return Ok(());
        };
        let sealed = pack.writer.seal()?;
        (self.upload)(&sealed)?;
        for (frame, slices) in sealed.frames.iter().zip(pack.slices) {
            for Slice { id, start, len } in slices {
                let pointer = Pointer {
                    frame: frame.clone(),
                    start,
                    len,
                    id,
                };
                self.placed.insert(id, pointer);
            }
        }
        self.unplaced.clear();
        Ok(())
    }
}
