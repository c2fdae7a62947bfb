//! The web page and its listener. It is for this machine's user alone: loopback only, with Host, Origin and a token
//! checked on every request.

mod browse;
mod download;

use std::{
    collections::HashMap,
    net::SocketAddr,
    path::{Path, PathBuf},
    sync::Arc,
    time::{Duration, Instant},
};

use axum::{
    Router,
    extract::Request,
    http::{HeaderValue, Method, header},
    middleware::{self, Next},
    response::{IntoResponse, Response},
};
use lookback_core::{
    Archive, Callsign, Code, Error, Monitor, Reading, Result, durable, json_file, random_token,
};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::{
    Agent, Health,
    routes::{self, ByToken, Call, Refusal, Route, Who},
    server,
};

/// An archive holds caches, which an idle agent should not.
const ARCHIVE_IDLE: Duration = Duration::from_secs(120);
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; \
                      base-uri 'none'; form-action 'none'; frame-ancestors 'none'";

macro_rules! assets {
    ($($path:literal => $file:literal as $type:literal),* $(,)?) => {
        &[$(($path, $type, include_str!(concat!("../page/", $file)))),*]
    };
}

pub(crate) const ASSETS: &[(&str, &str, &str)] = assets![
    "/" => "index.html" as "text/html; charset=utf-8",
    "/style.css" => "style.css" as "text/css",
    "/icon.svg" => "icon.svg" as "image/svg+xml",
    "/main.js" => "main.js" as "text/javascript",
    "/api.js" => "api.js" as "text/javascript",
    "/dom.js" => "dom.js" as "text/javascript",
    "/format.js" => "format.js" as "text/javascript",
    "/overview.js" => "overview.js" as "text/javascript",
    "/charts.js" => "charts.js" as "text/javascript",
    "/browse.js" => "browse.js" as "text/javascript",
    "/restore.js" => "restore.js" as "text/javascript",
    "/providers.js" => "providers.js" as "text/javascript",
    "/friends.js" => "friends.js" as "text/javascript",
    "/passkey.js" => "passkey.js" as "text/javascript",
];

/// Where a running agent's page is. The token is in the fragment, which a browser sends to no server.
#[derive(Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct PageAddress {
    pub url: String,
}

fn address_path(data_dir: &Path) -> PathBuf {
    data_dir.join("page.json")
}

impl PageAddress {
    /// What the agent of this data dir wrote when it started.
    pub fn find(data_dir: &Path) -> Result<Option<Self>> {
        json_file::read(&address_path(data_dir))
    }
}

#[derive(Default)]
pub(crate) struct State {
    published: Mutex<Option<PathBuf>>,
    archives: Mutex<HashMap<Callsign, (Arc<Archive>, Instant)>>,
    tickets: download::Tickets,
}

impl State {
    pub(crate) fn withdraw(&self) {
        let _ = self.published.lock().take().map(std::fs::remove_file);
    }

    pub(crate) fn close_idle_archives(&self) {
        self.archives
            .lock()
            .retain(|_, (_, used)| used.elapsed() <= ARCHIVE_IDLE);
    }
}

/// What a request must show.
pub(crate) struct Gate {
    pub address: SocketAddr,
    pub token: String,
    /// Good for `/metrics` alone, and the same after a restart, so that a scraper can be given it.
    pub metrics_token: Option<String>,
}

/// Takes as long wherever the two differ.
fn same_secret(a: &str, b: &str) -> bool {
    a.len() == b.len()
        && a.bytes()
            .zip(b.bytes())
            .fold(0, |differences, (a, b)| differences | (a ^ b))
            == 0
}

impl Gate {
    fn check(&self, request: &mut Request) -> Result<()> {
        let header = |name| {
            request
                .headers()
                .get(name)
                .map(|value| value.to_str().unwrap_or("?"))
        };
        // A hostile site can point its own name at 127.0.0.1, but the browser then sends that name.
        let host = header(header::HOST).unwrap_or_default();
        if host != self.address.to_string() && host != format!("localhost:{}", self.address.port())
        {
            return Code::Forbidden.fail("this page answers only under its own loopback address");
        }
        if header(header::ORIGIN).is_some_and(|origin| origin.strip_prefix("http://") != Some(host))
        {
            return Code::Forbidden.fail("requests from other sites are refused");
        }
        let Some(given) =
            header(header::AUTHORIZATION).and_then(|value| value.strip_prefix("Bearer "))
        else {
            return Ok(());
        };
        let for_metrics = self
            .metrics_token
            .as_ref()
            .filter(|_| request.uri().path() == "/metrics");
        if ![Some(&self.token), for_metrics]
            .into_iter()
            .flatten()
            .any(|token| same_secret(given, token))
        {
            return Code::AuthFailed.fail(
                "this token is not the running agent's; `lookback ui` gives the new address",
            );
        }
        request.extensions_mut().insert(ByToken);
        Ok(())
    }

