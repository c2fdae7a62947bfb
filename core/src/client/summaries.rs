//! The JSON shapes that `--json`, the HTTP API and the page have in common. Their fields are a
//! contract.

use jiff::Timestamp;
use serde::Serialize;
use serde_json::Value;

use crate::base::error::Result;
use crate::base::names::{Callsign, SnapshotId};
use crate::base::text::{escape, escape_path};
use crate::client::providers::ProviderConfig;
use crate::engine::archive::history::{Match, Version};
use crate::engine::archive::{Archive, Source};
use crate::host::relationship::Relationship;
use crate::keys::identity::Npub;
use crate::model::about::About;
use crate::model::entry::{Entry, Kind};
use crate::model::keep::Keep;
use crate::model::keeping::KeptFor;
use crate::model::provider::{Listed, Manifests};
use crate::model::standing::{Party, Standing};
use crate::model::status::Status;

pub(super) fn to_json(summary: impl Serialize) -> Value {
    serde_json::to_value(summary).expect("a summary has only strings for keys")
}

/// A file, folder or link in a snapshot. Names are escaped as by [`escape`].
#[derive(Clone, Debug, Serialize)]
#[cfg_attr(feature = "typescript", derive(ts_rs::TS))]
#[non_exhaustive]
pub struct EntrySummary {
    /// The path from the snapshot's root, with no slash at either end.
    pub path: String,
    /// The last part of the path. It is empty for the root.
    pub name: String,
    /// Whether it is a file, a folder, a link or something else.
    pub kind: Kind,
    /// The length in bytes.
    pub size: u64,
    /// The permission bits, with setuid, setgid and sticky.
    pub mode: u32,
    /// The numeric id of its owner.
    pub uid: u32,
    /// The numeric id of its group.
    pub gid: u32,
    /// When it was last modified. Absent for a time that is out of range.
    #[cfg_attr(feature = "typescript", ts(as = "Option<String>"))]
    pub modified_at: Option<Timestamp>,
    /// The SHA-1 of the content in hexadecimal, for a file only.
    pub sha1: Option<String>,
    /// What it points to, for a symbolic link only.
    pub link_target: Option<String>,
    /// Whether it could not be read, so that this is its last good version.
    pub stale: bool,
}

impl From<&Entry> for EntrySummary {
    fn from(entry: &Entry) -> Self {
        Self {
            path: escape(&entry.path()),
            name: escape(&entry.name),
            kind: entry.kind,
            size: entry.size,
            mode: entry.mode,
            uid: entry.uid,
            gid: entry.gid,
            modified_at: entry.mtime.to_timestamp(),
            sha1: entry.is_file().then(|| hex::encode(entry.sha1)),
            link_target: (entry.kind == Kind::Symlink).then(|| escape(&entry.link_target)),
            stale: entry.stale,
        }
    }
}

impl Entry {
    /// This entry as `lookback --json ls` prints it. Names are escaped as by [`escape`].
    pub fn summary(&self) -> Value {
        to_json(EntrySummary::from(self))
    }
}

/// An entry that a search found, with the snapshot that holds it.
#[derive(Clone, Debug, Serialize)]
#[cfg_attr(feature = "typescript", derive(ts_rs::TS))]
#[non_exhaustive]
pub struct MatchSummary {
    /// What was found. In JSON its fields stand beside `snapshot_id`.
    #[serde(flatten)]
    pub entry: EntrySummary,
    /// The snapshot to read it from.
    pub snapshot_id: SnapshotId,
}

impl From<&Match> for MatchSummary {
    fn from(found: &Match) -> Self {
        Self {
            entry: EntrySummary::from(&*found.node),
            snapshot_id: found.snapshot_id,
        }
    }
}

impl Match {
    /// This match as `lookback --json find` prints it.
    pub fn summary(&self) -> Value {
        to_json(MatchSummary::from(self))
    }
}

/// One version of a path, with the first and the last snapshot that hold it.
#[derive(Clone, Debug, Serialize)]
#[cfg_attr(feature = "typescript", derive(ts_rs::TS))]
#[non_exhaustive]
pub struct VersionSummary {
    /// The path in this version. In JSON its fields stand beside the two ids.
    #[serde(flatten)]
    pub entry: EntrySummary,
    /// The first snapshot that holds this version.
    pub snapshot_id: SnapshotId,
    /// The last snapshot that holds this version.
    pub last_snapshot_id: SnapshotId,
}

impl From<&Version> for VersionSummary {
    fn from(version: &Version) -> Self {
        Self {
            entry: EntrySummary::from(&*version.node),
            snapshot_id: version.listed.snapshot_id,
            last_snapshot_id: version.last_seen,
        }
    }
}

