//! Lets a thread that must not block, such as one that reads `/dev/fuse`, ask for whatever is
//! already in memory.

use std::cell::Cell;
use std::time::{Duration, Instant};

use parking_lot::{Mutex, MutexGuard};

use crate::base::error::{Code, Result};

thread_local! {
    /// Whether this thread is inside [`attempt`], where it may not wait.
    static FORBIDDEN: Cell<bool> = const { Cell::new(false) };
}

/// Runs `work`, or gives `None` as soon as it would have to wait for a provider.
pub fn attempt<T>(work: impl FnOnce() -> Result<T>) -> Option<Result<T>> {
    let before = FORBIDDEN.replace(true);
    let result = work();
    FORBIDDEN.set(before);
    match result {
        Err(error) if error.code() == Code::WouldBlock => None,
        result => Some(result),
    }
}

/// Asks whether this thread may wait, and fails inside [`attempt`]. Call it before anything slow.
pub fn permit() -> Result<()> {
    if FORBIDDEN.get() {
        return Code::WouldBlock.fail("");
    }
    Ok(())
}

/// Locks a mutex whose holder may be waiting for a provider. Inside [`attempt`], it fails if the
/// mutex is held.
pub fn lock<T>(mutex: &Mutex<T>) -> Result<MutexGuard<'_, T>> {
    if let Some(guard) = mutex.try_lock() {
        return Ok(guard);
    }
    permit()?;
    Ok(mutex.lock())
}

/// Gives `outcome`, unless it says that the provider is away: then it tries `again` until that
/// changes or `patience` runs out.
pub(crate) fn retry_while_offline<T>(
    patience: Duration,
    mut outcome: Result<T>,
    again: impl Fn() -> Result<T>,
) -> Result<T> {
    let since = Instant::now();
    while let Err(error) = &outcome
        && error.code() == Code::ProviderOffline
        && since.elapsed() < patience
    {
        std::thread::sleep(Duration::from_millis(200));
        outcome = again();
    }
    outcome
}
