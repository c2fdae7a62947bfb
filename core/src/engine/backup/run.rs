//! Runs a backup in the chosen format, and starts over after the failures that another try mends.

use crate::base::error::{Code, Error, Result};
use crate::engine::backup::{Format, Job, Summary, cache, geogram, packed};
use crate::format::geogram::manifest::Dialect;

/// How often a backup is tried when the provider has lost what it built on, or the cache proves
/// damaged.
const ATTEMPTS: usize = 4;

impl Job<'_> {
    /// Makes the snapshot. The caller must hold the lock of this source and provider.
    pub(crate) fn run(&self) -> Result<Summary> {
        for _ in 1..ATTEMPTS {
            let outcome = self.attempt();
            match outcome.as_ref().map_err(Error::code) {
                Err(Code::CacheDamaged) => cache::discard(&self.cache_dir),
                // The upload expired, or packs were freed under it. Whatever is still there is not
                // sent again.
                Err(Code::SnapshotNotFound) => {}
                _ => return outcome,
            }
        }
        self.attempt()
    }

    fn attempt(&self) -> Result<Summary> {
        self.monitor.start_over();
        match self.options.format {
            Format::Packed => packed::back_up(self),
            Format::Geogram => geogram::back_up(self, Dialect::App),
            Format::GeogramSpecification => geogram::back_up(self, Dialect::Specification),
        }
    }
}
