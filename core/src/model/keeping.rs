//! What a client asks of a provider about which snapshots are kept, and what it is told.

use std::collections::BTreeMap;
use std::fmt;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use crate::base::names::{SnapshotId, SourceTag};
use crate::model::keep::Keep;

/// How long a hold lasts that a backup has placed.
pub(crate) const AUTOMATIC_HOLD_DAYS: i64 = 90;
/// For so long after it, no backup of the same folder places another.
pub(crate) const QUIET_DAYS: i64 = 7;

/// Keeps a snapshot out of retention.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Hold {
    /// It lapses once its folder has had backups on two days after this time, by the provider's clock.
    /// One that the user has asked for never does.
    pub until: Option<Timestamp>,
    /// When a backup last asked for it because of a ruin, if one has.
    pub raised_at: Option<Timestamp>,
}

/// A reason for which a provider keeps a snapshot.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
#[cfg_attr(feature = "typescript", derive(ts_rs::TS))]
pub enum KeptFor {
    /// It is its folder's newest snapshot, or the newest complete one.
    Newest,
    /// It has a [`Hold`].
    Held,
    /// It is among the last so many.
    Last,
    /// It is the last of its hour.
    Hourly,
    /// It is the last of its day.
    Daily,
    /// It is the last of its week, which begins on Monday.
    Weekly,
    /// It is the last of its month.
    Monthly,
    /// It is the last of its year.
    Yearly,
    /// All snapshots are kept.
    All,
    /// There is no policy, and the limit on the count has room for it.
    Count,
    /// It is the newest partial snapshot, and is recent.
    Partial,
    /// Append-only protects it for as long as it is young.
    AppendOnly,
    /// A damaged record makes the provider keep it. It also stands for reasons that a later provider
    /// gives and this build does not know.
    #[serde(other)]
    Unchecked,
}

impl fmt::Display for KeptFor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}

/// The policies that a client has asked a provider for.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Policies {
    /// For each source that has none of its own.
    pub all_sources: Option<Keep>,
    pub by_source: BTreeMap<SourceTag, Keep>,
    /// The limit on the count is a default that nobody has touched, and so gives way to a policy.
    pub count_is_default: bool,
}

impl Policies {
    pub(crate) fn of(&self, source: Option<SourceTag>) -> Option<Keep> {
        let own = source.and_then(|source| self.by_source.get(&source));
        own.copied().or(self.all_sources)
    }
}

/// On what condition a change of policy is made.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Consent {
    /// It is not made. The answer says what it would drop.
    Preview,
    /// It is made if it drops no more than so many snapshots.
    ToDrop(u64),
    /// It is made if the client has neither a snapshot nor a policy yet.
    IfNew,
}

/// One thing that a client asks.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(tag = "task", rename_all = "snake_case")]
pub(crate) enum Request {
    /// Set or remove the policy of one source, or with none that of all others.
    Policy {
        source: Option<SourceTag>,
        keep: Option<Keep>,
        consent: Consent,
        /// For a preview, the limit on the count to go by in place of the present one.
        #[serde(default)]
        count: Option<u32>,
    },
    /// Hold a snapshot until it is released.
    Hold {
        snapshot_id: SnapshotId,
    },
    /// Hold a snapshot for a time, unless one of its source has just been held in this way.
    HoldForATime {
        snapshot_id: SnapshotId,
        /// A hold for a ruin waits only for another such hold.
        #[serde(default)]
        is_for_ruin: bool,
    },
    Release {
        snapshot_id: SnapshotId,
    },
}

/// The body of a request about what is kept.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Keeping(pub(crate) Request);

/// A provider's answer to a request about what is kept.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Kept {
    /// Whether anything was changed.
    pub applied: bool,
    /// The snapshots that the policy has dropped, or would drop, oldest first.
    pub dropped: Vec<SnapshotId>,
    /// The limit on the count has no room for this hold beside the user's others and the newest
    /// snapshot, so one that is held will go.
    pub lacks_room: bool,
    /// The snapshot that is held. After a recent automatic hold, it is that one.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) held: Option<SnapshotId>,
}
