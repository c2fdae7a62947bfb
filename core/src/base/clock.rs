//! The time of day, passed in so that tests can set it.

use std::sync::Arc;

use jiff::{Timestamp, civil, tz::TimeZone};

/// A source of wall-clock time. The default is the system's.
#[derive(Clone)]
pub struct Clock(Arc<dyn Fn() -> Timestamp + Send + Sync>);

impl Default for Clock {
    fn default() -> Self {
        Self::new(Timestamp::now)
    }
}

impl Clock {
    pub fn new(now: impl Fn() -> Timestamp + Send + Sync + 'static) -> Self {
        Self(Arc::new(now))
    }

    /// The time in whole seconds, which is all that stored records keep.
    pub fn now(&self) -> Timestamp {
        let now = (self.0)();
        Timestamp::from_second(now.as_second()).unwrap_or(now)
    }

    pub(crate) fn today(&self) -> civil::Date {
        self.now().to_zoned_datetime(TimeZone::system()).date()
    }

    /// Seconds since `then`; negative when `then` lies ahead.
    pub fn since(&self, then: Timestamp) -> i64 {
        self.now().as_second() - then.as_second()
    }
}

/// Reads an ISO 8601 time. The Geogram app writes local times with no zone.
pub(crate) fn parse_time(text: &str) -> Option<Timestamp> {
    let local = || TimeZone::system().to_timestamp(text.parse().ok()?).ok();
    text.parse().ok().or_else(local)
}

/// For `deserialize_with`: an optional time in either dialect.
pub(crate) fn lenient_time<'de, D: serde::Deserializer<'de>>(
    input: D,
) -> Result<Option<Timestamp>, D::Error> {
    let text: Option<String> = serde::Deserialize::deserialize(input)?;
    let parse = |text: String| {
        parse_time(&text)
            .ok_or_else(|| serde::de::Error::custom(format!("{text:?} is not an ISO 8601 time")))
    };
    text.map(parse).transpose()
}
