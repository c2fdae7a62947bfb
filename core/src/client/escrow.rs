//! Keeps the key on Nostr relays, sealed under a passphrase or a passkey, with hints of where the backups are.
//! A relay is trusted for nothing: every event is checked against the npub, and the newest one counts.

pub(crate) mod envelope;
pub(crate) mod passphrase;

use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use crate::base::error::{Code, Error, Result};
use crate::base::names::Callsign;
use crate::base::parallel;
use crate::client::Client;
use crate::client::escrow::envelope::Envelope;
use crate::client::escrow::envelope::{Unlock, Wrap};
use crate::client::relay::Relay;
use crate::keys::identity::{Identity, Npub};
use crate::model::event::Signed;
use crate::net::tunnel::socket::Station;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct ProviderHint {
    pub callsign: Callsign,
    pub npub: Option<Npub>,
    pub url: Option<String>,
    pub folder: Option<PathBuf>,
}

/// Where a new machine should look.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Hints {
    pub(crate) providers: Vec<ProviderHint>,
    pub(crate) stations: Vec<Station>,
}

/// How one relay stands.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Report {
    pub relay: Relay,
    pub ok: bool,
    pub detail: String,
}

impl Report {
    fn of(relay: &Relay, outcome: Result<&str>) -> Self {
        Self {
            relay: relay.clone(),
            ok: outcome.is_ok(),
            detail: outcome.map_or_else(|error| error.message().into(), String::from),
        }
    }
}

fn newest<'a>(events: impl IntoIterator<Item = &'a Signed>) -> Option<&'a Signed> {
    events.into_iter().max_by_key(|event| event.created_at())
}

/// What some relays hold for one key under one wrap.
pub struct Escrow {
    npub: Npub,
    held: Vec<(Relay, Result<Vec<Signed>>)>,
}

impl Escrow {
    pub fn fetch(npub: Npub, relays: &[Relay], wrap: Wrap) -> Result<Self> {
        let mut unique = relays.to_vec();
        unique.sort();
        unique.dedup();
        let held = parallel::map(unique, |relay| {
            let events = relay.fetch(npub, wrap.d_tag());
            Ok((relay, events))
        })?;
        Ok(Self { npub, held })
    }

    fn events(&self) -> impl Iterator<Item = &Signed> {
        self.held
            .iter()
            .flat_map(|(_, events)| events.iter().flatten())
    }

    fn newest_time(&self) -> Option<i64> {
        newest(self.events()).map(Signed::created_at)
    }

    /// Each publication with the envelopes that were found of it, newest first.
    fn editions(&self) -> Vec<(i64, Vec<Envelope>)> {
        let mut by_nonce = std::collections::BTreeMap::<_, (i64, Vec<Envelope>)>::new();
        for event in self.events() {
            if let Ok(envelope) = event.content::<Envelope>() {
                let (time, envelopes) = by_nonce.entry(envelope.nonce.clone()).or_default();
                *time = event.created_at().max(*time);
                envelopes.push(envelope);
            }
        }
        let mut editions: Vec<_> = by_nonce.into_values().collect();
        editions.sort_by_key(|(time, _)| std::cmp::Reverse(*time));
        editions
    }

    /// Fails unless some relay has an envelope, and says what each relay answered.
    pub fn require_any(&self) -> Result<()> {
        if !self.editions().is_empty() {
            return Ok(());
        }
        let reached = self.held.iter().any(|(_, events)| events.is_ok());
        let causes: Vec<String> = self
            .reports()
            .into_iter()
            .map(|report| format!("{}: {}", report.relay, report.detail))
            .collect();
        let causes = causes.join("; ");
        match reached {
            true => Code::NotFound.fail(format!(
                "no key of {} was found ({causes}); check the npub, and try other relays",
                self.npub
            )),
            false => Code::ProviderOffline.fail(format!(
                "no relay worked ({causes}); check their addresses, and your network"
            )),
        }
    }

    /// The passkeys that could open it, in Base64.
    pub fn credential_ids(&self) -> Vec<String> {
        self.editions()
            .iter()
            .filter_map(|(_, envelopes)| envelopes[0].credential_id())
            .collect()
    }

    /// Opens the newest envelope. An older one holds the same key, so it serves where the newest does not open.
    pub fn open(&self, unlock: &Unlock) -> Result<(Identity, Hints)> {
        self.open_exactly(unlock).or_else(|error| match unlock {
            Unlock::Passphrase(typed) if error.code() == Code::DecryptionFailed => {
                let hint = typed
                    .misspelt_word()
                    .map(|number| format!("; look at the spelling of word {number}"))
                    .unwrap_or_default();
                let opened = typed
                    .in_lower_case()
                    .and_then(|lower| self.open_exactly(&Unlock::Passphrase(lower)).ok());
                opened.ok_or_else(|| Error::new(error.code(), format!("{}{hint}", error.message())))
            }
            _ => Err(error),
        })
    }

    fn open_exactly(&self, unlock: &Unlock) -> Result<(Identity, Hints)> {
        self.require_any()?;
        let mut first_failure = None;
        for (time, envelopes) in self.editions() {
            match Envelope::open(&envelopes, self.npub, unlock) {
                Ok(opened) => {
                    if Some(time) != self.newest_time() {
                        tracing::warn!(
                            "this is an older copy, which was replaced or withdrawn; what it says of providers may be out of date"
                        );
                    }
                    return Ok(opened);
                }
                Err(error) => first_failure = first_failure.or(Some(error)),
            }
        }
        Err(first_failure.expect("there is an edition"))
    }