    pub(crate) fn guard(self, router: Router) -> Router {
        let gate = Arc::new(self);
        router.layer(middleware::from_fn(
            move |mut request: Request, next: Next| {
                let allowed = gate.check(&mut request);
                async move {
                    let mut response = match allowed {
                        Ok(()) => next.run(request).await,
                        Err(error) => Refusal(error).into_response(),
                    };
                    for (name, value) in [
                        (header::CONTENT_SECURITY_POLICY, POLICY),
                        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
                        (header::REFERRER_POLICY, "no-referrer"),
                        (header::CACHE_CONTROL, "no-store"),
                    ] {
                        response
                            .headers_mut()
                            .entry(name)
                            .or_insert(HeaderValue::from_static(value));
                    }
                    response
                }
            },
        ))
    }
}

fn metrics(call: Call) -> Result<Response> {
    let text = Health::of(&call.agent.client, &call.agent.host)?.to_prometheus();
    Ok(([(header::CONTENT_TYPE, "text/plain; version=0.0.4")], text).into_response())
}

fn page_routes() -> Vec<Route> {
    let asset = |&(path, kind, text): &(&'static str, &'static str, &'static str)| {
        Route::open(Method::GET, path, move || async move {
            ([(header::CONTENT_TYPE, kind)], text)
        })
    };
    let get = |path: &str, handler| Route::new(Method::GET, path, Who::Owner, handler);
    let api = [
        get("/metrics", metrics),
        get("/page/health", browse::health),
        get("/page/{provider}/snapshots", browse::snapshots),
        get("/page/{provider}/list", browse::list),
        get("/page/{provider}/search", browse::search),
        get("/page/{provider}/versions", browse::versions),
        Route::new(
            Method::POST,
            "/page/{provider}/download",
            Who::Owner,
            download::issue,
        ),
        Route::open(Method::GET, "/download/{ticket}", download::redeem),
    ];
    ASSETS.iter().map(asset).chain(api).collect()
}

impl Agent {
    /// Serves the page, and records its address for `lookback ui`.
    pub fn open_page(self: &Arc<Self>, address: SocketAddr) -> Result<PageAddress> {
        if !address.ip().is_loopback() {
            return Code::InvalidInput
                .fail("the page listens on a loopback address only; use an SSH tunnel to reach it from elsewhere");
        }
        let (data_dir, token) = (self.client.data_dir(), random_token());
        let metrics_path = data_dir.join("metrics-token");
        let metrics_token = match std::fs::read_to_string(&metrics_path)
            .ok()
            .filter(|stored| stored.trim().len() >= 32)
        {
            Some(stored) => stored.trim().to_owned(),
            None => Ok::<_, Error>(random_token())
                .and_then(|new| durable::write(&metrics_path, new.as_bytes()).map(|()| new))?,
        };
        let routes = page_routes().into_iter().chain(routes::owner_routes());
        let guarded = |address| {
            Gate {
                address,
                token: token.clone(),
                metrics_token: Some(metrics_token),
            }
            .guard(routes::router(routes, self.clone()))
        };
        let page = PageAddress {
            url: format!(
                "http://{}/#token={token}",
                server::listen(address, guarded)?
            ),
        };
        json_file::write(&address_path(data_dir), &page)?;
        *self.page.published.lock() = Some(address_path(data_dir));
        Ok(page)
    }

    fn archive_for_page(&self, provider: Callsign) -> Result<Arc<Archive>> {
        if let Some((archive, used)) = self.page.archives.lock().get_mut(&provider) {
            *used = Instant::now();
            return Ok(archive.clone());
        }
        let archive = Arc::new(self.client.archive(
            Some(&provider.clone().into()),
            Reading::Browse,
            &Monitor::default(),
        )?);
        self.page
            .archives
            .lock()
            .insert(provider, (archive.clone(), Instant::now()));
        Ok(archive)
    }
}
