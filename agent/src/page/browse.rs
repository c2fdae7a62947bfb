//! What the page asks for. Names travel escaped, so any bytes make the round trip.

use std::env;
use std::sync::Arc;

use axum::Json;
use lookback_core::summaries::{EntrySummary, MatchSummary, VersionSummary};
use lookback_core::{Archive, Listed, Manifests, Result, Snapshot, text};

use crate::health::Health;
use crate::replies::{EntryList, MatchList, PageState, SnapshotList, VersionList};
use crate::routes::call::Call;

/// The most entries that one reply holds.
const MAX_ENTRIES: usize = 500;

/// A path in a snapshot at a provider.
pub(super) struct Place {
    archive: Arc<Archive>,
    pub snapshot: Arc<Snapshot>,
    pub path: Vec<u8>,
}

impl Place {
    /// Opens the snapshot that the call's query names.
    pub(super) fn named_by(call: &Call) -> Result<Self> {
        let archive = archive_named_by(call)?;
        let id: String = call.query("snapshot")?.unwrap_or_default();
        let listed = archive.select(&id, None)?;
        let snapshot = archive.open(&listed)?;
        let path: String = call.query("path")?.unwrap_or_default();
        Ok(Self {
            archive,
            snapshot,
            path: text::unescape(&path),
        })
    }

    /// This snapshot and all others of the same folder.
    fn snapshots_of_source(&self) -> Result<Vec<Listed>> {
        let mut snapshots = self.archive.published(Manifests::All)?;
        snapshots.retain(|listed| listed.source == self.snapshot.about().source);
        Ok(snapshots)
    }
}

fn archive_named_by(call: &Call) -> Result<Arc<Archive>> {
    let agent = &call.agent;
    let provider = call.param("provider")?;
    agent.archives.get_or_open(&agent.client, provider)
}

pub(super) fn health(call: Call) -> Result<Json<PageState>> {
    let agent = &call.agent;
    let identity = agent.client.identity();
    Ok(Json(PageState {
        callsign: identity.callsign().clone(),
        npub: identity.npub(),
        home: env::home_dir().map(|home| text::escape_path(&home)),
        health: Health::of(&agent.client, &agent.host)?,
        backups: agent.runs.backups(),
        restore: agent.runs.restore(),
    }))
}

pub(super) fn snapshots(call: Call) -> Result<Json<SnapshotList>> {
    let snapshots = archive_named_by(&call)?.summaries()?;
    Ok(Json(SnapshotList { snapshots }))
}

pub(super) fn list(call: Call) -> Result<Json<EntryList>> {
    let place = Place::named_by(&call)?;
    let folder = place.snapshot.find(&place.path)?.path();
    let skip = call.query("skip")?.unwrap_or(0);
    let mut entries = Vec::new();
    // One entry past the limit tells whether there are more.
    for node in place.snapshot.list(&folder, skip)?.take(MAX_ENTRIES + 1) {
        let node = node?;
        entries.push(EntrySummary::from(&*node));
    }
    let more = entries.len() > MAX_ENTRIES;
    entries.truncate(MAX_ENTRIES);
    Ok(Json(EntryList { entries, more }))
}

pub(super) fn search(call: Call) -> Result<Json<MatchList>> {
    let place = Place::named_by(&call)?;
    let mut snapshots = place.snapshots_of_source()?;
    let everywhere = call.query("everywhere")?.unwrap_or(false);
    if !everywhere {
        snapshots.retain(|listed| listed.snapshot_id == place.snapshot.about().id);
    }
    let pattern: String = call.query("pattern")?.unwrap_or_default();
    let found = place.archive.search(&snapshots, &pattern, MAX_ENTRIES)?;
    Ok(Json(MatchList {
        entries: found.iter().map(MatchSummary::from).collect(),
        more: found.len() == MAX_ENTRIES,
    }))
}

pub(super) fn versions(call: Call) -> Result<Json<VersionList>> {
    let place = Place::named_by(&call)?;
    let snapshots = place.snapshots_of_source()?;
    let (history, _) = place.archive.history(&snapshots, &place.path)?;
    let versions = history.iter().rev().map(VersionSummary::from).collect();
    Ok(Json(VersionList { versions }))
}
