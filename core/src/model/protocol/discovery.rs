//! How a client asks a device, "Do you keep my backups?" Every device answers. The answer is
//! encrypted by NIP-44, and yes and no have the same size, so that nobody on the way can tell which
//! it is.

use nostr::nips::nip44;
use serde::{Deserialize, Serialize};

use crate::base::clock::Clock;
use crate::base::error::{Code, Error, Result};
use crate::base::names::SnapshotId;
use crate::keys::crypto;
use crate::keys::identity::{Identity, Npub};
use crate::model::event::{Signed, malformed};
use crate::model::protocol::Message;
use crate::model::standing::Standing;

/// The type of the message that asks.
pub(crate) const CHALLENGE: &str = "backup_discovery_challenge";
const RESPONSE: &str = "backup_discovery_response";
const QUERY_ACTION: &str = "discovery_query";
const RESPONSE_ACTION: &str = "discovery_response";
/// Every answer is filled up to this with spaces.
const ANSWER_BYTES: usize = 256;

/// What a device keeps for the client that asked. The default says that it keeps nothing.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Holding {
    pub is_provider: bool,
    pub status: Standing,
    pub max_storage_bytes: Option<u64>,
    pub snapshot_count: u64,
    /// The newest complete snapshot.
    pub latest_snapshot: Option<SnapshotId>,
}

/// One question to one device.
pub(crate) struct Question<'a> {
    identity: &'a Identity,
    clock: &'a Clock,
    target: Npub,
    /// Random hex digits that the answer must repeat, so that an old answer is of no use.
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
        let target = self.target.to_string();
        let tags = [("challenge", &*self.challenge), ("target", &target)];
        let to = Some(self.target);
        let event = Signed::action(self.identity, self.clock, QUERY_ACTION, to, &tags, &"")?;
        Ok(Message::new(CHALLENGE, Some(event)))
    }

    /// Decrypts an answer, after checking its signature, key, time, challenge and client.
    pub(crate) fn read(&self, answer: &Message) -> Result<Holding> {
        let event = answer.checked_event(RESPONSE_ACTION, self.clock)?;
        let from_target = event.author() == self.target;
        let to_this_question = event.tag("challenge") == Some(&self.challenge);
        let for_us = key_in_tag(event, "client") == Some(self.identity.npub());
        if !(from_target && to_this_question && for_us) {
            return Code::AuthFailed.fail("the answer is from another key, or to another question");
        }
        let secret = self.identity.keys.secret_key();
        let json = nip44::decrypt(secret, &self.target.0, &event.0.content).map_err(malformed)?;
        serde_json::from_str(&json).map_err(malformed)
    }
}

fn key_in_tag(event: &Signed, name: &str) -> Option<Npub> {
    event.tag(name)?.parse().ok()
}

/// Checks a challenge's signature, time and target, and answers with what `look_up` says of its
/// event.
pub(crate) fn answer(
    identity: &Identity,
    clock: &Clock,
    asked: &Message,
    look_up: impl FnOnce(&Signed) -> Result<Holding>,
) -> Result<Message> {
    let event = asked.checked_event(QUERY_ACTION, clock)?;
    if key_in_tag(event, "target") != Some(identity.npub()) {
        return Code::AuthFailed.fail("the `target` tag is not this device's key");
    }
    let challenge = event.tag("challenge").unwrap_or_default();
    if challenge.len() != 64 || hex::decode(challenge).is_err() {
        return Err(malformed("`challenge` must be 64 hex digits"));
    }
    let holding = look_up(event)?;
    let client = event.author();
    let sealed = seal_answer(identity, client, &holding)?;
    let tags = [("challenge", challenge), ("client", &client.to_string())];
    let event = Signed::action(
        identity,
        clock,
        RESPONSE_ACTION,
        Some(client),
        &tags,
        &sealed,
    )?;
    Ok(Message::new(RESPONSE, Some(event)))
}

/// Pads `holding` to the size that all answers have, and encrypts it to `client`.
fn seal_answer(identity: &Identity, client: Npub, holding: &Holding) -> Result<String> {
    let json = serde_json::json!(holding).to_string();
    let padded = format!("{json:ANSWER_BYTES$}");
    let secret = identity.keys.secret_key();
    nip44::encrypt(secret, &client.0, padded, nip44::Version::V2)
        .map_err(|error| Error::new(Code::EncryptionFailed, error.to_string()))
}

#[cfg(test)]
mod tests {
    use jiff::Timestamp;

    use super::*;

    fn reply(question: &Question, by: &Identity, clock: &Clock) -> Result<Message> {
        let asked = question.message().unwrap();
        answer(by, clock, &asked, |_| Ok(Holding::default()))
    }

    #[test]
    fn an_answer_counts_only_from_its_target_for_its_question_and_in_time() {
        let alice = Identity::generate();
        let bob = Identity::generate();
        let clock = Clock::default();
        let question = Question::new(&alice, &clock, bob.npub());
        let other = Question::new(&alice, &clock, bob.npub());

        let genuine = reply(&question, &bob, &clock).unwrap();
        assert!(question.read(&genuine).is_ok());
        assert!(other.read(&genuine).is_err());
        assert!(reply(&question, &alice, &clock).is_err());

        let misdirected = Question {
            target: alice.npub(),
            challenge: question.challenge.clone(),
            ..other
        };
        let from_another_key = reply(&misdirected, &alice, &clock).unwrap();
        assert!(question.read(&from_another_key).is_err());

        let later =
            Clock::new(|| Timestamp::from_second(Timestamp::now().as_second() + 400).unwrap());
        assert!(reply(&question, &bob, &later).is_err());
        let overdue = Question {
            clock: &later,
            ..question
        };
        assert!(overdue.read(&genuine).is_err());
    }
}
