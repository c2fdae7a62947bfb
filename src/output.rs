//! Results to stdout, all else to stderr.

use std::io::{self, BufRead, IsTerminal, Write};

use anyhow::Result;
use jiff::{Timestamp, tz::TimeZone};
use lookback_core::{Code, Counter, Error, Monitor, text};
use serde_json::Value;

use crate::exit::Exit;

/// `println!` that returns an error, where that would panic, once the reader has gone.
macro_rules! say {
    ($($argument:tt)*) => {{
        use std::io::Write as _;
        writeln!(std::io::stdout(), $($argument)*)
    }};
}
pub(crate) use say;

pub(crate) fn print_error(error: &Error, json: bool) {
    let line = if json {
        serde_json::to_string(error).unwrap_or_default()
    } else {
        format!("error: {error}")
    };
    let _ = writeln!(io::stderr(), "{line}");
}

/// Lists what went wrong with single paths, and adds it to a `--json` result.
pub(crate) fn report_problems(monitor: &Monitor, result: &mut Value) -> Exit {
    let (problems, count) = (monitor.problems(), monitor.get(Counter::Problems));
    for problem in &problems {
        tracing::warn!("{}: {}", problem.path, problem.error);
    }
    if count > problems.len() as u64 {
        tracing::warn!("and {} more", count - problems.len() as u64);
    }
    (result["problem_count"], result["problems"]) = (count.into(), serde_json::json!(problems));
    if count == 0 { Exit::Done } else { Exit::Partly }
}

/// The first row is the heading.
pub(crate) fn table<const N: usize>(
    heading: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> io::Result<()> {
    let rows: Vec<[String; N]> = std::iter::once(heading.map(str::to_owned))
        .chain(rows)
        .collect();
    let widths: [usize; N] = std::array::from_fn(|column| {
        rows.iter()
            .map(|row| row[column].chars().count())
            .max()
            .unwrap_or(0)
    });
    for row in rows {
        let cells: Vec<String> = row
            .iter()
            .zip(widths)
            .map(|(cell, width)| format!("{cell:width$}"))
            .collect();
        say!("{}", cells.join("  ").trim_end())?;
    }
    Ok(())
}

pub(crate) fn local_time(time: Option<Timestamp>) -> String {
    time.map_or("-".into(), |time| {
        time.to_zoned_datetime(TimeZone::system())
            .strftime("%Y-%m-%d %H:%M")
            .to_string()
    })
}

/// `1.2 GiB of 10.0 GiB`.
pub(crate) fn usage(used: u64, quota: Option<u64>) -> String {
    quota.map_or_else(
        || text::size(used),
        |quota| format!("{} of {}", text::size(used), text::size(quota)),
    )
}

/// Goes on only with `--yes`, or a yes typed at the terminal.
pub(crate) fn confirm(question: &str, yes: bool) -> Result<()> {
    if yes {
        return Ok(());
    }
    if !io::stdin().is_terminal() {
        return Ok(Code::Cancelled.fail(format!(
            "{question} Nothing was changed: there is no terminal to ask at, so add --yes"
        ))?);
    }
    write!(io::stderr(), "{question} [y/N] ")?;
    let answer = io::stdin()
        .lock()
        .lines()
        .next()
        .transpose()?
        .unwrap_or_default();
    Ok(if matches!(&*answer.trim().to_lowercase(), "y" | "yes") {
        Ok(())
    } else {
        Code::Cancelled.fail("nothing was changed")
    }?)
}
