//! Where running work reports: counters for progress bars, `--json` and tests, and the problems that did not stop it.

use std::sync::{
    Arc,
    atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::base::error::{Code, Error, Result};
use crate::base::names::SnapshotId;
use crate::base::text;

/// A tree with a million unreadable files must not fill the memory with their names.
const MAX_LISTED_PROBLEMS: usize = 10_000;

#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub enum Counter {
    TotalFiles,
    TotalBytes,
    DoneFiles,
    DoneBytes,
    /// Source files whose content was read.
    ReadFiles,
    UploadedBytes,
    DownloadedBytes,
    /// Reads of packs and blobs asked of the provider.
    Downloads,
    Problems,
}

/// One path that was left out, or not handled in full.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
#[cfg_attr(feature = "typescript", derive(ts_rs::TS))]
pub struct Problem {
    /// Escaped, as by [`text::escape`].
    pub path: String,
    #[serde(flatten)]
    pub error: Error,
}

#[derive(Clone, Default)]
pub struct Monitor(Arc<Shared>);

#[derive(Default)]
struct Shared {
    counters: [AtomicU64; Counter::Problems as usize + 1],
    problems: Mutex<Vec<Problem>>,
    snapshot_id: Mutex<Option<SnapshotId>>,
    cancelled: AtomicBool,
}

impl Monitor {
    pub fn get(&self, counter: Counter) -> u64 {
        self.0.counters[counter as usize].load(Relaxed)
    }

    pub(crate) fn add(&self, counter: Counter, amount: u64) {
        self.0.counters[counter as usize].fetch_add(amount, Relaxed);
    }

    pub(crate) fn expect(&self, files: u64, bytes: u64) {
        self.add(Counter::TotalFiles, files);
        self.add(Counter::TotalBytes, bytes);
    }

    pub(crate) fn advance(&self, files: u64, bytes: u64) {
        self.add(Counter::DoneFiles, files);
        self.add(Counter::DoneBytes, bytes);
    }

    /// Forgets progress and problems when work starts over. Traffic stays counted.
    pub(crate) fn start_over(&self) {
        use Counter::*;
        for counter in [TotalFiles, TotalBytes, DoneFiles, DoneBytes, Problems] {
            self.0.counters[counter as usize].store(0, Relaxed);
        }
        self.0.problems.lock().clear();
    }

    pub(crate) fn report(&self, path: &[u8], error: Error) {
        self.add(Counter::Problems, 1);
        let mut problems = self.0.problems.lock();
        if problems.len() < MAX_LISTED_PROBLEMS {
            problems.push(Problem {
                path: if path.is_empty() {
                    ".".into()
                } else {
                    text::escape(path)
                },
                error,
            });
        }
    }

    /// Sorted by path. [`Counter::Problems`] also counts those too many to list.
    pub fn problems(&self) -> Vec<Problem> {
        let mut problems = self.0.problems.lock().clone();
        problems.sort_by(|a, b| a.path.cmp(&b.path));
        problems
    }

    /// The id that the provider reserved for the running backup.
    pub fn snapshot_id(&self) -> Option<SnapshotId> {
        *self.0.snapshot_id.lock()
    }

    pub(crate) fn set_snapshot_id(&self, id: SnapshotId) {
        *self.0.snapshot_id.lock() = Some(id);
    }

    /// Makes the work stop soon, with [`Code::Cancelled`].
    pub fn cancel(&self) {
        self.0.cancelled.store(true, Relaxed);
    }

    pub(crate) fn check_cancelled(&self) -> Result<()> {
        if self.0.cancelled.load(Relaxed) {
            Code::Cancelled.fail("stopped on request")
        } else {
            Ok(())
        }
    }
}
