//! The station: a meeting point for devices that have no open port. It joins their streams, and can read none.

use std::{collections::HashMap, net::SocketAddr, sync::Arc, time::Duration};

use axum::{
    Extension, Json, Router,
    extract::{
        State, WebSocketUpgrade,
        ws::{Message as Frame, WebSocket},
    },
    http::{HeaderMap, header},
    response::Response,
    routing::get,
};
use lookback_core::{
    Clock, Code, Error, Message, Npub, Result,
    tunnel::{self, Challenge, Device, Hello, Mux, Stream, Verdict},
};
use parking_lot::Mutex;
use serde_json::{Value, json};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt, BufReader, ReadHalf, WriteHalf},
    sync::Semaphore,
    time::timeout,
};

use crate::server::{self, Seat};

const PATIENCE: Duration = Duration::from_secs(10);
const MAX_FRAME_BYTES: usize = 256 << 10;
/// An agent has one line to take calls on, and one for each backup or mount that is under way.
const MAX_LINES_PER_KEY: usize = 16;
/// A restore keeps about 20 busy.
const MAX_CALLS_FROM_KEY: usize = 48;
const MAX_CALLS_TO_KEY: usize = 96;

/// All the lines of one key.
struct Presence {
    lines: usize,
    outgoing: Arc<Semaphore>,
    incoming: Arc<Semaphore>,
    /// Its lines that take calls. The newest gets them, since an older one may be dead and not know it.
    serving: Vec<(Device, Mux)>,
}

#[derive(Default)]
struct Switchboard(Mutex<HashMap<Npub, Presence>>);

/// One line's place at the switchboard.
struct Jack(Arc<Switchboard>, Npub);

impl Drop for Jack {
    fn drop(&mut self) {
        let mut all = self.0.0.lock();
        let Some(presence) = all.get_mut(&self.1) else {
            return;
        };
        presence.lines -= 1;
        presence.serving.retain(|(_, mux)| !mux.has_ended());
        if presence.lines == 0 {
            all.remove(&self.1);
        }
    }
}

impl Switchboard {
    fn plug_in(self: &Arc<Self>, npub: Npub) -> Result<Jack> {
        let (mut all, calls) = (self.0.lock(), |limit| Arc::new(Semaphore::new(limit)));
        let new = || Presence {
            lines: 0,
            outgoing: calls(MAX_CALLS_FROM_KEY),
            incoming: calls(MAX_CALLS_TO_KEY),
            serving: Vec::new(),
        };
        let presence = all.entry(npub).or_insert_with(new);
        if presence.lines == MAX_LINES_PER_KEY {
            return Code::Busy.fail("this key has too many lines here");
        }
        presence.lines += 1;
        Ok(Jack(self.clone(), npub))
    }

    /// Reads whom `stream` is for, and carries it there until either side ends it.
    async fn join(self: Arc<Self>, caller: Npub, mut stream: Stream) -> Option<()> {
        let mut key = [0; 32];
        timeout(PATIENCE, stream.read_exact(&mut key))
            .await
            .ok()?
            .ok()?;
        let connect = async {
            let (mux, permits) = {
                let all = self.0.lock();
                let callee = all.get(&Npub::from_bytes(key)).ok_or(Verdict::Absent)?;
                let (_, mux) = callee.serving.last().ok_or(Verdict::Absent)?;
                let permit = |calls: &Arc<Semaphore>| {
                    calls.clone().try_acquire_owned().or(Err(Verdict::Busy))
                };
                (
                    mux.clone(),
                    (
                        permit(&all.get(&caller).ok_or(Verdict::Absent)?.outgoing)?,
                        permit(&callee.incoming)?,
                    ),
                )
            };
            Ok::<_, Verdict>((mux.open().await.ok_or(Verdict::Absent)?, permits))
        };
        let connected = timeout(PATIENCE, connect)
            .await
            .unwrap_or(Err(Verdict::Busy));
        stream
            .write_u8(
                connected
                    .as_ref()
                    .map_or_else(|verdict| *verdict, |_| Verdict::Joined) as u8,
            )
            .await
            .ok()?;
        let (other, _permits) = connected.ok()?;
        let ((from_caller, to_caller), (from_callee, to_callee)) =
            (tokio::io::split(stream), tokio::io::split(other));
        // Either end ends the call. A side that has closed gives no more credit, so a write to it would wait for ever.
        tokio::select! { done = carry(from_caller, to_callee) => done, done = carry(from_callee, to_caller) => done }
    }

