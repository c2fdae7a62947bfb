//! Finds the holes of a sparse file, so that they are recorded and not read.

use std::{fs::File, io, ops::Range};

use nix::{
    errno::Errno,
    sys::stat::FileStat,
    unistd::{Whence, lseek},
};

/// Shorter holes are stored as zeros, which compress to nothing, and not as an extent each.
const MIN_HOLE_BYTES: u64 = 64 << 10;

/// Whether a file of `size` bytes is worth searching: it takes less room on disk than it is long.
pub(crate) fn may_have_holes(stat: &FileStat, size: u64) -> bool {
    size >= MIN_HOLE_BYTES && (stat.st_blocks as u64) * 512 < size
}

/// The first hole worth recording from `offset` on. Where there is none, the range is empty and
/// lies at `size`. This moves the file's position.
pub(crate) fn next_hole(file: &File, mut offset: u64, size: u64) -> io::Result<Range<u64>> {
    let seek = |from: u64, whence| match lseek(file, from as _, whence) {
        Ok(found) => Ok((found as u64).clamp(from, size)),
        // There is nothing more of that kind, or the file system cannot tell.
        Err(Errno::ENXIO | Errno::EINVAL | Errno::EOPNOTSUPP) => Ok(size),
        Err(errno) => Err(errno),
    };
    while offset < size {
        let start = seek(offset, Whence::SeekHole)?;
        let end = seek(start, Whence::SeekData)?;
        if end - start >= MIN_HOLE_BYTES {
            return Ok(start..end);
        }
        offset = end.max(offset + 1);
    }
    Ok(size..size)
}
