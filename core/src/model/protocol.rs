//! What goes over the wire: signed Nostr events, NIP-98 request headers and the messages of the
//! Geogram backup specification. `docs/protocol.md` describes them.

pub(crate) mod discovery;
pub(crate) mod request;

use serde::{Deserialize, Serialize, de::DeserializeOwned};
use serde_json::Value;

use crate::base::clock::Clock;
use crate::base::error::{Code, Error, Result};
use crate::base::json_file::{Unknown, base64_bytes};
use crate::base::names::{Callsign, SnapshotId};
use crate::model::event::{Signed, malformed};
use crate::model::keeping::Policies;
use crate::model::mending::StoreDamage;
use crate::model::provider::Outcome;
use crate::model::standing::{Party, Standing};
use crate::model::status::Status;

/// The most that one message may hold. The pack list of 4 TiB fits, and a manifest that is too
/// large is uploaded beforehand.
pub const MAX_MESSAGE_BYTES: usize = 16 << 20;

/// The most JSON values that one message may hold. They are limited apart from its size, because a
/// parsed value takes dozens of times the two bytes that it can be written in.
const MAX_MESSAGE_VALUES: usize = 100_000;

/// A request or an answer between a client and a provider. In JSON it is `{"type": …, "event": …}`,
/// and whatever other fields its type calls for.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Message {
    #[serde(rename = "type")]
    pub(crate) kind: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) event: Option<Signed>,
    /// The fields beside the event, which its signature does not cover.
    #[serde(flatten)]
    pub(crate) fields: Unknown,
}

impl Message {
    pub(crate) fn new(kind: &str, event: Option<Signed>) -> Self {
        Self {
            kind: kind.to_owned(),
            event,
            fields: Unknown::new(),
        }
    }

    /// Adds a field beside the event.
    pub(crate) fn with(mut self, name: &str, value: impl Serialize) -> Self {
        let value = serde_json::to_value(value).unwrap_or_default();
        self.fields.insert(name.to_owned(), value);
        self
    }

    /// Reads a message from a peer. Its event is not checked yet.
    pub fn parse(bytes: &[u8]) -> Result<Self> {
        let values = bytes.iter().filter(|byte| b",[{".contains(byte)).count();
        if values > MAX_MESSAGE_VALUES {
            return Code::TooLarge.fail("the message has too many parts");
        }
        serde_json::from_slice(bytes).map_err(malformed)
    }

    /// The message's `type`, such as `backup_invite`.
    pub fn kind(&self) -> &str {
        &self.kind
    }

    /// Tells a peer of a failure, in the fields `error` and `message`. The type is the
    /// specification's where it has one for that failure.
    pub fn refusal(error: &Error) -> Self {
        let kind = if error.code() == Code::QuotaExceeded {
            "backup_quota_exceeded"
        } else {
            "backup_error"
        };
        Self::new(kind, None)
            .with("error", error.code())
            .with("message", error.message())
    }

    /// The event, once it is known to be genuine, fresh, and signed for `action`.
    pub(crate) fn checked_event(&self, action: &str, clock: &Clock) -> Result<&Signed> {
        let Some(event) = &self.event else {
            return Code::AuthFailed.fail("the message has no signed event");
        };
        event.check_action(action, clock)?;
        Ok(event)
    }

    /// Parses the fields beside the event.
    pub(crate) fn fields_as<T: DeserializeOwned>(&self) -> Result<T> {
        serde_json::from_value(Value::Object(self.fields.clone())).map_err(malformed)
    }
}

/// The content of a provider's answer to an invite, a status query or a status change.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Grant {
    /// Whether the relationship is active or paused.
    pub accepted: bool,
    pub max_storage_bytes: Option<u64>,
    pub max_snapshots: Option<u32>,
    pub status: Option<Standing>,
    #[serde(default)]
    pub paused_by: Vec<Party>,
    #[serde(default)]
    pub current_storage_bytes: u64,
    #[serde(default)]
    pub append_only: bool,
    pub provider_callsign: Option<Callsign>,
    /// What the provider has on record about damage. The first release does not say.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub damage: Option<StoreDamage>,
    /// The policies that are in force. The first release has none, and does not say.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub policies: Option<Policies>,
    /// Why no backup can be made now.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub reason: Option<String>,
}

/// The content of the event by which a provider acknowledges a snapshot.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Receipt {
    pub snapshot_id: SnapshotId,
    pub status: Status,
    pub sequence: u64,
    pub manifest_sha256: String,
}

/// The content of a `backup_complete` event.
#[derive(Serialize, Deserialize)]
pub(crate) struct Completion {
    #[serde(flatten)]
    pub outcome: Outcome,
    /// This hash and the next bind the [`Attachments`], which travel outside the event, to its
    /// signature.
    pub manifest_sha256: Option<String>,
    pub packs_sha256: Option<String>,
}

/// The fields of a `backup_complete` message beside its event.
#[derive(Serialize, Deserialize)]
pub(crate) struct Attachments {
    #[serde(default, with = "base64_bytes")]
    pub manifest: Vec<u8>,
    /// The names of the packs that the snapshot needs, joined.
    #[serde(default, with = "base64_bytes")]
    pub packs: Vec<u8>,
}
