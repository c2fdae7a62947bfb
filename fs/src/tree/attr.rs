//! What `stat` shows of an inode.

use std::sync::Arc;

use lookback_core::{FileTime, Kind, Node};
use nix::unistd::{getgid, getuid};

/// The longest name that a mount shows.
pub(crate) const MAX_NAME_BYTES: usize = 255;
/// The size that every folder shows.
const FOLDER_BYTES: u64 = 4096;

/// The names in a folder, with their attributes.
pub(super) type Listing = Arc<[(Vec<u8>, Attr)]>;

/// The attributes of one inode.
#[derive(Clone, Debug)]
pub(crate) struct Attr {
    pub ino: u64,
    pub kind: Kind,
    pub mode: u32,
    pub uid: u32,
    pub gid: u32,
    pub size: u64,
    /// The size of a regular file without its holes. It is 0 for all else.
    pub stored_bytes: u64,
    pub links: u32,
    pub mtime: FileTime,
    /// The major and minor number of a device.
    pub device: (u32, u32),
    /// Set for the name that stands for lost ones. The kernel must not keep that, so that `stat`
    /// comes back to us and fails.
    pub is_placeholder: bool,
}

impl Attr {
    /// The attributes of an entry of a snapshot.
    pub(super) fn of_entry(ino: u64, node: &Node) -> Self {
        let size = if node.is_folder() {
            FOLDER_BYTES
        } else {
            node.size
        };
        let stored_bytes = if node.is_file() {
            node.size - node.hole_bytes
        } else {
            0
        };
        Self {
            ino,
            kind: node.kind,
            mode: node.mode,
            uid: node.uid,
            gid: node.gid,
            size,
            stored_bytes,
            links: node.links.max(1),
            mtime: node.mtime,
            device: node.device,
            is_placeholder: false,
        }
    }

    /// The attributes of a folder that the mount makes up. It belongs to the user who mounted.
    pub(super) fn of_own_folder(ino: u64, mode: u32, mtime: FileTime) -> Self {
        Self {
            ino,
            kind: Kind::Folder,
            mode,
            uid: getuid().as_raw(),
            gid: getgid().as_raw(),
            size: FOLDER_BYTES,
            stored_bytes: 0,
            links: 1,
            mtime,
            device: (0, 0),
            is_placeholder: false,
        }
    }
}
