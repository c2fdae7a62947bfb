//! How other threads wake the supervisor.

use std::time::Duration;

use parking_lot::{Condvar, Mutex};

/// A call that is kept until the supervisor has heard it.
#[derive(Default)]
pub(crate) struct Wake {
    is_called: Mutex<bool>,
    signal: Condvar,
}

impl Wake {
    /// Has the supervisor make a round now, or as soon as its current one ends.
    pub(crate) fn call(&self) {
        *self.is_called.lock() = true;
        self.signal.notify_all();
    }

    /// Sleeps until [`call`](Self::call) is called, or has been since the last wait.
    pub(crate) fn wait(&self, at_most: Duration) {
        let mut is_called = self.is_called.lock();
        self.signal
            .wait_while_for(&mut is_called, |is_called| !*is_called, at_most);
        *is_called = false;
    }
}
