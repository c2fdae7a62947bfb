//! What a provider records of itself and of each client, and which changes of standing are allowed.

use std::{fmt, str::FromStr};

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use crate::base::checked_json::Provenance;
use crate::base::clock::lenient_time;
use crate::base::error::{Code, Error, Result};
use crate::base::json_file::Unknown;
use crate::base::names::{Callsign, SourceTag};
use crate::format::backup1::keys::Did;
use crate::host::redundancy::Parity;
use crate::keys::identity::Npub;
use crate::model::keeping::Policies;
use crate::model::retention::Rule;
use crate::model::standing::{Party, Standing};
use crate::model::status::Status;

/// The limit on the count that nobody has chosen. It binds only a source that has no policy.
pub(super) const DEFAULT_MAX_SNAPSHOTS: u32 = 10;

/// A provider's own settings, which it keeps in `backups/settings.json`.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct HostSettings {
    /// Whether new clients are taken. Those already accepted carry on.
    pub enabled: bool,
    /// What all clients together may store.
    pub max_total_storage_bytes: u64,
    /// The quota of a client that is accepted with no other.
    pub default_max_client_storage_bytes: u64,
    /// How many snapshots of each source such a client may keep.
    pub default_max_snapshots: u32,
    /// Whether an invite from one of the contacts is accepted unasked.
    pub auto_accept_from_contacts: bool,
    /// Keys whose invites are taken even when too many others are waiting.
    pub contacts: Vec<Npub>,
    /// How much parity is kept, for each client that has no setting of its own.
    pub parity_percent: Parity,
    /// After how many days without a word from a client the owner is told. 0 turns that off.
    pub quiet_after_days: u32,
    /// When lookback last saved them.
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
            default_max_snapshots: DEFAULT_MAX_SNAPSHOTS,
            auto_accept_from_contacts: false,
            contacts: Vec::new(),
            parity_percent: Parity::default(),
            quiet_after_days: 7,
            updated_at: None,
            unknown: Unknown::new(),
        }
    }
}

