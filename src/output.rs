//! Lines, tables and the formats of their cells. Results go to stdout, and all else to stderr.

use std::io::{self, Write};

use jiff::{Timestamp, tz::TimeZone};
use lookback_core::{Error, SnapshotId, text};

/// Like `println!`, but once the reader has gone it returns an error, where that would panic.
macro_rules! say {
    ($($argument:tt)*) => {{
        use std::io::Write as _;
        writeln!(std::io::stdout(), $($argument)*)
    }};
}
pub(crate) use say;

/// Prints an error to stderr, as a line of text or of JSON.
pub(crate) fn print_error(error: &Error, json: bool) {
    let line = if json {
        serde_json::to_string(error).unwrap_or_default()
    } else {
        format!("error: {error}")
    };
    let _ = writeln!(io::stderr(), "{line}");
}

/// Prints `rows` under `heading`, with each column as wide as its widest cell.
pub(crate) fn table<const N: usize>(
    heading: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> io::Result<()> {
    let mut lines = vec![heading.map(str::to_owned)];
    lines.extend(rows);
    let mut widths = [0; N];
    for line in &lines {
        for (column, cell) in line.iter().enumerate() {
            widths[column] = widths[column].max(cell.chars().count());
        }
    }
    for line in lines {
        let cells: Vec<String> = line
            .iter()
            .zip(widths)
            .map(|(cell, width)| format!("{cell:width$}"))
            .collect();
        say!("{}", cells.join("  ").trim_end())?;
    }
    Ok(())
}

/// A time to the minute in this machine's zone, or `-` if there is none.
pub(crate) fn local_time(time: Option<Timestamp>) -> String {
    let Some(time) = time else {
        return "-".into();
    };
    let local = time.to_zoned_datetime(TimeZone::system());
    local.strftime("%Y-%m-%d %H:%M").to_string()
}

/// All of a few ids, or the first and the last of many.
pub(crate) fn some_ids(ids: &[SnapshotId]) -> String {
    const MAX_NAMED: usize = 4;
    match ids {
        [first, between @ .., last] if ids.len() > MAX_NAMED => {
            format!("{first}, {last} and {} between them", between.len())
        }
        _ => Vec::from_iter(ids.iter().map(SnapshotId::to_string)).join(", "),
    }
}

/// How much is stored, with the quota if there is one: `1.2 GiB of 10.0 GiB`.
pub(crate) fn storage_used(used: u64, quota: Option<u64>) -> String {
    match quota {
        Some(quota) => format!("{} of {}", text::size(used), text::size(quota)),
        None => text::size(used),
    }
}
