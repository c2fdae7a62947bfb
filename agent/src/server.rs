//! Accepts connections, within limits that keep one peer from crowding out the rest.

use std::{
    collections::HashMap,
    net::{IpAddr, SocketAddr},
    sync::Arc,
    time::{Duration, Instant},
};

use axum::{
    Router,
    extract::Request,
    http::StatusCode,
    middleware::{self, Next},
    response::{IntoResponse, Response},
};
use hyper_util::{
    rt::{TokioIo, TokioTimer},
    service::TowerToHyperService,
};
use lookback_core::{Code, Error, IoContext, Result, runtime};
use parking_lot::Mutex;
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::TcpListener,
};

use crate::routes::Refusal;

/// Below the usual limit of 1,024 open files, with one to spare for each upload.
const MAX_CONNECTIONS: usize = 400;
/// One client keeps about 16 busy. Behind a proxy all share one address.
const MAX_CONNECTIONS_PER_ADDRESS: usize = 256;
/// How long a connection may stay idle, or take over its headers.
const HEADER_TIMEOUT: Duration = Duration::from_secs(30);
/// Requests a second from one address, and how many may come at once.
const REQUEST_RATE: f64 = 5000.0;
const REQUEST_BURST: f64 = 20_000.0;
/// What a request counts as when it fails to authenticate.
const REFUSAL_COST: f64 = 50.0;
const MAX_BUFFER_BYTES: usize = 256 << 10;

/// Whom limits are counted against. A station hides addresses, but its tunnel proves keys.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum Remote {
    Address(IpAddr),
    Key(lookback_core::Npub),
}

struct Peer {
    connections: usize,
    allowance: f64,
    updated: Instant,
}

impl Peer {
    fn spend(&mut self, cost: f64) -> bool {
        let now = Instant::now();
        self.allowance =
            (self.allowance + (now - self.updated).as_secs_f64() * REQUEST_RATE).min(REQUEST_BURST);
        self.updated = now;
        let allowed = self.allowance >= 1.0;
        self.allowance -= if allowed { cost } else { 0.0 };
        allowed
    }
}

#[derive(Default)]
pub(crate) struct Peers(Mutex<HashMap<Remote, Peer>>);

/// One connection's place under the limits.
pub(crate) struct Seat(Arc<Peers>, Remote);

impl Peers {
    pub(crate) fn admit(self: &Arc<Self>, address: Remote) -> Option<Seat> {
        let mut peers = self.0.lock();
        peers.retain(|_, peer| {
            peer.connections > 0 || peer.updated.elapsed() < Duration::from_secs(5)
        });
        let total: usize = peers.values().map(|peer| peer.connections).sum();
        let peer = peers.entry(address).or_insert(Peer {
            connections: 0,
            allowance: REQUEST_BURST,
            updated: Instant::now(),
        });
        (total < MAX_CONNECTIONS && peer.connections < MAX_CONNECTIONS_PER_ADDRESS).then(|| {
            peer.connections += 1;
            Seat(self.clone(), address)
        })
    }
}

impl Seat {
    /// Counts a request against its sender's rate. False if that is used up.
    pub(crate) fn spend(&self, refused: bool) -> bool {
        self.0
            .0
            .lock()
            .get_mut(&self.1)
            .is_some_and(|peer| peer.spend(if refused { REFUSAL_COST } else { 1.0 }))
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        self.0
            .0
            .lock()
            .entry(self.1)
            .and_modify(|peer| peer.connections -= 1);
    }
}

async fn limit_rate(seat: Arc<Seat>, mut request: Request, next: Next) -> Response {
    if !seat.spend(false) {
        return Refusal(Error::new(
            Code::Busy,
            "too many requests from this address; slow down",
        ))
        .into_response();
    }
    // A WebSocket outlives its HTTP connection, and keeps the seat through this.
    request.extensions_mut().insert(seat.clone());
    let response = next.run(request).await;
    if response.status() == StatusCode::UNAUTHORIZED {
        seat.spend(true);
    }
    response
}

/// Speaks HTTP/1.1 on one connection until it ends.
pub(crate) async fn converse(
    stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
    router: Router,
    seat: Seat,
) {
    let seat = Arc::new(seat);
    let limited = Router::new()
        .fallback_service(router)
        .layer(middleware::from_fn(move |request, next| {
            limit_rate(seat.clone(), request, next)
        }));
    let mut http = hyper::server::conn::http1::Builder::new();
    http.timer(TokioTimer::new())
        .header_read_timeout(HEADER_TIMEOUT)
        .max_buf_size(MAX_BUFFER_BYTES);
    let _ = http
        .serve_connection(TokioIo::new(stream), TowerToHyperService::new(limited))
        .with_upgrades()
        .await;
}

/// Binds now, and serves for as long as the process runs. `router` gets the address, in case its port was 0.
pub(crate) fn listen(
    address: SocketAddr,
    router: impl FnOnce(SocketAddr) -> Router,
) -> Result<SocketAddr> {
    let listener = runtime()
        .block_on(TcpListener::bind(address))
        .at("listen on", address.to_string())?;
    let bound = listener.local_addr().at("listen on", address.to_string())?;
    let (router, peers) = (router(bound), Arc::new(Peers::default()));
    runtime().spawn(async move {
        loop {
            match listener.accept().await {
                Ok((stream, peer)) => {
                    let _ = stream.set_nodelay(true);
                    // A peer that stops reading, or vanishes, must not hold its seat for ever.
                    let _ = nix::sys::socket::setsockopt(
                        &stream,
                        nix::sys::socket::sockopt::TcpUserTimeout,
                        &120_000,
                    );
                    if let Some(seat) = peers.admit(Remote::Address(peer.ip())) {
                        tokio::spawn(converse(stream, router.clone(), seat));
                    }
                }
                Err(_) => tokio::time::sleep(Duration::from_millis(100)).await,
            }
        }
    });
    Ok(bound)
}
