//! The HTTP API as one table: each route with who may call it. `openapi.json` describes the same, and a test holds
//! the two together.

mod call;
mod client;
mod documents;
mod messages;
mod provider;
mod transfer;

use std::{net::SocketAddr, sync::Arc};

use axum::{
    Json, Router,
    extract::{Request, State},
    http::{Method, StatusCode, header},
    response::{IntoResponse, Response},
    routing::{MethodFilter, MethodRouter, on},
};
use lookback_core::{
    Code, Error, Message, Result,
    tunnel::{self, Station},
};

pub(crate) use self::call::{ByToken, Call, Who, blocking, json};
use crate::{Agent, server};

const OPENAPI: &str = include_str!("../openapi.json");

/// Runs on a thread that may block, once the caller is known to be allowed.
pub(crate) type Handler = fn(Call) -> Result<Response>;

pub(crate) struct Route {
    #[cfg_attr(
        not(test),
        expect(dead_code, reason = "only the test against openapi.json reads it")
    )]
    method: Method,
    path: String,
    service: MethodRouter<Arc<Agent>>,
}

impl Route {
    /// For a handler that does its own checks.
    pub(crate) fn open<H: axum::handler::Handler<T, Arc<Agent>>, T: 'static>(
        method: Method,
        path: &str,
        handler: H,
    ) -> Self {
        let filter =
            MethodFilter::try_from(method.clone()).expect("only the usual methods are routed");
        Self {
            method,
            path: path.to_owned(),
            service: on(filter, handler),
        }
    }

    pub(crate) fn new(method: Method, path: &str, who: Who, handler: Handler) -> Self {
        Self::open(
            method,
            path,
            move |State(agent), request: Request| async move {
                call::handle(agent, request, who, handler)
                    .await
                    .map_err(Refusal)
            },
        )
    }
}

/// An error on its way to the caller.
pub(crate) struct Refusal(pub Error);

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        Self(error)
    }
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        let status = match self.0.code() {
            Code::AuthFailed => StatusCode::UNAUTHORIZED,
            Code::Forbidden | Code::RelationshipNotActive | Code::AppendOnly => {
                StatusCode::FORBIDDEN
            }
            Code::NotFound | Code::SnapshotNotFound | Code::SourceMissing | Code::TargetMissing => {
                StatusCode::NOT_FOUND
            }
            Code::InvalidInput | Code::UnsupportedVersion | Code::AmbiguousSource => {
                StatusCode::BAD_REQUEST
            }
            Code::HashMismatch | Code::DecryptionFailed => StatusCode::UNPROCESSABLE_ENTITY,
            Code::Conflict | Code::CallsignTaken | Code::RolledBack => StatusCode::CONFLICT,
            Code::TooLarge => StatusCode::PAYLOAD_TOO_LARGE,
            Code::Busy => StatusCode::TOO_MANY_REQUESTS,
            Code::QuotaExceeded | Code::DiskFull => StatusCode::INSUFFICIENT_STORAGE,
            Code::ProviderOffline => StatusCode::BAD_GATEWAY,
            _ => StatusCode::INTERNAL_SERVER_ERROR,
        };
        if status == StatusCode::INTERNAL_SERVER_ERROR {
            tracing::error!("a request failed: {}", self.0);
        }
        let challenge =
            (status == StatusCode::UNAUTHORIZED).then_some([(header::WWW_AUTHENTICATE, "Nostr")]);
        (status, challenge, Json(Message::refusal(&self.0))).into_response()
    }
}

