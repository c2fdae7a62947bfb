//! What the page asks for. Names travel escaped, so any bytes make the round trip.

use std::sync::Arc;

use axum::response::Response;
use lookback_core::{Archive, Listed, Manifests, Result, Snapshot, text};
use serde_json::{Value, json as object};

use crate::{
    Health,
    routes::{Call, json},
};

const PAGE_ENTRIES: usize = 500;

pub(super) fn health(call: Call) -> Result<Response> {
    let (agent, identity) = (&call.agent, call.agent.client.identity());
    json(object!({
        "callsign": identity.callsign(),
        "npub": identity.npub(),
        "home": std::env::home_dir().map(|home| text::escape_path(&home)),
        "health": Health::of(&agent.client, &agent.host)?,
        "backups": agent.runs.backups(),
        "restore": agent.runs.restore(),
    }))
}

pub(super) fn snapshots(call: Call) -> Result<Response> {
    json(
        object!({ "snapshots": call.agent.archive_for_page(call.param("provider")?)?.describe_all()? }),
    )
}

/// The snapshot and the path that the query names.
pub(super) fn place(call: &Call) -> Result<(Arc<Archive>, Arc<Snapshot>, Vec<u8>)> {
    let archive = call.agent.archive_for_page(call.param("provider")?)?;
    let snapshot = archive
        .open(&archive.select(&call.query::<String>("snapshot")?.unwrap_or_default(), None)?)?;
    Ok((
        archive,
        snapshot,
        text::unescape(&call.query::<String>("path")?.unwrap_or_default()),
    ))
}

fn same_source(archive: &Archive, snapshot: &Snapshot) -> Result<Vec<Listed>> {
    let mut list = archive.published(Manifests::All)?;
    list.retain(|listed| listed.source == snapshot.about().source);
    Ok(list)
}

pub(super) fn list(call: Call) -> Result<Response> {
    let (_, snapshot, path) = place(&call)?;
    let folder = snapshot.find(&path)?.path();
    let nodes = snapshot
        .list(&folder, call.query("skip")?.unwrap_or(0))?
        .take(PAGE_ENTRIES + 1);
    let mut entries = nodes
        .map(|node| Ok(node?.summary()))
        .collect::<Result<Vec<Value>>>()?;
    let more = entries.len() > PAGE_ENTRIES;
    entries.truncate(PAGE_ENTRIES);
    json(object!({ "entries": entries, "more": more }))
}

pub(super) fn search(call: Call) -> Result<Response> {
    let (archive, snapshot, _) = place(&call)?;
    let mut list = same_source(&archive, &snapshot)?;
    if call.query("everywhere")? != Some(true) {
        list.retain(|listed| listed.snapshot_id == snapshot.about().id);
    }
    let found = archive.search(
        &list,
        &call.query::<String>("pattern")?.unwrap_or_default(),
        PAGE_ENTRIES,
    )?;
    json(
        object!({ "entries": found.iter().map(|found| found.summary()).collect::<Vec<Value>>(), "more": found.len() == PAGE_ENTRIES }),
    )
}

pub(super) fn versions(call: Call) -> Result<Response> {
    let (archive, snapshot, path) = place(&call)?;
    let (versions, _) = archive.history(&same_source(&archive, &snapshot)?, &path)?;
    json(
        object!({ "versions": versions.iter().rev().map(|version| version.summary()).collect::<Vec<Value>>() }),
    )
}
