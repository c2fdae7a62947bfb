//! When each folder is next due at each provider.
//!
//! It is all worked out from the stored record of the last run, so restarts, sleep and a wrong
//! clock need no special care: however many slots were missed, one run is due.

use jiff::Timestamp;
use lookback_core::{ClientSettings, Code, Error, FolderConfig, JobState, ProviderConfig};

const FIRST_RETRY_SECONDS: i64 = 5;
const SLOWEST_RETRY_SECONDS: i64 = 15 * 60;
/// Each try at a full provider reads and sends again what did not fit.
const QUOTA_RETRY_SECONDS: i64 = 6 * 3600;
const DRILL_INTERVAL_SECONDS: i64 = 7 * 86_400;

/// A clock that is set right steps back by less than this.
const CLOCK_STEP_SECONDS: i64 = 300;

/// Whether the agent backs this folder up to this provider by itself.
pub(crate) fn is_scheduled(
    settings: &ClientSettings,
    folder: &FolderConfig,
    provider: &ProviderConfig,
) -> bool {
    settings.enabled && folder.scheduled && !provider.is_stopped_by_user()
}

/// `time` in Unix seconds, if it is past. A time in the future was written by a wrong clock, and
/// says nothing.
fn past(time: Option<Timestamp>, now: Timestamp) -> Option<i64> {
    time.filter(|time| *time <= now).map(Timestamp::as_second)
}

/// The seconds since `time`, if it is [`past`].
fn seconds_since(time: Option<Timestamp>, now: Timestamp) -> Option<i64> {
    past(time, now).map(|then| now.as_second() - then)
}

/// The pause after a failure. It doubles with each failure in a row, up to a limit.
fn retry_seconds(error: &Error, failures: u32) -> i64 {
    if error.code() == Code::QuotaExceeded {
        return QUOTA_RETRY_SECONDS;
    }
    let doublings = failures.saturating_sub(1).min(20);
    (FIRST_RETRY_SECONDS << doublings).min(SLOWEST_RETRY_SECONDS)
}

/// When the next backup is due. A job with damage, or with no usable record, is due `now`.
pub(crate) fn next_run(state: &JobState, interval_seconds: u64, now: Timestamp) -> Timestamp {
    let interval = interval_seconds as i64;
    let due = match &state.last_error {
        Some(error) => {
            let pause = retry_seconds(error, state.failures).min(interval);
            past(state.last_attempt, now).map(|then| then + pause)
        }
        None if state.damage.is_some() => None,
        None => past(state.last_success, now).map(|then| then + interval),
    };
    match due {
        Some(seconds) => Timestamp::from_second(seconds).unwrap_or(now),
        None => now,
    }
}

/// Whether a whole slot has been missed. A folder that has only ever failed counts from its first
/// try, and one whose snapshot was deleted from its last. One that was never tried counts from when
/// it was `set_up`.
pub(crate) fn is_overdue(
    state: &JobState,
    set_up: Option<Timestamp>,
    interval_seconds: u64,
    now: Timestamp,
) -> bool {
    let interval = interval_seconds as i64;
    if let Some(since_success) = seconds_since(state.last_success, now) {
        return since_success > 2 * interval;
    }
    if let Some(first_attempt) = state.first_attempt {
        let since_first_attempt = now.as_second() - first_attempt.as_second();
        if state.last_error.is_some() {
            return since_first_attempt >= interval;
        }
        return seconds_since(state.last_attempt, now).is_some_and(|since| since > 2 * interval);
    }
    seconds_since(set_up, now).is_some_and(|since_set_up| since_set_up > interval)
}

/// Whether a backup has succeeded, and no whole slot has been missed since.
pub(crate) fn has_recent_success(state: &JobState, interval_seconds: u64, now: Timestamp) -> bool {
    let Some(last_success) = state.last_success.or(state.earlier_success) else {
        return false;
    };
    let age = now.as_second() - last_success.as_second();
    (-CLOCK_STEP_SECONDS..=2 * interval_seconds as i64).contains(&age)
}

/// Whether a whole drill has been missed.
pub(crate) fn is_drill_overdue(state: &JobState, now: Timestamp) -> bool {
    let since = seconds_since(state.last_drill.or(state.first_attempt), now);
    state.last_success.is_some() && since.is_some_and(|since| since > 2 * DRILL_INTERVAL_SECONDS)
}

/// Whether it is time to read a sample back. The first drill follows the first backup, so that a
/// broken set-up shows at once.
pub(crate) fn is_drill_due(state: &JobState, now: Timestamp) -> bool {
    if state.last_success.is_none() || state.last_error.is_some() || state.damage.is_some() {
        return false;
    }
    if state.drill_error.is_some() {
        return true;
    }
    let Some(since_drill) = seconds_since(state.last_drill, now) else {
        return true;
    };
    // If the last drill found damage, a backup has healed it since, and that is checked soon.
    let last_drill_found_damage = state.damage_found_at == state.last_drill;
    if last_drill_found_damage {
        since_drill >= SLOWEST_RETRY_SECONDS
    } else {
        since_drill >= DRILL_INTERVAL_SECONDS
    }
}
