//! Hands stored files to the browser, only ever as downloads. The page first asks for a link with a
//! ticket in it, and then has the browser follow that.

use std::io::{self, BufWriter, Write};
use std::slice;
use std::sync::Arc;

use axum::Json;
use axum::body::Body;
use axum::extract::{Path, State};
use axum::http::header;
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use futures_util::stream;
use lookback_core::{Access, Code, IoContext, Monitor, Result, write_tar};
use tokio::sync::mpsc;

use crate::agent::Agent;
use crate::page::browse::Place;
use crate::refusal::Refusal;
use crate::replies::DownloadLink;
use crate::routes::call::Call;
use crate::state::tickets::Download;

const BUFFER_BYTES: usize = 256 << 10;
/// How many writes may wait for a slow browser before reading pauses.
const QUEUED_WRITES: usize = 4;
/// If a browser shows a stored file after all, nothing in it may run or load.
const SANDBOX_POLICY: &str = "sandbox; default-src 'none'";

pub(super) fn issue(call: Call) -> Result<Json<DownloadLink>> {
    let Place { snapshot, path, .. } = Place::named_by(&call)?;
    let node = snapshot.find(&path)?.detached();
    if node.is_file() {
        // A browser says little of a download that fails, so the likely failures are met here.
        snapshot.open(node.clone(), Access::Lazy).read(0, 1)?;
    }
    let ticket = call.agent.tickets.issue(Download { snapshot, node });
    let url = format!("/download/{ticket}");
    Ok(Json(DownloadLink { url }))
}

pub(super) async fn redeem(
    State(agent): State<Arc<Agent>>,
    Path(ticket): Path<String>,
) -> Result<Response, Refusal> {
    let Some(download) = agent.tickets.redeem(&ticket) else {
        let message = "this link has been used, or has expired";
        return Err(Refusal::new(Code::AuthFailed, message));
    };
    let headers = [
        (header::CONTENT_TYPE, "application/octet-stream".to_owned()),
        (header::CONTENT_DISPOSITION, disposition(&download)),
        (header::CONTENT_SECURITY_POLICY, SANDBOX_POLICY.to_owned()),
    ];
    // The length of a folder's tar is not known beforehand.
    let length = if download.node.is_file() {
        Some([(header::CONTENT_LENGTH, download.node.size.to_string())])
    } else {
        None
    };
    Ok((headers, length, body_of(download)).into_response())
}

/// The header that makes the reply a download, and gives it its file name.
fn disposition(Download { snapshot, node }: &Download) -> String {
    let name = if node.name.is_empty() {
        snapshot.about().id.to_string()
    } else {
        String::from_utf8_lossy(&node.name).into_owned()
    };
    let encoded: String = name.bytes().map(|byte| format!("%{byte:02X}")).collect();
    let extension = if node.is_file() { "" } else { ".tar" };
    format!("attachment; filename*=UTF-8''{encoded}{extension}")
}

/// Starts reading on a thread that may block, and returns the stream of what it reads.
fn body_of(download: Download) -> Body {
    let (sender, mut receiver) = mpsc::channel(QUEUED_WRITES);
    tokio::task::spawn_blocking(move || {
        let mut output = BufWriter::with_capacity(BUFFER_BYTES, ToBrowser(sender.clone()));
        if let Err(error) = write_download(download, &mut output) {
            // The error breaks the connection, so that the browser does not keep a short file as
            // if it were whole.
            let _ = sender.blocking_send(Err(error));
        }
    });
    Body::from_stream(stream::poll_fn(move |context| receiver.poll_recv(context)))
}

/// Writes a file as it is, and anything else as a tar.
fn write_download(download: Download, output: &mut impl Write) -> Result<()> {
    let Download { snapshot, node } = download;
    if node.is_file() {
        let file = snapshot.open(node, Access::Whole);
        file.read_all(|bytes| output.write_all(&bytes).at("send", "the download"))?;
    } else {
        let nodes = slice::from_ref(&node);
        let monitor = Monitor::default();
        write_tar(&snapshot, nodes, node.folder.len(), &mut *output, &monitor)?;
    }
    output.flush().at("send", "the download")
}

/// Passes what is written to it on to the body of the reply.
struct ToBrowser(mpsc::Sender<Result<Bytes>>);

impl Write for ToBrowser {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        match self.0.blocking_send(Ok(Bytes::copy_from_slice(bytes))) {
            Ok(()) => Ok(bytes.len()),
            Err(_) => Err(io::ErrorKind::BrokenPipe.into()),
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
