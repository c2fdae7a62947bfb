//! Sees to it that a folder which lay on a mount of its own is not backed up without it.
//!
//! Where a disk is not mounted, its mount point is an ordinary folder on another disk. A stray file
//! there, such as the dump of a `--before` command, must not pass for the folder's content.

use std::path::Path;

use crate::base::error::{Code, Result};
use crate::base::text;
use crate::model::entry::as_path;
use crate::model::local::Selection;
use crate::model::local::mounts::{all_mounts, mount_point_of, resolve};

/// Fails if the `remembered` mount is gone from under `folder`. Gives the one to remember now.
pub(super) fn check(folder: &Path, remembered: Option<&str>) -> Result<Option<String>> {
    // This wakes an automounter, if there is one.
    let _ = folder.read_dir();
    let real = resolve(folder);
    let point = mount_point_of(&real);
    if let Some(remembered) = remembered {
        let raw = text::unescape(remembered);
        let before = as_path(&raw);
        // A folder that no longer leads there has been moved, by a symbolic link or by `--as`.
        if real.starts_with(before) && !all_mounts().iter().any(|point| point == before) {
            let shown = text::escape_path(folder);
            let word = text::shell_word(&shown);
            return Code::SourceMissing.fail(format!(
                "{shown} was on the disk at {remembered}, which is not mounted, so no backup is \
                 made. If the folder has moved for good, run `lookback folder move {word} {word}`"
            ));
        }
    }
    if point == Path::new("/") {
        return Ok(None);
    }
    Ok(Some(text::escape_path(&point)))
}

/// Fails if one of the disks that were mounted inside a folder at the start is no longer. Its files
/// may have been taken for deleted.
pub(super) fn check_inside(selection: &Selection, at_start: &[Vec<u8>]) -> Result<()> {
    let now = selection.mounts_inside();
    for path in at_start {
        if !now.contains(path) && !selection.excludes_folder(path) {
            let shown = text::escape_path(&selection.top.full_path(path));
            return Code::SourceMissing.fail(format!(
                "the disk at {shown} was unmounted during the backup, so none is made; run it again"
            ));
        }
    }
    Ok(())
}
