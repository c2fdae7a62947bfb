//! Chooses the files that a backup reads although their stamps are unchanged.
//!
//! Each path has a fixed moment in a cycle of 30 days. A scheduled backup rereads the paths whose
//! moments have passed since the one before it.

use std::ops::Range;

use jiff::Timestamp;

use crate::model::entry::Entry;

const CYCLE_SECONDS: i64 = 30 * 86_400;

/// The files that one backup rereads.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct RereadShare {
    /// A stretch of time, in Unix seconds. The default is empty.
    seconds: Range<i64>,
}

impl RereadShare {
    pub(crate) const ALL: Self = Self {
        seconds: 0..CYCLE_SECONDS,
    };

    /// The share that is due `now`, where all up to `done_until` has been reread. Returns it with the
    /// time up to which it reaches.
    ///
    /// After a pause it takes a quarter of the folder at most, or twice what `interval_seconds`
    /// calls for, so that new files do not wait for hours. Later backups catch up.
    pub(crate) fn due(
        done_until: Option<Timestamp>,
        now: Timestamp,
        interval_seconds: u64,
    ) -> (Self, Timestamp) {
        let now_second = now.as_second();
        let done = done_until.map_or(now_second, Timestamp::as_second);
        let start = done.clamp(now_second - CYCLE_SECONDS, now_second);
        let longest = (CYCLE_SECONDS / 4).max(2 * interval_seconds as i64);
        let end = now_second.min(start + longest);
        let until = Timestamp::from_second(end).unwrap_or(now);
        (
            Self {
                seconds: start..end,
            },
            until,
        )
    }

    pub(super) fn has(&self, file: &Entry) -> bool {
        if self.seconds.is_empty() {
            return false;
        }
        let hash = blake3::hash(&file.path());
        let (words, _) = hash.as_bytes().as_chunks();
        let moment = i64::from(u32::from_le_bytes(words[0]));
        let since_start = (moment - self.seconds.start).rem_euclid(CYCLE_SECONDS);
        since_start < self.seconds.end - self.seconds.start
    }
}
