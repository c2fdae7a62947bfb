//! One check of a client's folder: what it may write, and what it has found so far.

use crate::base::durable::Lock;
use crate::base::error::Result;
use crate::host::account::Account;
use crate::host::ledger::Ledger;
use crate::host::redundancy::Parity;
use crate::model::mending::{Findings, Mode};

/// A check that is under way. All that it writes goes through here, so that one which only looks
/// writes nothing.
pub(super) struct Check<'a> {
    pub account: &'a Account,
    pub mode: Mode,
    pub parity: Parity,
    pub findings: Findings,
    /// The repairs that the ledger has not been told of.
    unrecorded_repairs: usize,
}

impl<'a> Check<'a> {
    /// A store that cannot be written to, as on a disk that is mounted read-only, is only looked at.
    pub(super) fn new(account: &'a Account, mut mode: Mode) -> Self {
        if mode == Mode::Mend && account.lock().is_err() {
            mode = Mode::Look;
        }
        Self {
            account,
            mode,
            parity: account.parity().unwrap_or_default(),
            findings: Findings::default(),
            unrecorded_repairs: 0,
        }
    }

    /// The client's lock, unless nothing is to be written.
    pub(super) fn lock(&self) -> Result<Option<Lock>> {
        match self.mode {
            Mode::Mend => Ok(Some(self.account.lock()?)),
            Mode::Look => Ok(None),
        }
    }

    /// Puts `bytes` in place of a damaged file. Needs the lock.
    pub(super) fn repair(&mut self, key: &str, bytes: &[u8]) {
        let store = &self.account.host.store;
        self.repair_by(key, || store.write(key, bytes));
    }

    /// Has `write` replace the damaged file at `key`. Needs the lock.
    pub(super) fn repair_by(&mut self, key: &str, write: impl FnOnce() -> Result<()>) {
        if self.mode == Mode::Mend {
            match write() {
                Ok(()) => {
                    self.account.host.usage.invalidate(&self.account.callsign);
                    self.findings.repaired.push(key.to_owned());
                    self.unrecorded_repairs += 1;
                    return;
                }
                Err(error) => tracing::warn!("a repair could not be written back: {error}"),
            }
        }
        self.findings.repairable.push(key.to_owned());
    }

    /// Adds a parity or spare file, if there is room. Needs the lock.
    pub(super) fn protect(&mut self, key: &str, bytes: &[u8]) {
        let stored = match self.mode {
            Mode::Mend => self.account.store_protection(key, bytes),
            Mode::Look => Ok(true),
        };
        match stored {
            Ok(true) => self.findings.protected_files += 1,
            Ok(false) => {}
            Err(error) => tracing::warn!("a spare copy or parity could not be stored: {error}"),
        }
    }

    /// Gives the ledger with `change` applied, and saves it unless this only looks. Needs the lock.
    pub(super) fn record(
        &mut self,
        change: impl FnOnce(&mut Ledger) -> Result<()>,
    ) -> Result<Ledger> {
        let mut changed = self.account.folder().ledger()?;
        change(&mut changed)?;
        if self.mode == Mode::Look {
            return Ok(changed);
        }
        let repairs = std::mem::take(&mut self.unrecorded_repairs);
        changed.note_repairs(repairs, self.account.host.clock.now());
        let saved = self.account.update_ledger(|ledger| {
            ledger.clone_from(&changed);
            Ok(())
        });
        // A full disk must not hide what was found.
        if let Err(error) = saved {
            tracing::warn!("the outcome of a check could not be recorded: {error}");
        }
        Ok(changed)
    }
}