/// What a provider has agreed with one client, which it keeps in `backups/<callsign>/config.json`.
/// An absent limit is no limit.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Relationship {
    /// Absent where a callsign was accepted and its invite has not arrived.
    pub client_npub: Option<Npub>,
    /// The client's name here, and that of its folder.
    #[serde(default = "unnamed")]
    pub client_callsign: Callsign,
    /// The client's quota.
    pub max_storage_bytes: Option<u64>,
    /// How many snapshots of each source are kept.
    pub max_snapshots: Option<u32>,
    /// What was stored at the last sweep, less what was about to be freed. It is for display.
    #[serde(default)]
    pub current_storage_bytes: u64,
    /// How many snapshots there were at the last sweep.
    #[serde(default)]
    pub snapshot_count: u64,
    /// Whether backups are taken now.
    #[serde(default)]
    pub status: Standing,
    /// When the client was first invited or accepted.
    #[serde(default, deserialize_with = "lenient_time")]
    pub created_at: Option<Timestamp>,
    /// When the last complete snapshot arrived.
    #[serde(default, deserialize_with = "lenient_time")]
    pub last_backup_at: Option<Timestamp>,
    /// When it last asked how things stand, to within a day. It does so before each backup, also one
    /// that then finds nothing changed.
    #[serde(default, deserialize_with = "lenient_time")]
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) last_seen_at: Option<Timestamp>,
    /// How the last backup ended.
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
    /// How much parity is kept, where that is not as in the provider's settings.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub parity_percent: Option<Parity>,
    /// What the client has asked to have kept.
    #[serde(default, rename = "keep")]
    pub(super) policies: Policies,
    /// The file once failed its checksum with no sound spare, or had none and disagreed with the
    /// snapshots, so any limit in it may be wrong.
    /// Retention drops nothing until the owner has set the terms again.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub(super) terms_in_doubt: bool,
    #[serde(skip)]
    pub(super) provenance: Provenance,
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
            last_seen_at: None,
            last_backup_status: None,
            paused_by: Vec::new(),
            append_only_days: None,
            did: None,
            parity_percent: None,
            policies: Policies::default(),
            terms_in_doubt: false,
            provenance: Provenance::Checked,
            was_accepted: false,
            unknown: Unknown::new(),
        }
    }

    /// When the client was last heard from, to within a day.
    pub fn last_contact(&self) -> Option<Timestamp> {
        self.last_seen_at
            .max(self.last_backup_at)
            .max(self.created_at)
    }

    /// The first release can change the count without knowing of the mark on it.
    pub(super) fn count_is_default(&self) -> bool {
        self.policies.count_is_default && self.max_snapshots == Some(DEFAULT_MAX_SNAPSHOTS)
    }

    /// Sets the limit on the count as someone's choice. `u32::MAX` lifts it.
    pub(super) fn set_count(&mut self, count: u32) {
        self.max_snapshots = (count != u32::MAX).then_some(count);
        self.terms_in_doubt = false;
        self.policies.count_is_default = false;
    }

    pub(super) fn has_own_policy(&self, source: Option<SourceTag>) -> bool {
        source.is_some_and(|source| self.policies.by_source.contains_key(&source))
    }

    /// What decides which snapshots of `source` are kept.
    pub(super) fn rule_for(&self, source: Option<SourceTag>) -> Rule {
        let keep = self.policies.of(source);
        let mut count = self.max_snapshots;
        if keep.is_some() && self.count_is_default() {
            count = None;
        }
        Rule { keep, count }
    }

    /// A client can always fetch what it once stored, whatever became of the relationship.
    pub(super) fn may_read(&self) -> bool {
        self.was_accepted || !matches!(self.status, Standing::Pending | Standing::Declined)
    }

    /// Fails, with what the client can do about it, unless backups are taken now.
    pub(super) fn require_active(&self) -> Result<()> {
        let reason = match self.status {
            Standing::Active => return Ok(()),
            Standing::Pending => {
                let who = match self.client_npub {
                    Some(npub) => npub.to_string(),
                    None => self.client_callsign.to_string(),
                };
                &format!(
                    "the invite is pending; ask the provider to run \
                     `lookback client accept {who}`"
                )
            }
            Standing::Declined => "the provider declined the invite",
            Standing::Terminated => {
                "the relationship has ended; what is stored can still be restored"
            }
            Standing::Paused if self.paused_by == [Party::Client] => {
                "you paused this provider; `lookback provider resume` lifts that"
            }
            Standing::Paused => {
                "the provider paused your backups, and only the provider can resume them"
            }
        };
        Code::RelationshipNotActive.fail(reason)
    }

    /// Moves to another standing, if the side `by` may ask for that.
    pub(super) fn change(&mut self, by: Party, to: Standing) -> Result<()> {
        let is_running = matches!(self.status, Standing::Active | Standing::Paused);
        let is_unaccepted = matches!(self.status, Standing::Pending | Standing::Declined);
        // A config that does not say who paused counts as paused by the provider.
        if self.status == Standing::Paused && self.paused_by.is_empty() {
            self.paused_by.push(Party::Provider);
        }
        match to {
            Standing::Paused if is_running => self.pause(by),
            Standing::Active if is_running => self.resume(by)?,
            Standing::Terminated if self.may_read() => {
                self.paused_by.clear();
                self.status = Standing::Terminated;
            }
            Standing::Terminated | Standing::Declined if is_unaccepted => {
                self.status = Standing::Declined;
            }
            _ => {
                let now = self.status;
                return Code::RelationshipNotActive
                    .fail(format!("the relationship is {now}, and cannot become {to}"));
            }
        }
        Ok(())
    }

    fn pause(&mut self, by: Party) {
        if !self.paused_by.contains(&by) {
            self.paused_by.push(by);
        }
        self.status = Standing::Paused;
    }

    fn resume(&mut self, by: Party) -> Result<()> {
        if !self.paused_by.is_empty() && !self.paused_by.contains(&by) {
            return Code::Forbidden
                .fail("the other side paused this relationship, and only it can resume");
        }
        self.paused_by.retain(|party| *party != by);
        if self.paused_by.is_empty() {
            self.status = Standing::Active;
        } else {
            self.status = Standing::Paused;
        }
        Ok(())
    }
}

/// How a person names a client or a provider.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum ClientRef {
    /// By its public key, which nobody else can claim.
    Key(Npub),
    /// By its short name.
    Callsign(Callsign),
}

impl FromStr for ClientRef {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        // No callsign is this long, and no key this short.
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
    /// The client's quota.
    pub max_storage_bytes: Option<u64>,
    /// How many snapshots of each source are kept. It must be at least 1, and `u32::MAX` lifts the
    /// limit.
    pub max_snapshots: Option<u32>,
    /// Whether the client can delete and rewrite nothing.
    pub append_only: Option<bool>,
    /// Under append-only, retention drops nothing younger than this.
    pub append_only_days: Option<u32>,
    /// How much parity is kept for this client.
    pub parity_percent: Option<Parity>,
    /// The label for a new key whose own callsign is taken.
    pub callsign: Option<Callsign>,
    /// For a backup@1 client that cannot prove its own.
    pub did: Option<Did>,
}
