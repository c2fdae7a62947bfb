//! When each folder is next due at each provider. It is all worked out from the stored record of the last run, so
//! restarts, sleep and a wrong clock need no special care: however many slots were missed, one run is due.

use jiff::Timestamp;
use lookback_core::{Code, JobState};

const FIRST_RETRY_SECONDS: i64 = 5;
const SLOWEST_RETRY_SECONDS: i64 = 15 * 60;
/// Each try at a full provider reads and sends again what did not fit.
const QUOTA_RETRY_SECONDS: i64 = 6 * 3600;
const DRILL_INTERVAL_SECONDS: i64 = 7 * 86_400;

/// A time in the future was written by a wrong clock, and says nothing.
fn past(time: Option<Timestamp>, now: Timestamp) -> Option<i64> {
    time.filter(|time| *time <= now).map(Timestamp::as_second)
}

pub(crate) fn next_run(state: &JobState, interval_seconds: u64, now: Timestamp) -> Timestamp {
    let interval = interval_seconds as i64;
    let due = match &state.last_error {
        Some(error) => {
            let pause = match error.code() {
                Code::QuotaExceeded => QUOTA_RETRY_SECONDS,
                _ => (FIRST_RETRY_SECONDS << state.failures.saturating_sub(1).min(20))
                    .min(SLOWEST_RETRY_SECONDS),
            };
            past(state.last_attempt, now).map(|then| then + pause.min(interval))
        }
        None if state.damage.is_some() => None,
        None => past(state.last_success, now).map(|then| then + interval),
    };
    due.and_then(|seconds| Timestamp::from_second(seconds).ok())
        .unwrap_or(now)
}

/// Whether a whole slot has been missed. A folder that has only ever failed counts from its first try; one that has
/// not even done that, from when it was `set_up`.
pub(crate) fn is_overdue(
    state: &JobState,
    set_up: Option<Timestamp>,
    interval_seconds: u64,
    now: Timestamp,
) -> bool {
    match (state.last_success, state.first_attempt) {
        (Some(success), _) if success <= now => {
            now.as_second() - success.as_second() > 2 * interval_seconds as i64
        }
        (_, Some(first)) => {
            state.last_error.is_some()
                && now.as_second() - first.as_second() >= interval_seconds as i64
        }
        _ => past(set_up, now).is_some_and(|then| now.as_second() - then > interval_seconds as i64),
    }
}

/// The first drill follows the first backup, so that a broken set-up shows at once.
pub(crate) fn is_drill_due(state: &JobState, now: Timestamp) -> bool {
    let healed_since = state.damage_found_at.is_some() && state.damage_found_at == state.last_drill;
    let stale = past(state.last_drill, now)
        .is_none_or(|then| now.as_second() - then >= DRILL_INTERVAL_SECONDS);
    let rested = past(state.last_drill, now)
        .is_none_or(|then| now.as_second() - then >= SLOWEST_RETRY_SECONDS);
    state.last_success.is_some()
        && state.last_error.is_none()
        && state.damage.is_none()
        && (stale || (healed_since && rested))
}
