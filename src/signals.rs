//! The signals that end a command which keeps running.

use std::sync::{Arc, OnceLock};
use std::{fs, io, thread};

use lookback_core::Monitor;
use signal_hook::{
    consts::{SIGHUP, SIGINT, SIGTERM},
    iterator::Signals,
    low_level::emulate_default_handler,
};

const STOP_SIGNALS: [i32; 3] = [SIGINT, SIGTERM, SIGHUP];

/// Catches those signals from now on, so that the command can wait for one and then clean up.
pub(crate) fn stop_signals() -> io::Result<Signals> {
    Signals::new(STOP_SIGNALS)
}

/// Turns the first of those signals into a cancellation, so that a command can still clean up. A second
/// one ends the process.
pub(crate) struct Interruption(Arc<OnceLock<i32>>);

impl Interruption {
    pub(crate) fn cancelling(monitors: Vec<Monitor>) -> io::Result<Self> {
        let heeded = STOP_SIGNALS
            .into_iter()
            .filter(|signal| !is_ignored(*signal));
        let mut signals = Signals::new(heeded)?;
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

/// Whether whoever has started this process wants it to ignore `signal`, as `nohup` does.
fn is_ignored(signal: i32) -> bool {
    let status = fs::read_to_string("/proc/self/status").unwrap_or_default();
    let digits = status.lines().find_map(|line| line.strip_prefix("SigIgn:"));
    let mask = digits.and_then(|digits| u64::from_str_radix(digits.trim(), 16).ok());
    mask.is_some_and(|mask| mask & (1 << (signal - 1)) != 0)
}
