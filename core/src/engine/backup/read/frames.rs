//! Puts the chunks that are not stored yet into frames, and sends those to the packer in batches.

use std::mem;

use crossbeam_channel::Sender;
use parking_lot::Mutex;

use crate::base::error::Result;
use crate::engine::backup::draft::{Draft, FrameNumber, Slice};
use crate::engine::backup::known::KnownChunks;
use crate::engine::backup::packer::Packer;
use crate::format::packed::chunker::{MIN_CHUNK_BYTES, SHARED_FRAME_BYTES};
use crate::keys::crypto::Keyring;
use crate::model::pointer::Pointer;

/// Files are handed to threads, and frames to packs, in runs of this size.
pub(super) const BATCH_BYTES: usize = 4 << 20;

/// A frame that small files are being added to, so that they are compressed together.
struct SharedFrame {
    number: FrameNumber,
    plaintext: Vec<u8>,
    chunks: Vec<Slice>,
}

impl SharedFrame {
    fn new(number: FrameNumber) -> Self {
        Self {
            number,
            plaintext: Vec::with_capacity(SHARED_FRAME_BYTES + MIN_CHUNK_BYTES),
            chunks: Vec::new(),
        }
    }

    fn into_draft(self) -> Draft {
        Draft {
            number: self.number,
            plaintext: self.plaintext.into(),
            chunks: self.chunks,
        }
    }
}

/// Whether a chunk needs storing.
enum Claim {
    /// The provider has it, or some thread has put it in a frame already.
    Known(Pointer),
    /// The caller must put it in this frame, at this slice: other threads now count on that.
    New {
        frame: FrameNumber,
        slice: Slice,
        pointer: Pointer,
    },
}

/// Makes the frames of one reading thread. It must be [finished](Self::finish).
pub(super) struct FrameBuilder<'a> {
    keyring: &'a Keyring,
    packer: &'a Packer<'a>,
    known: &'a Mutex<KnownChunks>,
    drafts: &'a Sender<Vec<Draft>>,
    shared: Option<SharedFrame>,
    /// The frames that are complete, but not yet sent.
    batch: Vec<Draft>,
}

impl<'a> FrameBuilder<'a> {
    pub(super) fn new(
        keyring: &'a Keyring,
        packer: &'a Packer<'a>,
        known: &'a Mutex<KnownChunks>,
        drafts: &'a Sender<Vec<Draft>>,
    ) -> Self {
        Self {
            keyring,
            packer,
            known,
            drafts,
            shared: None,
            batch: Vec::new(),
        }
    }

    /// Looks a chunk up. If it is new, enters it at `start` of the frame that `choose_frame` gives.
    /// Both happen under one lock, so that two threads never store the same chunk.
    fn claim(
        &self,
        bytes: &[u8],
        start: u32,
        choose_frame: impl FnOnce() -> FrameNumber,
    ) -> Result<Claim> {
        let id = self.keyring.identify(bytes);
        let mut known = self.known.lock();
        if let Some(pointer) = known.get(&id)? {
            return Ok(Claim::Known(pointer));
        }
        let frame = choose_frame();
        let len = bytes.len() as u32;
        let slice = Slice { id, start, len };
        let pointer = slice.pending_in(frame);
        known.insert(&pointer)?;
        Ok(Claim::New {
            frame,
            slice,
            pointer,
        })
    }

    /// Stores the content of a small file, in a frame that it shares with others.
    pub(super) fn store_small(&mut self, bytes: &[u8]) -> Result<Pointer> {
        let mut shared = match self.shared.take() {
            Some(shared) => shared,
            None => SharedFrame::new(self.packer.new_frame()),
        };
        let start = shared.plaintext.len() as u32;
        let pointer = match self.claim(bytes, start, || shared.number)? {
            Claim::Known(pointer) => pointer,
            Claim::New { slice, pointer, .. } => {
                shared.plaintext.extend_from_slice(bytes);
                shared.chunks.push(slice);
                pointer
            }
        };
        if shared.plaintext.len() >= SHARED_FRAME_BYTES {
            self.queue(shared.into_draft());
        } else {
            self.shared = Some(shared);
        }
        Ok(pointer)
    }

    /// Stores a chunk of a larger file, in a frame of its own.
    pub(super) fn store_chunk(&mut self, bytes: &[u8]) -> Result<Pointer> {
        match self.claim(bytes, 0, || self.packer.new_frame())? {
            Claim::Known(pointer) => Ok(pointer),
            Claim::New {
                frame,
                slice,
                pointer,
            } => {
                self.queue(Draft {
                    number: frame,
                    plaintext: bytes.to_vec().into(),
                    chunks: vec![slice],
                });
                Ok(pointer)
            }
        }
    }

    fn queue(&mut self, draft: Draft) {
        self.batch.push(draft);
        let batch_bytes: usize = self.batch.iter().map(|draft| draft.plaintext.len()).sum();
        if batch_bytes >= BATCH_BYTES {
            self.send_batch();
        }
    }

    fn send_batch(&mut self) {
        // This fails only if every sealing thread has panicked, which ends the backup anyway.
        let _ = self.drafts.send(mem::take(&mut self.batch));
    }

    /// Sends the frames that are left, full or not.
    pub(super) fn finish(mut self) {
        if let Some(shared) = self.shared.take()
            && !shared.plaintext.is_empty()
        {
            self.batch.push(shared.into_draft());
        }
        if !self.batch.is_empty() {
            self.send_batch();
        }
    }
}
