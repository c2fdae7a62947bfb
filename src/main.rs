//! The command line: arguments, progress and output. The work is done by the crates below.

mod allocator;
mod cli;
mod commands;
mod context;
mod output;
mod progress;
mod secrets;

use std::{io, process::ExitCode};

use clap::Parser;
use lookback_core::{Code, Error};

/// How a command ended, short of an error. Usage errors exit with 2, by way of clap.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Exit {
    Done = 0,
    /// Done except for the listed files, or partial.
    Partly = 3,
    /// The reason has been printed.
    Failed = 1,
}

impl Exit {
    /// For the same work in several places, by whether each succeeded.
    fn of_many(successes: impl Iterator<Item = bool>) -> Self {
        match successes.fold((false, false), |(some, failed), ok| {
            (some || ok, failed || !ok)
        }) {
            (_, false) => Self::Done,
            (true, true) => Self::Partly,
            (false, true) => Self::Failed,
        }
    }
}

type Outcome = anyhow::Result<Exit>;

fn main() -> ExitCode {
    allocator::tune();
    let cli = cli::Cli::parse();
    output::start_log(cli.global.quiet);
    let json = cli.global.json;
    match context::Context::new(cli.global).and_then(|context| cli.command.run(&context)) {
        Ok(exit) => ExitCode::from(exit as u8),
        // Whoever read our output, such as `head`, has seen enough.
        Err(error)
            if error
                .downcast_ref::<io::Error>()
                .is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe) =>
        {
            ExitCode::from(128 + nix::libc::SIGPIPE as u8)
        }
        Err(error) => match error.downcast::<clap::Error>() {
            Ok(usage) => usage.exit(),
            Err(error) => {
                output::print_error(
                    &error
                        .downcast()
                        .unwrap_or_else(|other| Error::new(Code::Io, format!("{other:#}"))),
                    json,
                );
                ExitCode::FAILURE
            }
        },
    }
}
