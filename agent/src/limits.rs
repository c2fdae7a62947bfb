//! Limits on connections and requests, which keep one peer from crowding out the rest.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use lookback_core::Npub;
use parking_lot::Mutex;

/// Below the usual limit of 1,024 open files, with one to spare for each upload.
const MAX_CONNECTIONS: usize = 400;
/// One client keeps about 16 busy. Behind a proxy all share one address.
const MAX_CONNECTIONS_PER_ADDRESS: usize = 256;
/// How many requests a second one address may make.
const REQUEST_RATE: f64 = 5000.0;
/// How many of them may come at once.
const REQUEST_BURST: f64 = 20_000.0;
/// A peer with no connection is forgotten this long after its last request.
const FORGET_AFTER: Duration = Duration::from_secs(5);

/// Whom limits are counted against. A station hides addresses, but its tunnel proves keys.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum Remote {
    Address(IpAddr),
    Key(Npub),
}

/// What is charged to a peer's allowance.
#[derive(Clone, Copy)]
pub(crate) enum Cost {
    Request,
    /// A request that failed to authenticate, which counts as many.
    Refusal,
}

impl Cost {
    fn in_requests(self) -> f64 {
        match self {
            Self::Request => 1.0,
            Self::Refusal => 50.0,
        }
    }
}

/// What one peer is using.
struct Usage {
    connections: usize,
    /// How many requests it could make at `updated_at`. This refills at [`REQUEST_RATE`].
    allowance: f64,
    updated_at: Instant,
}

impl Usage {
    fn new() -> Self {
        Self {
            connections: 0,
            allowance: REQUEST_BURST,
            updated_at: Instant::now(),
        }
    }

    fn spend(&mut self, cost: Cost) -> bool {
        let now = Instant::now();
        let refill = (now - self.updated_at).as_secs_f64() * REQUEST_RATE;
        self.allowance = (self.allowance + refill).min(REQUEST_BURST);
        self.updated_at = now;
        if self.allowance < 1.0 {
            return false;
        }
        self.allowance -= cost.in_requests();
        true
    }
}

/// Counts the connections and requests of every peer of one listener.
#[derive(Default)]
pub(crate) struct Limits {
    peers: Mutex<HashMap<Remote, Usage>>,
}

impl Limits {
    /// Counts a new connection. Returns `None` if there are too many, in all or from this peer.
    pub(crate) fn admit(self: &Arc<Self>, remote: Remote) -> Option<ConnectionPermit> {
        let mut peers = self.peers.lock();
        peers.retain(|_, usage| usage.connections > 0 || usage.updated_at.elapsed() < FORGET_AFTER);
        let total: usize = peers.values().map(|usage| usage.connections).sum();
        let usage = peers.entry(remote).or_insert_with(Usage::new);
        if total >= MAX_CONNECTIONS || usage.connections >= MAX_CONNECTIONS_PER_ADDRESS {
            return None;
        }
        usage.connections += 1;
        Some(ConnectionPermit {
            limits: self.clone(),
            remote,
        })
    }
}

/// One connection's place under the limits. Dropping it makes room for another.
pub(crate) struct ConnectionPermit {
    limits: Arc<Limits>,
    remote: Remote,
}

impl ConnectionPermit {
    /// Charges `cost` to the peer's allowance. Returns false if that is used up.
    pub(crate) fn spend(&self, cost: Cost) -> bool {
        let mut peers = self.limits.peers.lock();
        match peers.get_mut(&self.remote) {
            Some(usage) => usage.spend(cost),
            None => false,
        }
    }
}

impl Drop for ConnectionPermit {
    fn drop(&mut self) {
        let mut peers = self.limits.peers.lock();
        if let Some(usage) = peers.get_mut(&self.remote) {
            usage.connections -= 1;
        }
    }
}
