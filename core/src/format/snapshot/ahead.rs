//! Decides when to fetch content before it is asked for, and how much.
//!
//! Fetching ahead hides the round trips to a provider, but is wasted on someone who only looks at
//! the start of many files. So a reader earns a *window*, the number of bytes that may be fetched
//! ahead of it, by what it has read so far. Three types keep the accounts:
//!
//! - [`FileAhead`] follows one open file. While each piece continues the one before, the window
//!   grows with what has been read. A seek sets it back to nothing.
//! - [`Streams`] divides [`READ_AHEAD_BYTES`] evenly among the open files that are reading ahead,
//!   which bounds the memory that they take together.
//! - [`FolderAhead`] follows a whole snapshot. Once several files have been read to their end, it
//!   takes that for a copy. `cp -r`, `rsync`, `tar` and file managers all go through files roughly
//!   in the order of the index, which is also the order of inode numbers and of listings. So it
//!   asks for a *scan*, which fetches the files that come next there.
//!
//! Nothing here downloads. `file.rs` does that within a file, and `scan.rs` across files.

use std::{
    ops::Range,
    time::{Duration, Instant},
};

use parking_lot::Mutex;

use crate::model::entry::{Entry, Extent};

/// Plaintext that all readers together may have fetched ahead. It fills a 30 ms link at about
/// 1 GB/s.
pub(crate) const READ_AHEAD_BYTES: u64 = 32 << 20;
/// A reader that has been quiet for this long has stopped.
const QUIET: Duration = Duration::from_secs(3);
/// A sequential reader of one file may have fetched ahead this many times what it has read.
const FILE_GROWTH: u64 = 4;
/// Opening a file or two is browsing; this many read whole, one after another, is a copy.
const COPY_FILES: u64 = 3;
/// Files read whole are also a copy, however few, once they hold this much.
const COPY_BYTES: u64 = 8 << 20;
/// A copy may have fetched ahead this many times what it has read, so it needs few round trips to
/// get going.
const COPY_GROWTH: u64 = 16;
const MIN_COPY_WINDOW_BYTES: u64 = 1 << 20;
const MAX_COPY_WINDOW_BYTES: u64 = READ_AHEAD_BYTES / 4 * 3;
/// A scan that starts at most this many entries after what is covered continues the scan before.
const MAX_SCAN_GAP: u64 = 1024;
/// The least that an entry counts for, since each also costs its share of an index page.
pub(super) const MIN_WEIGHT_BYTES: u64 = 512;

/// The readers that are reading ahead now.
#[derive(Default)]
pub(crate) struct Streams {
    active: Mutex<Vec<Stream>>,
}

struct Stream {
    /// The reader's address in memory, which tells it from the others.
    address: usize,
    last_seen: Instant,
}

impl Streams {
    /// Counts `reader` as active, and returns how far it may fetch ahead, given the others.
    pub(super) fn share<T>(&self, reader: &T) -> u64 {
        let address = std::ptr::from_ref(reader).addr();
        let mut active = self.active.lock();
        active.retain(|other| other.address != address && other.last_seen.elapsed() < QUIET);
        active.push(Stream {
            address,
            last_seen: Instant::now(),
        });
        READ_AHEAD_BYTES / active.len() as u64
    }

    /// Gives the share of `reader` back to the others.
    pub(super) fn leave<T>(&self, reader: &T) {
        let address = std::ptr::from_ref(reader).addr();
        self.active.lock().retain(|other| other.address != address);
    }
}

/// How one open file has been read so far.
#[derive(Default)]
pub(super) struct FileAhead {
    /// The piece that was last asked for.
    last: Option<Range<u64>>,
    /// How much was read in order before that piece.
    sequential_bytes: u64,
    /// The offset in the file up to which downloads have been started.
    pub fetched_to: u64,
}

/// How a piece of a file lies to the one that was asked for before it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Step {
    /// It follows that piece.
    Next,
    /// It is the same piece again.
    Same,
    /// It comes just before that piece, which overtook it.
    Late,
    /// It lies elsewhere, or is the first to be asked for.
    Seek,
}

