//! The routes for backup@1 documents. Those under `/backup` are signed by a DID, not by a Nostr key.

use std::sync::Arc;

use axum::{
    extract::{Path, Request, State},
    http::{header, request::Parts},
    response::{IntoResponse, Response},
};
use lookback_core::{Account, DidCaller, Document, MAX_DOCUMENT_BYTES, Result};
use serde_json::json as object;
use tokio::sync::{Semaphore, SemaphorePermit};

use super::{Call, Refusal, blocking, call::read_body_within, json, provider::done};
use crate::Agent;

/// A document is held whole in memory, so one is handled at a time.
static TURN: Semaphore = Semaphore::const_new(1);
const UPLOAD_TIMEOUT: std::time::Duration = std::time::Duration::from_secs(1800);

async fn admit(
    agent: Arc<Agent>,
    parts: &Parts,
) -> Result<(DidCaller, Account, Option<SemaphorePermit<'static>>)> {
    let header = |name: &str| {
        parts
            .headers
            .get(name)
            .and_then(|value| value.to_str().ok())
    };
    let caller = DidCaller::check(
        parts.method.as_str(),
        parts.uri.path(),
        header,
        agent.host.clock(),
    )?;
    let writes = !parts.method.is_safe();
    let (account, caller) = blocking(move || {
        let account = agent.host.account_of(&caller)?;
        writes
            .then(|| account.check_active())
            .transpose()
            .map(|_| (account, caller))
    })
    .await?;
    Ok((caller, account, TURN.acquire().await.ok()))
}

pub(super) async fn store(
    State(agent): State<Arc<Agent>>,
    request: Request,
) -> Result<Response, Refusal> {
    let (parts, body) = request.into_parts();
    let (caller, account, _turn) = admit(agent, &parts).await?;
    let body = read_body_within(body, MAX_DOCUMENT_BYTES, UPLOAD_TIMEOUT).await?;
    let work = move || {
        let document = Document::parse(&body)?;
        drop(body);
        account.store_document(&caller, &document)?;
        json(object!({ "id": document.id(), "status": "stored" }))
    };
    Ok(blocking(work).await?)
}

pub(super) async fn header(
    State(agent): State<Arc<Agent>>,
    Path(id): Path<String>,
    parts: Parts,
) -> Result<Response, Refusal> {
    let (_, account, _turn) = admit(agent, &parts).await?;
    let with_payload = parts
        .uri
        .query()
        .is_some_and(|query| query.split('&').any(|pair| pair == "include=payload"));
    let document = blocking(move || account.document(&id, with_payload)).await?;
    Ok(([(header::CONTENT_TYPE, "application/json")], document).into_response())
}

pub(super) async fn blob(
    State(agent): State<Arc<Agent>>,
    Path(id): Path<String>,
    parts: Parts,
) -> Result<Response, Refusal> {
    let (_, account, _turn) = admit(agent, &parts).await?;
    Ok(blocking(move || account.document_blob(&id))
        .await?
        .into_response())
}

pub(super) fn list(call: Call) -> Result<Response> {
    json(object!({ "documents": call.account()?.documents()? }))
}

pub(super) fn delete(call: Call) -> Result<Response> {
    call.account()?
        .delete_document(&call.param::<String>("id")?)?;
    done()
}
