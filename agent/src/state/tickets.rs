//! Tickets for downloads. A link cannot carry the page's token, so the page trades that for a
//! ticket that works once.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use lookback_core::{Node, Snapshot, random_token};
use parking_lot::Mutex;

const LIFETIME: Duration = Duration::from_secs(60);

/// The file or folder that a ticket is good for.
pub(crate) struct Download {
    pub snapshot: Arc<Snapshot>,
    pub node: Node,
}

struct Ticket {
    download: Download,
    issued_at: Instant,
}

impl Ticket {
    fn is_valid(&self) -> bool {
        self.issued_at.elapsed() < LIFETIME
    }
}

/// The tickets that have not been used yet.
#[derive(Default)]
pub(crate) struct Tickets {
    by_token: Mutex<HashMap<String, Ticket>>,
}

impl Tickets {
    /// Returns the token of a new ticket, and forgets the tickets that have expired.
    pub(crate) fn issue(&self, download: Download) -> String {
        let token = random_token();
        let mut tickets = self.by_token.lock();
        tickets.retain(|_, ticket| ticket.is_valid());
        let ticket = Ticket {
            download,
            issued_at: Instant::now(),
        };
        tickets.insert(token.clone(), ticket);
        token
    }

    /// Uses a ticket up. Returns `None` if it is unknown, used or expired.
    pub(crate) fn redeem(&self, token: &str) -> Option<Download> {
        let ticket = self.by_token.lock().remove(token)?;
        ticket.is_valid().then_some(ticket.download)
    }
}
