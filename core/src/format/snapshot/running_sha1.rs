//! A running SHA-1. The kernel asks for a mounted file piece by piece and waits for each, so for a large one the
//! hashing moves to a thread of its own.

use std::thread::{self, JoinHandle};

use bytes::Bytes;
use crossbeam_channel::{Sender, bounded};
use sha1::{Digest, Sha1};

/// Below this a thread costs more than it saves.
const INLINE_BYTES: u64 = 4 << 20;

#[derive(Default)]
pub(super) struct Sum {
    sha1: Sha1,
    /// Once there is one, it has the state.
    helper: Option<(Sender<Bytes>, JoinHandle<Sha1>)>,
    pub hashed_bytes: u64,
}

impl Sum {
    pub(super) fn add(&mut self, bytes: &Bytes, may_hand_over: bool) {
        if may_hand_over && self.helper.is_none() && self.hashed_bytes >= INLINE_BYTES {
            let ((pieces, queue), sha1) = (bounded::<Bytes>(2), self.sha1.clone());
            self.helper = thread::Builder::new()
                .spawn(move || queue.iter().fold(sha1, Sha1::chain_update))
                .ok()
                .map(|thread| (pieces, thread));
        }
        match &self.helper {
            Some((pieces, _)) => drop(pieces.send(bytes.clone())),
            None => self.sha1.update(bytes),
        }
        self.hashed_bytes += bytes.len() as u64;
    }

    /// Waits until all that was added has been hashed.
    pub(super) fn matches(&mut self, expected: &[u8; 20]) -> bool {
        let sha1 = self
            .helper
            .take()
            .map(|(_, thread)| thread)
            .map_or(Ok(self.sha1.clone()), JoinHandle::join);
        sha1.is_ok_and(|sha1| sha1.finalize()[..] == *expected)
    }
}
