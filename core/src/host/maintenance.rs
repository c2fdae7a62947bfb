//! The checks that a provider makes: now and then by itself, and when a client asks.

use std::sync::Arc;

use crate::base::checked_json::Provenance;
use crate::base::error::{Code, Result};
use crate::base::names::{Callsign, PackId};
use crate::host::Host;
use crate::host::account::Account;
use crate::host::check::Check;
use crate::host::redundancy::Parity;
use crate::host::sweep::Urgency;
use crate::model::mending::{Findings, MAX_PACKS_CHECKED, Mending, Mode, Task};

impl Host {
    /// Does [`look_after`](Self::look_after), and returns the clients that have damaged packs, with
    /// how many.
    pub fn maintain(self: &Arc<Self>, scrub_now: bool) -> Result<Vec<(Callsign, usize)>> {
        let mut damage = Vec::new();
        for (callsign, findings) in self.look_after(scrub_now)? {
            if !findings.damaged_packs.is_empty() {
                damage.push((callsign, findings.damaged_packs.len()));
            }
        }
        Ok(damage)
    }

    /// For each client, expires idle uploads, frees what has lingered, and adds the parity and spare
    /// copies that are lacking. Once a month, or now with `scrub_now`, it reads every file, and
    /// writes back what they can mend. One client's failure is returned after the others are done.
    pub fn look_after(self: &Arc<Self>, scrub_now: bool) -> Result<Vec<(Callsign, Findings)>> {
        let mut all = Vec::new();
        let mut failure = None;
        for account in self.accounts()? {
            match account.look_after(scrub_now) {
                Ok(findings) => all.push((account.callsign, findings)),
                Err(error) => failure = Some(error),
            }
        }
        match failure {
            Some(error) => Err(error),
            None => Ok(all),
        }
    }
}

impl Account {
    fn look_after(&self, scrub_now: bool) -> Result<Findings> {
        let folder = self.folder();
        let is_scrub = scrub_now || self.is_scrub_due()?;
        let mut check = Check::new(self, Mode::Mend);
        if is_scrub || self.lacks_spares(check.parity)? {
            check.records()?;
        }
        self.sweep(Urgency::Routine)?;
        let mut packs = self.suspect_packs();
        if is_scrub {
            packs = folder.packs()?.into_keys().collect();
        } else if check.parity != Parity::OFF {
            packs.extend(self.packs_to_protect(check.parity)?);
        }
        for batch in packs.chunks(MAX_PACKS_CHECKED) {
            check.packs(batch)?;
        }
        if is_scrub {
            let _lock = self.lock()?;
            let ledger = self.update_ledger(|ledger| {
                ledger.scrubbed_at = Some(self.host.clock.now());
                Ok(())
            })?;
            check.findings.damaged_packs = ledger.harmful_packs();
        }
        Ok(check.findings)
    }

    /// Whether some snapshot's status has no checksum or no spare, which is quick to see.
    fn lacks_spares(&self, parity: Parity) -> Result<bool> {
        let folder = self.folder();
        for record in folder.records()? {
            if !record.is_published() || record.is_untrusted() {
                continue;
            }
            if record.provenance != Provenance::Checked
                || (parity != Parity::OFF && !folder.has_spare_status(&record)?)
            {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// The packs with neither parity nor a spare, less those for whose parity there is no room:
    /// reading those every hour would be in vain.
    fn packs_to_protect(&self, parity: Parity) -> Result<Vec<PackId>> {
        let ledger = self.folder().ledger()?;
        let mut bare = Vec::new();
        for (name, files) in self.folder().pack_files()? {
            if let Some(size) = files.size
                && !files.is_protected
                && !ledger.damaged.contains(&name)
                && !ledger.released.contains_key(&name)
                && self.has_room_to_protect(name, size, parity)?
            {
                bare.push(name);
            }
        }
        Ok(bare)
    }

    /// The packs in which a read has met damage since they were last checked.
    fn suspect_packs(&self) -> Vec<PackId> {
        let suspects = self.host.suspects.lock();
        let own = suspects
            .iter()
            .filter(|(callsign, _)| *callsign == self.callsign);
        own.map(|(_, name)| *name).take(MAX_PACKS_CHECKED).collect()
    }

    /// Takes one step of a check, at a client's request. It changes no snapshot's content, so it is
    /// allowed under append-only too.
    #[doc(hidden)]
    pub fn mend(&self, mending: &Mending) -> Result<Findings> {
        let mut check = Check::new(self, mending.mode);
        match &mending.task {
            Task::Records => {
                check.packs(&self.suspect_packs())?;
                check.records()?;
            }
            Task::Packs { packs } if packs.len() > MAX_PACKS_CHECKED => {
                let message = format!("one request may check {MAX_PACKS_CHECKED} packs at most");
                return Code::TooLarge.fail(message);
            }
            Task::Packs { packs } => check.packs(packs)?,
            Task::Correct { .. } | Task::AcceptVanished if mending.mode == Mode::Look => {}
            Task::Correct { corrections } => check.findings.repaired = self.correct(corrections)?,
            Task::AcceptVanished => self.accept_vanished()?,
        }
        Ok(check.findings)
    }
}
