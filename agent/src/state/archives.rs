//! The archives that the page is browsing, kept open from one request to the next.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use lookback_core::{Archive, Callsign, Client, Monitor, Reading, Result, Target};
use parking_lot::Mutex;

/// An archive holds caches, which an idle agent should not.
const MAX_IDLE: Duration = Duration::from_secs(120);

struct OpenArchive {
    archive: Arc<Archive>,
    used_at: Instant,
}

/// At most one open archive for each provider.
#[derive(Default)]
pub(crate) struct OpenArchives {
    by_provider: Mutex<HashMap<Callsign, OpenArchive>>,
}

impl OpenArchives {
    /// Returns the archive at `provider`. The lock is not held while one is being opened.
    pub(crate) fn get_or_open(&self, client: &Client, provider: Callsign) -> Result<Arc<Archive>> {
        if let Some(open) = self.by_provider.lock().get_mut(&provider) {
            open.used_at = Instant::now();
            return Ok(open.archive.clone());
        }
        let target = Target::from(provider.clone());
        let archive = client.archive(Some(&target), Reading::Browse, &Monitor::default())?;
        let archive = Arc::new(archive);
        let open = OpenArchive {
            archive: archive.clone(),
            used_at: Instant::now(),
        };
        self.by_provider.lock().insert(provider, open);
        Ok(archive)
    }

    pub(crate) fn close_idle(&self) {
        let mut archives = self.by_provider.lock();
        archives.retain(|_, open| open.used_at.elapsed() <= MAX_IDLE);
    }
}
