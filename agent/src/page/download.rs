//! Hands stored files to the browser, only ever as downloads. A link cannot carry the page's token, so the page
//! trades that for a ticket that works once.

use std::{
    collections::HashMap,
    io,
    sync::Arc,
    time::{Duration, Instant},
};

use axum::{
    body::Body,
    extract::{Path, State},
    http::header,
    response::{IntoResponse, Response},
};
use bytes::Bytes;
use lookback_core::{
    Access, Code, IoContext, Monitor, Node, Result, Snapshot, random_token, write_tar,
};
use parking_lot::Mutex;
use tokio::sync::mpsc;

use crate::{
    Agent,
    routes::{Call, Refusal, json},
};

const TICKET_LIFETIME: Duration = Duration::from_secs(60);

/// What to send, and when it was asked for.
type Ticket = (Arc<Snapshot>, Node, Instant);

#[derive(Default)]
pub(super) struct Tickets(Mutex<HashMap<String, Ticket>>);

pub(super) fn issue(call: Call) -> Result<Response> {
    let (_, snapshot, path) = super::browse::place(&call)?;
    let (node, ticket) = (snapshot.find(&path)?.detached(), random_token());
    if node.is_file() {
        // A browser says little of a download that fails, so the likely failures are met here.
        snapshot.open(node.clone(), Access::Lazy).read(0, 1)?;
    }
    let mut tickets = call.agent.page.tickets.0.lock();
    tickets.retain(|_, (.., issued)| issued.elapsed() < TICKET_LIFETIME);
    tickets.insert(ticket.clone(), (snapshot, node, Instant::now()));
    json(serde_json::json!({ "url": format!("/download/{ticket}") }))
}

struct ToBrowser(mpsc::Sender<Result<Bytes>>);

impl io::Write for ToBrowser {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0
            .blocking_send(Ok(Bytes::copy_from_slice(bytes)))
            .map(|()| bytes.len())
            .or(Err(io::ErrorKind::BrokenPipe.into()))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

pub(super) async fn redeem(
    State(agent): State<Arc<Agent>>,
    Path(ticket): Path<String>,
) -> Result<Response, Refusal> {
    let found = agent
        .page
        .tickets
        .0
        .lock()
        .remove(&ticket)
        .filter(|(.., issued)| issued.elapsed() < TICKET_LIFETIME);
    let Some((snapshot, node, _)) = found else {
        return Ok(Code::AuthFailed.fail("this link has been used, or has expired")?);
    };
    let name = if node.name.is_empty() {
        snapshot.about().id.to_string()
    } else {
        String::from_utf8_lossy(&node.name).into_owned()
    };
    let encoded: String = name.bytes().map(|byte| format!("%{byte:02X}")).collect();
    let headers = [
        (header::CONTENT_TYPE, "application/octet-stream".to_owned()),
        (
            header::CONTENT_DISPOSITION,
            format!(
                "attachment; filename*=UTF-8''{encoded}{}",
                if node.is_file() { "" } else { ".tar" }
            ),
        ),
        (
            header::CONTENT_SECURITY_POLICY,
            "sandbox; default-src 'none'".to_owned(),
        ),
    ];
    let length = node
        .is_file()
        .then(|| [(header::CONTENT_LENGTH, node.size.to_string())]);
    let (sender, mut receiver) = mpsc::channel(4);
    tokio::task::spawn_blocking(move || {
        use io::Write;
        let mut output = io::BufWriter::with_capacity(256 << 10, ToBrowser(sender.clone()));
        let written = match node.is_file() {
            true => snapshot
                .open(node, Access::Whole)
                .read_all(|bytes| output.write_all(&bytes).at("send", "the download")),
            false => write_tar(
                &snapshot,
                std::slice::from_ref(&node),
                node.folder.len(),
                &mut output,
                &Monitor::default(),
            ),
        };
        // The error breaks the connection, so that the browser does not keep a short file as if it were whole.
        if let Err(error) = written.and_then(|()| output.flush().at("send", "the download")) {
            let _ = sender.blocking_send(Err(error));
        }
    });
    Ok((
        headers,
        length,
        Body::from_stream(futures_util::stream::poll_fn(move |context| {
            receiver.poll_recv(context)
        })),
    )
        .into_response())
}
