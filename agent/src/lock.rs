//! The lock file that lets only one agent run the schedule of a data dir.

use std::path::Path;
use std::thread;
use std::time::Duration;

use lookback_core::durable::Lock;
use lookback_core::{Code, Result, text};

const FILE_NAME: &str = "agent.lock";
/// [`is_running`] takes the lock for an instant to see whether it is held, so one miss proves
/// nothing.
const TRIES: usize = 5;
const RETRY_PAUSE: Duration = Duration::from_millis(20);

/// Whether an agent is at work on this data dir.
pub fn is_running(data_dir: &Path) -> Result<bool> {
    let path = data_dir.join(FILE_NAME);
    Ok(path.exists() && Lock::try_take(&path)?.is_none())
}

/// Takes the lock. Fails if another agent holds it.
pub(crate) fn take(data_dir: &Path) -> Result<Lock> {
    let path = data_dir.join(FILE_NAME);
    for _ in 0..TRIES {
        if let Some(lock) = Lock::try_take(&path)? {
            return Ok(lock);
        }
        thread::sleep(RETRY_PAUSE);
    }
    Code::Conflict.fail(format!(
        "an agent is already running on {}; `lookback folder add` gives it another folder, \
         and `lookback ui` opens its page",
        text::escape_path(data_dir)
    ))
}
