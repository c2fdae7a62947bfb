//! The work that a provider does now and then, with no request.

use std::sync::Arc;

use crate::base::error::Result;
use crate::base::names::Callsign;
use crate::host::Host;
use crate::host::sweep::Urgency;

impl Host {
    /// Expires idle uploads, frees what has lingered, and scrubs each client's packs once a month
    /// (or now, with `scrub_now`). Returns the clients whose scrub found damaged packs, with how
    /// many.
    pub fn maintain(self: &Arc<Self>, scrub_now: bool) -> Result<Vec<(Callsign, usize)>> {
        let mut damage = Vec::new();
        for account in self.accounts()? {
            account.sweep(Urgency::Routine)?;
            if !scrub_now && !account.is_scrub_due()? {
                continue;
            }
            let damaged_packs = account.scrub()?;
            if damaged_packs > 0 {
                damage.push((account.callsign, damaged_packs));
            }
        }
        Ok(damage)
    }
}
