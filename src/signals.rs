//! The signals that end a command which keeps running.

use std::sync::{Arc, OnceLock};
use std::{io, thread};

use lookback_core::Monitor;
use signal_hook::{
    consts::{SIGHUP, SIGINT, SIGTERM},
    iterator::Signals,
    low_level::emulate_default_handler,
};

/// Catches those signals from now on, so that the command can wait for one and then clean up.
pub(crate) fn stop_signals() -> io::Result<Signals> {
    Signals::new([SIGINT, SIGTERM, SIGHUP])
}

/// Turns the first of those signals into a cancellation, so that a command can still clean up. A second
/// one ends the process.
pub(crate) struct Interruption(Arc<OnceLock<i32>>);

impl Interruption {
    pub(crate) fn cancelling(monitors: Vec<Monitor>) -> io::Result<Self> {
        let mut signals = stop_signals()?;
        let first = Arc::new(OnceLock::new());
        let noted = first.clone();
        thread::Builder::new().spawn(move || {
            for signal in signals.forever() {
                if noted.set(signal).is_err() {
                    let _ = emulate_default_handler(signal);
                }
                monitors.iter().for_each(Monitor::cancel);
            }
        })?;
        Ok(Self(first))
    }

    /// Ends the process as the signal would have, if one has come.
    pub(crate) fn pass_on(&self) {
        if let Some(signal) = self.0.get() {
            let _ = emulate_default_handler(*signal);
        }
    }
}
