//! Frames that are not yet in a pack, and the pointers that name them meanwhile.
//!
//! A pack's name is known only once it is full, but an entry needs a pointer to each chunk as soon
//! as its file is read. So every new frame gets a [`FrameNumber`], and its chunks get pointers that
//! are [`Placement::Pending`] until the packer swaps the number for the real place.
//!
//! Pending pointers pass through the same spools and tables as real ones, so they have the same
//! shape: they name a stand-in pack, with the frame number where the offset would be. Only
//! [`Slice::pending_in`] and [`Placement::of`] know that, and no such pointer reaches an index.

use std::sync::{Arc, LazyLock};

use bytes::Bytes;

use crate::base::names::PackId;
use crate::model::pointer::{Frame, PackRef, Pointer};

static STAND_IN_PACK: LazyLock<Arc<PackRef>> = LazyLock::new(|| {
    Arc::new(PackRef {
        name: PackId([0; 32]),
        ephemeral: [0; 33],
    })
});

/// Identifies a new frame within one attempt at a backup.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct FrameNumber(pub u32);

/// Whether a pointer's frame has its real place yet.
pub(super) enum Placement {
    /// The pointer names a real pack, and an offset in it.
    InPack,
    /// The pointer names the draft with this number.
    Pending(FrameNumber),
}

impl Placement {
    pub(super) fn of(frame: &Frame) -> Self {
        if frame.pack.name == STAND_IN_PACK.name {
            Self::Pending(FrameNumber(frame.offset))
        } else {
            Self::InPack
        }
    }
}

/// A chunk's identity, and where it lies in the plaintext of its frame.
#[derive(Clone, Copy)]
pub(super) struct Slice {
    pub id: [u8; 32],
    pub start: u32,
    pub len: u32,
}

impl Slice {
    /// The pointer to this chunk while its frame is still the draft `number`.
    pub(super) fn pending_in(self, number: FrameNumber) -> Pointer {
        self.in_frame(Frame {
            pack: STAND_IN_PACK.clone(),
            offset: number.0,
            sealed_len: 0,
            plain_len: self.start + self.len,
        })
    }

    /// The pointer to this chunk in `frame`.
    pub(super) fn in_frame(self, frame: Frame) -> Pointer {
        Pointer {
            frame,
            start: self.start,
            len: self.len,
            id: self.id,
        }
    }
}

/// A frame that has all its chunks, and waits to be sealed into a pack.
pub(super) struct Draft {
    pub number: FrameNumber,
    pub plaintext: Bytes,
    pub chunks: Vec<Slice>,
}
