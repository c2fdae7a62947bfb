//! How a command ends, and the exit code that follows from it.

use std::{fmt, process::ExitCode};

/// What running a command returns.
pub(crate) type Outcome = anyhow::Result<Exit>;

/// How a command ended when it has no error left to print. The variants go from best to worst.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Exit {
    /// All the work was done.
    Done,
    /// The work was done except for the listed files, or the snapshot is partial.
    Partly,
    /// The work failed, and the reason has been printed.
    Failed,
}

impl Exit {
    /// Sums up the same work done in several places, given whether it succeeded in each.
    pub(crate) fn of_many(successes: impl Iterator<Item = bool>) -> Self {
        let mut any_succeeded = false;
        let mut any_failed = false;
        for succeeded in successes {
            any_succeeded |= succeeded;
            any_failed |= !succeeded;
        }
        if !any_failed {
            Self::Done
        } else if any_succeeded {
            Self::Partly
        } else {
            Self::Failed
        }
    }
}

impl From<Exit> for ExitCode {
    fn from(exit: Exit) -> Self {
        match exit {
            Exit::Done => Self::from(0),
            Exit::Failed => Self::from(1),
            Exit::Partly => Self::from(3),
        }
    }
}

/// A mistake in the arguments that clap could not find itself. `main` hands it to clap, which
/// prints it like one of its own and exits with 2.
#[derive(Debug)]
pub(crate) struct UsageError(String);

impl fmt::Display for UsageError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for UsageError {}

/// Makes a [`UsageError`] that a command can return.
pub(crate) fn usage_error(message: impl Into<String>) -> anyhow::Error {
    UsageError(message.into()).into()
}
