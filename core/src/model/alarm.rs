//! What a backup has noticed that the user should look into, although the backup itself worked.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use crate::base::names::SnapshotId;
use crate::model::keeping::{AUTOMATIC_HOLD_DAYS, QUIET_DAYS};

/// Why an [`Alarm`] was raised.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
#[cfg_attr(feature = "typescript", derive(ts_rs::TS))]
pub enum AlarmCause {
    /// This machine has taken over another machine's backups of the folder.
    Adoption,
    /// Another machine had carried the folder's backups on, so this one began a new series.
    Clone,
    /// Files had other content although their sizes and times were the same.
    Rot,
    /// Over half of the folder was gone or rewritten.
    #[serde(other)]
    Ruin,
}

/// Something that a backup has noticed, with the way back.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
#[cfg_attr(feature = "typescript", derive(ts_rs::TS))]
pub struct Alarm {
    /// What happened.
    pub cause: AlarmCause,
    /// When it was noticed.
    #[cfg_attr(feature = "typescript", ts(as = "String"))]
    pub raised_at: Timestamp,
    /// The last snapshot from before. For a clone, it is the other machine's newest.
    pub snapshot_id: SnapshotId,
    /// All that, in sentences that say what to do.
    pub message: String,
}

impl Alarm {
    fn is_within_days(&self, days: i64, now: Timestamp) -> bool {
        now.as_second().abs_diff(self.raised_at.as_second()) < days as u64 * 86_400
    }

    /// Whether it is still news, which it is for a week.
    pub fn is_fresh(&self, now: Timestamp) -> bool {
        self.is_within_days(QUIET_DAYS, now)
    }

    /// Whether it is still worth showing, which it is for as long as its hold lasts.
    pub fn is_current(&self, now: Timestamp) -> bool {
        match self.cause {
            AlarmCause::Ruin | AlarmCause::Rot => self.is_within_days(AUTOMATIC_HOLD_DAYS, now),
            AlarmCause::Adoption | AlarmCause::Clone => self.is_fresh(now),
        }
    }
}
