//! The HTTP API as one table: each route with who may call it. `openapi.json` describes the same,
//! and a test holds the two together.

mod body;
pub(crate) mod call;
mod client;
mod documents;
mod messages;
mod provider;
pub(crate) mod route;
mod transfer;

use std::net::SocketAddr;
use std::sync::Arc;

use axum::Router;
use axum::http::{Method, header};
use axum::response::IntoResponse;
use lookback_core::Result;
use lookback_core::tunnel::{self, Station};

use crate::agent::Agent;
use crate::limits::{Limits, Remote};
use crate::routes::call::Who::{Client, Owner, OwnerOrClient};
use crate::routes::route::Route;
use crate::server;

const OPENAPI: &str = include_str!("../openapi.json");

async fn openapi() -> impl IntoResponse {
    ([(header::CONTENT_TYPE, "application/json")], OPENAPI)
}

/// The routes of this device as a provider.
fn provider_routes() -> Vec<Route> {
    let account = "/api/backup/clients/{callsign}";
    let under = |rest: &str| format!("{account}/{rest}");
    let snapshot = under("snapshots/{date}");
    let snapshot_status = under("snapshots/{date}/status");
    let snapshot_file = under("snapshots/{date}/files/{name}");
    let snapshot_pack = under("snapshots/{date}/packs/{pack}");
    vec![
        Route::open(Method::GET, "/api/openapi.json", openapi),
        Route::open(Method::POST, "/api/backup/message", messages::post),
        Route::open(Method::GET, "/api/backup/ws", messages::upgrade),
        Route::get("/api/backup/settings", Owner, provider::settings),
        Route::put("/api/backup/settings", Owner, provider::update_settings),
        Route::get("/api/backup/clients", Owner, provider::clients),
        Route::get(account, OwnerOrClient, provider::client),
        Route::put(account, Owner, provider::update_client),
        Route::delete(account, Owner, provider::remove_client),
        Route::get(&under("snapshots"), OwnerOrClient, provider::snapshots),
        Route::get(&snapshot, Client, provider::manifest),
        Route::open(Method::PUT, &snapshot, transfer::upload),
        Route::delete(&snapshot, Client, provider::delete_snapshot),
        Route::get(&snapshot_status, OwnerOrClient, provider::progress),
        Route::get(&snapshot_file, Client, transfer::download),
        Route::open(Method::PUT, &snapshot_file, transfer::upload),
        Route::open(Method::PUT, &snapshot_pack, transfer::upload),
        Route::get(&under("packs"), Client, provider::packs),
        Route::get(&under("packs/{pack}"), Client, transfer::download),
        Route::post(&under("damage"), Client, provider::report_damage),
        Route::post(&under("mend"), Client, provider::mend),
        Route::post(&under("keep"), Client, provider::keep),
        Route::post(&under("purge"), Client, provider::purge),
        Route::get(&under("documents"), Client, documents::list),
        Route::delete(&under("documents/{id}"), Client, documents::delete),
        Route::open(Method::POST, "/backup", documents::store),
        Route::open(Method::GET, "/backup/{id}", documents::header),
        Route::open(Method::GET, "/backup/{id}/blob", documents::blob),
    ]
}

/// The routes with which the owner manages this device's own backups.
fn client_routes() -> Vec<Route> {
    let one_provider = "/api/backup/providers/{callsign}";
    let one_discovery = "/api/backup/discover/{discovery_id}";
    vec![
        Route::get("/api/backup/providers", Owner, client::providers),
        Route::post("/api/backup/providers", Owner, client::add_provider),
        Route::put(one_provider, Owner, client::update_provider),
        Route::delete(one_provider, Owner, client::remove_provider),
        Route::post("/api/backup/start", Owner, client::start),
        Route::get("/api/backup/status", Owner, client::status),
        Route::post("/api/backup/restore", Owner, client::restore),
        Route::post("/api/backup/discover", Owner, client::discover),
        Route::get(one_discovery, Owner, client::discovery),
    ]
}

/// What the page may call with its token. Peers' routes are there too, and want their keys as ever.
pub(crate) fn owner_routes() -> Vec<Route> {
    let mut routes = provider_routes();
    routes.extend(client_routes());
    routes
}

impl Agent {
    /// Answers peers on `address`, and returns the address that was bound. With `as_client`, the
    /// owner's routes for this device's own backups are there too.
    pub fn listen(self: &Arc<Self>, address: SocketAddr, as_client: bool) -> Result<SocketAddr> {
        let routes = if as_client {
            owner_routes()
        } else {
            provider_routes()
        };
        let router = self.prepare_for_peers(routes)?;
        server::listen(address, |_| Ok(router))
    }

    /// Answers peers through a station, whenever that can be reached.
    pub fn join_station(self: &Arc<Self>, station: Station) -> Result<()> {
        let router = self.prepare_for_peers(provider_routes())?;
        let limits = Arc::new(Limits::default());
        let take_call = move |(caller, stream): tunnel::Accepted| {
            if let Some(permit) = limits.admit(Remote::Key(caller)) {
                tokio::spawn(server::serve_connection(stream, router.clone(), permit));
            }
        };
        let identity = self.host.identity().clone();
        let clock = self.host.clock().clone();
        tunnel::keep_line(station, identity, clock, Arc::new(take_call));
        Ok(())
    }

    /// Readies the store, has the supervisor maintain it from now on, and returns the router.
    fn prepare_for_peers(self: &Arc<Self>, routes: Vec<Route>) -> Result<Router> {
        self.host.prepare()?;
        self.supervision.note_serving_peers();
        Ok(route::router(routes, self.clone()))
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
            let keys = item.as_object().unwrap().keys();
            for method in keys.filter(|key| *key != "parameters") {
                described.insert((method.to_uppercase(), path.clone()));
            }
        }
        let routed = owner_routes()
            .into_iter()
            .map(|route| (route.method.to_string(), route.path));
        assert_eq!(described, routed.collect());
    }
}
