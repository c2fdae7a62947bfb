//! The searches for providers that the HTTP API has started, so that their results can be fetched.

use std::sync::Arc;

use lookback_core::Discovery;
use parking_lot::Mutex;

const REMEMBERED: usize = 16;

/// The last few discoveries, newest last.
#[derive(Default)]
pub(crate) struct Discoveries {
    recent: Mutex<Vec<Arc<Discovery>>>,
}

impl Discoveries {
    /// Adds a discovery, and forgets the oldest if there is no room.
    pub(crate) fn remember(&self, discovery: Arc<Discovery>) {
        let mut recent = self.recent.lock();
        if recent.len() == REMEMBERED {
            recent.remove(0);
        }
        recent.push(discovery);
    }

    pub(crate) fn find(&self, id: &str) -> Option<Arc<Discovery>> {
        let recent = self.recent.lock();
        recent.iter().find(|known| known.id() == id).cloned()
    }
}