impl Version {
    /// This version as `lookback --json history` prints it.
    pub fn summary(&self) -> Value {
        to_json(VersionSummary::from(self))
    }
}

/// A client, as its provider sees it.
#[derive(Clone, Debug, Serialize)]
#[cfg_attr(feature = "typescript", derive(ts_rs::TS))]
#[non_exhaustive]
pub struct ClientSummary {
    /// The client's name at this provider.
    pub callsign: Callsign,
    /// The client's key. Absent where a callsign was accepted and its invite has not arrived.
    pub npub: Option<Npub>,
    /// How the relationship stands.
    pub status: Standing,
    /// The client's quota, if it has one.
    pub max_storage_bytes: Option<u64>,
    /// The space that its backups take up.
    pub current_storage_bytes: u64,
    /// How many snapshots are kept for it, if there is a limit.
    pub max_snapshots: Option<u32>,
    /// How many snapshots it has here.
    pub snapshot_count: u64,
    /// When it last made a backup here.
    #[cfg_attr(feature = "typescript", ts(as = "Option<String>"))]
    pub last_backup_at: Option<Timestamp>,
    /// How that backup ended.
    pub last_backup_status: Option<Status>,
    /// When the provider first recorded this client.
    #[cfg_attr(feature = "typescript", ts(as = "Option<String>"))]
    pub created_at: Option<Timestamp>,
    /// The sides that have paused the relationship. Each lifts only its own pause.
    pub paused_by: Vec<Party>,
    /// Whether the client is kept from deleting or rewriting its snapshots.
    pub append_only: bool,
}

impl From<&Relationship> for ClientSummary {
    fn from(client: &Relationship) -> Self {
        Self {
            callsign: client.client_callsign.clone(),
            npub: client.client_npub,
            status: client.status,
            max_storage_bytes: client.max_storage_bytes,
            current_storage_bytes: client.current_storage_bytes,
            max_snapshots: client.max_snapshots,
            snapshot_count: client.snapshot_count,
            last_backup_at: client.last_backup_at,
            last_backup_status: client.last_backup_status,
            created_at: client.created_at,
            paused_by: client.paused_by.clone(),
            append_only: client.append_only_days.is_some(),
        }
    }
}

impl Relationship {
    /// This client as `lookback --json client list` prints it.
    pub fn summary(&self) -> Value {
        to_json(ClientSummary::from(self))
    }
}

/// A provider, as its client sees it.
#[derive(Clone, Debug, Serialize)]
#[cfg_attr(feature = "typescript", derive(ts_rs::TS))]
#[non_exhaustive]
pub struct ProviderSummary {
    /// The provider's name on this device.
    pub callsign: Callsign,
    /// The provider's key. A store in a folder has none.
    pub npub: Option<Npub>,
    /// How the relationship stands, as far as this device knows.
    pub status: Standing,
    /// The quota that the provider has granted, if it has set one.
    pub max_storage_bytes: Option<u64>,
    /// The space used there, as the provider last reported it, plus what was uploaded since.
    pub current_storage_bytes: u64,
    /// How many snapshots the provider keeps, if it has set a limit.
    pub max_snapshots: Option<u32>,
    /// Days between scheduled backups.
    pub backup_interval_days: u32,
    /// Seconds between scheduled backups. It overrules `backup_interval_days`.
    pub interval_seconds: Option<u64>,
    /// When a backup of any folder to this provider last succeeded.
    #[cfg_attr(feature = "typescript", ts(as = "Option<String>"))]
    pub last_successful_backup: Option<Timestamp>,
    /// One interval after the last successful backup.
    #[cfg_attr(feature = "typescript", ts(as = "Option<String>"))]
    pub next_scheduled_backup: Option<Timestamp>,
    /// The provider's own address, if one is known.
    pub url: Option<String>,
    /// Where the store is, escaped, if it is in a folder on this machine.
    pub folder: Option<String>,
    /// The sides that have paused the relationship. The client is also listed if it has ended it.
    pub paused_by: Vec<Party>,
    /// Whether the provider keeps this key from deleting or rewriting its snapshots.
    pub append_only: bool,
    /// The policy for the folders that have none of their own, if there is one.
    #[cfg_attr(feature = "typescript", ts(as = "Option<String>"))]
    pub keep: Option<Keep>,
    /// Whether `max_snapshots` binds. The untouched default gives way to a policy.
    pub max_snapshots_binds: bool,
}

