//! One row of a table of routes, and the router that a table makes.

#[cfg(test)]
use std::any::TypeId;
use std::sync::Arc;

use axum::Router;
use axum::extract::{Request, State};
use axum::http::{Method, StatusCode};
use axum::response::IntoResponse;
use axum::routing::{MethodFilter, MethodRouter, on};
use lookback_core::{Code, Result};

use crate::agent::Agent;
use crate::refusal::Refusal;
use crate::routes::call::{self, Call, Handler, Who};

/// What a handler's reply must be able to do.
pub(crate) trait Reply: IntoResponse + 'static {}

impl<R: IntoResponse + 'static> Reply for R {}

/// A method and a path, with what answers them.
pub(crate) struct Route {
    #[cfg(test)]
    pub method: Method,
    pub path: String,
    /// The type that the handler returns. An [`open`](Self::open) route does not say.
    #[cfg(test)]
    pub reply: Option<TypeId>,
    service: MethodRouter<Arc<Agent>>,
}

impl Route {
    /// A route that is open to all. Its handler does whatever checks it needs.
    pub(crate) fn open<H, T>(method: Method, path: &str, handler: H) -> Self
    where
        H: axum::handler::Handler<T, Arc<Agent>>,
        T: 'static,
    {
        let filter =
            MethodFilter::try_from(method.clone()).expect("only the usual methods are routed");
        Self {
            #[cfg(test)]
            method,
            path: path.to_owned(),
            #[cfg(test)]
            reply: None,
            service: on(filter, handler),
        }
    }

    pub(crate) fn get<R: Reply>(path: &str, who: Who, handler: fn(Call) -> Result<R>) -> Self {
        Self::typed(Method::GET, path, who, handler)
    }

    pub(crate) fn put<R: Reply>(path: &str, who: Who, handler: fn(Call) -> Result<R>) -> Self {
        Self::typed(Method::PUT, path, who, handler)
    }

    pub(crate) fn post<R: Reply>(path: &str, who: Who, handler: fn(Call) -> Result<R>) -> Self {
        Self::typed(Method::POST, path, who, handler)
    }

    pub(crate) fn delete<R: Reply>(path: &str, who: Who, handler: fn(Call) -> Result<R>) -> Self {
        Self::typed(Method::DELETE, path, who, handler)
    }

    /// A route whose handler has a reply type of its own.
    fn typed<R: Reply>(
        method: Method,
        path: &str,
        who: Who,
        handler: fn(Call) -> Result<R>,
    ) -> Self {
        let respond = move |call| handler(call).map(R::into_response);
        Self {
            #[cfg(test)]
            reply: Some(TypeId::of::<R>()),
            ..Self::checked(method, path, who, Arc::new(respond))
        }
    }

    /// A route that only `who` may call.
    fn checked(method: Method, path: &str, who: Who, handler: Handler) -> Self {
        let check_and_handle = move |State(agent), request: Request| async move {
            let handled = call::handle(agent, request, who, handler).await;
            handled.map_err(Refusal)
        };
        Self::open(method, path, check_and_handle)
    }
}

/// Serves `routes`, and refuses every other request.
pub(crate) fn router(routes: Vec<Route>, agent: Arc<Agent>) -> Router {
    let mut router = Router::new();
    for route in routes {
        router = router.route(&route.path, route.service);
    }
    router
        .method_not_allowed_fallback(wrong_method)
        .fallback(unknown_route)
        .with_state(agent)
}

async fn wrong_method() -> (StatusCode, Refusal) {
    let refusal = Refusal::new(Code::InvalidInput, "this route takes other methods");
    (StatusCode::METHOD_NOT_ALLOWED, refusal)
}

async fn unknown_route() -> Refusal {
    let message = "no such route; /api/openapi.json lists them";
    Refusal::new(Code::NotFound, message)
}
