//! Looks at what the target already has under an entry's name.

use std::{
    io,
    os::{fd::OwnedFd, unix::ffi::OsStringExt},
    sync::Arc,
};

use nix::{
    errno::Errno,
    fcntl::{AtFlags, readlinkat},
    sys::stat::fstatat,
};

use crate::model::entry::{Entry, Kind};
use crate::model::local::{describe, open_file, sha1_of};

/// How to tell whether a file of the right size has the right content.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Comparison {
    /// The file is read.
    Content,
    /// The file is read only if its modification time differs.
    TimeFirst,
}

/// What has an entry's name now.
pub(super) struct Present {
    pub entry: Entry,
    /// Whether it has the content of the snapshot's entry.
    pub same_content: bool,
}

/// Describes what is called `name` in `parent`, if anything is, as a nameless entry of `folder`.
pub(super) fn stat_entry(
    parent: &OwnedFd,
    folder: &Arc<[u8]>,
    name: &[u8],
) -> io::Result<Option<Entry>> {
    match fstatat(parent, name, AtFlags::AT_SYMLINK_NOFOLLOW) {
        Ok(stat) => {
            let (entry, _stamp) = describe(folder.clone(), Vec::new(), &stat);
            Ok(Some(entry))
        }
        Err(Errno::ENOENT) => Ok(None),
        Err(error) => Err(error.into()),
    }
}

/// Compares `wanted` with what has its name in `parent`, if anything does.
pub(super) fn inspect(
    parent: &OwnedFd,
    wanted: &Entry,
    comparison: Comparison,
) -> io::Result<Option<Present>> {
    let Some(mut entry) = stat_entry(parent, &wanted.folder, &wanted.name)? else {
        return Ok(None);
    };
    if entry.kind == Kind::Symlink {
        entry.link_target = readlinkat(parent, &wanted.name[..])?.into_vec();
        entry.size = entry.link_target.len() as u64;
    }
    let same_content = if entry.is_file() && wanted.is_file() {
        is_same_file(parent, &entry, wanted, comparison)?
    } else {
        entry.same_content(wanted)
    };
    Ok(Some(Present {
        entry,
        same_content,
    }))
}

fn is_same_file(
    parent: &OwnedFd,
    present: &Entry,
    wanted: &Entry,
    comparison: Comparison,
) -> io::Result<bool> {
    if present.size != wanted.size {
        return Ok(false);
    }
    let same_time = present.mtime == wanted.mtime;
    if comparison == Comparison::TimeFirst && same_time {
        return Ok(true);
    }
    match open_file(parent, &wanted.name) {
        Ok(file) => Ok(sha1_of(file)? == wanted.sha1),
        // Its restored mode lets nobody read it.
        Err(error) if error.kind() == io::ErrorKind::PermissionDenied => Ok(same_time),
        Err(error) => Err(error),
    }
}
