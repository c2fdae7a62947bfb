//! Where a chunk or an index page lies: in which pack, in which frame of it, and where in that.

use std::sync::Arc;

use crate::base::names::PackId;
use crate::keys::crypto::Ephemeral;

/// A pack with the key that it was sealed under. Anyone can encrypt to an npub, so that key comes from an
/// authenticated pointer and never from the provider.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct PackRef {
    pub name: PackId,
    pub ephemeral: Ephemeral,
}

/// Where a sealed frame lies.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Frame {
    pub pack: Arc<PackRef>,
    pub offset: u32,
    pub sealed_len: u32,
    pub plain_len: u32,
}

impl Frame {
    pub(crate) fn place(&self) -> (PackId, u32) {
        (self.pack.name, self.offset)
    }

    pub(crate) fn end(&self) -> u64 {
        u64::from(self.offset) + u64::from(self.sealed_len)
    }
}

/// A chunk, page or list: part of a frame's plaintext, with its keyed identity.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Pointer {
    pub frame: Frame,
    pub start: u32,
    pub len: u32,
    pub id: [u8; 32],
}