impl From<&ProviderConfig> for ProviderSummary {
    fn from(config: &ProviderConfig) -> Self {
        Self {
            callsign: config.provider_callsign.clone(),
            npub: config.provider_npub,
            status: config.status,
            max_storage_bytes: config.max_storage_bytes,
            current_storage_bytes: config.current_storage_bytes,
            max_snapshots: config.max_snapshots,
            backup_interval_days: config.backup_interval_days,
            interval_seconds: config.interval_seconds,
            last_successful_backup: config.last_successful_backup,
            next_scheduled_backup: config.next_scheduled_backup,
            url: config.url.clone(),
            folder: config.folder.as_deref().map(escape_path),
            paused_by: config.paused_by.clone(),
            append_only: config.append_only,
            keep: config.keep_for(None),
            max_snapshots_binds: config.count_for(None).is_some(),
        }
    }
}

impl ProviderConfig {
    /// This provider as `lookback --json provider list` prints it.
    pub fn summary(&self) -> Value {
        to_json(ProviderSummary::from(self))
    }
}

/// A snapshot, or an upload that is not finished.
#[derive(Clone, Debug, Serialize)]
#[cfg_attr(feature = "typescript", derive(ts_rs::TS))]
#[non_exhaustive]
pub struct SnapshotSummary {
    /// The id by which commands name it.
    pub snapshot_id: SnapshotId,
    /// How far it got. One whose manifest does not open counts as failed.
    pub status: Status,
    /// How many files it holds.
    pub total_files: u64,
    /// The size of those files, before compression and deduplication.
    pub total_bytes: u64,
    /// When the backup began.
    #[cfg_attr(feature = "typescript", ts(as = "Option<String>"))]
    pub started_at: Option<Timestamp>,
    /// When the backup ended. Absent while it is being uploaded.
    #[cfg_attr(feature = "typescript", ts(as = "Option<String>"))]
    pub completed_at: Option<Timestamp>,
    /// The number of its storage format: 1 for Geogram's, 2 for the packed one.
    pub format: u32,
    /// The name of its source, which is one folder on one device.
    pub source: Option<String>,
    /// What the user wrote about it when it was made.
    pub note: Option<String>,
    /// How many paths the backup could not save.
    pub skipped_files: u64,
    /// Why the provider keeps it. With no reason it goes at its folder's next backup. It is null for
    /// an upload, and where the provider is too old to say.
    pub kept_for: Option<Vec<KeptFor>>,
    /// When its hold lapses, if it has one that does.
    #[cfg_attr(feature = "typescript", ts(as = "Option<String>"))]
    pub held_until: Option<Timestamp>,
    /// Why its manifest does not open.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[cfg_attr(feature = "typescript", ts(optional))]
    pub error: Option<String>,
}

impl SnapshotSummary {
    /// What the provider says.
    fn as_listed(listed: &Listed, sources: &[Source]) -> Self {
        let source = sources.iter().find(|source| source.tag == listed.source);
        Self {
            snapshot_id: listed.snapshot_id,
            status: listed.status,
            total_files: listed.total_files,
            total_bytes: listed.total_bytes,
            started_at: listed.started_at,
            completed_at: listed.completed_at,
            format: listed.format,
            source: source.map(|source| source.name.clone()),
            note: None,
            skipped_files: 0,
            kept_for: listed.kept_for.clone(),
            held_until: listed.hold.and_then(|hold| hold.until),
            error: None,
        }
    }

    /// Takes the manifest's word over the provider's.
    fn overrule(&mut self, about: &About) {
        self.status = about.status;
        self.note = about.note.clone();
        self.total_files = about.total_files;
        self.total_bytes = about.total_bytes;
        self.started_at = Some(about.started_at);
        self.completed_at = Some(about.completed_at);
        self.skipped_files = about.skipped_count;
    }
}

impl Archive {
    /// Every snapshot and upload, newest first, as `lookback --json snapshots` prints them.
    ///
    /// What a format 2 manifest says overrules the provider, and one that does not open is listed
    /// with its error. Format 1 manifests are large, and are not fetched for this.
    pub fn describe_all(&self) -> Result<Vec<Value>> {
        Ok(self.summaries()?.into_iter().map(to_json).collect())
    }

    /// As [`describe_all`](Self::describe_all), with a type.
    #[doc(hidden)]
    pub fn summaries(&self) -> Result<Vec<SnapshotSummary>> {
        let list = self.list(Manifests::All)?;
        let sources = self.sources(&list)?;
        let summaries = list.iter().map(|listed| self.summary_of(listed, &sources));
        Ok(summaries.collect())
    }

    fn summary_of(&self, listed: &Listed, sources: &[Source]) -> SnapshotSummary {
        let mut summary = SnapshotSummary::as_listed(listed, sources);
        if !listed.layout().uses_packs() || !listed.status.is_published() {
            return summary;
        }
        match self.open(listed) {
            Ok(snapshot) => summary.overrule(snapshot.about()),
            Err(error) => {
                summary.status = Status::Failed;
                summary.error = Some(error.to_string());
            }
        }
        summary
    }
}
