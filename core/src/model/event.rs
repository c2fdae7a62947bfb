//! Signs and checks Nostr events.

pub(crate) mod seen;

use nostr::prelude::{Event, EventBuilder, FinalizeEvent, Kind, Tag, Timestamp};
use serde::{Deserialize, Serialize, de::DeserializeOwned};

use crate::base::clock::Clock;
use crate::base::error::{Code, Error, Result};
use crate::base::text;
use crate::keys::crypto;
use crate::keys::identity::{Identity, Npub};

/// How far an event's time may be from ours.
pub(super) const FRESH_SECONDS: i64 = 300;
/// The Nostr kind of the events in the specification's messages.
const MESSAGE_KIND: u16 = 30000;

/// Fails if `signed_at`, in seconds since the epoch, is too far from our own time.
pub(crate) fn check_skew(signed_at: i64, clock: &Clock) -> Result<()> {
    let skew = clock.now().as_second().saturating_sub(signed_at);
    if skew.unsigned_abs() <= FRESH_SECONDS as u64 {
        return Ok(());
    }
    let amount = text::duration(skew.unsigned_abs());
    let direction = if skew > 0 { "behind" } else { "ahead of" };
    Code::AuthFailed.fail(format!(
        "clock skew: the sender's time is {amount} {direction} the receiver's, and 5 minutes are \
         allowed; set both clocks"
    ))
}

/// A Nostr event. Having one proves nothing until it has been checked.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Signed(pub(crate) Event);

impl Signed {
    /// Signs an event that has just these tags, dated `at` seconds after the epoch.
    pub(crate) fn new(
        signer: &Identity,
        at: i64,
        kind: u16,
        tags: &[(&str, &str)],
        content: &str,
    ) -> Result<Self> {
        let tags = tags
            .iter()
            .map(|(name, value)| Tag::custom(*name, [*value]));
        EventBuilder::new(Kind::from_u16(kind), content)
            .tags(tags)
            .custom_created_at(Timestamp::from_secs(at.max(0) as u64))
            .finalize(&signer.keys)
            .map(Self)
            .map_err(|error| Error::new(Code::EncryptionFailed, format!("cannot sign: {error}")))
    }

    /// Signs an event with a nonce, and with the key of the only peer that may act on it.
    pub(crate) fn addressed(
        signer: &Identity,
        clock: &Clock,
        kind: u16,
        to: Option<Npub>,
        tags: &[(&str, &str)],
        content: &str,
    ) -> Result<Self> {
        let nonce = crypto::random_token();
        let recipient = to.map(|npub| npub.to_hex());
        let mut tags = tags.to_vec();
        tags.push(("nonce", &nonce));
        if let Some(key) = &recipient {
            tags.push(("p", key));
        }
        Self::new(signer, clock.now().as_second(), kind, &tags, content)
    }

    /// Signs the event of one of the specification's messages. Content that is a string goes as it
    /// is, and all else as JSON.
    pub(crate) fn action(
        signer: &Identity,
        clock: &Clock,
        action: &str,
        to: Option<Npub>,
        tags: &[(&str, &str)],
        content: &impl Serialize,
    ) -> Result<Self> {
        let content = match serde_json::to_value(content).map_err(malformed)? {
            serde_json::Value::String(text) => text,
            value => value.to_string(),
        };
        let mut all_tags = vec![("t", "backup"), ("action", action)];
        all_tags.extend_from_slice(tags);
        Self::addressed(signer, clock, MESSAGE_KIND, to, &all_tags, &content)
    }

    pub(crate) fn author(&self) -> Npub {
        Npub(self.0.pubkey)
    }

    pub(crate) fn id(&self) -> String {
        self.0.id.to_hex()
    }

    pub(crate) fn created_at(&self) -> i64 {
        self.0.created_at.as_secs().min(i64::MAX as u64) as i64
    }

    /// The value of the first tag of this name.
    pub(crate) fn tag(&self, name: &str) -> Option<&str> {
        self.0
            .tags
            .iter()
            .find(|tag| tag.kind() == name)
            .and_then(Tag::content)
    }

    /// Parses the content as JSON. Empty content counts as an empty object.
    pub(crate) fn content<T: DeserializeOwned>(&self) -> Result<T> {
        let json = match self.0.content.as_str() {
            "" => "{}",
            json => json,
        };
        serde_json::from_str(json).map_err(malformed)
    }

    /// Checks that the event is of this kind, and that its author signed it.
    pub(crate) fn check_signature(&self, kind: u16) -> Result<()> {
        let actual = self.0.kind.as_u16();
        if actual != kind {
            return Code::AuthFailed.fail(format!("the event is of kind {actual}, not {kind}"));
        }
        if self.0.verify().is_err() {
            return Code::AuthFailed.fail("the event's id or signature is wrong");
        }
        Ok(())
    }

    pub(crate) fn check_fresh(&self, clock: &Clock) -> Result<()> {
        check_skew(self.created_at(), clock)
    }

    /// Checks the signature and the action, but not the time, since a stored receipt may be of any
    /// age.
    pub(crate) fn check_genuine(&self, action: &str) -> Result<()> {
        self.check_signature(MESSAGE_KIND)?;
        if self.tag("action") != Some(action) {
            return Code::AuthFailed.fail(format!("the event's `action` tag is not `{action}`"));
        }
        Ok(())
    }

    /// Checks the signature, the action and the time.
    pub(crate) fn check_action(&self, action: &str, clock: &Clock) -> Result<()> {
        self.check_genuine(action)?;
        self.check_fresh(clock)
    }

    /// Whether a `p` tag names `own`. One that names another key is an error.
    pub(crate) fn is_addressed_to(&self, own: Npub) -> Result<bool> {
        let Some(key) = self.tag("p") else {
            return Ok(false);
        };
        if !key.eq_ignore_ascii_case(&own.to_hex()) {
            return Code::AuthFailed.fail(format!(
                "the event is meant for another key than this one, {own}"
            ));
        }
        Ok(true)
    }
}

/// The error for an event or a message that cannot be parsed.
pub(crate) fn malformed(error: impl std::fmt::Display) -> Error {
    let cause = text::from_peer(&error.to_string());
    Error::new(
        Code::InvalidInput,
        format!("a message is malformed: {cause}"),
    )
}
