//! Starts the agent's threads, so that neither the lack of one nor a panic in one goes unnoticed.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::{io, thread};

use lookback_core::{Code, Error, Result};

use crate::priority;

fn no_thread_error(error: io::Error) -> Error {
    Error::new(Code::Io, format!("cannot start a thread: {error}"))
}

/// Starts a thread that nobody waits for.
pub(crate) fn spawn(work: impl FnOnce() + Send + 'static) -> Result<()> {
    thread::Builder::new()
        .spawn(work)
        .map_err(no_thread_error)?;
    Ok(())
}

/// Does `work` on a thread of low priority, and gives its outcome to `end`. That hears of a panic too,
/// and on the caller's thread that no other could be started.
pub(crate) fn in_background(
    work: impl FnOnce() -> Result<()> + Send + 'static,
    end: impl FnOnce(Result<()>) + Clone + Send + 'static,
) {
    let end_there = end.clone();
    let started = spawn(move || {
        priority::lower_for_this_thread();
        end_there(guarded(work));
    });
    if started.is_err() {
        end(started);
    }
}

/// Does `work`, and turns a panic in it into an error.
pub(crate) fn guarded<T>(work: impl FnOnce() -> Result<T>) -> Result<T> {
    match catch_unwind(AssertUnwindSafe(work)) {
        Ok(outcome) => outcome,
        Err(_) => Code::Io.fail("lookback has a bug, and this part of it has crashed"),
    }
}
