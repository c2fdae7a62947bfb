//! A device's line to a station, on which it either takes calls or makes them.

use std::{
    fs::Permissions,
    os::unix::fs::PermissionsExt,
    sync::Arc,
    time::{Duration, Instant},
};

use reqwest::Method;
use serde::Deserialize;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt, DuplexStream, copy_bidirectional_with_sizes},
    net::{UnixListener, UnixStream},
    sync::{Mutex, mpsc},
    time::timeout,
};

use crate::base::clock::Clock;
use crate::base::error::{Code, Error, IoContext, Result};
use crate::base::runtime::runtime;
use crate::base::text;
use crate::keys::identity::{Identity, Npub};
use crate::net::backoff::with_jitter;
use crate::net::http::link::{Link, LinkOptions, Request};
use crate::net::tunnel::Verdict;
use crate::net::tunnel::hello::{Challenge, Device, PATH, Purpose};
use crate::net::tunnel::mux::{Mux, Stream};
use crate::net::tunnel::noise::{self, Side};
use crate::net::tunnel::socket::{PATIENCE, Socket, Station, cannot_reach_error};

const MAX_LIST_BYTES: u64 = 1 << 20;
/// The pause before a line is dialled again starts at this, and doubles up to [`MAX_PAUSE`].
const FIRST_PAUSE: Duration = Duration::from_millis(250);
const MAX_PAUSE: Duration = Duration::from_secs(30);
const COPY_BUFFER_BYTES: usize = 64 << 10;

/// A call that has been taken: the caller's proven key, and its plain stream.
pub type Accepted = (Npub, DuplexStream);

/// The devices that take calls at a station, by its own account.
pub(crate) fn devices_at(station: &Station) -> Result<Vec<Device>> {
    #[derive(Deserialize)]
    struct Reply {
        devices: Vec<Device>,
    }
    let link = Link::direct(&station.to_string(), LinkOptions::default())?;
    let request = Request::new(Method::GET, "/api/devices".into(), MAX_LIST_BYTES);
    let body = link.send(|| Ok(request.clone()))?;
    let reply: Reply = link.parse(&body)?;
    Ok(reply.devices)
}

/// Dials a station and proves our key to it. It gives the line, and the calls that come in on it.
async fn connect(
    station: &Station,
    identity: &Identity,
    clock: &Clock,
    purpose: Purpose,
) -> Result<(Mux, mpsc::Receiver<Stream>)> {
    let mut socket = Socket::connect(&station.socket_url(PATH)).await?;
    let greeting = socket.receive().await?;
    let Ok(challenge) = serde_json::from_value::<Challenge>(greeting) else {
        return Err(cannot_reach_error(station, "it is not a station"));
    };
    let answer = challenge.answer(identity, clock, station, purpose)?;
    socket.send(&answer).await?;
    let verdict = socket.receive().await?;
    if verdict["type"] != "station_welcome" {
        let cause = verdict["message"].as_str().unwrap_or("it refused");
        return Err(cannot_reach_error(station, cause));
    }
    let is_station = false;
    Ok(Mux::start(socket.into_bytes(), is_station))
}

/// Takes calls through `station` for as long as the process runs, dialling again whenever the line
/// ends. It returns at once, and hands each call to `take` on a task of the runtime.
pub fn keep_line(
    station: Station,
    identity: Identity,
    clock: Clock,
    take: Arc<dyn Fn(Accepted) + Send + Sync>,
) {
    let answerer = Arc::new(Answerer {
        station,
        identity,
        clock,
        take,
    });
    runtime().spawn(answerer.stay_connected());
}

/// Takes calls through one station.
struct Answerer {
    station: Station,
    identity: Identity,
    clock: Clock,
    take: Arc<dyn Fn(Accepted) + Send + Sync>,
}

impl Answerer {
    async fn stay_connected(self: Arc<Self>) {
        let mut pause = FIRST_PAUSE;
        // Of several failures in a row, only the first is logged.
        let mut has_warned = false;
        loop {
            match connect(
                &self.station,
                &self.identity,
                &self.clock,
                Purpose::TakeCalls,
            )
            .await
            {
                Ok((_keeps_the_line_open, mut calls)) => {
                    tracing::info!("reachable through {}", self.station);
                    let connected_at = Instant::now();
                    while let Some(stream) = calls.recv().await {
                        tokio::spawn(self.clone().answer(stream));
                    }
                    has_warned = false;
                    if connected_at.elapsed() > MAX_PAUSE {
                        pause = FIRST_PAUSE;
                    }
                }
                Err(error) => {
                    if !has_warned {
                        tracing::warn!("{}; trying on", error.message());
                    }
                    has_warned = true;
                }
            }
            // The jitter keeps all devices from coming back to a restarted station at once.
            tokio::time::sleep(with_jitter(pause)).await;
            pause = (2 * pause).min(MAX_PAUSE);
        }
    }

    /// Hands on one call, unless its handshake fails or takes too long.
    async fn answer(self: Arc<Self>, stream: Stream) {
        let handshake = noise::secure(stream, &self.identity, &self.clock, Side::Callee);
        if let Ok(Ok(accepted)) = timeout(PATIENCE, handshake).await {
            (self.take)(accepted);
        }
    }
}

