//! The checks that keep other sites and other users away from a page on this machine.

use std::net::SocketAddr;
use std::sync::Arc;

use axum::Router;
use axum::extract::{Request, State};
use axum::http::{HeaderName, HeaderValue, header};
use axum::middleware::{self, Next};
use axum::response::{IntoResponse, Response};
use lookback_core::{Code, Result};

use crate::refusal::Refusal;
use crate::routes::call::ByToken;

const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; \
                      connect-src 'self'; base-uri 'none'; form-action 'none'; \
                      frame-ancestors 'none'";

/// Every reply gets each of these, unless it has set that header itself.
const SAFETY_HEADERS: [(HeaderName, &str); 4] = [
    (header::CONTENT_SECURITY_POLICY, POLICY),
    (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
    (header::REFERRER_POLICY, "no-referrer"),
    (header::CACHE_CONTROL, "no-store"),
];

/// What a request to a page's listener must show.
pub(crate) struct Gate {
    /// The address that the listener is bound to, which the Host header must name.
    pub address: SocketAddr,
    /// Good for every route, until the process ends.
    pub token: String,
    /// Good for `/metrics` alone, and the same after a restart, so that a scraper can be given it.
    pub metrics_token: Option<String>,
}

impl Gate {
    /// Puts the checks in front of every route of `router`.
    pub(crate) fn guard(self, router: Router) -> Router {
        router.layer(middleware::from_fn_with_state(Arc::new(self), pass_through))
    }

    /// Refuses a wrong Host, Origin or token, and marks a request with the right token as
    /// [`ByToken`]. One with no token goes on unmarked, and its route decides.
    fn check(&self, request: &mut Request) -> Result<()> {
        // A hostile site can point its own name at 127.0.0.1, but the browser then sends that name.
        let host = header_text(request, header::HOST).unwrap_or_default();
        if !self.is_own_host(host) {
            return Code::Forbidden.fail("this page answers only under its own loopback address");
        }
        if let Some(origin) = header_text(request, header::ORIGIN)
            && origin.strip_prefix("http://") != Some(host)
        {
            return Code::Forbidden.fail("requests from other sites are refused");
        }
        let authorization = header_text(request, header::AUTHORIZATION).unwrap_or_default();
        let Some(token) = authorization.strip_prefix("Bearer ") else {
            return Ok(());
        };
        if !self.accepts(token, request.uri().path()) {
            return Code::AuthFailed.fail(
                "this token is not the running agent's; `lookback ui` gives the new address",
            );
        }
        request.extensions_mut().insert(ByToken);
        Ok(())
    }

    fn is_own_host(&self, host: &str) -> bool {
        host == self.address.to_string() || host == format!("localhost:{}", self.address.port())
    }

    fn accepts(&self, token: &str, path: &str) -> bool {
        if same_secret(token, &self.token) {
            return true;
        }
        match &self.metrics_token {
            Some(metrics_token) if path == "/metrics" => same_secret(token, metrics_token),
            _ => false,
        }
    }
}

async fn pass_through(State(gate): State<Arc<Gate>>, mut request: Request, next: Next) -> Response {
    let mut response = match gate.check(&mut request) {
        Ok(()) => next.run(request).await,
        Err(error) => Refusal(error).into_response(),
    };
    for (name, value) in SAFETY_HEADERS {
        let value = HeaderValue::from_static(value);
        response.headers_mut().entry(name).or_insert(value);
    }
    response
}

/// A header that is not text reads as `?`, so that it fails its check and does not count as absent.
fn header_text(request: &Request, name: HeaderName) -> Option<&str> {
    let value = request.headers().get(name)?;
    Some(value.to_str().unwrap_or("?"))
}

/// Compares two secrets, and takes as long wherever they differ.
fn same_secret(a: &str, b: &str) -> bool {
    if a.len() != b.len() {
        return false;
    }
    let mut differences = 0;
    for (a, b) in a.bytes().zip(b.bytes()) {
        differences |= a ^ b;
    }
    differences == 0
}
