//! Notices that another file has taken a name, where inode numbers do not last.
//!
//! There a new number is no proof of a change, and two files can have the same size and times. So a
//! new number counts if the file's folder has changed too, or if another file had that number in this
//! same mount. Both are needed, since exFAT changes no time of a folder when a file in it is renamed.

use std::collections::HashSet;

use crate::base::error::Result;
use crate::engine::backup::spool::Spool;
use crate::model::entry::Entry;
use crate::model::local::stamp::Stamp;

/// What one walk knows of names that may have changed hands.
pub(super) struct Renames<'a> {
    previous: Option<&'a Spool>,
    changed_folders: HashSet<Vec<u8>>,
    /// The inode numbers in `previous`. They are gathered only once a file has a new one.
    old_inodes: Option<HashSet<u64>>,
}

impl<'a> Renames<'a> {
    pub(super) fn new(previous: Option<&'a Spool>) -> Self {
        Self {
            previous,
            changed_folders: HashSet::new(),
            old_inodes: None,
        }
    }

    /// Notes an entry that is new or has changed. A folder comes before what is in it.
    pub(super) fn note_changed(&mut self, entry: &Entry, stamp: Stamp) {
        if entry.is_folder() && !stamp.file_system.has_lasting_inodes() {
            self.changed_folders.insert(entry.path());
        }
    }

    /// Whether `entry` may be another file than the one that was `recorded` under its name.
    pub(super) fn may_be_another_file(
        &mut self,
        entry: &Entry,
        stamp: Stamp,
        recorded: Stamp,
    ) -> Result<bool> {
        if !entry.is_file() || stamp.inode == recorded.inode {
            return Ok(false);
        }
        if self.changed_folders.contains(&entry.folder[..]) {
            return Ok(true);
        }
        Ok(self.old_inodes()?.contains(&stamp.inode))
    }

    fn old_inodes(&mut self) -> Result<&HashSet<u64>> {
        if self.old_inodes.is_none() {
            let mut inodes = HashSet::new();
            for record in self.previous.iter().flat_map(|spool| spool.records()) {
                inodes.insert(record?.stamp.inode);
            }
            self.old_inodes = Some(inodes);
        }
        Ok(self.old_inodes.get_or_insert_default())
    }
}
