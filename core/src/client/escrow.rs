//! Keeps the key on Nostr relays, sealed under a passphrase or a passkey, with hints of where the
//! backups are.
//!
//! A relay is trusted for nothing: every event is checked against the npub, and the newest one
//! counts. This file publishes and withdraws the key; [`copies`] reads it back.

pub(crate) mod copies;
pub(crate) mod envelope;
pub(crate) mod passphrase;

use std::slice;

use serde_json::json;

use crate::base::error::{Code, Result};
use crate::base::parallel;
use crate::client::data_dir::DataDir;
use crate::client::escrow::copies::{Answer, Escrow, Report, is_withdrawal};
use crate::client::escrow::envelope::{Envelope, Unlock, Wrap};
use crate::client::hints;
use crate::client::relay::Relay;
use crate::client::settings::SettingsFile;
use crate::keys::identity::Identity;

/// Publishes the key, reads it back and opens it. Only then do the settings say that it is saved.
pub(super) fn publish(
    dir: &DataDir,
    relays: &[Relay],
    unlock: &Unlock,
    threshold: Option<u8>,
) -> Result<Vec<Report>> {
    let identity = &dir.identity;
    let wrap = unlock.wrap();
    let before = Escrow::fetch(identity.npub(), relays, wrap)?;
    let threshold = choose_threshold(&before, threshold)?;
    let time = before.next_time(&dir.clock);
    let hints = hints::gather(dir)?;
    let whole = Envelope::seal(identity, &hints, unlock, &dir.clock)?;
    let envelopes = whole.spread(before.answers.len(), threshold)?;

    let deliveries = before.relays().zip(envelopes);
    let answers = parallel::map(deliveries, |(relay, envelope)| {
        let content = json!(envelope).to_string();
        Ok(Answer {
            relay: relay.clone(),
            events: relay.store(identity, time, wrap.d_tag(), &content),
        })
    })?;
    let after = Escrow::new(identity.npub(), answers);
    if let Err(error) = after.open(unlock) {
        let verdict = if put_back(identity, wrap, time + 1, &before, &after) {
            "the key is NOT published anew; the earlier copy, with its passphrase, was put back"
        } else {
            "the key is NOT safely published"
        };
        return Err(error.about(verdict));
    }

    let settings = SettingsFile::new(dir);
    settings.update(|settings| {
        settings.key_relays.retain(|known| !relays.contains(known));
        settings.key_relays.extend(after.relays().cloned());
        Ok(())
    })?;
    settings.mark_key_saved()?;
    Ok(after.reports())
}

/// How many shares will be needed to open the key, or `None` for whole copies.
fn choose_threshold(before: &Escrow, asked: Option<u8>) -> Result<Option<u8>> {
    // A whole copy cannot be recalled, so it is never published by an oversight: a split stays
    // until a threshold of 1 is asked for.
    let needed = match asked.or_else(|| before.threshold()) {
        None | Some(1) => return Ok(None),
        Some(needed) => needed,
    };
    // New shares replace old ones, and too few of each would open nothing. A threshold above the
    // number of relays is another mistake, which is refused when the shares are dealt.
    let reachable = before.reachable();
    let shares = usize::from(needed);
    if reachable < shares && shares <= before.answers.len() {
        return Code::ProviderOffline.fail(format!(
            "only {reachable} of the relays answer, which is below the threshold; \
             nothing was changed"
        ));
    }
    Ok(Some(needed))
}

/// After a publication that does not open, gives each relay that took it what it held before.
/// Returns whether any of them has that again.
fn put_back(identity: &Identity, wrap: Wrap, time: i64, before: &Escrow, after: &Escrow) -> bool {
    let mut restored = false;
    for (old, new) in before.answers.iter().zip(&after.answers) {
        if new.events.is_ok()
            && let Some(event) = old.newest()
        {
            let content = &event.0.content;
            let stored = old.relay.store(identity, time, wrap.d_tag(), content);
            restored |= stored.is_ok();
        }
    }
    restored
}

/// Withdraws the key under both wraps, and takes the relays where that worked off the settings.
pub(super) fn withdraw(dir: &DataDir, relays: &[Relay]) -> Result<Vec<Report>> {
    let reports = parallel::map(relays, |relay| {
        let outcome = withdraw_from(dir, relay);
        Ok(Report::new(relay, outcome))
    })?;
    let is_cleared = |relay: &Relay| {
        let mut reports = reports.iter();
        reports.any(|report| report.ok && report.relay == *relay)
    };
    SettingsFile::new(dir).update(|settings| {
        let had_any = !settings.key_relays.is_empty();
        settings.key_relays.retain(|known| !is_cleared(known));
        if had_any && settings.key_relays.is_empty() {
            settings.key_saved_at = None;
        }
        Ok(())
    })?;
    Ok(reports)
}

/// On success, gives the words for the relay's report.
fn withdraw_from(dir: &DataDir, relay: &Relay) -> Result<&'static str> {
    withdraw_wrap(dir, relay, Wrap::Passphrase)?;
    withdraw_wrap(dir, relay, Wrap::Passkey)?;
    Ok("gives out no copy")
}

fn withdraw_wrap(dir: &DataDir, relay: &Relay, wrap: Wrap) -> Result<()> {
    let identity = &dir.identity;
    let fetch = || Escrow::fetch(identity.npub(), slice::from_ref(relay), wrap);
    let before = fetch()?;
    let time = before.next_time(&dir.clock);
    let mut old = before.answers[0].events.clone()?;
    old.retain(|event| !is_withdrawal(event));
    if old.is_empty() {
        return Ok(());
    }
    relay.store(identity, time, wrap.d_tag(), "")?;
    // Not every relay takes deletions. What counts is what it gives out afterwards.
    let _ = relay.ask_to_delete(identity, time, &old);
    if fetch()?.has_envelope() {
        return Code::Conflict.fail("it still gives out the old copy");
    }
    Ok(())
}
