//! Works out who is calling, and whether they may, before any handler runs.

use std::collections::HashMap;
use std::fmt::Display;
use std::str::FromStr;
use std::sync::Arc;

use axum::RequestPartsExt;
use axum::extract::{Path, Query, Request};
use axum::http::request::Parts;
use axum::http::{HeaderMap, Method, header};
use axum::response::Response;
use bytes::Bytes;
use lookback_core::{Account, Caller, ClientRef, Code, Error, Host, RequestLine, Result};
use serde::de::DeserializeOwned;

use crate::agent::Agent;
use crate::routes::body::read_body;

const MAX_JSON_BYTES: usize = 1 << 20;
const BYTE_ORDER_MARK: &[u8] = b"\xef\xbb\xbf";

/// Runs on a thread that may block, once the caller is known to be allowed.
pub(super) type Handler = Arc<dyn Fn(Call) -> Result<Response> + Send + Sync>;

/// Who may call a route.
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

/// A request whose sender is known, as a handler sees it.
pub(crate) struct Call {
    pub agent: Arc<Agent>,
    pub headers: HeaderMap,
    method: Method,
    /// The parts of the path that the route names in braces.
    params: HashMap<String, String>,
    query: HashMap<String, String>,
    body: Bytes,
    /// Who signed the request. It is absent where the page's token was used.
    pub(super) caller: Option<Caller>,
    /// The caller's own account, once it has been let in as a client.
    account: Option<Account>,
}

/// Runs `work` on a thread that may block.
pub(super) async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<T> {
    match tokio::task::spawn_blocking(work).await {
        Ok(outcome) => outcome,
        Err(_) => Code::Io.fail("the request's thread died"),
    }
}

/// The value of a header, if it is there and is text.
pub(super) fn header_text<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a str> {
    headers.get(name)?.to_str().ok()
}

fn invalid(error: impl Display) -> Error {
    Error::new(Code::InvalidInput, error.to_string())
}

/// Reads a request with a small body, and runs `handler` if its sender is `who`.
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
        if let Some(caller) = &call.caller {
            caller.check_body(&call.body)?;
        }
        call.authorize(who)?;
        handler(call)
    })
    .await
}

fn check_signature(host: &Host, parts: &Parts) -> Result<Caller> {
    let request = RequestLine {
        method: parts.method.as_str(),
        host: header_text(&parts.headers, header::HOST.as_str()).unwrap_or_default(),
        path_and_query: parts.uri.path_and_query().map_or("/", |path| path.as_str()),
    };
    let authorization = header_text(&parts.headers, header::AUTHORIZATION.as_str());
    let own_key = host.identity().npub();
    Caller::check(authorization, &request, own_key, host.clock())
}

impl Call {
    /// Finds out who sent the request. Nothing is allowed until [`authorize`](Self::authorize) has
    /// been called too.
    pub(super) async fn authenticate(agent: Arc<Agent>, mut parts: Parts) -> Result<Self> {
        let caller = match parts.extensions.get::<ByToken>() {
            Some(ByToken) => None,
            None => Some(check_signature(&agent.host, &parts)?),
        };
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

    /// Fails unless the sender is `who`.
    pub(super) fn authorize(&mut self, who: Who) -> Result<()> {
        match who {
            Who::Owner | Who::OwnerOrClient if self.is_from_owner() => {}
            Who::Owner => return Code::Forbidden.fail("only this device's own key may do that"),
            Who::Client | Who::OwnerOrClient => self.account = Some(self.callers_account()?),
        }
        self.spend_signature()
    }

    fn is_from_owner(&self) -> bool {
        match &self.caller {
            Some(caller) => caller.npub() == self.agent.host.identity().npub(),
            None => true,
        }
    }

    /// The account of the key that signed the request.
    fn callers_account(&self) -> Result<Account> {
        let Some(caller) = &self.caller else {
            return Code::Forbidden.fail("only the client's own key may do that");
        };
        let host = &self.agent.host;
        let account = host.account(caller.npub())?;
        // The key decides whose data it is. The label in the path only must not be someone else's.
        let names_another = match self.param("callsign")? {
            ClientRef::Key(npub) => npub != caller.npub(),
            ClientRef::Callsign(callsign) if callsign == *account.callsign() => false,
            named => match host.client(&named) {
                Ok(_) => true,
                Err(error) => error.code() != Code::NotFound,
            },
        };
        if names_another {
            return Code::Forbidden.fail(format!(
                "that is another client; this key is {} here",
                account.callsign()
            ));
        }
        Ok(account)
    }

    /// Uses up the signature of a request that changes something, so that it cannot be replayed.
    fn spend_signature(&self) -> Result<()> {
        let Some(caller) = &self.caller else {
            return Ok(());
        };
        if self.method == Method::DELETE {
            caller.require_addressed()?;
        }
        if !self.method.is_safe() {
            self.agent.host.spend(caller)?;
        }
        Ok(())
    }

    /// The caller's own account; for the owner, that of the client in the path.
    pub(super) fn account(&self) -> Result<Account> {
        if let Some(account) = &self.account {
            return Ok(account.clone());
        }
        let host = &self.agent.host;
        let client = host.client(&self.param("callsign")?)?;
        let Some(npub) = client.client_npub else {
            return Code::NotFound.fail("that client has not been in touch yet");
        };
        host.account(npub)
    }

    /// The client that this call is about.
    pub(super) fn subject(&self) -> Result<ClientRef> {
        match &self.account {
            Some(account) => Ok(ClientRef::Callsign(account.callsign().clone())),
            None => self.param("callsign"),
        }
    }

    pub(crate) fn has_param(&self, name: &str) -> bool {
        self.params.contains_key(name)
    }

    /// Parses the part of the path that the route calls `{name}`.
    pub(crate) fn param<T: FromStr<Err: Display>>(&self, name: &str) -> Result<T> {
        let text = self.params.get(name).map_or("", String::as_str);
        text.parse()
            .map_err(|error| invalid(format_args!("`{name}`: {error}")))
    }

    /// Parses a query parameter, if it is given.
    pub(crate) fn query<T: FromStr>(&self, name: &str) -> Result<Option<T>> {
        let Some(text) = self.query.get(name) else {
            return Ok(None);
        };
        match text.parse() {
            Ok(value) => Ok(Some(value)),
            Err(_) => Code::InvalidInput.fail(format!("`{name}` has no such value")),
        }
    }

    /// Parses a query parameter that names one of an enum's variants.
    pub(super) fn choice<T: DeserializeOwned + Default>(&self, name: &str) -> Result<T> {
        match self.query.get(name) {
            Some(text) => serde_json::from_value(text.as_str().into()).map_err(invalid),
            None => Ok(T::default()),
        }
    }

    /// Parses the body as JSON. An empty body counts as an empty object.
    pub(crate) fn body<T: DeserializeOwned>(&self) -> Result<T> {
        let body = &self.body;
        let mut json = body.strip_prefix(BYTE_ORDER_MARK).unwrap_or(body);
        if json.is_empty() {
            json = b"{}";
        }
        serde_json::from_slice(json).map_err(invalid)
    }
}
