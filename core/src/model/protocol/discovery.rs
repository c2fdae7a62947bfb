//! "Do you keep my backups?" Every device answers, under NIP-44, and yes and no have one size.

use nostr::nips::nip44;
use serde::{Deserialize, Serialize};

use crate::base::clock::Clock;
use crate::base::error::{Code, Error, Result};
use crate::base::names::SnapshotId;
use crate::keys::crypto;
use crate::keys::identity::{Identity, Npub};
use crate::model::event::Signed;
use crate::model::event::malformed;
use crate::model::protocol::Message;
use crate::model::standing::Standing;

pub(crate) const CHALLENGE: &str = "backup_discovery_challenge";
const RESPONSE: &str = "backup_discovery_response";
const QUERY_ACTION: &str = "discovery_query";
const RESPONSE_ACTION: &str = "discovery_response";
/// Every answer is filled up to this with spaces.
const ANSWER_BYTES: usize = 256;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Holding {
    pub is_provider: bool,
    pub status: Standing,
    pub max_storage_bytes: Option<u64>,
    pub snapshot_count: u64,
    pub latest_snapshot: Option<SnapshotId>,
}

/// One question to one device.
pub(crate) struct Question<'a> {
    identity: &'a Identity,
    clock: &'a Clock,
    target: Npub,
    challenge: String,
}

impl<'a> Question<'a> {
    pub(crate) fn new(identity: &'a Identity, clock: &'a Clock, target: Npub) -> Self {
        Self {
            identity,
            clock,
            target,
            challenge: hex::encode(crypto::random::<32>()),
        }
    }

    pub(crate) fn message(&self) -> Result<Message> {
        let tags = [
            ("challenge", &*self.challenge),
            ("target", &self.target.to_string()),
        ];
        Ok(Message::new(
            CHALLENGE,
            Some(Signed::action(
                self.identity,
                self.clock,
                QUERY_ACTION,
                Some(self.target),
                &tags,
                &"",
            )?),
        ))
    }

    /// Checks the signature, its key, the time, the challenge and the client.
    pub(crate) fn read(&self, answer: &Message) -> Result<Holding> {
        let event = answer.checked_event(RESPONSE_ACTION, self.clock)?;
        let for_us =
            event.tag("client").and_then(|npub| npub.parse().ok()) == Some(self.identity.npub());
        if event.author() != self.target
            || event.tag("challenge") != Some(&self.challenge)
            || !for_us
        {
            return Code::AuthFailed.fail("the answer is from another key, or to another question");
        }
        let json = nip44::decrypt(
            self.identity.keys.secret_key(),
            &self.target.0,
            &event.0.content,
        )
        .map_err(malformed)?;
        serde_json::from_str(&json).map_err(malformed)
    }
}

/// Checks a challenge's signature, time and target, and answers with what `look_up` says of its event.
pub(crate) fn answer(
    identity: &Identity,
    clock: &Clock,
    asked: &Message,
    look_up: impl FnOnce(&Signed) -> Result<Holding>,
) -> Result<Message> {
    let event = asked.checked_event(QUERY_ACTION, clock)?;
    if event.tag("target").and_then(|npub| npub.parse().ok()) != Some(identity.npub()) {
        return Code::AuthFailed.fail("the `target` tag is not this device's key");
    }
    let challenge = event
        .tag("challenge")
        .filter(|text| text.len() == 64 && hex::decode(text).is_ok());
    let challenge = challenge.ok_or_else(|| malformed("`challenge` must be 64 hex digits"))?;
    let json = format!(
        "{:ANSWER_BYTES$}",
        serde_json::json!(look_up(event)?).to_string()
    );
    let sealed = nip44::encrypt(
        identity.keys.secret_key(),
        &event.author().0,
        json,
        nip44::Version::V2,
    )
    .map_err(|error| Error::new(Code::EncryptionFailed, error.to_string()))?;
    let tags = [
        ("challenge", challenge),
        ("client", &event.author().to_string()),
    ];
    Ok(Message::new(
        RESPONSE,
        Some(Signed::action(
            identity,
            clock,
            RESPONSE_ACTION,
            Some(event.author()),
            &tags,
            &sealed,
        )?),
    ))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_answer_counts_only_from_its_target_for_its_question_and_in_time() {
        let (alice, bob, clock) = (Identity::generate(), Identity::generate(), Clock::default());
        let reply = |question: &Question, by, clock| {
            answer(by, clock, &question.message().unwrap(), |_| {
                Ok(Holding::default())
            })
        };
        let (question, other) = (
            Question::new(&alice, &clock, bob.npub()),
            Question::new(&alice, &clock, bob.npub()),
        );
        let genuine = reply(&question, &bob, &clock).unwrap();
        assert!(question.read(&genuine).is_ok() && other.read(&genuine).is_err());
        assert!(reply(&question, &alice, &clock).is_err());

        let misdirected = Question {
            target: alice.npub(),
            challenge: question.challenge.clone(),
            ..other
        };
        assert!(
            question
                .read(&reply(&misdirected, &alice, &clock).unwrap())
                .is_err()
        );
        let later = Clock::new(|| {
            jiff::Timestamp::from_second(jiff::Timestamp::now().as_second() + 400).unwrap()
        });
        assert!(reply(&question, &bob, &later).is_err());
        assert!(
            Question {
                clock: &later,
                ..question
            }
            .read(&genuine)
            .is_err()
        );
    }
}
