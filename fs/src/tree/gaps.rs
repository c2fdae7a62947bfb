//! Lists a folder that has lost some of its names.
//!
//! A listing that ended in an error would make `cp -a` copy nothing of the folder, and one that just
//! ended would pass for whole. So it has the sound names and one more, any use of which gives `EIO`.
//! `cp`, `rsync` and `tar` then take all that is sound, name the folder, and fail.

use lookback_core::{Code, Error, FileTime, Kind, Monitor, Result, Snapshot, text};

use crate::tree::attr::{Attr, Listing};
use crate::tree::inodes::{Inodes, Slot, View};

/// The name that stands for those that are lost.
pub(super) const LOST_NAMES: &[u8] = b"lookback-lost-names";

pub(super) fn names_are_lost() -> Error {
    Error::new(
        Code::HashMismatch,
        "some names in this folder are lost; try `lookback repair`",
    )
}

/// The attributes with which [`LOST_NAMES`] is listed.
pub(super) fn placeholder(inodes: &Inodes) -> Attr {
    let ino = inodes.view(View::LostNames);
    Attr {
        kind: Kind::File,
        is_placeholder: true,
        ..Attr::of_own_folder(ino, 0o400, FileTime::default())
    }
}

/// Lists `folder` around its lost pages, logs those, and keeps the listing in `slot`. Up to the first
/// lost page it is the same as a plain listing. It fails if no name is sound.
pub(super) fn patch_listing(
    inodes: &Inodes,
    slot: &Slot,
    snapshot: &Snapshot,
    folder: &[u8],
) -> Result<Listing> {
    let damage = Monitor::default();
    let mut names = Vec::new();
    for node in snapshot.list_around(folder, &damage) {
        let node = node?;
        names.push((node.name.clone(), Attr::of_entry(slot.ino(&node), &node)));
    }
    let problems = damage.problems();
    if let Some(first) = problems.first() {
        let name_is_taken = names.iter().any(|(name, _)| name == LOST_NAMES);
        if names.is_empty() || name_is_taken {
            return Err(first.error.clone());
        }
        names.push((LOST_NAMES.into(), placeholder(inodes)));
    }
    for problem in problems {
        let id = slot.listed.snapshot_id;
        let path = text::escape(folder);
        tracing::error!("snapshots/{id}/{path} may lack names: {}", problem.error);
    }
    // If another thread has made one meanwhile, both get that one.
    let mut patched = slot.patched.lock();
    let listing = patched.entry(folder.to_vec()).or_insert(names.into());
    Ok(listing.clone())
}