    /// Whether each relay has the newest envelope.
    pub fn reports(&self) -> Vec<Report> {
        let nonce = |event: &Signed| {
            event
                .content::<Envelope>()
                .ok()
                .map(|envelope| envelope.nonce)
        };
        let current = newest(self.events()).and_then(nonce);
        let judge = |events: &Vec<Signed>| match newest(events) {
            None => Code::NotFound.fail("has no copy"),
            Some(event) if event.0.content.is_empty() => {
                Code::NotFound.fail("the key was withdrawn")
            }
            Some(event) if nonce(event) != current => {
                Code::RolledBack.fail("has only an older copy")
            }
            Some(_) => Ok("has the newest copy"),
        };
        self.held
            .iter()
            .map(|(relay, events)| {
                Report::of(relay, events.as_ref().map_err(Error::clone).and_then(judge))
            })
            .collect()
    }

    /// A relay keeps whichever event is newer, so a second one within a second must be dated ahead.
    fn next_time(&self, client: &Client) -> i64 {
        client
            .clock()
            .now()
            .as_second()
            .max(self.newest_time().map_or(0, |time| time + 1))
    }
}

impl Client {
    /// Publishes the key, reads it back and opens it. With `threshold`, each relay gets a share, and so many are
    /// needed; with none, the split stays as it is published, and 1 ends it. Fails unless what was read back is enough
    /// to recover from.
    pub fn publish_key(
        &self,
        relays: &[Relay],
        unlock: &Unlock,
        threshold: Option<u8>,
    ) -> Result<Vec<Report>> {
        let (identity, wrap) = (self.identity(), unlock.wrap());
        let before = Escrow::fetch(identity.npub(), relays, wrap)?;
        // A whole copy cannot be recalled, so it is never published by an oversight.
        let threshold = threshold
            .or_else(|| before.editions().first()?.1[0].threshold)
            .filter(|needed| *needed != 1);
        // New shares replace old ones, and too few of each would open nothing.
        let reachable = before
            .held
            .iter()
            .filter(|(_, events)| events.is_ok())
            .count();
        if threshold
            .is_some_and(|needed| (reachable + 1..=before.held.len()).contains(&needed.into()))
        {
            return Code::ProviderOffline.fail(format!(
                "only {reachable} of the relays answer, which is below the threshold; nothing was changed"
            ));
        }
        let (time, hints) = (before.next_time(self), self.hints()?);
        let envelopes = Envelope::seal(identity, &hints, unlock, self.clock())?
            .spread(before.held.len(), threshold)?;
        let held = parallel::map(
            before.held.iter().zip(envelopes),
            |((relay, _), envelope)| {
                Ok((
                    relay.clone(),
                    relay.store(
                        identity,
                        time,
                        wrap.d_tag(),
                        &serde_json::json!(envelope).to_string(),
                    ),
                ))
            },
        )?;
        let after = Escrow {
            npub: identity.npub(),
            held,
        };
        if let Err(error) = after.open(unlock) {
            let mut verdict = "the key is NOT safely published";
            for ((relay, old), _) in before
                .held
                .iter()
                .zip(&after.held)
                .filter(|(_, (_, new))| new.is_ok())
            {
                let put_back = |old: &Signed| {
                    relay
                        .store(identity, time + 1, wrap.d_tag(), &old.0.content)
                        .is_ok()
                };
                if newest(old.iter().flatten()).is_some_and(put_back) {
                    verdict = "the key is NOT published anew; the earlier copy, with its passphrase, was put back";
                }
            }
            return Err(error.about(verdict));
        }
        self.update_settings(|settings| {
            settings.key_relays.retain(|known| !relays.contains(known));
            settings
                .key_relays
                .extend(after.held.iter().map(|(relay, _)| relay.clone()));
            Ok(())
        })?;
        self.mark_key_saved().map(|()| after.reports())
    }

    /// Replaces the envelopes with empty ones, and asks for the old ones to be deleted. A relay may keep copies.
    pub fn withdraw_key(&self, relays: &[Relay]) -> Result<Vec<Report>> {
        let identity = self.identity();
        let withdraw = |relay: &Relay, wrap: Wrap| {
            let fetch = || Escrow::fetch(identity.npub(), std::slice::from_ref(relay), wrap);
            let before = fetch()?;
            let (time, mut old) = (before.next_time(self), before.held[0].1.clone()?);
            old.retain(|event| !event.0.content.is_empty());
            if old.is_empty() {
                return Ok(());
            }
            relay.store(identity, time, wrap.d_tag(), "")?;
            // Not every relay takes deletions. What counts is what it gives out afterwards.
            let _ = relay.ask_to_delete(identity, time, &old);
            if fetch()?.editions().is_empty() {
                Ok(())
            } else {
                Code::Conflict.fail("it still gives out the old copy")
            }
        };
        let reports = parallel::map(relays, |relay| {
            let done =
                withdraw(relay, Wrap::Passphrase).and_then(|()| withdraw(relay, Wrap::Passkey));
            Ok(Report::of(relay, done.map(|()| "gives out no copy")))
        })?;
        self.update_settings(|settings| {
            let had_any = !settings.key_relays.is_empty();
            settings.key_relays.retain(|known| {
                !reports
                    .iter()
                    .any(|report| report.ok && report.relay == *known)
            });
            settings
                .key_saved_at
                .take_if(|_| had_any && settings.key_relays.is_empty());
            Ok(reports)
        })
    }
}
