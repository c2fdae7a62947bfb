//! Reads past the page cache. For a large part of a pack that is not cached, this spares the kernel
//! filling pages and copying out of them, and leaves the cache to the user's own work.

use std::{
    fs::File,
    os::unix::fs::{FileExt, OpenOptionsExt},
    path::Path,
};

use bytes::Bytes;

/// Offset, length and memory must be aligned to the disk's blocks, which are no larger than this.
const ALIGNMENT: usize = 4096;

/// `len` bytes from `start`. `None` if anything is amiss, such as a file system that cannot do
/// this: an ordinary read then does the job, or names the fault.
pub(super) fn read(path: &Path, start: u64, len: usize) -> Option<Bytes> {
    let file = File::options()
        .read(true)
        .custom_flags(nix::libc::O_DIRECT)
        .open(path)
        .ok()?;
    let lead = (start % ALIGNMENT as u64) as usize;
    let span = (lead + len).next_multiple_of(ALIGNMENT);
    let mut buffer = vec![0; span + ALIGNMENT];
    let padding = buffer.as_ptr().addr().wrapping_neg() % ALIGNMENT;
    let filled = file
        .read_at(&mut buffer[padding..padding + span], start - lead as u64)
        .ok()?;
    if filled < lead + len {
        return None;
    }
    let first = padding + lead;
    Some(Bytes::from(buffer).slice(first..first + len))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_range_inside_the_file_is_exact_and_one_beyond_it_is_declined() {
        // Beside the test binary, since a temporary folder may be in memory, with no direct reads.
        let folder =
            tempfile::tempdir_in(std::env::current_exe().unwrap().parent().unwrap()).unwrap();
        let path = folder.path().join("pack");
        let mut content = vec![0; 3 * ALIGNMENT + 37];
        blake3::Hasher::new().finalize_xof().fill(&mut content);
        std::fs::write(&path, &content).unwrap();
        for range in [
            0..1,
            0..ALIGNMENT,
            37..ALIGNMENT + 1,
            ALIGNMENT - 1..content.len(),
            0..content.len(),
        ] {
            assert_eq!(
                read(&path, range.start as u64, range.len()).unwrap(),
                content[range]
            );
        }
        assert_eq!(read(&path, 1, content.len()), None);
    }
}
