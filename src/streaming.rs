//! Output that is printed as it is produced, because it may be too large to hold.

use std::io::{self, BufWriter, Write};

use lookback_core::{Code, Error};
use serde::Serialize;

use crate::context::Context;

/// Prints rows as they come, so that a million take no memory: as lines, or under `--json` as
/// `{"<field>":[…]}`.
pub(crate) struct Rows {
    output: BufWriter<io::StdoutLock<'static>>,
    json: bool,
    /// The name of the one field of the JSON reply.
    field: &'static str,
    count: u64,
}

impl Rows {
    /// Takes the lock on stdout, and prints nothing yet.
    pub(crate) fn new(context: &Context, field: &'static str) -> Self {
        Self {
            output: BufWriter::new(io::stdout().lock()),
            json: context.json,
            field,
            count: 0,
        }
    }

    /// Prints one row. Only the form that is printed gets built.
    pub(crate) fn push<T: Serialize>(
        &mut self,
        summary: impl FnOnce() -> T,
        line: impl FnOnce() -> String,
    ) -> io::Result<()> {
        self.count += 1;
        if !self.json {
            return writeln!(self.output, "{}", line());
        }
        if self.count == 1 {
            self.open_list()?;
        } else {
            write!(self.output, ",")?;
        }
        serde_json::to_writer(&mut self.output, &summary())?;
        Ok(())
    }

    /// Whether no row has been printed.
    pub(crate) fn is_empty(&self) -> bool {
        self.count == 0
    }

    /// Ends the JSON reply, if there is one, and flushes the output.
    pub(crate) fn finish(mut self) -> io::Result<()> {
        if self.json {
            if self.is_empty() {
                self.open_list()?;
            }
            writeln!(self.output, "]}}")?;
        }
        self.output.flush()
    }

    fn open_list(&mut self) -> io::Result<()> {
        write!(self.output, "{{\"{}\":[", self.field)
    }
}

/// Keeps the error of a write that is made in one of the core's callbacks. Those can return only
/// the core's own error, by which `main` could not recognise a closed pipe.
#[derive(Default)]
pub(crate) struct WriteFailure(Option<io::Error>);

impl WriteFailure {
    /// If the write failed, keeps its error and returns another, which stops the core's work.
    pub(crate) fn check(&mut self, written: io::Result<()>) -> Result<(), Error> {
        if let Err(error) = written {
            self.0 = Some(error);
            return Code::Cancelled.fail("");
        }
        Ok(())
    }

    /// Returns the error of the write if there was one, and otherwise the result of the work.
    pub(crate) fn or(self, work: Result<(), Error>) -> anyhow::Result<()> {
        match self.0 {
            Some(error) => Err(error.into()),
            None => Ok(work?),
        }
    }
}
