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
        // The names of a hard-linked file go together, so that a snapshot has one content for them.
        let hash = match file.link_group {
            0 => blake3::hash(&file.path()),
            group => blake3::hash(&group.to_le_bytes()),
        };
        let (words, _) = hash.as_bytes().as_chunks();
        let moment = i64::from(u32::from_le_bytes(words[0]));
        let since_start = (moment - self.seconds.start).rem_euclid(CYCLE_SECONDS);
        since_start < self.seconds.end - self.seconds.start
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::entry::Kind;

    const HOUR: i64 = 3600;
    const DAY: i64 = 24 * HOUR;

    fn at(seconds: i64) -> Timestamp {
        Timestamp::from_second(1_800_000_000 + seconds).unwrap()
    }

    fn files() -> Vec<Entry> {
        let file = |number| format!("file {number}").into_bytes();
        (0..1000)
            .map(|number| Entry::new(Default::default(), file(number), Kind::File))
            .collect()
    }

    fn size_of(share: &RereadShare) -> usize {
        files().iter().filter(|file| share.has(file)).count()
    }

    #[test]
    fn a_month_of_backups_rereads_each_file_once_whatever_their_interval() {
        for interval in [6 * HOUR, DAY, 10 * DAY, 30 * DAY] {
            let mut done = at(0);
            let mut shares = Vec::new();
            for run in 1..=CYCLE_SECONDS / interval {
                let (share, until) =
                    RereadShare::due(Some(done), at(run * interval), interval as u64);
                shares.push(share);
                done = until;
            }
            for file in files() {
                assert_eq!(shares.iter().filter(|it| it.has(&file)).count(), 1);
            }
        }
    }

    #[test]
    fn the_names_of_one_file_are_reread_together() {
        let (share, _) = RereadShare::due(Some(at(0)), at(7 * DAY), DAY as u64);
        let mut names = files();
        for name in &mut names {
            name.link_group = 7;
        }
        assert!(names.iter().all(|it| share.has(it) == share.has(&names[0])));
    }

    #[test]
    fn all_is_every_file_and_the_default_is_none() {
        assert_eq!(size_of(&RereadShare::ALL), 1000);
        assert_eq!(size_of(&RereadShare::default()), 0);
    }

    #[test]
    fn the_first_backup_and_one_after_the_clock_went_back_only_start_the_cycle() {
        for done in [None, Some(at(400 * DAY))] {
            let (share, until) = RereadShare::due(done, at(0), HOUR as u64);
            assert_eq!(size_of(&share), 0);
            assert_eq!(until, at(0));
        }
    }

    #[test]
    fn a_long_pause_is_made_up_a_quarter_at_a_time() {
        let now = at(400 * DAY);
        let mut done = at(0);
        let mut total = 0;
        for _ in 0..4 {
            let (share, until) = RereadShare::due(Some(done), now, HOUR as u64);
            assert!((200..300).contains(&size_of(&share)));
            total += size_of(&share);
            done = until;
        }
        assert_eq!(total, 1000);
        assert_eq!(done, now);
    }
}