impl FileAhead {
    /// Notes that `piece` is wanted. A late piece changes nothing.
    pub(super) fn note(&mut self, piece: &Range<u64>) -> Step {
        let step = match &self.last {
            Some(last) if last.end == piece.start => {
                self.sequential_bytes += last.end - last.start;
                Step::Next
            }
            Some(last) if last.start == piece.start => Step::Same,
            Some(last) if last.start == piece.end => return Step::Late,
            _ => {
                self.sequential_bytes = 0;
                self.fetched_to = 0;
                Step::Seek
            }
        };
        self.last = Some(piece.clone());
        step
    }

    /// The window that the reader has earned by reading in order.
    pub(super) fn earned_bytes(&self) -> u64 {
        FILE_GROWTH * self.sequential_bytes
    }

    /// What to fetch so as to be `window` bytes ahead of `piece`, if that is worth a request yet.
    pub(super) fn top_up(
        &self,
        piece: &Range<u64>,
        window: u64,
        file_size: u64,
    ) -> Option<Range<u64>> {
        let start = self.fetched_to.max(piece.start);
        let end = (piece.end + window).min(file_size);
        if start >= end {
            return None;
        }
        // Topping up in steps lets neighbouring frames share a request.
        if end - start < window / 4 && end < file_size {
            return None;
        }
        Some(start..end)
    }
}

/// Watches which files of a snapshot are read, to tell a copy from browsing.
#[derive(Default)]
pub(super) struct FolderAhead {
    state: Mutex<FolderState>,
}

#[derive(Default)]
struct FolderState {
    /// How many files have been read to their end.
    whole_files: u64,
    /// How much those files count for together.
    whole_bytes: u64,
    /// The position of a file of several chunks that was begun and not finished.
    unfinished: Option<u64>,
    last_seen: Option<Instant>,
    /// Reading a file at one of these positions calls for no new scan.
    covered: Range<u64>,
    /// The window of the last scan.
    window_bytes: u64,
    /// Whether a scan is running. Only one runs at a time.
    scanning: bool,
}

impl FolderAhead {
    /// Notes that the file at `position` has been read to its end.
    pub(super) fn file_finished(&self, file: &Entry, position: u64) {
        let mut state = self.state.lock();
        state.whole_files += 1;
        state.whole_bytes += file.size.max(MIN_WEIGHT_BYTES);
        if state.unfinished == Some(position) {
            state.unfinished = None;
        }
        state.last_seen = Some(Instant::now());
    }

    /// Notes that the start of the file at `position` is wanted. If a scan from there is due, this
    /// returns its window, and the caller must later report the scan as finished or abandoned.
    pub(super) fn file_begun(&self, file: &Entry, position: u64) -> Option<u64> {
        let mut state = self.state.lock();
        let large = file.extents.len() > 1 || matches!(file.extents[..], [Extent::List(..)]);
        // Going from one large file to another without finishing it is looking, not copying.
        let only_looking = large && state.unfinished.is_some_and(|other| other != position);
        if only_looking || state.last_seen.is_some_and(|then| then.elapsed() > QUIET) {
            *state = FolderState {
                scanning: state.scanning,
                ..FolderState::default()
            };
        }
        state.last_seen = Some(Instant::now());
        if large {
            state.unfinished = Some(position);
        }

        // A large file might yet be only looked into, unless large files are what is being copied.
        let copying =
            state.whole_bytes >= COPY_BYTES || (!large && state.whole_files >= COPY_FILES);
        if state.scanning || !copying {
            return None;
        }
        let earned = COPY_GROWTH * state.whole_bytes;
        let window = earned.clamp(MIN_COPY_WINDOW_BYTES, MAX_COPY_WINDOW_BYTES);
        if state.covered.contains(&position) && window < 2 * state.window_bytes {
            return None;
        }
        state.scanning = true;
        state.window_bytes = window;
        Some(window)
    }

    /// Notes that a scan has ended, and that the files at `positions` call for no other.
    pub(super) fn scan_finished(&self, positions: Range<u64>) {
        let mut state = self.state.lock();
        let near = state.covered.start..=state.covered.end.saturating_add(MAX_SCAN_GAP);
        if near.contains(&positions.start) && !state.covered.is_empty() {
            state.covered.end = positions.end;
        } else {
            state.covered = positions;
        }
        state.scanning = false;
    }

    /// Notes that a scan could not be started.
    pub(super) fn scan_abandoned(&self) {
        self.state.lock().scanning = false;
    }
}
