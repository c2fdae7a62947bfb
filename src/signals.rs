//! The signals that end a command which keeps running.

use std::io;

use signal_hook::{
    consts::{SIGHUP, SIGINT, SIGTERM},
    iterator::Signals,
};

/// Catches those signals from now on, so that the command can wait for one and then clean up.
pub(crate) fn stop_signals() -> io::Result<Signals> {
    Signals::new([SIGINT, SIGTERM, SIGHUP])
}
