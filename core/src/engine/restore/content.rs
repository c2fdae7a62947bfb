//! Writes one file's content under a temporary name, going on from whatever an earlier run left
//! there.

use std::{
    fs::File,
    io,
    ops::Range,
    os::{
        fd::OwnedFd,
        unix::fs::{FileExt, MetadataExt},
    },
    path::Path,
    sync::Arc,
};

use nix::{
    errno::Errno,
    fcntl::{AtFlags, OFlag, PosixFadviseAdvice, openat, posix_fadvise},
    sys::stat::{Mode, fstatat},
    unistd::{UnlinkatFlags, geteuid, unlinkat},
};

use crate::base::error::{Code, IoContext, Result};
use crate::base::monitor::Monitor;
use crate::format::snapshot::file::{Access, OpenFile};
use crate::format::snapshot::{Node, Snapshot};
use crate::model::entry::{Entry, Extent};

/// The disk is set to work every so many bytes, so that it writes while we decrypt and not in the
/// final sync.
const WRITEBACK_BYTES: u64 = 8 << 20;

/// The name of an entry until it is complete. It is the same in every run, so that the next one
/// finds what this one left.
pub(super) fn temporary_name(entry: &Entry) -> Vec<u8> {
    let hash = blake3::Hasher::new()
        .update(&entry.folder)
        .update(b"/")
        .update(&entry.name)
        .update(&entry.sha1)
        .finalize();
    format!(".lookback-{}.part", &hash.to_hex()[..24]).into_bytes()
}

/// How much of a file's space is taken already, by the finished file or a part of it.
pub(super) fn bytes_present(parent: &OwnedFd, entry: &Entry) -> u64 {
    let size_of = |name: &[u8]| {
        fstatat(parent, name, AtFlags::AT_SYMLINK_NOFOLLOW).map_or(0, |stat| stat.st_size as u64)
    };
    if size_of(&entry.name) == entry.size {
        entry.size
    } else {
        size_of(&temporary_name(entry))
    }
}

/// Writes and verifies the content, under [`temporary_name`]. `shown` is the path for messages.
pub(super) fn write(
    snapshot: &Arc<Snapshot>,
    node: &Node,
    parent: &OwnedFd,
    shown: &Path,
    monitor: &Monitor,
) -> Result<File> {
    let name = temporary_name(node);
    let mut part = PartFile::open(parent, &name).at("create", shown)?;
    if let Err(error) = part.fill(snapshot, node, shown, monitor) {
        // Otherwise it goes: what is damaged is of no use to the next run, and a full disk needs
        // the space.
        let can_resume = matches!(error.code(), Code::ProviderOffline | Code::Cancelled);
        if !can_resume {
            let _ = unlinkat(parent, &name[..], UnlinkatFlags::NoRemoveDir);
        }
        return Err(error);
    }
    Ok(part.file)
}

/// A file under its temporary name.
struct PartFile {
    file: File,
    /// How many bytes an earlier run has left in it. They are checked before they are kept.
    earlier_bytes: u64,
}

impl PartFile {
    /// Creates the file, or opens the one that an earlier run left.
    fn open(parent: &OwnedFd, name: &[u8]) -> io::Result<Self> {
        let flags = OFlag::O_RDWR | OFlag::O_NOFOLLOW | OFlag::O_CLOEXEC | OFlag::O_NONBLOCK;
        let create = || -> nix::Result<Self> {
            let exclusive = flags | OFlag::O_CREAT | OFlag::O_EXCL;
            let created = openat(parent, name, exclusive, Mode::from_bits_truncate(0o600))?;
            Ok(Self {
                file: created.into(),
                earlier_bytes: 0,
            })
        };
        match create() {
            Err(Errno::EEXIST) => {}
            created => return Ok(created?),
        }
        // Only a plain file of ours is written to: a hard link could lead outside the target.
        if let Ok(file) = openat(parent, name, flags, Mode::empty()).map(File::from)
            && let Ok(found) = file.metadata()
            && found.is_file()
            && found.nlink() == 1
            && found.uid() == geteuid().as_raw()
        {
            return Ok(Self {
                file,
                earlier_bytes: found.len(),
            });
        }
        unlinkat(parent, name, UnlinkatFlags::NoRemoveDir)?;
        Ok(create()?)
    }

    /// Gives the file the content of `node`. Every byte passes through the open file of the
    /// snapshot, which checks the SHA-1 at the end.
    fn fill(
        &mut self,
        snapshot: &Arc<Snapshot>,
        node: &Node,
        shown: &Path,
        monitor: &Monitor,
    ) -> Result<()> {
        let source = snapshot.open(node.clone(), Access::Whole);
        let resumed = self.earlier_bytes > 0;
        let mut offset = 0;
        let mut written_back = 0;
        while offset < node.size {
            monitor.check_cancelled()?;
            let (_, extent) = source.extent_at(offset)?;
            let len = if offset >= self.earlier_bytes {
                self.download(&source, &extent, offset, shown)?
            } else if let Some(len) = self.reuse(snapshot, &source, &extent, offset)? {
                len
            } else {
                // Nothing that the earlier run left is kept from here on.
                self.file.set_len(offset).at("write", shown)?;
                self.earlier_bytes = 0;
                continue;
            };
            offset += len as u64;
            monitor.advance(0, len as u64);
            if offset - written_back >= WRITEBACK_BYTES {
                self.start_writeback(written_back..offset);
                written_back = offset;
            }
        }
        // A hole at the end has not been written, and an earlier run's file may be too long.
        if resumed || node.hole_bytes > 0 {
            self.file.set_len(node.size).at("write", shown)?;
        }
        Ok(())
    }

    /// Writes the next piece of `extent`, and returns its length.
    fn download(
        &self,
        source: &OpenFile,
        extent: &Extent,
        offset: u64,
        shown: &Path,
    ) -> Result<usize> {
        // A hole is read like all else, for the SHA-1.
        let bytes = source.read_some(offset)?;
        if !matches!(extent, Extent::Hole(_)) {
            self.file.write_all_at(&bytes, offset).at("write", shown)?;
        }
        Ok(bytes.len())
    }

    /// Returns the length of the next piece of `extent`, if an earlier run has written it right.
    fn reuse(
        &self,
        snapshot: &Snapshot,
        source: &OpenFile,
        extent: &Extent,
        offset: u64,
    ) -> Result<Option<usize>> {
        if let Extent::Hole(_) = extent {
            let mut bytes = source.read_some(offset)?.to_vec();
            let is_read = self.file.read_exact_at(&mut bytes, offset).is_ok();
            if !is_read || bytes.iter().any(|byte| *byte != 0) {
                return Ok(None);
            }
            return Ok(Some(bytes.len()));
        }
        let len = extent.len().min(self.earlier_bytes) as usize;
        let mut bytes = vec![0; len];
        let is_read = self.file.read_exact_at(&mut bytes, offset).is_ok();
        if !is_read || !snapshot.reader.is_chunk(extent, &bytes) {
            return Ok(None);
        }
        source.supply(offset, bytes.into())?;
        Ok(Some(len))
    }

    /// Asks the kernel to write out the range just written. The advice reaches back over earlier
    /// steps, which are on the disk by now, so that they leave the page cache to the user's work.
    fn start_writeback(&self, written: Range<u64>) {
        let start = written.start.saturating_sub(8 * WRITEBACK_BYTES);
        let len = written.end - start;
        let advice = PosixFadviseAdvice::POSIX_FADV_DONTNEED;
        let _ = posix_fadvise(&self.file, start as _, len as _, advice);
    }
}
