//! Shares out the files of a restore among threads, so that each downloads data that lies together.

use std::collections::HashMap;

use crate::base::error::Result;
use crate::base::parallel;
use crate::format::snapshot::Node;
use crate::model::entry::Extent;
use crate::model::pointer::Place;

/// Threads that write. There are more than cores, since each also waits for its downloads and for
/// the disk.
pub(super) const WRITERS: usize = 4;
/// A thread takes about so many bytes of files at a time, which is a few requests' worth.
pub(super) const JOB_BYTES: u64 = 4 << 20;
/// A smaller file counts as this large, which bounds the number of files in a job.
const MIN_FILE_BYTES: u64 = 8 << 10;
/// So many files at a time are put in the order of their packs.
const SORTED_FILES: u64 = 8192;

/// Cuts files into jobs whose data lies together.
pub(super) fn in_pack_order(
    files: impl Iterator<Item = Result<Node>>,
) -> impl Iterator<Item = Result<Vec<Node>>> {
    let sorted = parallel::batches(files, SORTED_FILES, |_| 1).flat_map(|batch| match batch {
        Ok(mut batch) => {
            sort_by_place(&mut batch);
            batch.into_iter().map(Ok).collect()
        }
        Err(error) => vec![Err(error)],
    });
    parallel::batches(sorted, JOB_BYTES, |node| node.size.max(MIN_FILE_BYTES))
}

/// Sorts files by the pack and the offset at which their data begins. Packs keep the order in which
/// the index first needs them, so that folders fill one after another.
fn sort_by_place(files: &mut [Node]) {
    let mut ranks = HashMap::new();
    files.sort_by_cached_key(|file| {
        let first = file.extents.iter().find_map(Extent::pointer)?;
        let Place { pack, offset } = first.frame.place();
        let next_rank = ranks.len();
        let rank = *ranks.entry(pack).or_insert(next_rank);
        Some((rank, offset))
    });
}
