//! Tells the failures that concern one entry from those that end a restore.

use crate::base::error::{Code, Error};

/// The error for an entry that something else is in the way of.
pub(super) fn conflict(message: &str) -> Error {
    Error::new(Code::Conflict, message)
}

/// Whether every further entry would fail in the same way.
pub(super) fn is_fatal(error: &Error) -> bool {
    !error.is_damage() && !matches!(error.code(), Code::Io | Code::Conflict | Code::TooLarge)
}
