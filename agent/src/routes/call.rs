//! Works out who is calling, and whether they may, before any handler runs.

use std::{collections::HashMap, str::FromStr, sync::Arc, time::Duration};

use axum::{
    Json, RequestPartsExt,
    body::Body,
    extract::{Path, Query, Request},
    http::{HeaderMap, Method, header, request::Parts},
    response::{IntoResponse, Response},
};
use bytes::Bytes;
use lookback_core::{Account, Caller, ClientRef, Code, Error, RequestLine, Result, text};
use serde::{Serialize, de::DeserializeOwned};

use super::Handler;
use crate::Agent;

const MAX_JSON_BYTES: usize = 1 << 20;
const BODY_TIMEOUT: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Who {
    /// This device's own key, or the page's token.
    Owner,
    /// The client that the path names.
    Client,
    OwnerOrClient,
}

/// Marks a request that the page's listener has let in with its token.
#[derive(Clone)]
pub(crate) struct ByToken;

pub(crate) struct Call {
    pub agent: Arc<Agent>,
    pub headers: HeaderMap,
    method: Method,
    params: HashMap<String, String>,
    query: HashMap<String, String>,
    body: Bytes,
    /// Absent where the page's token was used.
    pub(super) caller: Option<Caller>,
    account: Option<Account>,
}

pub(crate) fn json(value: impl Serialize) -> Result<Response> {
    Ok(Json(value).into_response())
}

pub(crate) async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<T> {
    tokio::task::spawn_blocking(work)
        .await
        .unwrap_or_else(|_| Code::Io.fail("the request's thread died"))
}

fn invalid(error: impl std::fmt::Display) -> Error {
    Error::new(Code::InvalidInput, error.to_string())
}

pub(super) async fn read_body(body: Body, limit_bytes: usize) -> Result<Bytes> {
    read_body_within(body, limit_bytes, BODY_TIMEOUT).await
}

pub(super) async fn read_body_within(
    body: Body,
    limit_bytes: usize,
    timeout: Duration,
) -> Result<Bytes> {
    let too_large = || {
        Error::new(
            Code::TooLarge,
            format!(
                "the body is cut short, or over {}",
                text::size(limit_bytes as u64)
            ),
        )
    };
    if axum::body::HttpBody::size_hint(&body).lower() > limit_bytes as u64 {
        return Err(too_large());
    }
    let read = tokio::time::timeout(timeout, axum::body::to_bytes(body, limit_bytes)).await;
    read.map_err(|_| invalid("the body took too long"))?
        .map_err(|_| too_large())
}

pub(super) async fn handle(
    agent: Arc<Agent>,
    request: Request,
    who: Who,
    handler: Handler,
) -> Result<Response> {
    let (parts, body) = request.into_parts();
    let mut call = Call::authenticate(agent, parts).await?;
    call.body = read_body(body, MAX_JSON_BYTES).await?;
    blocking(move || {
        call.caller
            .iter()
            .try_for_each(|caller| caller.check_body(&call.body))?;
        call.authorize(who)?;
        handler(call)
    })
    .await
}

impl Call {
    pub(super) async fn authenticate(agent: Arc<Agent>, mut parts: Parts) -> Result<Self> {
        let header = |name| {
            parts
                .headers
                .get(name)
                .and_then(|value| value.to_str().ok())
        };
        let request = RequestLine {
            method: parts.method.as_str(),
            host: header(header::HOST).unwrap_or_default(),
            path_and_query: parts.uri.path_and_query().map_or("/", |path| path.as_str()),
        };
        let check = || {
            Caller::check(
                header(header::AUTHORIZATION),
                &request,
                agent.host.identity().npub(),
                agent.host.clock(),
            )
        };
        let caller = parts
            .extensions
            .get::<ByToken>()
            .is_none()
            .then(check)
            .transpose()?;
        let Path(params) = parts.extract().await.map_err(invalid)?;
        let Query(query) = parts.extract().await.map_err(invalid)?;
        Ok(Self {
            agent,
            headers: parts.headers,
            method: parts.method,
            params,
            query,
            body: Bytes::new(),
            caller,
            account: None,
        })
    }

    pub(super) fn authorize(&mut self, who: Who) -> Result<()> {
        let host = &self.agent.host;
        let is_owner = self
            .caller
            .as_ref()
            .is_none_or(|caller| caller.npub() == host.identity().npub());
        match (who, &self.caller) {
            (Who::Owner | Who::OwnerOrClient, _) if is_owner => {}
            (Who::Client | Who::OwnerOrClient, Some(caller)) => {
                let account = host.account(caller.npub())?;
                // The key decides whose data it is. The label in the path only must not be someone else's.
                let foreign = match self.param("callsign")? {
                    ClientRef::Key(npub) => npub != caller.npub(),
                    ClientRef::Callsign(callsign) if callsign == *account.callsign() => false,
                    named => !host
                        .client(&named)
                        .is_err_and(|error| error.code() == Code::NotFound),
                };
                if foreign {
                    return Code::Forbidden.fail(format!(
                        "that is another client; this key is {} here",
                        account.callsign()
                    ));
                }
                self.account = Some(account);
            }
            (Who::Owner, _) => {
                return Code::Forbidden.fail("only this device's own key may do that");
            }
            (_, None) => return Code::Forbidden.fail("only the client's own key may do that"),
        }
        match &self.caller {
            Some(caller) if self.method == Method::DELETE => {
                caller.require_addressed().and_then(|()| host.spend(caller))
            }
            Some(caller) if !self.method.is_safe() => host.spend(caller),
            _ => Ok(()),
        }
    }

    /// The caller's own account; for the owner, that of the client in the path.
    pub(super) fn account(&self) -> Result<Account> {
        let named = || {
            let npub = self
                .agent
                .host
                .client(&self.param("callsign")?)?
                .client_npub;
            self.agent.host.account(npub.ok_or_else(|| {
                Error::new(Code::NotFound, "that client has not been in touch yet")
            })?)
        };
        self.account.clone().map_or_else(named, Ok)
    }

    /// The client that this call is about.
    pub(super) fn subject(&self) -> Result<ClientRef> {
        self.account.as_ref().map_or_else(
            || self.param("callsign"),
            |account| Ok(ClientRef::Callsign(account.callsign().clone())),
        )
    }

    pub(crate) fn has_param(&self, name: &str) -> bool {
        self.params.contains_key(name)
    }

    pub(crate) fn param<T: FromStr<Err: std::fmt::Display>>(&self, name: &str) -> Result<T> {
        self.params
            .get(name)
            .map_or("", String::as_str)
            .parse()
            .map_err(|error| invalid(format_args!("`{name}`: {error}")))
    }

    pub(crate) fn query<T: FromStr>(&self, name: &str) -> Result<Option<T>> {
        let parse = |value: &String| {
            value
                .parse()
                .map_err(|_| invalid(format_args!("`{name}` has no such value")))
        };
        self.query.get(name).map(parse).transpose()
    }

    /// A query parameter that names one of an enum's variants.
    pub(super) fn choice<T: DeserializeOwned + Default>(&self, name: &str) -> Result<T> {
        self.query.get(name).map_or(Ok(T::default()), |value| {
            serde_json::from_value(value.as_str().into()).map_err(invalid)
        })
    }

    /// An empty body counts as an empty object.
    pub(crate) fn body<T: DeserializeOwned>(&self) -> Result<T> {
        let bytes = self
            .body
            .strip_prefix(b"\xef\xbb\xbf")
            .unwrap_or(&self.body);
        serde_json::from_slice(if bytes.is_empty() { b"{}" } else { bytes }).map_err(invalid)
    }
}
