//! Makes sure, before anything is written, that the disk has room for a restore.

use std::{collections::HashSet, path::Path};

use crate::base::durable::free_bytes;
use crate::base::error::{Code, Result};
use crate::base::monitor::Monitor;
use crate::base::text;
use crate::engine::restore::content;
use crate::format::snapshot::{Node, Snapshot};
use crate::model::local::{ParentCache, TopFolder};

/// The space that the files in and below `tops` need, beyond what `target` has already under their
/// names or half restored.
pub(super) fn bytes_needed(snapshot: &Snapshot, tops: &[Node], target: &TopFolder) -> Result<u64> {
    let mut cursor = ParentCache::new(target);
    let mut link_groups = HashSet::new();
    let mut needed = 0u64;
    let unheard = Monitor::default();
    for top in tops {
        // What cannot be read of the index is left for the restore itself to report.
        let readable = snapshot.walk_around(top.clone(), &unheard).flatten();
        for file in readable.filter(|node| node.is_file()) {
            let present = match cursor.parent_of(&file) {
                Ok(parent) => content::bytes_present(parent, &file),
                Err(_) => 0,
            };
            let is_first_name = file.link_group == 0 || link_groups.insert(file.link_group);
            if is_first_name {
                let missing = (file.size - file.hole_bytes).saturating_sub(present);
                needed = needed.saturating_add(missing);
            }
        }
    }
    Ok(needed)
}

/// Fails unless the disk of `folder` has `needed` bytes free.
pub(super) fn check_room(folder: &Path, needed: u64) -> Result<()> {
    let free = free_bytes(folder)?;
    if needed <= free {
        return Ok(());
    }
    let needed = text::size(needed);
    let free = text::size(free);
    let folder = text::escape_path(folder);
    Code::DiskFull.fail(format!(
        "this needs {needed} and {folder} has {free} free; make room, or name fewer paths"
    ))
}
