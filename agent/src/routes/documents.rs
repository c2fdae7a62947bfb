//! The routes for backup@1 documents. Those under `/backup` are signed by a DID, not by a Nostr
//! key.

use std::sync::Arc;
use std::time::Duration;

use axum::Json;
use axum::extract::{Path, Request, State};
use axum::http::header;
use axum::http::request::Parts;
use axum::response::{IntoResponse, Response};
use lookback_core::{Account, DidCaller, Document, MAX_DOCUMENT_BYTES, Result};
use tokio::sync::Semaphore;

use crate::agent::Agent;
use crate::refusal::Refusal;
use crate::replies::{DocumentList, DocumentStored, Done};
use crate::routes::body::read_body_within;
use crate::routes::call::{Call, blocking, header_text};

/// A document is held whole in memory, so one is handled at a time.
static ONE_AT_A_TIME: Semaphore = Semaphore::const_new(1);
const UPLOAD_TIMEOUT: Duration = Duration::from_secs(1800);

/// A DID that has proven itself, and the account that it belongs to.
struct Signer {
    caller: DidCaller,
    account: Account,
}

/// Checks the request's signature. One that writes also needs its account to be active.
async fn authenticate(agent: Arc<Agent>, parts: &Parts) -> Result<Signer> {
    let caller = DidCaller::check(
        parts.method.as_str(),
        parts.uri.path(),
        |name: &str| header_text(&parts.headers, name),
        agent.host.clock(),
    )?;
    let writes = !parts.method.is_safe();
    blocking(move || {
        let account = agent.host.account_of(&caller)?;
        if writes {
            account.check_active()?;
        }
        Ok(Signer { caller, account })
    })
    .await
}

pub(super) async fn store(
    State(agent): State<Arc<Agent>>,
    request: Request,
) -> Result<Json<DocumentStored>, Refusal> {
    let (parts, body) = request.into_parts();
    let Signer { caller, account } = authenticate(agent, &parts).await?;
    let _turn = ONE_AT_A_TIME.acquire().await;
    let body = read_body_within(body, MAX_DOCUMENT_BYTES, UPLOAD_TIMEOUT).await?;
    let id = blocking(move || {
        let document = Document::parse(&body)?;
        drop(body);
        account.store_document(&caller, &document)?;
        Ok(document.id().to_owned())
    })
    .await?;
    let status = "stored";
    Ok(Json(DocumentStored { id, status }))
}

pub(super) async fn header(
    State(agent): State<Arc<Agent>>,
    Path(id): Path<String>,
    parts: Parts,
) -> Result<Response, Refusal> {
    let account = authenticate(agent, &parts).await?.account;
    let _turn = ONE_AT_A_TIME.acquire().await;
    let query = parts.uri.query().unwrap_or_default();
    let with_payload = query.split('&').any(|pair| pair == "include=payload");
    let document = blocking(move || account.document(&id, with_payload)).await?;
    Ok(([(header::CONTENT_TYPE, "application/json")], document).into_response())
}

pub(super) async fn blob(
    State(agent): State<Arc<Agent>>,
    Path(id): Path<String>,
    parts: Parts,
) -> Result<Response, Refusal> {
    let account = authenticate(agent, &parts).await?.account;
    let _turn = ONE_AT_A_TIME.acquire().await;
    let blob = blocking(move || account.document_blob(&id)).await?;
    Ok(blob.into_response())
}

pub(super) fn list(call: Call) -> Result<Json<DocumentList>> {
    let documents = call.account()?.documents()?;
    Ok(Json(DocumentList { documents }))
}

pub(super) fn delete(call: Call) -> Result<Json<Done>> {
    let account = call.account()?;
    let id: String = call.param("id")?;
    account.delete_document(&id)?;
    Ok(Json(Done::SUCCESS))
}
