//! The provider's routes that take and give JSON.

use axum::Json;
use axum::response::{IntoResponse, Response};
use lookback_core::summaries::ClientSummary;
use lookback_core::{
    Findings, Keeping, Kept, Mending, Npub, Origin, PackId, Party, Progress, Result, Standing,
    Terms,
};
use serde::Deserialize;

use crate::replies::{ClientList, Done, PackList, ProviderSettings, StoredSnapshots};
use crate::routes::call::Call;

pub(super) fn settings(call: Call) -> Result<Json<ProviderSettings>> {
    let host = &call.agent.host;
    let settings = host.settings()?;
    let used_bytes = host.used_bytes()?;
    let clients = host.clients()?;
    let accepted = clients
        .iter()
        .filter(|client| matches!(client.status, Standing::Active | Standing::Paused));
    Ok(Json(ProviderSettings {
        enabled: settings.enabled,
        max_total_storage_bytes: settings.max_total_storage_bytes,
        used_storage_bytes: used_bytes,
        available_storage_bytes: settings.max_total_storage_bytes.saturating_sub(used_bytes),
        client_count: accepted.count(),
        default_max_client_storage_bytes: settings.default_max_client_storage_bytes,
        default_max_snapshots: settings.default_max_snapshots,
        auto_accept_from_contacts: settings.auto_accept_from_contacts,
        contacts: settings.contacts,
    }))
}

/// Changes the settings that the body gives, and leaves the others.
pub(super) fn update_settings(call: Call) -> Result<Json<ProviderSettings>> {
    #[derive(Deserialize)]
    struct Change {
        enabled: Option<bool>,
        max_total_storage_bytes: Option<u64>,
        default_max_client_storage_bytes: Option<u64>,
        default_max_snapshots: Option<u32>,
        auto_accept_from_contacts: Option<bool>,
        contacts: Option<Vec<Npub>>,
    }
    let change: Change = call.body()?;
    call.agent.host.update_settings(|settings| {
        if let Some(enabled) = change.enabled {
            settings.enabled = enabled;
        }
        if let Some(bytes) = change.max_total_storage_bytes {
            settings.max_total_storage_bytes = bytes;
        }
        if let Some(bytes) = change.default_max_client_storage_bytes {
            settings.default_max_client_storage_bytes = bytes;
        }
        if let Some(count) = change.default_max_snapshots {
            settings.default_max_snapshots = count;
        }
        if let Some(auto_accept) = change.auto_accept_from_contacts {
            settings.auto_accept_from_contacts = auto_accept;
        }
        if let Some(contacts) = change.contacts {
            settings.contacts = contacts;
        }
        Ok(())
    })?;
    settings(call)
}

pub(super) fn clients(call: Call) -> Result<Json<ClientList>> {
    let relationships = call.agent.host.clients()?;
    let clients = relationships.iter().map(ClientSummary::from).collect();
    Ok(Json(ClientList { clients }))
}

pub(super) fn client(call: Call) -> Result<Json<ClientSummary>> {
    let client = call.agent.host.client(&call.subject()?)?;
    Ok(Json(ClientSummary::from(&client)))
}

/// Accepts a client or changes its terms. With a `status`, it also pauses, resumes, declines or
/// terminates.
pub(super) fn update_client(call: Call) -> Result<Json<ClientSummary>> {
    #[derive(Deserialize)]
    struct Change {
        status: Option<Standing>,
        #[serde(flatten)]
        terms: Terms,
    }
    let host = &call.agent.host;
    let who = call.subject()?;
    let Change { status, terms } = call.body()?;
    let mut client = match status {
        None | Some(Standing::Active) => host.accept(&who, &terms)?,
        Some(_) => host.client(&who)?,
    };
    // Accepting has made the client active already, unless it is paused.
    if let Some(status) = status
        && (status != Standing::Active || client.status == Standing::Paused)
    {
        client = host.change_standing(&who, Party::Provider, status)?;
    }
    Ok(Json(ClientSummary::from(&client)))
}

pub(super) fn remove_client(call: Call) -> Result<Json<Done>> {
    let who = call.subject()?;
    let delete_data = call.query("delete_data")?.unwrap_or(false);
    call.agent.host.remove(&who, delete_data)?;
    Ok(Json(Done::SUCCESS))
}

pub(super) fn snapshots(call: Call) -> Result<Json<StoredSnapshots>> {
    let account = call.account()?;
    let snapshots = account.list(call.choice("manifests")?)?;
    Ok(Json(StoredSnapshots { snapshots }))
}

pub(super) fn manifest(call: Call) -> Result<Response> {
    let account = call.account()?;
    let manifest = account.manifest(call.param("date")?)?;
    Ok(manifest.into_response())
}

pub(super) fn progress(call: Call) -> Result<Json<Progress>> {
    let account = call.account()?;
    let progress = account.progress(call.param("date")?)?;
    Ok(Json(progress))
}

pub(super) fn delete_snapshot(call: Call) -> Result<Json<Done>> {
    let account = call.account()?;
    account.delete(call.param("date")?)?;
    Ok(Json(Done::SUCCESS))
}

pub(super) fn packs(call: Call) -> Result<Json<PackList>> {
    let packs = call.account()?.packs()?;
    Ok(Json(PackList { packs }))
}

pub(super) fn report_damage(call: Call) -> Result<Json<Done>> {
    #[derive(Deserialize)]
    struct Report {
        packs: Vec<PackId>,
    }
    let account = call.account()?;
    let report: Report = call.body()?;
    account.report_damage(&report.packs)?;
    Ok(Json(Done::SUCCESS))
}

pub(super) fn mend(call: Call) -> Result<Json<Findings>> {
    if let Some(caller) = &call.caller {
        caller.require_addressed()?;
    }
    let account = call.account()?;
    let mending: Mending = call.body()?;
    Ok(Json(account.mend(&mending)?))
}

pub(super) fn keep(call: Call) -> Result<Json<Kept>> {
    if let Some(caller) = &call.caller {
        caller.require_addressed()?;
    }
    let account = call.account()?;
    account.check_active()?;
    let keeping: Keeping = call.body()?;
    Ok(Json(account.keep(&keeping)?))
}

pub(super) fn purge(call: Call) -> Result<Json<Done>> {
    if let Some(caller) = &call.caller {
        caller.require_addressed()?;
    }
    call.account()?.purge()?;
    Ok(Json(Done::SUCCESS))
}
