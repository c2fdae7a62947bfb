//! Accepts connections and speaks HTTP on them, within the [`Limits`] of each peer.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::extract::Request;
use axum::http::StatusCode;
use axum::middleware::{self, Next};
use axum::response::{IntoResponse, Response};
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use lookback_core::{Code, IoContext, Result, runtime};
use nix::sys::socket::{setsockopt, sockopt};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpListener;

use crate::limits::{ConnectionPermit, Cost, Limits, Remote};
use crate::refusal::Refusal;

/// How long a connection may stay idle, or take over its headers.
const HEADER_TIMEOUT: Duration = Duration::from_secs(30);
/// A peer that stops reading, or vanishes, must not hold its permit for ever.
const UNACKNOWLEDGED_TIMEOUT_MILLISECONDS: u32 = 120_000;
const ACCEPT_RETRY_PAUSE: Duration = Duration::from_millis(100);
const MAX_BUFFER_BYTES: usize = 256 << 10;

/// Binds now, and serves for as long as the process runs. `make_router` gets the address that was
/// bound, in case the port of `address` was 0. If it fails, the port is given up again.
pub(crate) fn listen(
    address: SocketAddr,
    make_router: impl FnOnce(SocketAddr) -> Result<Router>,
) -> Result<SocketAddr> {
    let listener = runtime()
        .block_on(TcpListener::bind(address))
        .at("listen on", address.to_string())?;
    let bound = listener.local_addr().at("listen on", address.to_string())?;
    let router = make_router(bound)?;
    runtime().spawn(accept_connections(listener, router));
    Ok(bound)
}

async fn accept_connections(listener: TcpListener, router: Router) {
    let limits = Arc::new(Limits::default());
    loop {
        let Ok((stream, peer)) = listener.accept().await else {
            tokio::time::sleep(ACCEPT_RETRY_PAUSE).await;
            continue;
        };
        let _ = stream.set_nodelay(true);
        let timeout = UNACKNOWLEDGED_TIMEOUT_MILLISECONDS;
        let _ = setsockopt(&stream, sockopt::TcpUserTimeout, &timeout);
        if let Some(permit) = limits.admit(Remote::Address(peer.ip())) {
            tokio::spawn(serve_connection(stream, router.clone(), permit));
        }
    }
}

/// Speaks HTTP/1.1 on one connection until it ends.
pub(crate) async fn serve_connection(
    stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
    router: Router,
    permit: ConnectionPermit,
) {
    let permit = Arc::new(permit);
    let rate_limit =
        middleware::from_fn(move |request, next| limit_rate(permit.clone(), request, next));
    let limited = Router::new().fallback_service(router).layer(rate_limit);
    let mut http = http1::Builder::new();
    http.timer(TokioTimer::new())
        .header_read_timeout(HEADER_TIMEOUT)
        .max_buf_size(MAX_BUFFER_BYTES);
    let connection = http.serve_connection(TokioIo::new(stream), TowerToHyperService::new(limited));
    let _ = connection.with_upgrades().await;
}

async fn limit_rate(permit: Arc<ConnectionPermit>, mut request: Request, next: Next) -> Response {
    if !permit.spend(Cost::Request) {
        let refusal = Refusal::new(Code::Busy, "too many requests from this address; slow down");
        return refusal.into_response();
    }
    // A WebSocket outlives its HTTP connection, and keeps the permit through this.
    request.extensions_mut().insert(permit.clone());
    let response = next.run(request).await;
    if response.status() == StatusCode::UNAUTHORIZED {
        permit.spend(Cost::Refusal);
    }
    response
}
