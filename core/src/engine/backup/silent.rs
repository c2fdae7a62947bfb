//! Tells of content that has changed under an unchanged stamp. No ordinary write does that, so it
//! may be rot in the source.
//!
//! The new content is saved like any other. It is reported only once its snapshot is committed, so
//! the manifest does not list it among the paths that were not saved. Until then the cache keeps it
//! marked, and a backup that fails leaves the report to the next.

use crate::base::error::{Code, Error};
use crate::base::monitor::Monitor;
use crate::engine::backup::spool::{Record, State};

/// Whether `read` differs from the `placeholder` that it replaces although no stamp says so.
pub(super) fn is_silent_change(placeholder: &Record, read: &Record) -> bool {
    let old = &placeholder.entry;
    placeholder.state == State::Changed
        && read.stamp.matches(placeholder.stamp, read.entry.mtime)
        && read.entry.size == old.size
        && read.entry.mtime == old.mtime
        && !read.entry.same_content(old)
}

pub(super) fn report(monitor: &Monitor, paths: &[Vec<u8>]) {
    let error = Error::new(
        Code::HashMismatch,
        "its content has changed although its size and times have not, which may be rot in the \
         source; it is saved as it is now, and the earlier snapshot has the earlier content, so \
         check the file and its disk",
    );
    for path in paths {
        monitor.report(path, error.clone());
    }
}
