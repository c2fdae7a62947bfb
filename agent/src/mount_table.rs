//! Notices that something has been mounted or unmounted.
//!
//! The kernel wakes a `poll` of the mount table at each such change, so waiting costs nothing.

use std::fs::File;
use std::os::fd::AsFd;

use lookback_core::{IoContext, Result};
use nix::poll::{PollFd, PollFlags};

const PATH: &str = "/proc/self/mountinfo";

/// The open mount table.
pub(crate) struct MountTable(File);

impl MountTable {
    pub(crate) fn open() -> Result<Self> {
        Ok(Self(File::open(PATH).at("open", PATH)?))
    }

    /// What to poll. It is ready once if the table has changed since the last poll.
    pub(crate) fn change(&self) -> PollFd<'_> {
        PollFd::new(self.0.as_fd(), PollFlags::POLLPRI)
    }
}