/// Makes calls through one station. Its line is dialled when it is needed, and again if it has
/// ended.
pub(crate) struct Dialer {
    station: Station,
    identity: Identity,
    clock: Clock,
    line: Mutex<Option<Mux>>,
}

/// The folder of a tunnel's local socket, and the task that listens on it. It lives as long as the
/// link that uses it.
struct LocalSocket {
    _folder: tempfile::TempDir,
    task: tokio::task::AbortHandle,
}

impl Drop for LocalSocket {
    fn drop(&mut self) {
        self.task.abort();
    }
}

impl Dialer {
    pub(crate) fn new(station: &Station, identity: &Identity, clock: &Clock) -> Arc<Self> {
        Arc::new(Self {
            station: station.clone(),
            identity: identity.clone(),
            clock: clock.clone(),
            line: Mutex::default(),
        })
    }

    /// The line that is open, or else a new one.
    async fn open_line(&self) -> Result<Mux> {
        let mut line = self.line.lock().await;
        if let Some(mux) = &*line
            && !mux.has_ended()
        {
            return Ok(mux.clone());
        }
        let (mux, _) = connect(
            &self.station,
            &self.identity,
            &self.clock,
            Purpose::MakeCalls,
        )
        .await?;
        *line = Some(mux.clone());
        Ok(mux)
    }

    /// Gives a plain stream to `callee`, and the line that it runs on. That line stays open for as
    /// long as the caller holds it, even if later calls dial a new one.
    async fn call(&self, callee: Npub) -> Result<(DuplexStream, Mux)> {
        let mux = self.open_line().await?;
        let Ok(stream) = timeout(PATIENCE, self.call_on(&mux, callee)).await else {
            // A line can die unnoticed, as when a laptop changes networks.
            *self.line.lock().await = None;
            return Err(cannot_reach_error(&self.station, "no answer"));
        };
        Ok((stream?, mux))
    }

    /// Asks the station to join a new stream to `callee`, and secures that stream.
    async fn call_on(&self, mux: &Mux, callee: Npub) -> Result<DuplexStream> {
        let Some(mut stream) = mux.open().await else {
            return Err(cannot_reach_error(&self.station, "the line has ended"));
        };
        let lost = |error| cannot_reach_error(&self.station, error);
        stream.write_all(callee.0.as_bytes()).await.map_err(lost)?;
        let verdict = stream.read_u8().await.map_err(lost)?;
        if verdict == Verdict::Busy as u8 {
            return Code::Busy.fail("the station allows no more calls just now");
        }
        if verdict != Verdict::Joined as u8 {
            return Code::ProviderOffline.fail("it is not connected to the station");
        }
        let side = Side::Caller { callee };
        let (_, plain) = noise::secure(stream, &self.identity, &self.clock, side).await?;
        Ok(plain)
    }

    /// Makes an HTTP link to `callee`. reqwest takes no transport of ours, so it connects to a
    /// private socket whose other end is the tunnel.
    pub(crate) fn link(self: &Arc<Self>, callee: &Device, options: LinkOptions) -> Result<Link> {
        let folder = tempfile::Builder::new()
            .prefix("lookback-")
            .permissions(Permissions::from_mode(0o700))
            .tempdir()
            .at("create a folder in", std::env::temp_dir())?;
        let path = folder.path().join("tunnel");
        let _inside = runtime().enter();
        let listener = UnixListener::bind(&path).at("listen on", &path)?;
        let task = runtime().spawn(self.clone().forward_all(listener, callee.npub));
        let socket = LocalSocket {
            _folder: folder,
            task: task.abort_handle(),
        };
        let name = format!("{} through {}", callee.callsign, self.station);
        Link::through(&path, Box::new(socket), name, options)
    }

    /// Makes a call to `callee` for each connection to `listener`.
    async fn forward_all(self: Arc<Self>, listener: UnixListener, callee: Npub) {
        while let Ok((local, _)) = listener.accept().await {
            tokio::spawn(self.clone().forward(local, callee));
        }
    }

    async fn forward(self: Arc<Self>, mut local: UnixStream, callee: Npub) {
        match self.call(callee).await {
            Ok((mut remote, _keeps_the_line_open)) => {
                let size = COPY_BUFFER_BYTES;
                let _ = copy_bidirectional_with_sizes(&mut local, &mut remote, size, size).await;
            }
            Err(error) => refuse(local, &error).await,
        }
    }
}

/// Tells the HTTP client why there is no tunnel, as a gateway would. Closing the socket would tell
/// it nothing.
async fn refuse(mut local: UnixStream, error: &Error) {
    let code = if error.code() == Code::AuthFailed {
        Code::AuthFailed
    } else {
        Code::ProviderOffline
    };
    let body = serde_json::json!(Error::new(code, text::from_peer(error.message()))).to_string();
    let reply = format!(
        "HTTP/1.1 502 Bad Gateway\r\nconnection: close\r\ncontent-length: {}\r\n\r\n{body}",
        body.len()
    );
    // The reply waits for the request to begin, and the socket stays open while the rest arrives.
    if local.read_u8().await.is_err() {
        return;
    }
    if local.write_all(reply.as_bytes()).await.is_err() {
        return;
    }
    let mut discard = tokio::io::sink();
    let _ = timeout(PATIENCE, tokio::io::copy(&mut local, &mut discard)).await;
}
