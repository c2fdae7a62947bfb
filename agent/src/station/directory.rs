//! Which keys have lines to the station, and how many calls each may still make and take.

use std::collections::HashMap;
use std::sync::Arc;

use lookback_core::tunnel::{Device, Mux, Verdict};
use lookback_core::{Code, Npub, Result};
use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

/// An agent has one line to take calls on, and one for each backup or mount that is under way.
const MAX_LINES_PER_KEY: usize = 16;
/// A restore keeps about 20 busy.
const MAX_CALLS_FROM_KEY: usize = 48;
const MAX_CALLS_TO_KEY: usize = 96;

/// A line that takes calls.
struct ServingLine {
    device: Device,
    mux: Mux,
}

/// All the lines of one key.
struct Presence {
    lines: usize,
    outgoing_calls: Arc<Semaphore>,
    incoming_calls: Arc<Semaphore>,
    /// The last, which is the newest, gets the calls: an older one may be dead and not know it.
    serving: Vec<ServingLine>,
}

impl Presence {
    fn new() -> Self {
        Self {
            lines: 0,
            outgoing_calls: Arc::new(Semaphore::new(MAX_CALLS_FROM_KEY)),
            incoming_calls: Arc::new(Semaphore::new(MAX_CALLS_TO_KEY)),
            serving: Vec::new(),
        }
    }
}

/// One call's place under the limits of both its ends. Dropping it makes room for another.
pub(super) struct CallPermit {
    _outgoing: OwnedSemaphorePermit,
    _incoming: OwnedSemaphorePermit,
}

/// Every key that has a line to the station now.
#[derive(Default)]
pub(super) struct Directory {
    keys: Mutex<HashMap<Npub, Presence>>,
}

impl Directory {
    /// Counts a new line of this key. Fails if it has too many.
    pub(super) fn register(self: &Arc<Self>, npub: Npub) -> Result<Registration> {
        let mut keys = self.keys.lock();
        let presence = keys.entry(npub).or_insert_with(Presence::new);
        if presence.lines == MAX_LINES_PER_KEY {
            return Code::Busy.fail("this key has too many lines here");
        }
        presence.lines += 1;
        Ok(Registration {
            directory: self.clone(),
            npub,
        })
    }

    /// Has calls to the device's key go to `mux` from now on.
    pub(super) fn add_serving_line(&self, device: Device, mux: Mux) {
        if let Some(presence) = self.keys.lock().get_mut(&device.npub) {
            presence.serving.push(ServingLine { device, mux });
        }
    }

    /// The devices that take calls, one for each key.
    pub(super) fn serving_devices(&self) -> Vec<Device> {
        let keys = self.keys.lock();
        let newest_lines = keys.values().filter_map(|key| key.serving.last());
        newest_lines.map(|line| line.device.clone()).collect()
    }

    /// Finds the line on which `callee` takes calls, if both keys have room for one more.
    pub(super) fn admit_call(
        &self,
        caller: Npub,
        callee: Npub,
    ) -> Result<(Mux, CallPermit), Verdict> {
        let keys = self.keys.lock();
        let callee = keys.get(&callee).ok_or(Verdict::Absent)?;
        let line = callee.serving.last().ok_or(Verdict::Absent)?;
        let caller = keys.get(&caller).ok_or(Verdict::Absent)?;
        let permit = CallPermit {
            _outgoing: take_one(&caller.outgoing_calls)?,
            _incoming: take_one(&callee.incoming_calls)?,
        };
        Ok((line.mux.clone(), permit))
    }
}

fn take_one(calls: &Arc<Semaphore>) -> Result<OwnedSemaphorePermit, Verdict> {
    calls.clone().try_acquire_owned().map_err(|_| Verdict::Busy)
}

/// One line's entry in the [`Directory`], which lasts until this is dropped.
pub(super) struct Registration {
    directory: Arc<Directory>,
    npub: Npub,
}

impl Drop for Registration {
    fn drop(&mut self) {
        let mut keys = self.directory.keys.lock();
        let Some(presence) = keys.get_mut(&self.npub) else {
            return;
        };
        presence.lines -= 1;
        presence.serving.retain(|line| !line.mux.has_ended());
        if presence.lines == 0 {
            keys.remove(&self.npub);
        }
    }
}
