//! The JSON that the HTTP API, the page's routes and the station reply with. The names and the
//! order of the fields are a contract.
//!
//! The replies that the page reads derive `TS` in tests, which check `page/replies.d.ts` against
//! them.

use std::collections::BTreeMap;

use jiff::Timestamp;
use lookback_core::summaries::{
    ClientSummary, EntrySummary, MatchSummary, ProviderSummary, SnapshotSummary, VersionSummary,
};
use lookback_core::{Callsign, Error, Listed, Npub, PackId, Problem, SnapshotId};
use serde::Serialize;

use crate::health::Health;

/// The reply of a route that has nothing more to say.
#[derive(Serialize)]
#[cfg_attr(test, derive(ts_rs::TS))]
pub(crate) struct Done {
    pub success: bool,
}

impl Done {
    pub(crate) const SUCCESS: Self = Self { success: true };
}

/// How far a backup or restore has come.
#[derive(Clone, Serialize)]
#[cfg_attr(test, derive(ts_rs::TS))]
pub(crate) struct RunProgress {
    pub provider_callsign: Callsign,
    /// The folder that is backed up or restored into, escaped.
    pub folder: String,
    /// A backup has none until its folder has been walked.
    pub snapshot_id: Option<SnapshotId>,
    pub status: RunStatus,
    pub progress_percent: u8,
    pub files_transferred: u64,
    pub files_total: u64,
    pub bytes_transferred: u64,
    pub bytes_total: u64,
    pub uploaded_bytes: u64,
    #[cfg_attr(test, ts(as = "String"))]
    pub started_at: Timestamp,
    pub error: Option<Error>,
    /// The first few paths that were left out, or not handled in full.
    pub problems: Vec<Problem>,
}

#[derive(Clone, Copy, Serialize)]
#[serde(rename_all = "snake_case")]
#[cfg_attr(test, derive(ts_rs::TS))]
pub(crate) enum RunStatus {
    InProgress,
    /// The run came to its end, but had problems with some paths, or its snapshot lacks some.
    Partial,
    Complete,
    Failed,
}

/// What this device is backing up and restoring.
#[derive(Serialize)]
pub(crate) struct Activity {
    /// The first of `active_backups`.
    pub active_backup: Option<RunProgress>,
    pub active_backups: Vec<RunProgress>,
    /// The restore that is under way, or else the last one.
    pub restore: Option<RunProgress>,
}

#[derive(Serialize)]
#[cfg_attr(test, derive(ts_rs::TS))]
pub(crate) struct BackupStarted {
    pub success: bool,
    /// It is null if walking the folder takes too long to wait for.
    pub snapshot_id: Option<SnapshotId>,
    pub status: RunStatus,
}

#[derive(Serialize)]
#[cfg_attr(test, derive(ts_rs::TS))]
pub(crate) struct RestoreStarted {
    pub success: bool,
    /// This is always `downloading`.
    pub status: &'static str,
    /// The totals are those of the whole snapshot.
    pub total_files: u64,
    pub total_bytes: u64,
}

/// The providers that keep this device's backups.
#[derive(Serialize)]
#[cfg_attr(test, derive(ts_rs::TS))]
pub(crate) struct ProviderList {
    pub providers: Vec<ProviderSummary>,
}

/// This device's settings as a provider, with how much of its storage is in use.
#[derive(Serialize)]
#[cfg_attr(test, derive(ts_rs::TS))]
pub(crate) struct ProviderSettings {
    pub enabled: bool,
    pub max_total_storage_bytes: u64,
    pub used_storage_bytes: u64,
    pub available_storage_bytes: u64,
    /// How many clients are active or paused.
    pub client_count: usize,
    pub default_max_client_storage_bytes: u64,
    pub default_max_snapshots: u32,
    pub auto_accept_from_contacts: bool,
    pub contacts: Vec<Npub>,
}

/// The clients that keep their backups on this device, or have asked to.
#[derive(Serialize)]
#[cfg_attr(test, derive(ts_rs::TS))]
pub(crate) struct ClientList {
    pub clients: Vec<ClientSummary>,
}

/// One client's snapshots, as the provider sees them.
#[derive(Serialize)]
pub(crate) struct StoredSnapshots {
    pub snapshots: Vec<Listed>,
}

/// One client's packs, each with its size in bytes.
#[derive(Serialize)]
pub(crate) struct PackList {
    pub packs: BTreeMap<PackId, u64>,
}

/// The ids of one client's backup@1 documents.
#[derive(Serialize)]
pub(crate) struct DocumentList {
    pub documents: Vec<String>,
}

#[derive(Serialize)]
pub(crate) struct DocumentStored {
    pub id: String,
    /// This is always `stored`.
    pub status: &'static str,
}

/// How things stand. The page asks for this again and again while it is in view.
#[derive(Serialize)]
#[cfg_attr(test, derive(ts_rs::TS))]
pub(crate) struct PageState {
    pub callsign: Callsign,
    pub npub: Npub,
    /// The user's home folder, escaped. The page suggests restoring into it.
    pub home: Option<String>,
    pub health: Health,
    pub backups: Vec<RunProgress>,
    /// The restore that is under way, or else the last one.
    pub restore: Option<RunProgress>,
}

/// This device's snapshots at one provider, newest first.
#[derive(Serialize)]
#[cfg_attr(test, derive(ts_rs::TS))]
pub(crate) struct SnapshotList {
    pub snapshots: Vec<SnapshotSummary>,
}

/// Some of the entries of one folder.
#[derive(Serialize)]
#[cfg_attr(test, derive(ts_rs::TS))]
pub(crate) struct EntryList {
    pub entries: Vec<EntrySummary>,
    /// Whether the folder has entries after these.
    pub more: bool,
}

/// The first entries that match a search.
#[derive(Serialize)]
#[cfg_attr(test, derive(ts_rs::TS))]
pub(crate) struct MatchList {
    pub entries: Vec<MatchSummary>,
    /// Whether the search stopped at its limit.
    pub more: bool,
}

/// The versions of one path.
#[derive(Serialize)]
#[cfg_attr(test, derive(ts_rs::TS))]
pub(crate) struct VersionList {
    pub versions: Vec<VersionSummary>,
}

/// Where the browser can fetch a file or folder, once and without the page's token.
#[derive(Serialize)]
#[cfg_attr(test, derive(ts_rs::TS))]
pub(crate) struct DownloadLink {
    pub url: String,
}

/// What the passkey page is to ask the browser for.
#[derive(Clone, Serialize)]
#[cfg_attr(test, derive(ts_rs::TS))]
pub(crate) struct PasskeyQuestion {
    pub npub: Npub,
    /// The passkeys that may answer, in base64. With none, a new one is made.
    pub credential_ids: Vec<String>,
}

/// The devices that take calls at a station.
#[derive(Serialize)]
pub(crate) struct DeviceList {
    pub devices: Vec<ListedDevice>,
}

#[derive(Serialize)]
pub(crate) struct ListedDevice {
    pub callsign: Callsign,
    pub npub: Npub,
    /// This is always true, since a station knows of no other devices.
    pub is_online: bool,
}

/// A station's reply to a device that has answered its challenge.
#[derive(Serialize)]
#[serde(tag = "type", rename = "station_welcome")]
pub(crate) struct StationWelcome {}
