//! Where a chunk or an index page lies: in which pack, in which frame of it, and where in that.

use std::sync::Arc;

use crate::base::names::PackId;
use crate::keys::crypto::Ephemeral;

/// A pack with the key that it was sealed under. Anyone can encrypt to an npub, so that key comes
/// from an authenticated pointer and never from the provider.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct PackRef {
    pub name: PackId,
    pub ephemeral: Ephemeral,
}

/// Where a frame lies. A frame is the part of a pack that is compressed and sealed as one piece.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Frame {
    pub pack: Arc<PackRef>,
    /// Its position in the pack.
    pub offset: u32,
    /// Its length in the pack, with the tag.
    pub sealed_len: u32,
    /// Its length once it has been decrypted and decompressed.
    pub plain_len: u32,
}

/// What tells one frame from all others. Places sort in the order in which frames lie.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) struct Place {
    pub pack: PackId,
    pub offset: u32,
}

impl Frame {
    pub(crate) fn place(&self) -> Place {
        Place {
            pack: self.pack.name,
            offset: self.offset,
        }
    }

    /// The position in the pack just after it.
    pub(crate) fn end(&self) -> u64 {
        u64::from(self.offset) + u64::from(self.sealed_len)
    }
}

/// A chunk, page or list: part of a frame's plaintext, with its keyed identity.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Pointer {
    pub frame: Frame,
    /// Its position in the frame's plaintext.
    pub start: u32,
    pub len: u32,
    /// The keyed hash that its bytes must have.
    pub id: [u8; 32],
}
