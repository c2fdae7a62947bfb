//! The owner's routes for this device's own backups.

use std::num::{NonZeroU16, NonZeroU32, NonZeroU64};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use axum::Json;
use lookback_core::summaries::ProviderSummary;
use lookback_core::{
    Callsign, Client, ClientSettings, Code, FolderConfig, Overwrite, ProviderConfig, Result,
    Standing, Target, text,
};
use serde::Deserialize;
use serde_json::Value;

use crate::replies::{Activity, BackupStarted, Done, ProviderList, RestoreStarted, RunStatus};
use crate::restore_run::RestoreOrder;
use crate::routes::call::Call;
use crate::state::runs::Reason;
use crate::threads;

const USUAL_DISCOVERY_TIMEOUT: Duration = Duration::from_secs(30);

// The names of the request types below reach callers, in serde's message for a malformed body.

/// The callsign of the provider that the path names.
fn provider_in_path(call: &Call) -> Result<Callsign> {
    let target = Target::Named(call.param("callsign")?);
    Ok(call.agent.client.provider(&target)?.provider_callsign)
}

/// The provider with this callsign or npub.
fn provider_named(call: &Call, name: &str) -> Result<ProviderConfig> {
    call.agent.client.provider(&Target::Named(name.parse()?))
}

pub(super) fn providers(call: Call) -> Result<Json<ProviderList>> {
    let configs = call.agent.client.providers()?;
    let providers = configs.iter().map(ProviderSummary::from).collect();
    Ok(Json(ProviderList { providers }))
}

/// The settings of a provider that a request may change.
#[derive(Deserialize)]
struct Change {
    backup_interval_days: Option<NonZeroU32>,
    /// This wins over `backup_interval_days`.
    interval_seconds: Option<NonZeroU64>,
    status: Option<Standing>,
}

fn apply(call: &Call, callsign: &Callsign, change: &Change) -> Result<Json<ProviderSummary>> {
    let client = &call.agent.client;
    let updated = client.update_provider(callsign, |config| {
        if let Some(days) = change.backup_interval_days {
            config.backup_interval_days = days.get();
            config.interval_seconds = None;
        }
        if let Some(seconds) = change.interval_seconds {
            config.interval_seconds = Some(seconds.get());
        }
    })?;
    let config = match change.status {
        Some(status @ (Standing::Active | Standing::Paused)) => {
            client.change_standing(callsign, status)?
        }
        Some(_) => return Code::InvalidInput.fail("`status` must be active or paused"),
        None => updated,
    };
    call.agent.supervision.wake();
    Ok(Json(ProviderSummary::from(&config)))
}

/// The provider that a request adds.
#[derive(Deserialize)]
struct New {
    callsign: Option<String>,
    /// An address or an absolute path, as on the command line. This wins over `callsign`.
    #[serde(alias = "url")]
    target: Option<String>,
}

impl New {
    fn to_target(&self, client: &Client) -> Result<Target> {
        if let Some(typed) = &self.target {
            let target = client.target(Path::new(typed))?;
            if matches!(target, Target::Folder(_)) && !typed.starts_with('/') {
                return Code::InvalidInput.fail("give a folder by its full path");
            }
            return Ok(target);
        }
        match &self.callsign {
            Some(name) => Ok(Target::Named(name.parse()?)),
            None => Code::InvalidInput.fail("give a `callsign` or a `target`"),
        }
    }
}

pub(super) fn add_provider(call: Call) -> Result<Json<ProviderSummary>> {
    let new: New = call.body()?;
    let change: Change = call.body()?;
    let client = &call.agent.client;
    let target = new.to_target(client)?;
    let added = client.add_provider(&target)?;
    apply(&call, &added.provider_callsign, &change)
}

pub(super) fn update_provider(call: Call) -> Result<Json<ProviderSummary>> {
    let callsign = provider_in_path(&call)?;
    let change = call.body()?;
    apply(&call, &callsign, &change)
}

