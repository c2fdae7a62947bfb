//! Writes one file's content under a temporary name, going on from whatever an earlier run left there.

use std::{
    fs::File,
    io,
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

use crate::base::error::{IoContext, Result};
use crate::base::monitor::Monitor;
use crate::format::snapshot::file::Access;
use crate::format::snapshot::{Node, Snapshot};
use crate::model::entry::{Entry, Extent};

/// The disk is set to work every so many bytes, so that it writes while we decrypt and not in the final sync.
const WRITEBACK_BYTES: u64 = 8 << 20;

/// The same in every run, so that the next one finds it.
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
    let size = |name: &[u8]| {
        fstatat(parent, name, AtFlags::AT_SYMLINK_NOFOLLOW).map_or(0, |stat| stat.st_size as u64)
    };
    if size(&entry.name) == entry.size {
        entry.size
    } else {
        size(&temporary_name(entry))
    }
}

/// The file, and how many bytes it has from an earlier run.
fn open_part(parent: &OwnedFd, name: &[u8]) -> io::Result<(File, u64)> {
    let flags = OFlag::O_RDWR | OFlag::O_NOFOLLOW | OFlag::O_CLOEXEC | OFlag::O_NONBLOCK;
    let create = || {
        openat(
            parent,
            name,
            flags | OFlag::O_CREAT | OFlag::O_EXCL,
            Mode::from_bits_truncate(0o600),
        )
    };
    match create() {
        Err(Errno::EEXIST) => {}
        created => return Ok((created?.into(), 0)),
    }
    // Only a plain file of ours is written to: a hard link could lead outside the target.
    if let Ok(file) = openat(parent, name, flags, Mode::empty()).map(File::from)
        && let Ok(found) = file.metadata()
        && (found.is_file() && found.nlink() == 1 && found.uid() == geteuid().as_raw())
    {
        return Ok((file, found.len()));
    }
    unlinkat(parent, name, UnlinkatFlags::NoRemoveDir)?;
    Ok((create()?.into(), 0))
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
    let (file, present) = open_part(parent, &name).at("create", shown)?;
    let filled = fill(snapshot, node, &file, present, shown, monitor);
    // What is damaged is of no use to the next run, and on a full disk its space is.
    if filled.as_ref().is_err_and(|error| {
        !matches!(
            error.code(),
            crate::base::error::Code::ProviderOffline | crate::base::error::Code::Cancelled
        )
    }) {
        let _ = unlinkat(parent, &name[..], UnlinkatFlags::NoRemoveDir);
    }
    filled.map(|()| file)
}

fn fill(
    snapshot: &Arc<Snapshot>,
    node: &Node,
    file: &File,
    mut present: u64,
    shown: &Path,
    monitor: &Monitor,
) -> Result<()> {
    let (source, resumed) = (snapshot.open(node.clone(), Access::Whole), present > 0);
    let (mut offset, mut written_back) = (0, 0);
    while offset < node.size {
        monitor.check_cancelled()?;
        let (_, extent) = source.extent_at(offset)?;
        let is_hole = matches!(extent, Extent::Hole(_));
        let len = match present.checked_sub(offset).filter(|left| *left > 0) {
            Some(_) => {
                let mut bytes = if is_hole {
                    source.read_some(offset)?.to_vec()
                } else {
                    vec![0; extent.len().min(present) as usize]
                };
                let kept = file.read_exact_at(&mut bytes, offset).is_ok()
                    && if is_hole {
                        bytes.iter().all(|byte| *byte == 0)
                    } else {
                        snapshot.reader.is_chunk(&extent, &bytes)
                    };
                if !kept {
                    file.set_len(offset).at("write", shown)?;
                    present = 0;
                    continue;
                }
                let len = bytes.len();
                if !is_hole {
                    source.supply(offset, bytes.into())?;
                }
                len
            }
            None => {
                // A hole is read like all else, for the SHA-1.
                let bytes = source.read_some(offset)?;
                if !is_hole {
                    file.write_all_at(&bytes, offset).at("write", shown)?;
                }
                bytes.len()
            }
        };
        offset += len as u64;
        monitor.advance(0, len as u64);
        if offset - written_back >= WRITEBACK_BYTES {
            // Earlier steps are on the disk by now, and leave the page cache to the user's own work.
            let from = written_back.saturating_sub(8 * WRITEBACK_BYTES);
            let _ = posix_fadvise(
                file,
                from as _,
                (offset - from) as _,
                PosixFadviseAdvice::POSIX_FADV_DONTNEED,
            );
            written_back = offset;
        }
    }
    if resumed || node.hole_bytes > 0 {
        file.set_len(node.size).at("write", shown)
    } else {
        Ok(())
    }
}
