//! Puts the tree's answers into the forms that the kernel expects.

use std::{ffi::OsStr, ops::ControlFlow, os::unix::ffi::OsStrExt, time::Duration};

use fuser::{
    Errno, FileAttr, FileType, Generation, INodeNo, ReplyData, ReplyDirectoryPlus, ReplyStatfs,
    ReplyXattr,
};
use lookback_core::{Code, Error, Kind, Result};

use crate::tree::attr::{Attr, MAX_NAME_BYTES};
use crate::tree::{Totals, Tree};

/// The block size that each file shows. `cp` and the like size their reads by it.
pub(super) const BLOCK_BYTES: u32 = 128 << 10;
/// The unit in which `stat` gives the space that a file takes.
const STAT_BLOCK_BYTES: u64 = 512;
/// The unit in which `statfs` gives the size of the file system.
const STATFS_BLOCK_BYTES: u32 = 4096;
/// The names with which every listing begins.
const DOTS: [&[u8]; 2] = [b".", b".."];

/// The one place where a failure becomes a number. The number says little, so the cause goes to the
/// log.
pub(super) fn errno(tree: &Tree, ino: INodeNo, error: &Error) -> Errno {
    if error.code() == Code::SnapshotNotFound {
        return Errno::ESTALE;
    }
    tracing::error!("cannot read {}: {error}", tree.describe(ino.0));
    Errno::EIO
}

/// A snapshot keeps one time for an entry, which stands for all four.
pub(super) fn file_attr(attr: &Attr) -> FileAttr {
    let time = attr.mtime.to_system();
    let (major, minor) = attr.device;
    FileAttr {
        ino: INodeNo(attr.ino),
        size: attr.size,
        blocks: attr.stored_bytes.div_ceil(STAT_BLOCK_BYTES),
        atime: time,
        mtime: time,
        ctime: time,
        crtime: time,
        kind: file_type(attr.kind),
        perm: attr.mode as u16,
        nlink: attr.links,
        uid: attr.uid,
        gid: attr.gid,
        // The kernel's 32-bit encoding.
        rdev: (minor & 0xff) | (major << 8) | ((minor & !0xff) << 12),
        blksize: BLOCK_BYTES,
        flags: 0,
    }
}

fn file_type(kind: Kind) -> FileType {
    match kind {
        Kind::File => FileType::RegularFile,
        Kind::Folder => FileType::Directory,
        Kind::Symlink => FileType::Symlink,
        Kind::Fifo => FileType::NamedPipe,
        Kind::Socket => FileType::Socket,
        Kind::CharDevice => FileType::CharDevice,
        Kind::BlockDevice => FileType::BlockDevice,
    }
}

/// Adds as many names of the folder `ino` as fit, from number `offset` on. The dots count as the
/// first two.
pub(super) fn fill_listing(
    reply: &mut ReplyDirectoryPlus,
    tree: &Tree,
    ino: INodeNo,
    offset: u64,
    ttl: Duration,
) -> Result<()> {
    let mut next_offset = offset;
    let mut add = |name: &[u8], attr: &Attr| {
        let ttl = if attr.is_placeholder {
            Duration::ZERO
        } else {
            ttl
        };
        let is_full = reply.add(
            INodeNo(attr.ino),
            next_offset + 1,
            OsStr::from_bytes(name),
            &ttl,
            &file_attr(attr),
            Generation(0),
        );
        if is_full {
            return ControlFlow::Break(());
        }
        next_offset += 1;
        ControlFlow::Continue(())
    };
    let dot_count = DOTS.len() as u64;
    if offset < dot_count {
        let folder = tree.attr(ino.0)?;
        for name in &DOTS[offset as usize..] {
            let _ = add(name, &folder);
        }
    }
    let listed = tree.list(ino.0, offset.saturating_sub(dot_count), &mut add);
    // What is in the reply goes out. The kernel asks again, and then meets the wait or the error
    // first.
    if next_offset > offset { Ok(()) } else { listed }
}

pub(super) fn send_data(reply: ReplyData, result: Result<impl AsRef<[u8]>, Errno>) {
    match result {
        Ok(bytes) => reply.data(bytes.as_ref()),
        Err(errno) => reply.error(errno),
    }
}

/// `room` is the size of the caller's buffer. A `room` of 0 asks for the size of the value alone.
pub(super) fn send_xattr(reply: ReplyXattr, room: u32, result: Result<Option<Vec<u8>>, Errno>) {
    match result {
        Ok(Some(value)) if room == 0 => reply.size(value.len() as u32),
        Ok(Some(value)) if value.len() <= room as usize => reply.data(&value),
        Ok(Some(_)) => reply.error(Errno::ERANGE),
        Ok(None) => reply.error(Errno::NO_XATTR),
        Err(errno) => reply.error(errno),
    }
}

/// Describes a file system that is exactly full.
pub(super) fn send_statfs(reply: ReplyStatfs, totals: Totals) {
    let blocks = totals.bytes.div_ceil(STATFS_BLOCK_BYTES.into()).max(1);
    let files = totals.files.max(1);
    let none_free = 0;
    reply.statfs(
        blocks,
        none_free,
        none_free,
        files,
        none_free,
        STATFS_BLOCK_BYTES,
        MAX_NAME_BYTES as u32,
        STATFS_BLOCK_BYTES,
    );
}
