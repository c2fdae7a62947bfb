//! The provider's routes that take and give JSON.

use axum::response::{IntoResponse, Response};
use lookback_core::{Npub, Origin, PackId, Party, Relationship, Result, Standing, Terms};
use serde::Deserialize;
use serde_json::{Value, json as object};

use super::{Call, json};

pub(super) fn done() -> Result<Response> {
    json(object!({ "success": true }))
}

pub(super) fn settings(call: Call) -> Result<Response> {
    let host = &call.agent.host;
    let (settings, used) = (host.settings()?, host.used_bytes()?);
    let accepted =
        |client: &&Relationship| matches!(client.status, Standing::Active | Standing::Paused);
    json(object!({
        "enabled": settings.enabled,
        "max_total_storage_bytes": settings.max_total_storage_bytes,
        "used_storage_bytes": used,
        "available_storage_bytes": settings.max_total_storage_bytes.saturating_sub(used),
        "client_count": host.clients()?.iter().filter(accepted).count(),
        "default_max_client_storage_bytes": settings.default_max_client_storage_bytes,
        "default_max_snapshots": settings.default_max_snapshots,
        "auto_accept_from_contacts": settings.auto_accept_from_contacts,
        "contacts": settings.contacts,
    }))
}

pub(super) fn update_settings(call: Call) -> Result<Response> {
    #[derive(Deserialize)]
    struct Change {
        enabled: Option<bool>,
        max_total_storage_bytes: Option<u64>,
        default_max_client_storage_bytes: Option<u64>,
        default_max_snapshots: Option<u32>,
        auto_accept_from_contacts: Option<bool>,
        contacts: Option<Vec<Npub>>,
    }
    fn set<T>(field: &mut T, value: Option<T>) {
        value.into_iter().for_each(|value| *field = value);
    }
    let change: Change = call.body()?;
    call.agent.host.update_settings(|settings| {
        set(&mut settings.enabled, change.enabled);
        set(
            &mut settings.max_total_storage_bytes,
            change.max_total_storage_bytes,
        );
        set(
            &mut settings.default_max_client_storage_bytes,
            change.default_max_client_storage_bytes,
        );
        set(
            &mut settings.default_max_snapshots,
            change.default_max_snapshots,
        );
        set(
            &mut settings.auto_accept_from_contacts,
            change.auto_accept_from_contacts,
        );
        set(&mut settings.contacts, change.contacts);
        Ok(())
    })?;
    settings(call)
}

pub(super) fn clients(call: Call) -> Result<Response> {
    json(
        object!({ "clients": call.agent.host.clients()?.iter().map(Relationship::summary).collect::<Vec<Value>>() }),
    )
}

pub(super) fn client(call: Call) -> Result<Response> {
    json(call.agent.host.client(&call.subject()?)?.summary())
}

/// Accepts a client or changes its terms; with a `status`, also pauses, resumes, declines or terminates.
pub(super) fn update_client(call: Call) -> Result<Response> {
    #[derive(Deserialize)]
    struct Change {
        status: Option<Standing>,
        #[serde(flatten)]
        terms: Terms,
    }
    let (host, who, Change { status, terms }) = (&call.agent.host, call.subject()?, call.body()?);
    let mut client = match status {
        None | Some(Standing::Active) => host.accept(&who, &terms)?,
        Some(_) => host.client(&who)?,
    };
    if let Some(status) =
        status.filter(|status| *status != Standing::Active || client.status == Standing::Paused)
    {
        client = host.change_standing(&who, Party::Provider, status)?;
    }
    json(client.summary())
}

pub(super) fn remove_client(call: Call) -> Result<Response> {
    call.agent.host.remove(
        &call.subject()?,
        call.query("delete_data")?.unwrap_or(false),
    )?;
    done()
}

pub(super) fn snapshots(call: Call) -> Result<Response> {
    json(object!({ "snapshots": call.account()?.list(call.choice("manifests")?)? }))
}

pub(super) fn manifest(call: Call) -> Result<Response> {
    Ok(call
        .account()?
        .manifest(call.param("date")?)?
        .into_response())
}

pub(super) fn progress(call: Call) -> Result<Response> {
    json(call.account()?.progress(call.param("date")?)?)
}

pub(super) fn delete_snapshot(call: Call) -> Result<Response> {
    call.account()?.delete(call.param("date")?)?;
    done()
}

pub(super) fn packs(call: Call) -> Result<Response> {
    json(object!({ "packs": call.account()?.packs()? }))
}

pub(super) fn report_damage(call: Call) -> Result<Response> {
    #[derive(Deserialize)]
    struct Report {
        packs: Vec<PackId>,
    }
    call.account()?
        .report_damage(&call.body::<Report>()?.packs)?;
    done()
}

pub(super) fn purge(call: Call) -> Result<Response> {
    call.caller
        .iter()
        .try_for_each(|caller| caller.require_addressed())?;
    call.account()?.purge()?;
    done()
}
