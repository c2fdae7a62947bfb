//! What goes over the wire: signed Nostr events, NIP-98 request headers and the specification's messages.

pub(crate) mod discovery;
pub(crate) mod request;

use serde::{Deserialize, Serialize, de::DeserializeOwned};
use serde_json::Value;

use crate::base::error::{Code, Error, Result};
use crate::base::json_file::Unknown;
use crate::base::names::{Callsign, SnapshotId};
use crate::model::event::Signed;
use crate::model::event::malformed;
use crate::model::standing::{Party, Standing};
use crate::model::status::Status;

/// The most that one message may hold. A larger manifest is uploaded beforehand; the pack list of 4 TiB fits.
pub const MAX_MESSAGE_BYTES: usize = 16 << 20;

const MAX_MESSAGE_VALUES: usize = 100_000;

/// `{"type": …, "event": …}` and whatever else its type calls for.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Message {
    #[serde(rename = "type")]
    pub(crate) kind: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) event: Option<Signed>,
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

    pub(crate) fn with(mut self, name: &str, value: impl Serialize) -> Self {
        self.fields.insert(
            name.to_owned(),
            serde_json::to_value(value).unwrap_or_default(),
        );
        self
    }

    pub fn parse(bytes: &[u8]) -> Result<Self> {
        // A parsed value takes dozens of times the two bytes that it can be written in.
        if bytes.iter().filter(|byte| b",[{".contains(byte)).count() > MAX_MESSAGE_VALUES {
            return Code::TooLarge.fail("the message has too many parts");
        }
        serde_json::from_slice(bytes).map_err(malformed)
    }

    /// The message's `type`.
    pub fn kind(&self) -> &str {
        &self.kind
    }

    /// How a failure is told to a peer: `error` and `message`, under the specification's type where it has one.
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
    pub(crate) fn checked_event(
        &self,
        action: &str,
        clock: &crate::base::clock::Clock,
    ) -> Result<&Signed> {
        let event = self
            .event
            .as_ref()
            .ok_or_else(|| Error::new(Code::AuthFailed, "the message has no signed event"))?;
        event.check_action(action, clock).map(|()| event)
    }

    pub(crate) fn fields_as<T: DeserializeOwned>(&self) -> Result<T> {
        serde_json::from_value(Value::Object(self.fields.clone())).map_err(malformed)
    }
}

/// The content of a provider's answer to an invite, a status query or a status change.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Grant {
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
    pub outcome: crate::model::provider::Outcome,
    /// These two bind the fields that travel outside the event.
    pub manifest_sha256: Option<String>,
    pub packs_sha256: Option<String>,
}

/// The fields of a `backup_complete` message beside its event.
#[derive(Serialize, Deserialize)]
pub(crate) struct Attachments {
    #[serde(default, with = "crate::base::json_file::base64_bytes")]
    pub manifest: Vec<u8>,
    #[serde(default, with = "crate::base::json_file::base64_bytes")]
    pub packs: Vec<u8>,
}
