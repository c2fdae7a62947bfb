//! Asks a passkey for its secret, by way of a page on this machine: only a browser can talk to one.

use std::{net::Ipv4Addr, sync::mpsc, time::Duration};

use axum::{
    Extension, Json, Router,
    http::header,
    routing::{get, post},
};
use lookback_core::{Code, Npub, Result, Unlock, random_token};
use serde::Deserialize;
use serde_json::json;

use crate::{page::Gate, routes::ByToken, server};

const PATIENCE: Duration = Duration::from_secs(600);

#[derive(Deserialize)]
struct Answer {
    credential_id: String,
    secret: [u8; 32],
}

/// With no `credential_ids` a new passkey is made. `show` gets the page's address, and then this waits for the user.
pub fn ask_passkey(
    npub: Npub,
    credential_ids: Vec<String>,
    show: impl FnOnce(&str),
) -> Result<Unlock> {
    let ((answered, answer), token) = (mpsc::channel(), random_token());
    let question = json!({ "npub": npub, "credential_ids": credential_ids });
    let take = move |_: Extension<ByToken>, Json(answer): Json<Answer>| async move {
        Json(json!({ "success": answered.send(answer).is_ok() }))
    };
    let mut router = Router::new()
        .route(
            "/",
            get(|| async { axum::response::Html(include_str!("../page/passkey.html")) }),
        )
        .route(
            "/question",
            get(move |_: Extension<ByToken>| async move { Json(question) }),
        )
        .route("/answer", post(take));
    for &(path, kind, text) in crate::page::ASSETS.iter().filter(|(path, ..)| *path != "/") {
        router = router.route(
            path,
            get(move || async move { ([(header::CONTENT_TYPE, kind)], text) }),
        );
    }
    let guarded = |address| {
        Gate {
            address,
            token: token.clone(),
            metrics_token: None,
        }
        .guard(router)
    };
    // A passkey belongs to a name, and an IP address is not one.
    show(&format!(
        "http://localhost:{}/#token={token}",
        server::listen((Ipv4Addr::LOCALHOST, 0).into(), guarded)?.port()
    ));
    match answer.recv_timeout(PATIENCE) {
        Ok(Answer {
            credential_id,
            secret,
        }) => Ok(Unlock::Passkey(credential_id, secret.into())),
        Err(_) => Code::Cancelled.fail("no passkey was used within ten minutes"),
    }
}
