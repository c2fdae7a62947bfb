//! The time of day, passed in so that tests can set it.

use std::sync::Arc;

use jiff::{Timestamp, civil, tz::TimeZone};
use serde::{Deserialize, Deserializer, de::Error};

/// A source of wall-clock time. The default is the system's.
#[derive(Clone)]
pub struct Clock(Arc<dyn Fn() -> Timestamp + Send + Sync>);

impl Default for Clock {
    fn default() -> Self {
        Self::new(Timestamp::now)
    }
}

impl Clock {
    /// Makes a clock that calls `now` whenever it is asked for the time.
    pub fn new(now: impl Fn() -> Timestamp + Send + Sync + 'static) -> Self {
        Self(Arc::new(now))
    }

    /// The time in whole seconds, which is all that stored records keep.
    pub fn now(&self) -> Timestamp {
        let now = (self.0)();
        Timestamp::from_second(now.as_second()).unwrap_or(now)
    }

    /// The date in this machine's time zone.
    pub(crate) fn today(&self) -> civil::Date {
        self.now().to_zoned_datetime(TimeZone::system()).date()
    }

    /// The seconds that have passed since `then`. They are negative when `then` lies ahead.
    pub fn since(&self, then: Timestamp) -> i64 {
        self.now().as_second() - then.as_second()
    }
}

/// Reads an ISO 8601 time. The Geogram app writes local times with no zone.
pub(crate) fn parse_time(text: &str) -> Option<Timestamp> {
    if let Ok(time) = text.parse::<Timestamp>() {
        return Some(time);
    }
    let local: civil::DateTime = text.parse().ok()?;
    TimeZone::system().to_timestamp(local).ok()
}

/// Reads an optional time, with or without a zone. It is meant for serde's `deserialize_with`.
pub(crate) fn lenient_time<'de, D: Deserializer<'de>>(
    input: D,
) -> Result<Option<Timestamp>, D::Error> {
    let Some(text) = Option::<String>::deserialize(input)? else {
        return Ok(None);
    };
    match parse_time(&text) {
        Some(time) => Ok(Some(time)),
        None => Err(D::Error::custom(format!(
            "{text:?} is not an ISO 8601 time"
        ))),
    }
}
