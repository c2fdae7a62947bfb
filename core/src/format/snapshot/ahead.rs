//! Read-ahead across the files of a folder, and the memory that all read-ahead shares.
//! Nothing is fetched ahead until files have been read to their end: looking into many files stays cheap.

use std::{
    ops::Range,
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::Mutex;

use crate::format::snapshot::{Node, Snapshot, overlapping};
use crate::model::entry::{Entry, Extent};

/// Plaintext that all readers together may have fetched ahead. It fills a 30 ms link at about 1 GB/s.
pub(crate) const READ_AHEAD_BYTES: u64 = 32 << 20;
/// A reader that has been quiet for this long has stopped.
const QUIET: Duration = Duration::from_secs(3);
/// Opening a file or two is browsing; this many read whole, one after another, is a copy.
const COPY_FILES: u64 = 3;
/// Or so many bytes.
const COPY_BYTES: u64 = 8 << 20;
/// A copy may have fetched ahead this many times what it has read, so it needs few round trips to get going.
const GROWTH: u64 = 16;
/// Each entry also costs its share of an index page.
const MIN_WEIGHT_BYTES: u64 = 512;

/// The readers that are reading ahead now.
#[derive(Default)]
pub(crate) struct Streams(Mutex<Vec<(usize, Instant)>>);

impl Streams {
    /// How far `reader` may fetch ahead, given the others.
    pub(super) fn share<T>(&self, reader: &T) -> u64 {
        let (id, mut active) = (std::ptr::from_ref(reader).addr(), self.0.lock());
        active.retain(|(other, seen)| *other != id && seen.elapsed() < QUIET);
        active.push((id, Instant::now()));
        READ_AHEAD_BYTES / active.len() as u64
    }

    pub(super) fn leave<T>(&self, reader: &T) {
        self.0
            .lock()
            .retain(|(other, _)| *other != std::ptr::from_ref(reader).addr());
    }
}

/// The extents that the entry itself lists for a file's first `bytes`.
pub(super) fn beginning(file: &Entry, bytes: u64) -> impl Iterator<Item = &Extent> {
    let extents: Vec<_> = overlapping(&file.extents, 0, &(0..bytes))
        .map(|(_, extent)| extent)
        .collect();
    extents.into_iter()
}

#[derive(Default)]
pub(super) struct FolderAhead(Mutex<State>);

#[derive(Default)]
struct State {
    whole_files: u64,
    whole_bytes: u64,
    /// A file of several chunks was begun and not finished.
    unfinished: Option<u64>,
    last_seen: Option<Instant>,
    /// Reading a file at one of these positions calls for nothing new.
    covered: Range<u64>,
    window_bytes: u64,
    scanning: bool,
}

impl Snapshot {
    pub(super) fn file_finished(&self, node: &Node) {
        let mut state = self.folder_ahead.0.lock();
        state.whole_files += 1;
        state.whole_bytes += node.size.max(MIN_WEIGHT_BYTES);
        state
            .unfinished
            .take_if(|position| *position == node.position());
        state.last_seen = Some(Instant::now());
    }

    /// `cp -r`, `rsync`, `tar` and file managers all go through files roughly in the order of the index, which
    /// is also the order of inode numbers and of listings. So a copy is followed by fetching what comes next there.
    pub(super) fn file_begun(self: &Arc<Self>, node: &Node) {
        let (position, mut state) = (node.position(), self.folder_ahead.0.lock());
        let large = node.extents.len() > 1 || matches!(node.extents[..], [Extent::List(..)]);
        let sniffing = large && state.unfinished.is_some_and(|other| other != position);
        if sniffing || state.last_seen.is_some_and(|then| then.elapsed() > QUIET) {
            *state = State {
                scanning: state.scanning,
                ..State::default()
            };
        }
        state.last_seen = Some(Instant::now());
        if large {
            state.unfinished = Some(position);
        }
        // A large file might yet turn out to be only sniffed, unless large files are what is being copied.
        if state.scanning
            || (state.whole_bytes < COPY_BYTES && (large || state.whole_files < COPY_FILES))
        {
            return;
        }
        let window = (GROWTH * state.whole_bytes).clamp(1 << 20, READ_AHEAD_BYTES / 4 * 3);
        if state.covered.contains(&position) && window < 2 * state.window_bytes {
            return;
        }
        (state.scanning, state.window_bytes) = (true, window);
        drop(state);
        // The index pages ahead may need a download, and this may be a thread that must not wait for one.
        let snapshot = self.clone();
        if std::thread::Builder::new()
            .spawn(move || snapshot.fetch_following(position, window))
            .is_err()
        {
            self.folder_ahead.0.lock().scanning = false;
        }
    }

    fn fetch_following(&self, position: u64, window: u64) {
        let (mut bytes, mut halfway, mut batch) = (0, position + 1, Vec::new());
        let mut entries = self.entries_from(position);
        while bytes < window {
            if entries.in_leaf().is_none() {
                self.reader.prefetch(&mut std::mem::take(&mut batch).iter());
            }
            let Some(Ok(node)) = entries.next() else {
                break;
            };
            batch.extend(beginning(&node, window - bytes).cloned());
            bytes += (node.size - node.hole_bytes).max(MIN_WEIGHT_BYTES);
            if bytes <= window / 2 {
                halfway = node.position() + 1;
            }
        }
        self.reader.prefetch(&mut batch.iter());
        let mut state = self.folder_ahead.0.lock();
        let continued =
            (state.covered.start..=state.covered.end.saturating_add(1024)).contains(&position);
        let end = if bytes < window { u64::MAX } else { halfway };
        state.covered = if continued && !state.covered.is_empty() {
            state.covered.start
        } else {
            position
        }..end;
        state.scanning = false;
    }
}
