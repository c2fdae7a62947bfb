//! What a provider records of itself and of each client, and which changes of standing are allowed.

use std::{fmt, str::FromStr};

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use crate::base::clock::lenient_time;
use crate::base::error::{Code, Error, Result};
use crate::base::json_file::Unknown;
use crate::base::names::Callsign;
use crate::format::backup1::keys::Did;
use crate::keys::identity::Npub;
use crate::model::standing::{Party, Standing};
use crate::model::status::Status;

/// `backups/settings.json`.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct HostSettings {
    /// Whether new clients are taken. Those already accepted carry on.
    pub enabled: bool,
    pub max_total_storage_bytes: u64,
    pub default_max_client_storage_bytes: u64,
    pub default_max_snapshots: u32,
    pub auto_accept_from_contacts: bool,
    pub contacts: Vec<Npub>,
    #[serde(deserialize_with = "lenient_time")]
    pub updated_at: Option<Timestamp>,
    #[serde(flatten)]
    pub(super) unknown: Unknown,
}

impl Default for HostSettings {
    fn default() -> Self {
        Self {
            enabled: true,
            max_total_storage_bytes: 100 << 30,
            default_max_client_storage_bytes: 10 << 30,
            default_max_snapshots: 10,
            auto_accept_from_contacts: false,
            contacts: Vec::new(),
            updated_at: None,
            unknown: Unknown::new(),
        }
    }
}

/// `backups/<callsign>/config.json`. An absent limit is no limit.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Relationship {
    /// Absent where a callsign was accepted and its invite has not arrived.
    pub client_npub: Option<Npub>,
    #[serde(default = "unnamed")]
    pub client_callsign: Callsign,
    pub max_storage_bytes: Option<u64>,
    pub max_snapshots: Option<u32>,
    #[serde(default)]
    pub current_storage_bytes: u64,
    #[serde(default)]
    pub snapshot_count: u64,
    #[serde(default)]
    pub status: Standing,
    #[serde(default, deserialize_with = "lenient_time")]
    pub created_at: Option<Timestamp>,
    #[serde(default, deserialize_with = "lenient_time")]
    pub last_backup_at: Option<Timestamp>,
    pub last_backup_status: Option<Status>,
    /// Each side lifts only its own pause.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub paused_by: Vec<Party>,
    /// Set under `--append-only`: retention drops nothing younger than this.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub append_only_days: Option<u32>,
    /// The owner of its backup@1 documents.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub did: Option<Did>,
    /// It was accepted once, so it may hold data even while a new invite is pending or declined.
    #[serde(default)]
    pub(super) was_accepted: bool,
    #[serde(flatten)]
    pub(super) unknown: Unknown,
}

fn unnamed() -> Callsign {
    Callsign(String::new())
}

impl Relationship {
    pub(super) fn new(npub: Option<Npub>, callsign: Callsign, now: Timestamp) -> Self {
        Self {
            client_npub: npub,
            client_callsign: callsign,
            max_storage_bytes: None,
            max_snapshots: None,
            current_storage_bytes: 0,
            snapshot_count: 0,
            status: Standing::Pending,
            created_at: Some(now),
            last_backup_at: None,
            last_backup_status: None,
            paused_by: Vec::new(),
            append_only_days: None,
            did: None,
            was_accepted: false,
            unknown: Unknown::new(),
        }
    }

    /// A client can always fetch what it once stored, whatever became of the relationship.
    pub(super) fn may_read(&self) -> bool {
        self.was_accepted || !matches!(self.status, Standing::Pending | Standing::Declined)
    }

    pub(super) fn require_active(&self) -> Result<()> {
        let npub = self
            .client_npub
            .map_or(self.client_callsign.to_string(), |npub| npub.to_string());
        Code::RelationshipNotActive.fail(match self.status {
            Standing::Active => return Ok(()),
            Standing::Pending => {
                format!(
                    "the invite is pending; ask the provider to run `lookback client accept {npub}`"
                )
            }
            Standing::Declined => "the provider declined the invite".into(),
            Standing::Terminated => {
                "the relationship has ended; what is stored can still be restored".into()
            }
            Standing::Paused if self.paused_by == [Party::Client] => {
                "you paused this provider; `lookback provider resume` lifts that".into()
            }
            Standing::Paused => {
                "the provider paused your backups, and only the provider can resume them".into()
            }
        })
    }

    pub(super) fn change(&mut self, by: Party, to: Standing) -> Result<()> {
        let running = matches!(self.status, Standing::Active | Standing::Paused);
        if self.status == Standing::Paused && self.paused_by.is_empty() {
            self.paused_by.push(Party::Provider);
        }
        let holds_pause = self.paused_by.contains(&by);
        match to {
            Standing::Paused if running => self.paused_by.extend((!holds_pause).then_some(by)),
            Standing::Active if running && (holds_pause || self.paused_by.is_empty()) => {
                self.paused_by.retain(|party| *party != by);
            }
            Standing::Active if running => {
                return Code::Forbidden
                    .fail("the other side paused this relationship, and only it can resume");
            }
            Standing::Terminated if self.may_read() => self.paused_by.clear(),
            Standing::Terminated | Standing::Declined
                if matches!(self.status, Standing::Pending | Standing::Declined) =>
            {
                self.status = Standing::Declined;
                return Ok(());
            }
            _ => {
                let message = format!(
                    "the relationship is {}, and cannot become {to}",
                    self.status
                );
                return Code::RelationshipNotActive.fail(message);
            }
        }
        self.status = if self.paused_by.is_empty() {
            to
        } else {
            Standing::Paused
        };
        Ok(())
    }
}

/// How a person names a client or a provider.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum ClientRef {
    Key(Npub),
    Callsign(Callsign),
}

impl FromStr for ClientRef {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        if text.trim().len() > 32 {
            text.parse().map(Self::Key)
        } else {
            text.parse().map(Self::Callsign)
        }
    }
}

impl fmt::Display for ClientRef {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Key(npub) => npub.fmt(f),
            Self::Callsign(callsign) => callsign.fmt(f),
        }
    }
}

/// What a provider grants. A field left out stays as it is, or takes the default for a new client.
#[derive(Clone, Debug, Default, Deserialize)]
#[non_exhaustive]
pub struct Terms {
    pub max_storage_bytes: Option<u64>,
    pub max_snapshots: Option<u32>,
    pub append_only: Option<bool>,
    pub append_only_days: Option<u32>,
    /// The label for a new key whose own callsign is taken.
    pub callsign: Option<Callsign>,
    /// For a backup@1 client that cannot prove its own.
    pub did: Option<Did>,
}
