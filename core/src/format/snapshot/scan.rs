//! Fetches the beginnings of the files that will be read next. They are either named by the caller,
//! or found by a scan of the index once `ahead.rs` has recognised a copy.

use std::{iter, ptr, sync::Arc, thread};

use crate::format::snapshot::ahead::MIN_WEIGHT_BYTES;
use crate::format::snapshot::{Node, Snapshot, overlapping};
use crate::model::entry::{Entry, Extent};

/// How much is fetched of each file that a caller names.
const NAMED_FILE_BYTES: u64 = 4 << 20;

/// The extents that the entry itself lists for a file's first `bytes`.
fn beginning(file: &Entry, bytes: u64) -> impl Iterator<Item = &Extent> {
    overlapping(&file.extents, 0, &(0..bytes)).map(|(_, extent)| extent)
}

impl Snapshot {
    /// Starts downloading the files that will be read next. Only the beginning of a large one is
    /// fetched.
    pub(crate) fn prefetch(&self, files: &[Node]) {
        let share_a_reader =
            |a: &Node, b: &Node| ptr::addr_eq(self.reader_of(a), self.reader_of(b));
        for files in files.chunk_by(share_a_reader) {
            let mut extents = files
                .iter()
                .flat_map(|file| beginning(file, NAMED_FILE_BYTES));
            self.reader_of(&files[0]).prefetch(&mut extents);
        }
    }

    /// Notes that a file has been read to its end.
    pub(super) fn file_finished(&self, node: &Node) {
        self.folder_ahead.file_finished(node, node.position());
    }

    /// Notes that the start of a file is wanted. If that is part of a copy, the files after it are
    /// fetched in the background.
    pub(super) fn file_begun(self: &Arc<Self>, node: &Node) {
        let position = node.position();
        let Some(window) = self.folder_ahead.file_begun(node, position) else {
            return;
        };
        // The index pages ahead may need a download, and this may be a thread that must not wait
        // for one.
        let snapshot = self.clone();
        let spawned = thread::Builder::new().spawn(move || snapshot.scan(position, window));
        if spawned.is_err() {
            self.folder_ahead.scan_abandoned();
        }
    }

    /// Starts downloading `window` bytes of the files from `position` on.
    fn scan(&self, position: u64, window: u64) {
        let mut bytes = 0;
        let mut halfway = position + 1;
        let mut entries = self.entries_from(position);
        while bytes < window {
            let first = match entries.next() {
                Some(Ok(node)) => node,
                // Whoever reads that far will be told.
                Some(Err(_)) => continue,
                None => break,
            };
            // The next leaf may have to be waited for, so each one's files are asked for first.
            let rest_of_leaf = iter::from_fn(|| {
                entries.in_leaf()?;
                entries.next()?.ok()
            });
            let mut batch = Vec::new();
            for node in iter::once(first.clone()).chain(rest_of_leaf) {
                batch.extend(beginning(&node, window - bytes).cloned());
                bytes += (node.size - node.hole_bytes).max(MIN_WEIGHT_BYTES);
                if bytes <= window / 2 {
                    halfway = node.position() + 1;
                }
                if bytes >= window {
                    break;
                }
            }
            self.reader_of(&first).prefetch(&mut batch.iter());
        }
        // The next scan is due when half of the window has been read, unless the entries ran out.
        let covered_to = if bytes < window { u64::MAX } else { halfway };
        self.folder_ahead.scan_finished(position..covered_to);
    }
}
