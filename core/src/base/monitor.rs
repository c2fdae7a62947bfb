//! Where running work reports: counters for progress bars, `--json` and tests, and the problems
//! that did not stop it.

use std::sync::{
    Arc,
    atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::base::error::{Code, Error, Result};
use crate::base::names::SnapshotId;
use crate::base::places::{Place, Places};
use crate::base::text;

/// A tree with a million unreadable files must not fill the memory with their names.
const MAX_LISTED_PROBLEMS: usize = 10_000;

/// One of the numbers that a [`Monitor`] keeps.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub enum Counter {
    /// The files that the work is known to cover so far.
    TotalFiles,
    /// The size of the files that the work is known to cover so far.
    TotalBytes,
    /// The files that have been dealt with.
    DoneFiles,
    /// The bytes of file content that have been dealt with.
    DoneBytes,
    /// The source files whose content was read.
    ReadFiles,
    /// The bytes sent to the provider, as they are stored there.
    UploadedBytes,
    /// The bytes of packs and blobs received from the provider.
    DownloadedBytes,
    /// The reads of packs and blobs that were asked of the provider.
    Downloads,
    /// The problems that were reported, whether or not they are listed.
    Problems,
}

/// One path that was left out, or not handled in full.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
#[cfg_attr(feature = "typescript", derive(ts_rs::TS))]
pub struct Problem {
    /// The path within the folder or snapshot, escaped as by [`text::escape`]. The root is `.`.
    pub path: String,
    /// What went wrong with it.
    #[serde(flatten)]
    pub error: Error,
}

/// Lets one thread watch, and cancel, work that others do. Clones share their state.
#[derive(Clone, Default)]
pub struct Monitor(Arc<Shared>);

#[derive(Default)]
struct Shared {
    /// There is one for each [`Counter`], of which `Problems` must stay the last.
    counters: [AtomicU64; Counter::Problems as usize + 1],
    problems: Mutex<Vec<Problem>>,
    snapshot_id: Mutex<Option<SnapshotId>>,
    cancelled: AtomicBool,
    places: Places,
}

impl Monitor {
    /// The present value of a counter.
    pub fn get(&self, counter: Counter) -> u64 {
        self.0.counters[counter as usize].load(Relaxed)
    }

    pub(crate) fn add(&self, counter: Counter, amount: u64) {
        self.0.counters[counter as usize].fetch_add(amount, Relaxed);
    }

    /// A number that changes whenever the work gets on.
    pub fn progress(&self) -> u64 {
        let counts = self.0.counters.iter().map(|it| it.load(Relaxed));
        counts.fold(0, u64::wrapping_add)
    }

    /// The path within the folder that a backup is reading or listing, escaped. It is empty for the
    /// folder itself, and absent while the backup is not at work there.
    pub fn current_path(&self) -> Option<String> {
        Some(text::escape(&self.0.places.oldest()?))
    }

    /// Notes where this thread is at work, until the result is dropped.
    pub(crate) fn at(&self, folder: &[u8], name: &[u8]) -> Place {
        let place = self.0.places.enter();
        place.move_to(folder, name);
        place
    }

    /// Adds to the work that there is to do.
    pub(crate) fn expect(&self, files: u64, bytes: u64) {
        self.add(Counter::TotalFiles, files);
        self.add(Counter::TotalBytes, bytes);
    }

    /// Adds to the work that has been done.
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

    /// Records a problem with one path that does not stop the work.
    pub(crate) fn report(&self, path: &[u8], error: Error) {
        self.add(Counter::Problems, 1);
        let mut problems = self.0.problems.lock();
        if problems.len() < MAX_LISTED_PROBLEMS {
            let path = if path.is_empty() {
                ".".into()
            } else {
                text::escape(path)
            };
            problems.push(Problem { path, error });
        }
    }

    /// The problems so far, sorted by path. [`Counter::Problems`] also counts those that were too
    /// many to list.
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

    /// Fails once [`cancel`](Self::cancel) has been called.
    pub(crate) fn check_cancelled(&self) -> Result<()> {
        if self.0.cancelled.load(Relaxed) {
            return Code::Cancelled.fail("stopped on request");
        }
        Ok(())
    }
}
