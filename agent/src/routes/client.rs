//! The owner's routes for this device's own backups.

use std::path::{Path, PathBuf};

use axum::response::Response;
use lookback_core::{
    Callsign, ClientRef, Code, Overwrite, ProviderConfig, Result, Standing, Target,
};
use serde::Deserialize;
use serde_json::{Value, json as object};

use super::{Call, json, provider::done};
use crate::runs::{Reason, RestoreOrder};

fn named(call: &Call) -> Result<Callsign> {
    Ok(call
        .agent
        .client
        .provider(&Target::Named(call.param("callsign")?))?
        .provider_callsign)
}

pub(super) fn providers(call: Call) -> Result<Response> {
    json(
        object!({ "providers": call.agent.client.providers()?.iter().map(ProviderConfig::summary).collect::<Vec<Value>>() }),
    )
}

#[derive(Deserialize)]
struct Change {
    backup_interval_days: Option<std::num::NonZeroU32>,
    interval_seconds: Option<std::num::NonZeroU64>,
    status: Option<Standing>,
}

fn apply(call: &Call, callsign: &Callsign, change: &Change) -> Result<Response> {
    let client = &call.agent.client;
    let mut config = client.update_provider(callsign, |config| {
        if let Some(days) = change.backup_interval_days {
            (config.backup_interval_days, config.interval_seconds) = (days.get(), None);
        }
        config.interval_seconds = change
            .interval_seconds
            .map(u64::from)
            .or(config.interval_seconds);
    })?;
    match change.status {
        Some(status @ (Standing::Active | Standing::Paused)) => {
            config = client.change_standing(callsign, status)?
        }
        Some(_) => return Code::InvalidInput.fail("`status` must be active or paused"),
        None => {}
    }
    call.agent.supervisor.wake();
    json(config.summary())
}

pub(super) fn add_provider(call: Call) -> Result<Response> {
    #[derive(Deserialize)]
    struct New {
        callsign: Option<String>,
        /// An address or an absolute path, as on the command line.
        #[serde(alias = "url")]
        target: Option<String>,
    }
    let (New { callsign, target }, change, client) =
        (call.body()?, call.body()?, &call.agent.client);
    let target = match (target, callsign) {
        (Some(typed), _) => match client.target(Path::new(&typed))? {
            Target::Folder(_) if !typed.starts_with('/') => {
                return Code::InvalidInput.fail("give a folder by its full path");
            }
            target => target,
        },
        (None, Some(name)) => Target::Named(name.parse()?),
        (None, None) => return Code::InvalidInput.fail("give a `callsign` or a `target`"),
    };
    apply(
        &call,
        &client.add_provider(&target)?.provider_callsign,
        &change,
    )
}

pub(super) fn update_provider(call: Call) -> Result<Response> {
    apply(&call, &named(&call)?, &call.body()?)
}

pub(super) fn remove_provider(call: Call) -> Result<Response> {
    call.agent
        .client
        .remove_provider(&named(&call)?, call.query("delete_data")?.unwrap_or(false))?;
    done()
}

fn provider_named(call: &Call, name: &str) -> Result<ProviderConfig> {
    call.agent
        .client
        .provider(&Target::Named(name.parse::<ClientRef>()?))
}

/// Starts every folder that goes to the provider, or the one that is named.
pub(super) fn start(call: Call) -> Result<Response> {
    #[derive(Deserialize)]
    struct Start {
        provider_callsign: String,
        folder: Option<PathBuf>,
    }
    let Start {
        provider_callsign,
        folder,
    } = call.body()?;
    let (provider, settings) = (
        provider_named(&call, &provider_callsign)?,
        call.agent.client.settings()?,
    );
    let chosen: Vec<_> = match folder {
        Some(path) => settings.folder(&path).into_iter().collect(),
        None if settings.folders.iter().any(|folder| provider.takes(folder)) => settings
            .folders
            .iter()
            .filter(|folder| provider.takes(folder))
            .collect(),
        None => vec![settings.working_folder()?],
    };
    let runs: Vec<_> = chosen
        .iter()
        .map(|folder| call.agent.start_run(folder, &provider, Reason::Asked))
        .collect();
    let Some(first) = runs.first() else {
        return Code::NotFound.fail("that folder is not one of this device's");
    };
    json(object!({ "success": true, "snapshot_id": first.wait_for_id()?, "status": "in_progress" }))
}

pub(super) fn status(call: Call) -> Result<Response> {
    let backups = call.agent.runs.backups();
    json(
        object!({ "active_backup": backups.first(), "active_backups": backups, "restore": call.agent.runs.restore() }),
    )
}

pub(super) fn restore(call: Call) -> Result<Response> {
    #[derive(Deserialize)]
    struct Asked {
        provider_callsign: String,
        snapshot_id: String,
        source: Option<String>,
        into: Option<PathBuf>,
        /// Each as `lookback ls` prints it.
        #[serde(default)]
        paths: Vec<String>,
        #[serde(default)]
        overwrite: Overwrite,
        #[serde(default)]
        confirm: bool,
    }
    let asked: Asked = call.body()?;
    if asked
        .into
        .as_ref()
        .map_or(!asked.paths.is_empty(), |into| !into.is_absolute())
    {
        return Code::InvalidInput.fail("`into` must be the full path of a folder");
    }
    let about = call.agent.start_restore(RestoreOrder {
        provider: provider_named(&call, &asked.provider_callsign)?.provider_callsign,
        id: asked.snapshot_id,
        source: asked.source,
        into: asked.into,
        paths: asked
            .paths
            .iter()
            .map(|path| lookback_core::text::unescape(path))
            .collect(),
        overwrite: asked.overwrite,
        confirmed: asked.confirm,
    })?;
    json(
        object!({ "success": true, "status": "downloading", "total_files": about.total_files, "total_bytes": about.total_bytes }),
    )
}

pub(super) fn discover(call: Call) -> Result<Response> {
    const REMEMBERED: usize = 16;
    #[derive(Deserialize)]
    struct Asked {
        timeout_seconds: Option<std::num::NonZeroU16>,
    }
    let timeout = std::time::Duration::from_secs(
        call.body::<Asked>()?
            .timeout_seconds
            .map_or(30, |seconds| seconds.get().into()),
    );
    let discovery = std::sync::Arc::new(call.agent.client.discovery()?);
    let (summary, mut recent) = (discovery.summary(), call.agent.discoveries.lock());
    if recent.len() == REMEMBERED {
        recent.remove(0);
    }
    recent.push(discovery.clone());
    std::thread::spawn(move || {
        discovery
            .run(timeout)
            .inspect_err(|error| tracing::warn!("{error}"))
    });
    json(summary)
}

pub(super) fn discovery(call: Call) -> Result<Response> {
    let id: String = call.param("discovery_id")?;
    let summary = call
        .agent
        .discoveries
        .lock()
        .iter()
        .find(|discovery| discovery.id() == id)
        .map(|discovery| discovery.summary());
    summary.map_or_else(
        || Code::NotFound.fail("there is no such discovery; only the last few are kept"),
        json,
    )
}
