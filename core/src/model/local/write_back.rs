//! Makes sure that the next write to a file through a shared mapping changes its ctime.
//!
//! The kernel sets a file's times when a mapped page is first written, and then leaves that page
//! writable until it has gone to disk. Further writes to it change no time, not even at `msync` or
//! `munmap`. Writing the page back protects it again, in every process of every user. So a file
//! whose pages were written back before it was read cannot change unseen afterwards.
//!
//! Only a file that changed lately can have such pages, since the kernel writes back all others by
//! itself. A few are synced one by one. Where there are many, as in a tree that was just copied, one
//! sync of their file system serves them all.

use std::{
    collections::HashMap,
    fs::{self, File},
    io,
    time::{Duration, SystemTime},
};

use nix::{
    errno::Errno,
    libc::dev_t,
    sys::stat::FileStat,
    unistd::{fdatasync, syncfs},
};
use parking_lot::Mutex;

use crate::model::local::file_system::FileSystem;
use crate::model::local::stamp::Stamp;

/// How many files are synced one by one before their whole file system is. Each waits for the disk,
/// but the whole also waits for what other programs have written.
const MAX_SINGLE_SYNCS: u32 = 16;
/// How far a busy disk is allowed to fall behind the kernel's plan for writing back.
const MAX_BACKLOG: Duration = Duration::from_secs(600);

/// What has been synced on one file system.
#[derive(Default)]
struct Synced {
    /// When the last sync of all of it began.
    whole_at: Option<SystemTime>,
    /// How many files have been synced one by one since.
    singles: u32,
}

/// The syncing that one backup does. Several threads may use it at once.
pub(crate) struct WriteBack {
    /// A file that has not changed for this long has no page that waits for the disk.
    clean_after: Duration,
    by_device: Mutex<HashMap<dev_t, Synced>>,
}

impl WriteBack {
    pub(crate) fn new() -> Self {
        let expiry = kernel_setting("dirty_expire_centisecs");
        let interval = kernel_setting("dirty_writeback_centisecs");
        Self {
            clean_after: clean_after(expiry, interval),
            by_device: Mutex::default(),
        }
    }

    /// Write-protects the pages of `file`. Its `stamp` must have settled, or a write that follows
    /// could unprotect a page and yet get the same ctime.
    pub(crate) fn protect(&self, file: &File, stat: &FileStat, stamp: Stamp) -> io::Result<()> {
        if stat.st_size == 0 || stamp.can_miss_writes() || self.is_surely_clean(stamp) {
            return Ok(());
        }
        // A sync of a whole FUSE or network file system need not reach the program behind it.
        let can_sync_whole = stamp.file_system != FileSystem::UnstableInodes;
        if can_sync_whole && self.is_synced_with_the_rest(file, stat.st_dev, stamp) {
            return Ok(());
        }
        match fdatasync(file) {
            // A file system that cannot sync has nothing to write back.
            Ok(()) | Err(Errno::EINVAL | Errno::EROFS) => Ok(()),
            Err(errno) => Err(errno.into()),
        }
    }

    /// A ctime in the future is that of another clock, and says nothing of the file's age.
    fn is_surely_clean(&self, stamp: Stamp) -> bool {
        let long_ago = SystemTime::now().checked_sub(self.clean_after);
        long_ago.is_some_and(|time| stamp.is_from_before(time))
    }

    /// Whether the whole file system has been synced since the file last changed. It does that now
    /// if enough files have needed it. Other threads wait meanwhile, since it serves them too.
    fn is_synced_with_the_rest(&self, file: &File, device: dev_t, stamp: Stamp) -> bool {
        let mut by_device = self.by_device.lock();
        let synced = by_device.entry(device).or_default();
        if synced.whole_at.is_some_and(|at| stamp.is_from_before(at)) {
            return true;
        }
        if synced.singles < MAX_SINGLE_SYNCS {
            synced.singles += 1;
            return false;
        }
        synced.singles = 0;
        let started_at = SystemTime::now();
        if syncfs(file).is_err() {
            return false;
        }
        synced.whole_at = Some(started_at);
        true
    }
}

/// A setting of the kernel's that is in hundredths of a second.
fn kernel_setting(name: &str) -> Option<Duration> {
    let text = fs::read_to_string(format!("/proc/sys/vm/{name}")).ok()?;
    let hundredths: u32 = text.trim().parse().ok()?;
    Some(Duration::from_millis(10) * hundredths)
}

/// The kernel wakes at each `interval`, and writes back what has waited for `expiry`. With an
/// interval of zero it never does.
fn clean_after(expiry: Option<Duration>, interval: Option<Duration>) -> Duration {
    if interval == Some(Duration::ZERO) {
        return Duration::MAX;
    }
    expiry.unwrap_or(MAX_BACKLOG) + interval.unwrap_or(MAX_BACKLOG) + MAX_BACKLOG
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::entry::FileTime;

    #[test]
    fn only_a_ctime_in_the_past_shows_that_a_file_is_clean() {
        let write_back = WriteBack {
            clean_after: MAX_BACKLOG,
            by_device: Mutex::default(),
        };
        let changed_in = |seconds| {
            let seconds = jiff::Timestamp::now().as_second() + seconds;
            Stamp {
                ctime: FileTime { seconds, nanos: 1 },
                ..Stamp::default()
            }
        };
        assert!(write_back.is_surely_clean(changed_in(-86_400)));
        assert!(!write_back.is_surely_clean(changed_in(-5)));
        assert!(!write_back.is_surely_clean(changed_in(86_400)));
    }

    #[test]
    fn no_file_is_taken_for_clean_before_the_kernel_would_write_it_back() {
        let hour = Duration::from_secs(3600);
        assert!(clean_after(Some(hour), Some(hour)) > 2 * hour);
        assert_eq!(clean_after(Some(hour), Some(Duration::ZERO)), Duration::MAX);
    }
}
