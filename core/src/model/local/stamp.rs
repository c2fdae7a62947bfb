//! What `stat` can tell of whether a file has changed, and when that is to be believed.

use std::time::{Duration, SystemTime};

use crate::model::entry::FileTime;
use crate::model::local::file_system::{FileSystem, Mounted};

/// The kernel's clock for files ticks every 10 ms at worst.
const KERNEL_TICK: Duration = Duration::from_millis(11);
/// FAT keeps times to 2 s, and no file system is coarser.
const COARSEST_STEP: Duration = Duration::from_secs(2);
/// exFAT keeps times to 10 ms, under drivers that make use of that.
const HUNDREDTH: Duration = Duration::from_millis(10);

/// Together with size and mtime, this says whether a file may have changed. Unlike an mtime, a
/// ctime cannot be set back. The default stands for no stamp, and matches none.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Stamp {
    pub ctime: FileTime,
    pub inode: u64,
    /// This is not stored, so only the stamp of a live file has it.
    pub file_system: FileSystem,
}

impl Stamp {
    /// Completes a stamp that was made from `stat` alone.
    pub(crate) fn place_on(&mut self, mounted: Mounted) {
        self.file_system = mounted.file_system;
        self.inode = mounted.qualify(self.inode);
    }

    /// Whether this stamp of a live file, which has `mtime`, shows no change since `recorded`.
    pub(crate) fn matches(&self, recorded: Self, mtime: FileTime) -> bool {
        if recorded == Self::default() {
            return false;
        }
        let same_ctime = self.ctime == recorded.ctime;
        match self.file_system {
            FileSystem::Ordinary | FileSystem::InMemory => {
                same_ctime && self.inode == recorded.inode
            }
            FileSystem::UnstableInodes => same_ctime,
            FileSystem::Fat => same_ctime || self.ctime == mtime,
        }
    }

    /// Whether ordinary use can change the file's content and leave its stamp as it is.
    pub(crate) fn can_miss_writes(&self) -> bool {
        self.file_system == FileSystem::InMemory
    }

    /// How long after the ctime a further write may still get the same one. The digits of the time
    /// show how coarse it is.
    fn tick(&self) -> Duration {
        let nanos = self.ctime.nanos;
        if nanos == 0 || self.file_system == FileSystem::Fat {
            COARSEST_STEP + KERNEL_TICK
        } else if nanos.is_multiple_of(HUNDREDTH.subsec_nanos()) {
            HUNDREDTH + KERNEL_TICK
        } else {
            KERNEL_TICK
        }
    }

    /// How far the ctime is from now, in either direction.
    fn age(&self) -> Duration {
        SystemTime::now()
            .duration_since(self.ctime.to_system())
            .unwrap_or_else(|ahead| ahead.duration())
    }

    /// How long until a further write is sure to get a later ctime.
    pub(crate) fn settles_in(&self) -> Duration {
        self.tick().saturating_sub(self.age())
    }

    pub(crate) fn is_settled(&self) -> bool {
        self.settles_in().is_zero()
    }

    /// Whether the change that it shows surely came before `time`.
    pub(crate) fn is_from_before(&self, time: SystemTime) -> bool {
        let since = time.duration_since(self.ctime.to_system());
        since.is_ok_and(|since| since >= self.tick())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn time(seconds: i64, nanos: u32) -> FileTime {
        FileTime { seconds, nanos }
    }

    fn stamp(file_system: FileSystem, seconds: i64, inode: u64) -> Stamp {
        Stamp {
            ctime: time(seconds, 0),
            inode,
            file_system,
        }
    }

    #[test]
    fn a_new_inode_number_is_a_change_only_where_numbers_last() {
        let recorded = stamp(FileSystem::Ordinary, 100, 1);
        let matches = |on| stamp(on, 100, 2).matches(recorded, time(50, 0));
        assert!(!matches(FileSystem::Ordinary));
        assert!(matches(FileSystem::UnstableInodes));
        assert!(matches(FileSystem::Fat));
    }

    #[test]
    fn a_new_ctime_is_a_change_unless_fat_has_only_forgotten_the_old_one() {
        let recorded = stamp(FileSystem::Ordinary, 100, 1);
        let matches = |on, seconds| stamp(on, seconds, 1).matches(recorded, time(50, 0));
        assert!(matches(FileSystem::Fat, 50));
        assert!(!matches(FileSystem::Fat, 200));
        assert!(!matches(FileSystem::UnstableInodes, 50));
        assert!(!matches(FileSystem::Ordinary, 50));
    }

    #[test]
    fn nothing_matches_a_missing_stamp() {
        assert!(!stamp(FileSystem::Fat, 0, 0).matches(Stamp::default(), time(0, 0)));
    }

    #[test]
    fn a_coarse_time_may_hide_a_later_write() {
        let is_before = |nanos| {
            let stamp = Stamp {
                ctime: time(100, nanos),
                ..Stamp::default()
            };
            stamp.is_from_before(time(100, nanos + 15_000_000).to_system())
        };
        assert!(is_before(123));
        assert!(!is_before(30_000_000));
        assert!(!is_before(0));
    }
}
