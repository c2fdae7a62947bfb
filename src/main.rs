//! The command line: arguments, progress and output. The work is done by the library crates.

mod allocator;
mod archive;
mod arguments;
mod browser;
mod cli;
mod commands;
mod confirm;
mod context;
mod exit;
mod log;
mod mended;
mod output;
mod problems;
mod progress;
mod secrets;
mod signals;
mod streaming;
mod systemd;

use std::{io, process::ExitCode};

use clap::{CommandFactory, Parser, error::ErrorKind};
use lookback_core::{Code, Error};

use crate::cli::Cli;
use crate::context::Context;
use crate::exit::{Outcome, UsageError};

/// What a shell reports for a process that SIGPIPE has killed.
const BROKEN_PIPE_EXIT_CODE: u8 = 128 + nix::libc::SIGPIPE as u8;

fn main() -> ExitCode {
    allocator::tune();
    let cli = Cli::parse();
    log::start(cli.global.quiet);
    let json = cli.global.json;
    match run(cli) {
        Ok(exit) => exit.into(),
        Err(error) => report_failure(error, json),
    }
}

fn run(cli: Cli) -> Outcome {
    let context = Context::new(cli.global)?;
    cli.command.run(&context)
}

/// Prints the error that ended the command, and chooses the exit code.
fn report_failure(error: anyhow::Error, json: bool) -> ExitCode {
    if let Some(error) = error.downcast_ref::<io::Error>()
        && error.kind() == io::ErrorKind::BrokenPipe
    {
        // Whoever read our output, such as `head`, has seen enough.
        return ExitCode::from(BROKEN_PIPE_EXIT_CODE);
    }
    if let Some(mistake) = error.downcast_ref::<UsageError>() {
        Cli::command()
            .error(ErrorKind::InvalidValue, mistake)
            .exit();
    }
    let error = match error.downcast::<Error>() {
        Ok(error) => error,
        Err(other) => Error::new(Code::Io, format!("{other:#}")),
    };
    output::print_error(&error, json);
    ExitCode::FAILURE
}