fn provider_routes() -> Vec<Route> {
    use Method as M;
    use Who::*;
    let at = |rest: &str| format!("/api/backup/clients/{{callsign}}{rest}");
    vec![
        Route::open(M::GET, "/api/openapi.json", || async {
            ([(header::CONTENT_TYPE, "application/json")], OPENAPI)
        }),
        Route::open(M::POST, "/api/backup/message", messages::post),
        Route::open(M::GET, "/api/backup/ws", messages::upgrade),
        Route::new(M::GET, "/api/backup/settings", Owner, provider::settings),
        Route::new(
            M::PUT,
            "/api/backup/settings",
            Owner,
            provider::update_settings,
        ),
        Route::new(M::GET, "/api/backup/clients", Owner, provider::clients),
        Route::new(M::GET, &at(""), OwnerOrClient, provider::client),
        Route::new(M::PUT, &at(""), Owner, provider::update_client),
        Route::new(M::DELETE, &at(""), Owner, provider::remove_client),
        Route::new(
            M::GET,
            &at("/snapshots"),
            OwnerOrClient,
            provider::snapshots,
        ),
        Route::new(M::GET, &at("/snapshots/{date}"), Client, provider::manifest),
        Route::open(M::PUT, &at("/snapshots/{date}"), transfer::upload),
        Route::new(
            M::DELETE,
            &at("/snapshots/{date}"),
            Client,
            provider::delete_snapshot,
        ),
        Route::new(
            M::GET,
            &at("/snapshots/{date}/status"),
            OwnerOrClient,
            provider::progress,
        ),
        Route::new(
            M::GET,
            &at("/snapshots/{date}/files/{name}"),
            Client,
            transfer::download,
        ),
        Route::open(
            M::PUT,
            &at("/snapshots/{date}/files/{name}"),
            transfer::upload,
        ),
        Route::open(
            M::PUT,
            &at("/snapshots/{date}/packs/{pack}"),
            transfer::upload,
        ),
        Route::new(M::GET, &at("/packs"), Client, provider::packs),
        Route::new(M::GET, &at("/packs/{pack}"), Client, transfer::download),
        Route::new(M::POST, &at("/damage"), Client, provider::report_damage),
        Route::new(M::POST, &at("/purge"), Client, provider::purge),
        Route::new(M::GET, &at("/documents"), Client, documents::list),
        Route::new(M::DELETE, &at("/documents/{id}"), Client, documents::delete),
        Route::open(M::POST, "/backup", documents::store),
        Route::open(M::GET, "/backup/{id}", documents::header),
        Route::open(M::GET, "/backup/{id}/blob", documents::blob),
    ]
}

fn client_routes() -> Vec<Route> {
    use Method as M;
    let route = |method, path: &str, handler| {
        Route::new(method, &format!("/api/backup/{path}"), Who::Owner, handler)
    };
    vec![
        route(M::GET, "providers", client::providers),
        route(M::POST, "providers", client::add_provider),
        route(M::PUT, "providers/{callsign}", client::update_provider),
        route(M::DELETE, "providers/{callsign}", client::remove_provider),
        route(M::POST, "start", client::start),
        route(M::GET, "status", client::status),
        route(M::POST, "restore", client::restore),
        route(M::POST, "discover", client::discover),
        route(M::GET, "discover/{discovery_id}", client::discovery),
    ]
}

/// What the page may call with its token. Peers' routes are there too, and want their keys as ever.
pub(crate) fn owner_routes() -> impl Iterator<Item = Route> {
    provider_routes().into_iter().chain(client_routes())
}

pub(crate) fn router(routes: impl IntoIterator<Item = Route>, agent: Arc<Agent>) -> Router {
    let add = |router: Router<_>, route: Route| router.route(&route.path, route.service);
    let wrong_method = || async {
        (
            StatusCode::METHOD_NOT_ALLOWED,
            Refusal(Error::new(
                Code::InvalidInput,
                "this route takes other methods",
            )),
        )
    };
    let unknown = || async {
        Refusal(Error::new(
            Code::NotFound,
            "no such route; /api/openapi.json lists them",
        ))
    };
    routes
        .into_iter()
        .fold(Router::new(), add)
        .method_not_allowed_fallback(wrong_method)
        .fallback(unknown)
        .with_state(agent)
}

impl Agent {
    fn peer_router(self: &Arc<Self>, as_client: bool) -> Result<Router> {
        self.host.prepare()?;
        self.supervisor.serves_peers();
        Ok(router(
            provider_routes()
                .into_iter()
                .chain(client_routes().into_iter().filter(|_| as_client)),
            self.clone(),
        ))
    }

    /// Answers peers on `address`. With `as_client`, the owner's routes for this device's own backups are there too.
    pub fn listen(self: &Arc<Self>, address: SocketAddr, as_client: bool) -> Result<SocketAddr> {
        let router = self.peer_router(as_client)?;
        server::listen(address, |_| router)
    }

    /// Answers peers through a station, whenever that can be reached.
    pub fn join_station(self: &Arc<Self>, station: Station) -> Result<()> {
        let (router, peers) = (self.peer_router(false)?, Arc::new(server::Peers::default()));
        let take = move |(caller, stream): tunnel::Accepted| {
            if let Some(seat) = peers.admit(server::Remote::Key(caller)) {
                tokio::spawn(server::converse(stream, router.clone(), seat));
            }
        };
        tunnel::keep_line(
            station,
            self.host.identity().clone(),
            self.host.clock().clone(),
            Arc::new(take),
        );
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn the_openapi_document_has_exactly_the_routes() {
        let document: serde_json::Value = serde_json::from_str(OPENAPI).unwrap();
        let mut described = BTreeSet::new();
        for (path, item) in document["paths"].as_object().unwrap() {
            let methods = item
                .as_object()
                .unwrap()
                .keys()
                .filter(|key| *key != "parameters");
            described.extend(methods.map(|method| (method.to_uppercase(), path.clone())));
        }
        let routed = owner_routes().map(|route| (route.method.to_string(), route.path));
        assert_eq!(described, routed.collect());
    }
}
