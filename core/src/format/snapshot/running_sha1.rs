//! The SHA-1 of a file, computed piece by piece as the file is read.
//!
//! The kernel asks for a mounted file one piece at a time and waits for each. So for a large file
//! the hashing can move to a thread of its own, where it does not delay the answers.

use std::thread::{self, JoinHandle};

use bytes::Bytes;
use crossbeam_channel::{Sender, bounded};
use sha1::{Digest, Sha1};

/// Below this a thread costs more than it saves.
const INLINE_BYTES: u64 = 4 << 20;

/// The SHA-1 of the pieces that have been added so far.
#[derive(Default)]
pub(super) struct RunningSha1 {
    sha1: Sha1,
    /// Once there is a worker, it has the state of the hash, and `sha1` is out of date.
    worker: Option<Worker>,
    /// How many bytes have been added, including those that the worker has yet to hash.
    pub hashed_bytes: u64,
}

/// A thread that hashes what it is sent, and returns the hash's state once the channel closes.
struct Worker {
    pieces: Sender<Bytes>,
    thread: JoinHandle<Sha1>,
}

impl RunningSha1 {
    /// Moves the hashing to a thread if enough has been added for that to pay. If no thread can be
    /// started, the hashing stays with the caller.
    pub(super) fn move_to_thread_if_large(&mut self) {
        if self.worker.is_some() || self.hashed_bytes < INLINE_BYTES {
            return;
        }
        let (pieces, queue) = bounded::<Bytes>(2);
        let sha1 = self.sha1.clone();
        let hash_all = move || queue.iter().fold(sha1, Sha1::chain_update);
        if let Ok(thread) = thread::Builder::new().spawn(hash_all) {
            self.worker = Some(Worker { pieces, thread });
        }
    }

    pub(super) fn add(&mut self, bytes: &Bytes) {
        match &self.worker {
            Some(worker) => {
                // If the worker has died, `matches` says no.
                let _ = worker.pieces.send(bytes.clone());
            }
            None => self.sha1.update(bytes),
        }
        self.hashed_bytes += bytes.len() as u64;
    }

    /// Waits until all that was added has been hashed, and compares the result with `expected`.
    pub(super) fn matches(&mut self, expected: &[u8; 20]) -> bool {
        let sha1 = match self.worker.take() {
            None => self.sha1.clone(),
            Some(Worker { pieces, thread }) => {
                // The thread ends only once its channel is closed.
                drop(pieces);
                let Ok(sha1) = thread.join() else {
                    return false;
                };
                sha1
            }
        };
        sha1.finalize()[..] == *expected
    }
}
