//! What a watched folder's path leads to.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use lookback_core::mounts_around;

/// The folder itself, and the disks that it lies on or holds.
#[derive(Clone, PartialEq)]
pub(super) struct Site {
    /// The folder's device and inode, if it is there.
    top: Option<(u64, u64)>,
    mounts: Vec<(PathBuf, Vec<u8>)>,
}

impl Site {
    pub(super) fn of(folder: &Path) -> Self {
        Self {
            top: folder.metadata().ok().map(|it| (it.dev(), it.ino())),
            mounts: mounts_around(folder),
        }
    }

    pub(super) fn has_folder(&self) -> bool {
        self.top.is_some()
    }
}
