//! Asks a passkey for its secret, by way of a page on this machine: only a browser can talk to one.

use std::net::Ipv4Addr;
use std::sync::mpsc;
use std::time::Duration;

use axum::routing::{get, post};
use axum::{Extension, Json, Router};
use lookback_core::{Code, Npub, Result, Unlock, random_token};
use serde::Deserialize;

use crate::page::assets::{PASSKEY_INDEX, SHARED};
use crate::page::gate::Gate;
use crate::replies::{Done, PasskeyQuestion};
use crate::routes::call::ByToken;
use crate::server;

const ANSWER_TIMEOUT: Duration = Duration::from_secs(600);

/// What the page sends once the user has used a passkey.
#[derive(Deserialize)]
struct Answer {
    credential_id: String,
    secret: [u8; 32],
}

/// Has the user use one of the passkeys in `credential_ids`, or make a new one if that is empty.
///
/// `show` gets the address of the page to open, and then this waits up to ten minutes for the user.
pub fn ask_passkey(
    npub: Npub,
    credential_ids: Vec<String>,
    show: impl FnOnce(&str),
) -> Result<Unlock> {
    let question = PasskeyQuestion {
        npub,
        credential_ids,
    };
    let (send_answer, answers) = mpsc::channel();
    let token = random_token();
    let bound = server::listen((Ipv4Addr::LOCALHOST, 0).into(), |bound| {
        let gate = Gate {
            address: bound,
            token: token.clone(),
            metrics_token: None,
        };
        Ok(gate.guard(router(question, send_answer)))
    })?;
    // A passkey belongs to a name, and an IP address is not one.
    show(&format!("http://localhost:{}/#token={token}", bound.port()));
    let Ok(answer) = answers.recv_timeout(ANSWER_TIMEOUT) else {
        return Code::Cancelled.fail("no passkey was used within ten minutes");
    };
    Ok(Unlock::Passkey(answer.credential_id, answer.secret.into()))
}

/// The page's files and its two routes. Asking for [`ByToken`] is what makes a route need the
/// token.
fn router(question: PasskeyQuestion, send_answer: mpsc::Sender<Answer>) -> Router {
    let give_question = move |_: Extension<ByToken>| async move { Json(question) };
    let take_answer = move |_: Extension<ByToken>, Json(answer): Json<Answer>| async move {
        let success = send_answer.send(answer).is_ok();
        Json(Done { success })
    };
    let mut router = Router::new()
        .route("/question", get(give_question))
        .route("/answer", post(take_answer));
    for &asset in [PASSKEY_INDEX].iter().chain(SHARED) {
        router = router.route(asset.path, get(move || async move { asset }));
    }
    router
}
