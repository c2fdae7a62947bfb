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
const MESSAGE_KIND: u16 = 30000;

pub(crate) fn check_skew(signed_at: i64, clock: &Clock) -> Result<()> {
    let skew = clock.now().as_second().saturating_sub(signed_at);
    if skew.unsigned_abs() <= FRESH_SECONDS as u64 {
        return Ok(());
    }
    let (amount, way) = (
        text::duration(skew.unsigned_abs()),
        if skew > 0 { "behind" } else { "ahead of" },
    );
    Code::AuthFailed.fail(format!(
        "clock skew: the sender's time is {amount} {way} the receiver's, and 5 minutes are allowed; set both clocks"
    ))
}

/// A Nostr event. Having one proves nothing until it has been checked.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Signed(pub(crate) Event);

impl Signed {
    pub(crate) fn new(
        signer: &Identity,
        at: i64,
        kind: u16,
        tags: &[(&str, &str)],
        content: &str,
    ) -> Result<Self> {
        EventBuilder::new(Kind::from_u16(kind), content)
            .tags(
                tags.iter()
                    .map(|(name, value)| Tag::custom(*name, [*value])),
            )
            .custom_created_at(Timestamp::from_secs(at.max(0) as u64))
            .finalize(&signer.keys)
            .map(Self)
            .map_err(|error| Error::new(Code::EncryptionFailed, format!("cannot sign: {error}")))
    }

    /// An event with a nonce, and with the key of the only peer that may act on it.
    pub(crate) fn addressed(
        signer: &Identity,
        clock: &Clock,
        kind: u16,
        to: Option<Npub>,
        tags: &[(&str, &str)],
        content: &str,
    ) -> Result<Self> {
        let (nonce, to) = (crypto::random_token(), to.map(|npub| npub.to_hex()));
        let mut tags = tags.to_vec();
        tags.push(("nonce", &nonce));
        tags.extend(to.as_deref().map(|key| ("p", key)));
        Self::new(signer, clock.now().as_second(), kind, &tags, content)
    }

    /// The event of one of the specification's messages. Content that is a string goes as it is, all else as JSON.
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
        Self::addressed(
            signer,
            clock,
            MESSAGE_KIND,
            to,
            &[&[("t", "backup"), ("action", action)], tags].concat(),
            &content,
        )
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

    pub(crate) fn tag(&self, name: &str) -> Option<&str> {
        self.0
            .tags
            .iter()
            .find(|tag| tag.kind() == name)
            .and_then(Tag::content)
    }

    pub(crate) fn content<T: DeserializeOwned>(&self) -> Result<T> {
        serde_json::from_str(if self.0.content.is_empty() {
            "{}"
        } else {
            &self.0.content
        })
        .map_err(malformed)
    }

    pub(crate) fn check_signature(&self, kind: u16) -> Result<()> {
        if self.0.kind.as_u16() != kind {
            return Code::AuthFailed.fail(format!(
                "the event is of kind {}, not {kind}",
                self.0.kind.as_u16()
            ));
        }
        self.0
            .verify()
            .or_else(|_| Code::AuthFailed.fail("the event's id or signature is wrong"))
    }

    pub(crate) fn check_fresh(&self, clock: &Clock) -> Result<()> {
        check_skew(self.created_at(), clock)
    }

    /// Checks all but the time, which a stored receipt has outlived.
    pub(crate) fn check_genuine(&self, action: &str) -> Result<()> {
        self.check_signature(MESSAGE_KIND)?;
        if self.tag("action") != Some(action) {
            return Code::AuthFailed.fail(format!("the event's `action` tag is not `{action}`"));
        }
        Ok(())
    }

    pub(crate) fn check_action(&self, action: &str, clock: &Clock) -> Result<()> {
        self.check_genuine(action)
            .and_then(|()| self.check_fresh(clock))
    }

    /// Whether a `p` tag names `own`. One that names another key is an error.
    pub(crate) fn is_addressed_to(&self, own: Npub) -> Result<bool> {
        match self.tag("p") {
            Some(key) if !key.eq_ignore_ascii_case(&own.to_hex()) => Code::AuthFailed.fail(
                format!("the event is meant for another key than this one, {own}"),
            ),
            tag => Ok(tag.is_some()),
        }
    }
}

/// The error for an event or a message that cannot be parsed.
pub(crate) fn malformed(error: impl std::fmt::Display) -> Error {
    Error::new(
        Code::InvalidInput,
        format!(
            "a message is malformed: {}",
            text::from_peer(&error.to_string())
        ),
    )
}
