//! Tells a backup that is stuck from one that is slow.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use jiff::Timestamp;
use parking_lot::Mutex;

const MIN_LIMIT_SECONDS: u64 = 30;
const MAX_LIMIT_SECONDS: u64 = 15 * 60;
/// Uploads count as progress only a pack at a time, and several packs share a limited rate.
const BYTES_IN_FLIGHT: u64 = 128 << 20;
/// Looks come more often than this. Of a longer gap, the machine has slept through the rest.
const MAX_GAP_SECONDS: i64 = 60;

/// What the last look has seen.
#[derive(Clone, Copy)]
struct Look {
    at: Timestamp,
    progress: u64,
    idle_seconds: i64,
}

/// Follows the progress of one backup.
pub(crate) struct Pace {
    limit_seconds: i64,
    /// Set while one of the folder's commands runs. Those have a time limit of their own.
    is_in_hook: Arc<AtomicBool>,
    last: Mutex<Option<Look>>,
}

impl Pace {
    /// A folder that is backed up often is missed sooner.
    pub(crate) fn new(
        interval_seconds: u64,
        upload_limit: Option<u64>,
        is_in_hook: Arc<AtomicBool>,
    ) -> Self {
        let mut limit = interval_seconds.clamp(MIN_LIMIT_SECONDS, MAX_LIMIT_SECONDS);
        if let Some(bytes_per_second) = upload_limit {
            limit += BYTES_IN_FLIGHT / bytes_per_second.max(1);
        }
        Self {
            limit_seconds: limit as i64,
            is_in_hook,
            last: Mutex::default(),
        }
    }

    /// Takes a look. Gives for how long `progress` has stood still, if that is too long.
    pub(crate) fn stuck_for(&self, progress: u64, now: Timestamp) -> Option<i64> {
        let mut last = self.last.lock();
        let mut idle_seconds = 0;
        if let Some(look) = *last
            && look.progress == progress
            && !self.is_in_hook.load(Relaxed)
        {
            let gap = now.as_second() - look.at.as_second();
            idle_seconds = look.idle_seconds + gap.clamp(0, MAX_GAP_SECONDS);
        }
        *last = Some(Look {
            at: now,
            progress,
            idle_seconds,
        });
        (idle_seconds >= self.limit_seconds).then_some(idle_seconds)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn neither_sleep_nor_a_command_nor_slow_progress_counts_as_being_stuck() {
        let is_in_hook = Arc::new(AtomicBool::new(false));
        let pace = Pace::new(120, None, is_in_hook.clone());
        let look =
            |progress, seconds| pace.stuck_for(progress, Timestamp::from_second(seconds).unwrap());
        assert_eq!(look(0, 0), None);
        assert_eq!(look(0, 90_000), None);
        assert_eq!(look(1, 90_060), None);
        assert_eq!(look(1, 90_120), None);
        assert_eq!(look(1, 90_180), Some(120));
        is_in_hook.store(true, Relaxed);
        assert_eq!(look(1, 90_240), None);
    }
}
