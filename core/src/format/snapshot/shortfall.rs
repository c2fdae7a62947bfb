//! Works out how far a part of a snapshot falls short of the folder as it was at that time.

use serde::Serialize;

use crate::base::monitor::Monitor;
use crate::base::text;
use crate::format::snapshot::{Node, Snapshot};
use crate::model::entry::is_within;
use crate::model::status::Status;

/// What the backup itself could not save, of the paths that someone takes out of a snapshot.
#[derive(Clone, Copy, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct Shortfall {
    /// The provider ran out of room, so a folder among them may lack files.
    pub partial: bool,
    /// So many files could not be read, and have an earlier version in their place.
    pub stale_files: u64,
    /// So many paths were not saved in full. A stale file is one of them, or lies in one.
    pub unsaved_paths: u64,
}

impl Shortfall {
    /// Whether someone who trusts the snapshot's listing is not misled: no folder lacks files unnamed,
    /// and no file is an earlier version.
    pub fn is_harmless(&self) -> bool {
        !self.partial && self.stale_files == 0
    }
}

impl Snapshot {
    /// The shortfall of typed paths and all below them, or with no paths that of the whole snapshot.
    /// What is lost to damage is not counted here: whoever reads it is told.
    pub fn shortfall(&self, paths: &[Vec<u8>]) -> Shortfall {
        let about = self.about();
        let mut shortfall = Shortfall::default();
        if about.status != Status::Partial && about.skipped_count == 0 {
            return shortfall;
        }
        let tops = self
            .select_around(paths, &Monitor::default())
            .unwrap_or_default();
        let has_folder = tops.iter().any(|top| top.is_folder());
        shortfall.partial = about.status == Status::Partial && has_folder;
        for problem in &about.skipped {
            let path = text::unescape(&problem.path);
            if tops.iter().any(|top| is_within(&path, &top.path())) {
                shortfall.unsaved_paths += 1;
            }
        }
        if has_folder {
            // The manifest had no room to name these, so they may lie anywhere.
            let listed = about.skipped.len() as u64;
            shortfall.unsaved_paths += about.skipped_count.saturating_sub(listed);
        }
        for top in tops {
            shortfall.stale_files += self.count_stale(top);
        }
        shortfall
    }

    fn count_stale(&self, top: Node) -> u64 {
        let Ok(nodes) = self.walk(top) else {
            return 0;
        };
        let sound = nodes.map_while(Result::ok);
        sound.filter(|node| node.stale && !node.is_folder()).count() as u64
    }
}
