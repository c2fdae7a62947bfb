//! The copies of a key that relays give out: fetching them, judging them and opening them.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use serde::Serialize;

use crate::base::clock::Clock;
use crate::base::error::{Code, Error, Result};
use crate::base::parallel;
use crate::client::escrow::envelope::{Envelope, Unlock, Wrap};
use crate::client::escrow::passphrase::Passphrase;
use crate::client::hints::Hints;
use crate::client::relay::Relay;
use crate::keys::identity::{Identity, Npub};
use crate::model::event::Signed;

/// How one relay stands after the key was published, withdrawn or looked for.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Report {
    /// The relay that was asked.
    pub relay: Relay,
    /// Whether it holds what it should: the newest copy, or after a withdrawal none.
    pub ok: bool,
    /// What it holds or what went wrong, in words for people.
    pub detail: String,
}

impl Report {
    pub(super) fn new(relay: &Relay, outcome: Result<&str>) -> Self {
        let detail = match &outcome {
            Ok(detail) => detail,
            Err(error) => error.message(),
        };
        Self {
            relay: relay.clone(),
            ok: outcome.is_ok(),
            detail: detail.to_owned(),
        }
    }
}

/// The genuine events that one relay gave out, or why it gave none.
pub(super) struct Answer {
    pub relay: Relay,
    pub events: Result<Vec<Signed>>,
}

impl Answer {
    pub(super) fn newest(&self) -> Option<&Signed> {
        newest(self.events.iter().flatten())
    }

    /// Succeeds if this relay has the publication whose nonce is `current`.
    fn judge(&self, current: &Option<Vec<u8>>) -> Result<&'static str> {
        if let Err(error) = &self.events {
            return Err(error.clone());
        }
        match self.newest() {
            None => Code::NotFound.fail("has no copy"),
            Some(event) if is_withdrawal(event) => Code::NotFound.fail("the key was withdrawn"),
            Some(event) if nonce_of(event) != *current => {
                Code::RolledBack.fail("has only an older copy")
            }
            Some(_) => Ok("has the newest copy"),
        }
    }
}

/// One publication of the key. Its envelopes share a nonce.
#[derive(Default)]
struct Edition {
    /// The time of its newest event, in Unix seconds.
    time: i64,
    /// All the copies or shares that were found of it: at least one.
    envelopes: Vec<Envelope>,
}

fn newest<'a>(events: impl Iterator<Item = &'a Signed>) -> Option<&'a Signed> {
    events.max_by_key(|event| event.created_at())
}

fn nonce_of(event: &Signed) -> Option<Vec<u8>> {
    let envelope = event.content::<Envelope>().ok()?;
    Some(envelope.nonce)
}

/// A key is withdrawn by replacing its event with an empty one.
pub(super) fn is_withdrawal(event: &Signed) -> bool {
    event.0.content.is_empty()
}

/// What some relays hold for one key under one wrap. A new machine recovers its key from this.
pub struct Escrow {
    npub: Npub,
    /// One for each relay, sorted by address.
    pub(super) answers: Vec<Answer>,
}

impl Escrow {
    pub(super) fn new(npub: Npub, answers: Vec<Answer>) -> Self {
        Self { npub, answers }
    }

    /// Asks all of `relays` for the key of `npub`. A relay that fails is no error here: it shows in
    /// [`reports`](Self::reports).
    pub fn fetch(npub: Npub, relays: &[Relay], wrap: Wrap) -> Result<Self> {
        let mut unique = relays.to_vec();
        unique.sort();
        unique.dedup();
        let answers = parallel::map(unique, |relay| {
            let events = relay.fetch(npub, wrap.d_tag());
            Ok(Answer { relay, events })
        })?;
        Ok(Self::new(npub, answers))
    }

    /// Fails unless some relay has an envelope, and then says what each relay answered.
    pub fn require_any(&self) -> Result<()> {
        if self.has_envelope() {
            return Ok(());
        }
        let causes: Vec<String> = self
            .reports()
            .into_iter()
            .map(|report| format!("{}: {}", report.relay, report.detail))
            .collect();
        let causes = causes.join("; ");
        if self.reachable() == 0 {
            return Code::ProviderOffline.fail(format!(
                "no relay worked ({causes}); check their addresses, and your network"
            ));
        }
        Code::NotFound.fail(format!(
            "no key of {} was found ({causes}); check the npub, and try other relays",
            self.npub
        ))
    }

