//! Prints the notes and warnings of all lookback's crates to stderr.

use std::fmt;

use tracing::{Event, Level, Subscriber};
use tracing_subscriber::{
    filter::Targets,
    fmt::{FmtContext, FormatEvent, FormatFields, format::Writer},
    layer::SubscriberExt,
    registry::LookupSpan,
    util::SubscriberInitExt,
};

use crate::progress::AboveBar;

/// Starts the log. If `quiet`, only warnings and errors are printed.
pub(crate) fn start(quiet: bool) {
    let lines = tracing_subscriber::fmt::layer()
        .event_format(PlainLine)
        .with_writer(|| AboveBar);
    let level = if quiet { Level::WARN } else { Level::INFO };
    let ours = Targets::new().with_target("lookback", level);
    tracing_subscriber::registry().with(lines).with(ours).init();
}

/// Formats an event as its message alone, after `warning: ` or `error: ` where that applies.
struct PlainLine;

impl<S, N> FormatEvent<S, N> for PlainLine
where
    S: Subscriber + for<'a> LookupSpan<'a>,
    N: for<'a> FormatFields<'a> + 'static,
{
    fn format_event(
        &self,
        context: &FmtContext<'_, S, N>,
        mut writer: Writer<'_>,
        event: &Event<'_>,
    ) -> fmt::Result {
        let prefix = match *event.metadata().level() {
            Level::ERROR => "error: ",
            Level::WARN => "warning: ",
            _ => "",
        };
        writer.write_str(prefix)?;
        context.format_fields(writer.by_ref(), event)?;
        writeln!(writer)
    }
}
