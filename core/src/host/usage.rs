//! Counts each client's stored and promised bytes in memory, so that parallel uploads cannot pass a
//! limit together.

use std::collections::HashMap;

use parking_lot::{Mutex, RwLock};

use crate::base::error::Result;
use crate::base::names::Callsign;

/// The counts of all clients of one provider.
#[derive(Default)]
pub(super) struct Usage {
    clients: Mutex<HashMap<Callsign, Count>>,
    /// Shared while an upload becomes a stored object, and exclusive while the store is measured,
    /// so that nothing counts twice.
    settling: RwLock<()>,
}

#[derive(Clone, Copy, Default)]
struct Count {
    /// `None` until the store has been measured.
    stored_bytes: Option<u64>,
    reserved_bytes: u64,
}

impl Count {
    fn total(&self) -> u64 {
        self.stored_bytes.unwrap_or(0) + self.reserved_bytes
    }
}

/// Stored and promised bytes together.
#[derive(Clone, Copy)]
pub(super) struct Used {
    pub by_client: u64,
    pub by_all: u64,
}

fn used_in(clients: &HashMap<Callsign, Count>, callsign: &Callsign) -> Used {
    Used {
        by_client: clients.get(callsign).map_or(0, Count::total),
        by_all: clients.values().map(Count::total).sum(),
    }
}

impl Usage {
    fn change(&self, callsign: &Callsign, change: impl FnOnce(&mut Count)) {
        let mut clients = self.clients.lock();
        change(clients.entry(callsign.clone()).or_default());
    }

    /// Makes the next question measure the store again.
    pub(super) fn invalidate(&self, callsign: &Callsign) {
        self.change(callsign, |count| count.stored_bytes = None);
    }

    /// What a client has stored. `measure` is called only where that is not known.
    pub(super) fn stored_bytes(
        &self,
        callsign: &Callsign,
        measure: impl FnOnce() -> Result<u64>,
    ) -> Result<u64> {
        let count = self.clients.lock().get(callsign).copied();
        if let Some(bytes) = count.and_then(|count| count.stored_bytes) {
            return Ok(bytes);
        }
        let _exclusive = self.settling.write();
        let bytes = measure()?;
        self.change(callsign, |count| count.stored_bytes = Some(bytes));
        Ok(bytes)
    }

    pub(super) fn used(&self, callsign: &Callsign) -> Used {
        used_in(&self.clients.lock(), callsign)
    }

    /// Promises `bytes` more, unless `check` objects to what is used. No other promise is made
    /// between the two.
    pub(super) fn reserve(
        &self,
        callsign: &Callsign,
        bytes: u64,
        check: impl FnOnce(Used) -> Result<()>,
    ) -> Result<()> {
        let mut clients = self.clients.lock();
        check(used_in(&clients, callsign))?;
        clients.entry(callsign.clone()).or_default().reserved_bytes += bytes;
        Ok(())
    }

    pub(super) fn release(&self, callsign: &Callsign, bytes: u64) {
        self.change(callsign, |count| count.reserved_bytes -= bytes);
    }

    /// Runs `store`, which stores an object of `bytes` in place of one of `replaced_bytes`.
    pub(super) fn settle(
        &self,
        callsign: &Callsign,
        bytes: u64,
        replaced_bytes: u64,
        store: impl FnOnce() -> Result<()>,
    ) -> Result<()> {
        let _shared = self.settling.read();
        store()?;
        self.change(callsign, |count| {
            if let Some(stored) = &mut count.stored_bytes {
                *stored = (*stored + bytes).saturating_sub(replaced_bytes);
            }
        });
        Ok(())
    }
}
