//! Keeps a thread awake for a moment after a reply. A walk or a copy of small files asks one thing
//! at a time, and waking a sleeping core for each request takes longer than answering it.

use std::{
    os::fd::{AsFd, OwnedFd},
    sync::OnceLock,
    thread::available_parallelism,
    time::{Duration, Instant},
};

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use parking_lot::Mutex;

/// About what the kernel needs to take in a folder's names and ask for the next.
const SPAN: Duration = Duration::from_micros(200);

/// Polls `/dev/fuse` for the next request. It does nothing until it is given the device to watch.
#[derive(Default)]
pub(crate) struct Linger {
    /// The lock lets one thread at a time spin.
    device: OnceLock<Mutex<OwnedFd>>,
}

impl Linger {
    /// With a single core it stays off: the reader needs that core to make its next request.
    pub(crate) fn watch(&self, device: impl AsFd) {
        if available_parallelism().is_ok_and(|cores| cores.get() > 1)
            && let Ok(device) = device.as_fd().try_clone_to_owned()
        {
            let _ = self.device.set(Mutex::new(device));
        }
    }

    /// Returns as soon as the kernel has a request, and at the latest after [`SPAN`].
    pub(crate) fn until_next_request(&self) {
        let Some(device) = self.device.get().and_then(Mutex::try_lock) else {
            return;
        };
        let since = Instant::now();
        let mut wanted = [PollFd::new(device.as_fd(), PollFlags::POLLIN)];
        while poll(&mut wanted, PollTimeout::ZERO) == Ok(0) && since.elapsed() < SPAN {}
    }
}