    /// The ids of the passkeys that could open it, in Base64.
    pub fn credential_ids(&self) -> Vec<String> {
        self.editions()
            .iter()
            .filter_map(|edition| edition.envelopes[0].credential_id())
            .collect()
    }

    /// Opens the newest envelope. An older one holds the same key, so it serves where the newest
    /// does not open. A passphrase that fails is also tried in lower case.
    pub fn open(&self, unlock: &Unlock) -> Result<(Identity, Hints)> {
        match (self.open_exactly(unlock), unlock) {
            (Err(error), Unlock::Passphrase(typed)) if error.code() == Code::DecryptionFailed => {
                self.open_mistyped(typed, &error)
            }
            (outcome, _) => outcome,
        }
    }

    /// For a passphrase that has failed with `error`. If it cannot be mended, the error points to a
    /// word that looks misspelt.
    fn open_mistyped(&self, typed: &Passphrase, error: &Error) -> Result<(Identity, Hints)> {
        if let Some(lower) = typed.in_lower_case()
            && let Ok(opened) = self.open_exactly(&Unlock::Passphrase(lower))
        {
            return Ok(opened);
        }
        let message = error.message();
        error.code().fail(match typed.misspelt_word() {
            Some(number) => format!("{message}; look at the spelling of word {number}"),
            None => message.to_owned(),
        })
    }

    /// If no edition opens, it fails as the newest did.
    fn open_exactly(&self, unlock: &Unlock) -> Result<(Identity, Hints)> {
        self.require_any()?;
        let mut first_failure = None;
        for edition in self.editions() {
            match Envelope::open(&edition.envelopes, self.npub, unlock) {
                Ok(opened) => {
                    if Some(edition.time) != self.newest_time() {
                        tracing::warn!(
                            "this is an older copy, which was replaced or withdrawn; \
                             what it says of providers may be out of date"
                        );
                    }
                    return Ok(opened);
                }
                Err(error) if first_failure.is_none() => first_failure = Some(error),
                Err(_) => {}
            }
        }
        Err(first_failure.expect("there is an edition"))
    }

    /// Says of each relay whether it has the newest envelope.
    pub fn reports(&self) -> Vec<Report> {
        let current = newest(self.events()).and_then(nonce_of);
        self.answers
            .iter()
            .map(|answer| Report::new(&answer.relay, answer.judge(&current)))
            .collect()
    }

    pub(super) fn relays(&self) -> impl Iterator<Item = &Relay> {
        self.answers.iter().map(|answer| &answer.relay)
    }

    /// How many of the relays answered, with or without a copy.
    pub(super) fn reachable(&self) -> usize {
        let answers = self.answers.iter();
        answers.filter(|answer| answer.events.is_ok()).count()
    }

    pub(super) fn has_envelope(&self) -> bool {
        !self.editions().is_empty()
    }

    /// How many shares the newest edition needs, if it is split.
    pub(super) fn threshold(&self) -> Option<u8> {
        self.editions().first()?.envelopes[0].threshold
    }

    /// The time for an event that is to replace these. A relay keeps whichever event is newer, so a
    /// second one within a second must be dated ahead.
    pub(super) fn next_time(&self, clock: &Clock) -> i64 {
        let earliest = self.newest_time().map_or(0, |time| time + 1);
        clock.now().as_second().max(earliest)
    }

    fn events(&self) -> impl Iterator<Item = &Signed> {
        self.answers
            .iter()
            .flat_map(|answer| answer.events.iter().flatten())
    }

    fn newest_time(&self) -> Option<i64> {
        newest(self.events()).map(Signed::created_at)
    }

    /// Newest first.
    fn editions(&self) -> Vec<Edition> {
        let mut by_nonce: BTreeMap<Vec<u8>, Edition> = BTreeMap::new();
        for event in self.events() {
            if let Ok(envelope) = event.content::<Envelope>() {
                let edition = by_nonce.entry(envelope.nonce.clone()).or_default();
                edition.time = edition.time.max(event.created_at());
                edition.envelopes.push(envelope);
            }
        }
        let mut editions: Vec<Edition> = by_nonce.into_values().collect();
        editions.sort_by_key(|edition| Reverse(edition.time));
        editions
    }
}
