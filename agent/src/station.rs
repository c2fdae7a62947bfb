//! The station: a meeting point for devices that have no open port. It joins their streams, and can
//! read none.
//!
//! A device's WebSocket to the station is a *line*. It carries many streams, and a stream that is
//! joined to one on another device's line is a *call*.

mod directory;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use axum::extract::ws::{Message as Frame, WebSocket};
use axum::extract::{State, WebSocketUpgrade};
use axum::http::{HeaderMap, header};
use axum::response::Response;
use axum::routing::get;
use axum::{Extension, Json, Router};
use bytes::Bytes;
use lookback_core::tunnel::{self, Challenge, Hello, Mux, Stream, Verdict};
use lookback_core::{Clock, Code, Message, Npub, Result};
use serde::Serialize;
use tokio::io::{self, AsyncReadExt, AsyncWriteExt, BufReader, ReadHalf, WriteHalf};
use tokio::time::timeout;

use crate::limits::{ConnectionPermit, Cost};
use crate::replies::{DeviceList, ListedDevice, StationWelcome};
use crate::server;
use crate::station::directory::{CallPermit, Directory, Registration};

/// How long a device may take over each step of setting up a line or a call.
const STEP_TIMEOUT: Duration = Duration::from_secs(10);
const MAX_FRAME_BYTES: usize = 256 << 10;
const RELAY_BUFFER_BYTES: usize = 64 << 10;

/// Binds now, and relays for as long as the process runs. Returns the address that was bound. A
/// station keeps nothing on disk.
pub fn run_station(address: SocketAddr) -> Result<SocketAddr> {
    server::listen(address, |_| {
        let router = Router::new()
            .route("/api/devices", get(list_devices))
            .route(tunnel::PATH, get(open_line))
            .with_state(Arc::default());
        Ok(router)
    })
}

async fn list_devices(State(directory): State<Arc<Directory>>) -> Json<DeviceList> {
    let serving = directory.serving_devices().into_iter();
    let devices = serving.map(|device| ListedDevice {
        callsign: device.callsign,
        npub: device.npub,
        is_online: true,
    });
    Json(DeviceList {
        devices: devices.collect(),
    })
}

async fn open_line(
    State(directory): State<Arc<Directory>>,
    Extension(permit): Extension<Arc<ConnectionPermit>>,
    headers: HeaderMap,
    upgrade: WebSocketUpgrade,
) -> Response {
    let host = headers.get(header::HOST);
    let host = host.and_then(|host| host.to_str().ok()).unwrap_or_default();
    let host = host.to_owned();
    upgrade
        .max_message_size(MAX_FRAME_BYTES)
        .max_frame_size(MAX_FRAME_BYTES)
        .on_upgrade(move |socket| serve_line(directory, socket, host, permit))
}

/// Has a device prove its key, and then relays its calls until the line ends.
async fn serve_line(
    directory: Arc<Directory>,
    mut socket: WebSocket,
    host: String,
    permit: Arc<ConnectionPermit>,
) {
    let Some((hello, _registration)) = admit_line(&directory, &mut socket, &host).await else {
        permit.spend(Cost::Refusal);
        return;
    };
    let npub = hello.device.npub;
    let line = tunnel::bridge(socket, Frame::Binary, binary_data);
    let is_station = true;
    let (mux, mut calls) = Mux::start(line, is_station);
    if hello.serves {
        directory.add_serving_line(hello.device, mux.clone());
    }
    while let Some(stream) = calls.recv().await {
        if permit.spend(Cost::Request) {
            tokio::spawn(relay_call(directory.clone(), npub, stream));
        }
    }
    mux.ended().await;
}

/// Challenges a device, and tells it whether it is welcome. Returns `None` if it is not, or has
/// gone.
async fn admit_line(
    directory: &Arc<Directory>,
    socket: &mut WebSocket,
    host: &str,
) -> Option<(Hello, Registration)> {
    match identify(directory, socket, host).await {
        Ok(admitted) => {
            socket.send(json_frame(&StationWelcome {})).await.ok()?;
            Some(admitted)
        }
        Err(error) => {
            let _ = socket.send(json_frame(&Message::refusal(&error))).await;
            None
        }
    }
}

/// Sends a challenge, checks the answer, and registers the line under the key that it proves.
async fn identify(
    directory: &Arc<Directory>,
    socket: &mut WebSocket,
    host: &str,
) -> Result<(Hello, Registration)> {
    let challenge = Challenge::fresh();
    let Some(answer) = ask(socket, json_frame(&challenge)).await else {
        return Code::AuthFailed.fail("no answer to the challenge");
    };
    let hello = challenge.check(&answer.into_data(), host, &Clock::default())?;
    let registration = directory.register(hello.device.npub)?;
    Ok((hello, registration))
}

/// Sends a frame, and returns the next one that comes back in time.
async fn ask(socket: &mut WebSocket, question: Frame) -> Option<Frame> {
    socket.send(question).await.ok()?;
    match timeout(STEP_TIMEOUT, socket.recv()).await {
        Ok(Some(Ok(answer))) => Some(answer),
        _ => None,
    }
}

fn json_frame(message: &impl Serialize) -> Frame {
    let text = serde_json::to_string(message).expect("a message has only strings for keys");
    text.into()
}

fn binary_data(frame: Frame) -> Option<Bytes> {
    match frame {
        Frame::Binary(data) => Some(data),
        _ => None,
    }
}

/// Reads whom `stream` is for, and carries it there until either side ends it.
async fn relay_call(directory: Arc<Directory>, caller: Npub, mut stream: Stream) -> io::Result<()> {
    let mut key = [0; 32];
    timeout(STEP_TIMEOUT, stream.read_exact(&mut key)).await??;
    let connecting = connect(&directory, caller, Npub::from_bytes(key));
    let connected = timeout(STEP_TIMEOUT, connecting).await;
    let (callee_stream, _permit) = match connected.unwrap_or(Err(Verdict::Busy)) {
        Ok(call) => call,
        Err(verdict) => return stream.write_u8(verdict as u8).await,
    };
    stream.write_u8(Verdict::Joined as u8).await?;
    let (from_caller, to_caller) = io::split(stream);
    let (from_callee, to_callee) = io::split(callee_stream);
    // Either end ends the call. A side that has closed gives no more credit, so a write to it would
    // wait for ever.
    tokio::select! {
        done = carry(from_caller, to_callee) => done,
        done = carry(from_callee, to_caller) => done,
    }
}

/// Opens a stream to `callee`.
async fn connect(
    directory: &Directory,
    caller: Npub,
    callee: Npub,
) -> Result<(Stream, CallPermit), Verdict> {
    let (mux, permit) = directory.admit_call(caller, callee)?;
    let stream = mux.open().await.ok_or(Verdict::Absent)?;
    Ok((stream, permit))
}

/// Copies one direction of a call, and then closes it.
async fn carry(from: ReadHalf<Stream>, mut to: WriteHalf<Stream>) -> io::Result<()> {
    let mut from = BufReader::with_capacity(RELAY_BUFFER_BYTES, from);
    io::copy_buf(&mut from, &mut to).await?;
    to.shutdown().await
}