pub(super) fn remove_provider(call: Call) -> Result<Json<Done>> {
    let callsign = provider_in_path(&call)?;
    let delete_data = call.query("delete_data")?.unwrap_or(false);
    call.agent.client.remove_provider(&callsign, delete_data)?;
    Ok(Json(Done::SUCCESS))
}

/// Starts every folder that goes to the provider, or the one that is named.
pub(super) fn start(call: Call) -> Result<Json<BackupStarted>> {
    #[derive(Deserialize)]
    struct Start {
        provider_callsign: String,
        folder: Option<PathBuf>,
    }
    let asked: Start = call.body()?;
    let provider = provider_named(&call, &asked.provider_callsign)?;
    let settings = call.agent.client.settings()?;
    let folders = match &asked.folder {
        Some(path) => Vec::from_iter(settings.folder(path)),
        None => folders_for(&provider, &settings)?,
    };
    let mut runs = Vec::new();
    for folder in folders {
        runs.extend(call.agent.start_run(folder, &[&provider], Reason::Asked));
    }
    let Some(first) = runs.first() else {
        return Code::NotFound.fail("that folder is not one of this device's");
    };
    Ok(Json(BackupStarted {
        success: true,
        snapshot_id: first.wait_for_id()?,
        status: RunStatus::InProgress,
    }))
}

/// The folders that go to `provider`, or the working folder if none does.
fn folders_for<'a>(
    provider: &ProviderConfig,
    settings: &'a ClientSettings,
) -> Result<Vec<&'a FolderConfig>> {
    let all = settings.folders.iter();
    let taken: Vec<_> = all.filter(|folder| provider.takes(folder)).collect();
    if taken.is_empty() {
        return Ok(vec![settings.working_folder()?]);
    }
    Ok(taken)
}

pub(super) fn status(call: Call) -> Result<Json<Activity>> {
    let backups = call.agent.runs.backups();
    Ok(Json(Activity {
        active_backup: backups.first().cloned(),
        active_backups: backups,
        restore: call.agent.runs.restore(),
    }))
}

pub(super) fn restore(call: Call) -> Result<Json<RestoreStarted>> {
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
    let has_destination = match &asked.into {
        Some(into) => into.is_absolute(),
        // Only a whole snapshot can replace the folder that was backed up.
        None => asked.paths.is_empty(),
    };
    if !has_destination {
        return Code::InvalidInput.fail("`into` must be the full path of a folder");
    }
    let provider = provider_named(&call, &asked.provider_callsign)?;
    let paths = asked.paths.iter().map(|path| text::unescape(path));
    let about = call.agent.start_restore(RestoreOrder {
        provider: provider.provider_callsign,
        snapshot: asked.snapshot_id,
        source: asked.source,
        into: asked.into,
        paths: paths.collect(),
        overwrite: asked.overwrite,
        confirmed: asked.confirm,
    })?;
    Ok(Json(RestoreStarted {
        success: true,
        status: "downloading",
        total_files: about.total_files,
        total_bytes: about.total_bytes,
    }))
}

/// Starts a search for providers that hold this key's backups, and replies without waiting for it.
pub(super) fn discover(call: Call) -> Result<Json<Value>> {
    #[derive(Deserialize)]
    struct Asked {
        timeout_seconds: Option<NonZeroU16>,
    }
    let asked: Asked = call.body()?;
    let timeout = match asked.timeout_seconds {
        Some(seconds) => Duration::from_secs(seconds.get().into()),
        None => USUAL_DISCOVERY_TIMEOUT,
    };
    let discovery = Arc::new(call.agent.client.discovery()?);
    let summary = discovery.summary();
    call.agent.discoveries.remember(discovery.clone());
    threads::spawn(move || {
        if let Err(error) = discovery.run(timeout) {
            tracing::warn!("{error}");
        }
    })?;
    Ok(Json(summary))
}

pub(super) fn discovery(call: Call) -> Result<Json<Value>> {
    let id: String = call.param("discovery_id")?;
    match call.agent.discoveries.find(&id) {
        Some(discovery) => Ok(Json(discovery.summary())),
        None => Code::NotFound.fail("there is no such discovery; only the last few are kept"),
    }
}
