//! Reads files whose stamps are unchanged, and compares them with what is saved of them.
//!
//! It sends nothing, so a scheduled backup that finds them all equal opens no upload.

use std::{collections::HashSet, fs::File, io, os::unix::fs::FileExt};

use crate::base::error::Result;
use crate::base::monitor::Counter;
use crate::base::parallel;
use crate::engine::backup::Job;
use crate::engine::backup::spool::{Record, Spool};
use crate::model::entry::{Entry, Extent};
use crate::model::local::holes::next_hole;
use crate::model::local::{self, ParentCache};

/// Files are handed to threads in runs of this size.
const BATCH_BYTES: u64 = 4 << 20;
/// What a file weighs in a batch at least, since opening it costs as much as reading that.
const MIN_FILE_BYTES: u64 = 1024;
/// How many batches of files may be under way at once.
const MAX_OPEN_BATCHES: usize = 12;
const ZERO_STEP_BYTES: u64 = 1 << 20;

/// The paths of those of `saved` whose live files differ from them, or cannot be read.
pub(super) fn find_unequal(job: &Job, saved: &Spool) -> Result<HashSet<Vec<u8>>> {
    let weight = |file: &Record| file.entry.size.max(MIN_FILE_BYTES);
    let batches = parallel::batches(saved.records(), BATCH_BYTES, weight);
    let compare_batch = |files: Vec<Record>| {
        let comparer = Comparer {
            job,
            cursor: ParentCache::new(&job.selection.top),
            buffer: Vec::new(),
        };
        comparer.unequal_among(files)
    };
    let mut unequal = HashSet::new();
    let keep = |paths: Vec<Vec<u8>>| {
        unequal.extend(paths);
        Ok(())
    };
    let threads = parallel::cores();
    parallel::ordered(threads, MAX_OPEN_BATCHES, batches, compare_batch, keep)?;
    Ok(unequal)
}

/// Compares one batch of files, on one thread.
struct Comparer<'a> {
    job: &'a Job<'a>,
    cursor: ParentCache<'a>,
    /// Memory to read into, which is kept from one file to the next.
    buffer: Vec<u8>,
}

impl Comparer<'_> {
    fn unequal_among(mut self, files: Vec<Record>) -> Result<Vec<Vec<u8>>> {
        let monitor = self.job.monitor;
        let mut unequal = Vec::new();
        for file in files {
            match self.is_equal(&file.entry) {
                Ok(true) => {
                    monitor.add(Counter::ReadFiles, 1);
                    monitor.advance(1, 0);
                }
                // The pass that stores files counts this one, and reports it if it fails again.
                Ok(false) | Err(_) => unequal.push(file.entry.path()),
            }
            monitor.check_cancelled()?;
        }
        Ok(unequal)
    }

    fn is_equal(&mut self, saved: &Entry) -> io::Result<bool> {
        let _place = self.job.monitor.at(&saved.folder, &saved.name);
        let parent = self.cursor.parent_of(saved)?;
        let file = local::open_file(parent, &saved.name)?;
        let mut offset = 0;
        for extent in &saved.extents {
            let is_equal = match extent {
                Extent::Chunk(pointer) => {
                    self.read(&file, offset, extent.len())?;
                    self.job.identity.keyring.identify(&self.buffer) == pointer.id
                }
                Extent::Hole(len) => self.is_zeros(&file, offset, *len)?,
                // The cache names each chunk itself.
                Extent::List(..) | Extent::Blob(..) => false,
            };
            if !is_equal {
                return Ok(false);
            }
            self.job.monitor.advance(0, extent.len());
            offset += extent.len();
        }
        Ok(true)
    }

    /// What is still a hole is not read.
    fn is_zeros(&mut self, file: &File, start: u64, len: u64) -> io::Result<bool> {
        let end = start + len;
        if next_hole(file, start, end)? == (start..end) {
            return Ok(true);
        }
        for offset in (start..end).step_by(ZERO_STEP_BYTES as usize) {
            self.read(file, offset, ZERO_STEP_BYTES.min(end - offset))?;
            if self.buffer.iter().any(|byte| *byte != 0) {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Fills the buffer with exactly `len` bytes. It fails too once the backup is cancelled.
    fn read(&mut self, file: &File, offset: u64, len: u64) -> io::Result<()> {
        let monitor = self.job.monitor;
        monitor.check_cancelled().map_err(io::Error::other)?;
        self.buffer.resize(len as usize, 0);
        file.read_exact_at(&mut self.buffer, offset)
    }
}