    async fn greet(self: &Arc<Self>, socket: &mut WebSocket, host: &str) -> Result<(Hello, Jack)> {
        let (challenge, silent) = (Challenge::fresh(), || {
            Error::new(Code::AuthFailed, "no answer to the challenge")
        });
        socket
            .send(json!(challenge).to_string().into())
            .await
            .map_err(|_| silent())?;
        let Ok(Some(Ok(answer))) = timeout(PATIENCE, socket.recv()).await else {
            return Err(silent());
        };
        let hello = challenge.check(&answer.into_data(), host, &Clock::default())?;
        self.plug_in(hello.device.npub).map(|jack| (hello, jack))
    }

    async fn attend(self: Arc<Self>, mut socket: WebSocket, host: String, seat: Arc<Seat>) {
        let greeted = self.greet(&mut socket, &host).await;
        let reply = greeted.as_ref().map_or_else(
            |error| json!(Message::refusal(error)),
            |_| json!({ "type": "station_welcome" }),
        );
        let (Ok(()), Ok((hello, _jack))) = (socket.send(reply.to_string().into()).await, greeted)
        else {
            seat.spend(true);
            return;
        };
        let line = tunnel::bridge(socket, Frame::Binary, |frame| {
            matches!(frame, Frame::Binary(_)).then(|| frame.into_data())
        });
        let ((mux, mut calls), npub) = (Mux::start(line, true), hello.device.npub);
        if hello.serves {
            self.0
                .lock()
                .entry(npub)
                .and_modify(|presence| presence.serving.push((hello.device, mux.clone())));
        }
        while let Some(stream) = calls.recv().await {
            if seat.spend(false) {
                tokio::spawn(self.clone().join(npub, stream));
            }
        }
        mux.ended().await;
    }
}

async fn carry(from: ReadHalf<Stream>, mut to: WriteHalf<Stream>) -> Option<()> {
    tokio::io::copy_buf(&mut BufReader::with_capacity(64 << 10, from), &mut to)
        .await
        .ok()?;
    to.shutdown().await.ok()
}

async fn devices(State(board): State<Arc<Switchboard>>) -> Json<Value> {
    let all = board.0.lock();
    let online = all.values().filter_map(|presence| presence.serving.last());
    let describe = |(device, _): &(Device, Mux)| json!({ "callsign": device.callsign, "npub": device.npub, "is_online": true });
    Json(json!({ "devices": online.map(describe).collect::<Vec<_>>() }))
}

async fn line(
    State(board): State<Arc<Switchboard>>,
    Extension(seat): Extension<Arc<Seat>>,
    headers: HeaderMap,
    upgrade: WebSocketUpgrade,
) -> Response {
    let host = headers
        .get(header::HOST)
        .and_then(|host| host.to_str().ok())
        .unwrap_or_default()
        .to_owned();
    upgrade
        .max_message_size(MAX_FRAME_BYTES)
        .max_frame_size(MAX_FRAME_BYTES)
        .on_upgrade(move |socket| board.attend(socket, host, seat))
}

/// Binds now, and relays for as long as the process runs. It keeps nothing on disk.
pub fn run_station(address: SocketAddr) -> Result<SocketAddr> {
    server::listen(address, |_| {
        Router::new()
            .route("/api/devices", get(devices))
            .route(tunnel::PATH, get(line))
            .with_state(Arc::default())
    })
}
