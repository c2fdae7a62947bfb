//! The web page and its listener. It is for this machine's user alone: loopback only, with Host,
//! Origin and a token checked on every request.

pub(crate) mod assets;
mod browse;
mod download;
pub(crate) mod gate;

use std::fs;
use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;

use axum::http::{Method, header};
use axum::response::{IntoResponse, Response};
use lookback_core::{Code, Result, durable, random_token};

use crate::agent::Agent;
use crate::health::Health;
use crate::page::assets::{INDEX, SHARED};
use crate::page::gate::Gate;
use crate::page_address::PageAddress;
use crate::routes::call::Call;
use crate::routes::call::Who::Owner;
use crate::routes::route::{self, Route};
use crate::{routes, server};

/// A stored token that is shorter than this is replaced.
const MIN_METRICS_TOKEN_BYTES: usize = 32;

impl Agent {
    /// Serves the page, and records its address for `lookback ui`.
    pub fn open_page(self: &Arc<Self>, address: SocketAddr) -> Result<PageAddress> {
        if !address.ip().is_loopback() {
            return Code::InvalidInput.fail(
                "the page listens on a loopback address only; \
                 use an SSH tunnel to reach it from elsewhere",
            );
        }
        let data_dir = self.client.data_dir();
        let token = random_token();
        let metrics_token = metrics_token(data_dir)?;
        let page_at = |bound| PageAddress {
            url: format!("http://{bound}/#token={token}"),
        };
        let bound = server::listen(address, |bound| {
            self.address_file.publish(data_dir, &page_at(bound))?;
            let gate = Gate {
                address: bound,
                token: token.clone(),
                metrics_token: Some(metrics_token),
            };
            Ok(gate.guard(route::router(all_routes(), self.clone())))
        })?;
        Ok(page_at(bound))
    }
}

/// Reads the token for `/metrics`, and makes one if there is none yet.
fn metrics_token(data_dir: &Path) -> Result<String> {
    let path = data_dir.join("metrics-token");
    if let Ok(stored) = fs::read_to_string(&path)
        && stored.trim().len() >= MIN_METRICS_TOKEN_BYTES
    {
        return Ok(stored.trim().to_owned());
    }
    let token = random_token();
    durable::write(&path, token.as_bytes())?;
    Ok(token)
}

/// Everything that the page's listener serves: its files, its own routes and the HTTP API.
pub(crate) fn all_routes() -> Vec<Route> {
    let mut all = Vec::new();
    for &asset in [INDEX].iter().chain(SHARED) {
        all.push(Route::open(Method::GET, asset.path, move || async move {
            asset
        }));
    }
    all.extend([
        Route::get("/metrics", Owner, metrics),
        Route::get("/page/health", Owner, browse::health),
        Route::get("/page/{provider}/snapshots", Owner, browse::snapshots),
        Route::get("/page/{provider}/list", Owner, browse::list),
        Route::get("/page/{provider}/search", Owner, browse::search),
        Route::get("/page/{provider}/versions", Owner, browse::versions),
        Route::post("/page/{provider}/download", Owner, download::issue),
        Route::open(Method::GET, "/download/{ticket}", download::redeem),
    ]);
    all.extend(routes::owner_routes());
    all
}

fn metrics(call: Call) -> Result<Response> {
    let health = Health::of(&call.agent.client, &call.agent.host)?;
    let headers = [(header::CONTENT_TYPE, "text/plain; version=0.0.4")];
    Ok((headers, health.to_prometheus()).into_response())
}
