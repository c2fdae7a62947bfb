//! Stores chunks that are already cut, one after another: for exports and rewrites, which copy from a snapshot.

use std::collections::{HashMap, HashSet};

use crate::base::error::Result;
use crate::format::packed::chunker::SHARED_FRAME_BYTES;
use crate::format::packed::pack::{PackWriter, SealedPack, TARGET_PACK_BYTES};
use crate::keys::crypto::Keyring;
use crate::model::pointer::Pointer;

type Id = [u8; 32];
/// Identity, start and length of each chunk in a frame.
type Slices = Vec<(Id, u32, u32)>;

pub(crate) struct ChunkWriter<'a> {
    keyring: &'a Keyring,
    upload: &'a dyn Fn(&SealedPack) -> Result<()>,
    frame: (Vec<u8>, Slices),
    pack: Option<(PackWriter, Vec<Slices>)>,
    unplaced: HashSet<Id>,
    /// The chunks whose packs have been uploaded.
    pub placed: HashMap<Id, Pointer>,
}

impl<'a> ChunkWriter<'a> {
    pub(crate) fn new(keyring: &'a Keyring, upload: &'a dyn Fn(&SealedPack) -> Result<()>) -> Self {
        Self {
            keyring,
            upload,
            frame: Default::default(),
            pack: None,
            unplaced: HashSet::new(),
            placed: HashMap::new(),
        }
    }

    /// A chunk that was added before is not stored again.
    pub(crate) fn add(&mut self, bytes: &[u8]) -> Result<Id> {
        let id = self.keyring.identify(bytes);
        if self.placed.contains_key(&id) || !self.unplaced.insert(id) {
            return Ok(id);
        }
        if bytes.len() >= SHARED_FRAME_BYTES {
            self.close_frame()?;
        }
        self.frame
            .1
            .push((id, self.frame.0.len() as u32, bytes.len() as u32));
        self.frame.0.extend_from_slice(bytes);
        if self.frame.0.len() >= SHARED_FRAME_BYTES {
            self.close_frame()?;
        }
        if self
            .pack
            .as_ref()
            .is_some_and(|(writer, _)| writer.len() >= TARGET_PACK_BYTES)
        {
            self.flush()?;
        }
        Ok(id)
    }

    fn close_frame(&mut self) -> Result<()> {
        let (plaintext, slices) = &mut self.frame;
        if !slices.is_empty() {
            let (writer, frames) = self
                .pack
                .get_or_insert_with(|| (PackWriter::new(self.keyring, Vec::new()), Vec::new()));
            writer.add(plaintext)?;
            frames.push(std::mem::take(slices));
            plaintext.clear();
        }
        Ok(())
    }

    /// Afterwards every chunk is in [`placed`](Self::placed).
    pub(crate) fn flush(&mut self) -> Result<()> {
        self.close_frame()?;
        let Some((writer, frames)) = self.pack.take() else {
            return Ok(());
        };
        let sealed = writer.seal()?;
        (self.upload)(&sealed)?;
        for (frame, slices) in sealed.frames.iter().zip(frames) {
            self.placed
                .extend(slices.into_iter().map(|(id, start, len)| {
                    (
                        id,
                        Pointer {
                            frame: frame.clone(),
                            start,
                            len,
                            id,
                        },
                    )
                }));
        }
        self.unplaced.clear();
        Ok(())
    }
}
