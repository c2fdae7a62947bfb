//! How many inotify watches the agent may take. All programs of a user share one limit.

use std::fs;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// The second is that of a container, where it may be lower.
const LIMITS: [&str; 2] = [
    "/proc/sys/fs/inotify/max_user_watches",
    "/proc/sys/user/max_inotify_watches",
];

/// How many all the watched folders of this process have claimed.
static CLAIMED: AtomicUsize = AtomicUsize::new(0);

/// The system's limit, as it is now.
pub(super) fn limit() -> usize {
    let read = |path: &&str| fs::read_to_string(path).ok()?.trim().parse().ok();
    LIMITS.iter().filter_map(read).min().unwrap_or(usize::MAX)
}

/// The watches of one folder. They are given back when this is dropped.
#[derive(Default)]
pub(super) struct Claim(usize);

impl Claim {
    /// Makes it `count` watches, unless that would leave other programs less than a quarter.
    pub(super) fn resize(&mut self, count: usize) -> bool {
        let allowed = limit() / 4 * 3;
        let change = |claimed: usize| {
            let total = claimed - self.0 + count;
            (total <= allowed).then_some(total)
        };
        let is_granted = CLAIMED.fetch_update(Relaxed, Relaxed, change).is_ok();
        if is_granted {
            self.0 = count;
        }
        is_granted
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        CLAIMED.fetch_sub(self.0, Relaxed);
    }
}
