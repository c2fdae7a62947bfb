//! Lets a thread that must not block, such as one that reads `/dev/fuse`, ask for whatever is already in memory.

use std::cell::Cell;
use std::time::{Duration, Instant};

use crate::base::error::{Code, Result};

thread_local! {
    static FORBIDDEN: Cell<bool> = const { Cell::new(false) };
}

/// Runs `work`, or gives `None` as soon as it would have to wait for a provider.
pub fn attempt<T>(work: impl FnOnce() -> Result<T>) -> Option<Result<T>> {
    let before = FORBIDDEN.replace(true);
    let result = work();
    FORBIDDEN.set(before);
    Some(result).filter(|result| !matches!(result, Err(error) if error.code() == Code::WouldBlock))
}

/// To be called before anything slow. Fails inside [`attempt`].
pub fn permit() -> Result<()> {
    if FORBIDDEN.get() {
        Code::WouldBlock.fail("")
    } else {
        Ok(())
    }
}

/// Locks a mutex whose holder may be waiting for a provider.
pub fn lock<T>(mutex: &parking_lot::Mutex<T>) -> Result<parking_lot::MutexGuard<'_, T>> {
    mutex
        .try_lock()
        .map_or_else(|| permit().map(|()| mutex.lock()), Ok)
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
