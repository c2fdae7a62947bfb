//! A device's line to a station: to take calls on, or to make them.

use std::{sync::Arc, time::Duration};

use reqwest::Method;
use serde::Deserialize;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt, DuplexStream},
    net::UnixListener,
    sync::{Mutex, mpsc},
    time::timeout,
};

use crate::base::clock::Clock;
use crate::base::error::{Code, Error, IoContext, Result};
use crate::base::runtime::runtime;
use crate::base::text;
use crate::keys::crypto;
use crate::keys::identity::{Identity, Npub};
use crate::net::http::link::{Link, LinkOptions, Request};
use crate::net::tunnel::Verdict;
use crate::net::tunnel::hello::{Challenge, Device};
use crate::net::tunnel::mux::{Mux, Stream};
use crate::net::tunnel::noise;
use crate::net::tunnel::socket::{PATIENCE, Socket, Station, unreachable};

const MAX_LIST_BYTES: u64 = 1 << 20;
const MAX_PAUSE: Duration = Duration::from_secs(30);

/// A call that has been taken: the caller's proven key, and its plain stream.
pub type Accepted = (Npub, DuplexStream);

/// The devices that take calls at a station, by its own account.
pub(crate) fn devices_at(station: &Station) -> Result<Vec<Device>> {
    #[derive(Deserialize)]
    struct Reply {
        devices: Vec<Device>,
    }
    let link = Link::direct(&station.to_string(), LinkOptions::default())?;
    let reply = link.send(|| {
        Ok(Request::new(
            Method::GET,
            "/api/devices".into(),
            MAX_LIST_BYTES,
        ))
    })?;
    link.parse(&reply).map(|reply: Reply| reply.devices)
}

async fn connect(
    station: &Station,
    identity: &Identity,
    clock: &Clock,
    serves: bool,
) -> Result<(Mux, mpsc::Receiver<Stream>)> {
    let mut socket = Socket::connect(&station.socket_url()).await?;
    let challenge: Challenge = serde_json::from_value(socket.receive().await?)
        .map_err(|_| unreachable(station, "it is not a station"))?;
    socket
        .send(&challenge.answer(identity, clock, station, serves)?)
        .await?;
    let verdict = socket.receive().await?;
    if verdict["type"] != "station_welcome" {
        return Err(unreachable(
            station,
            verdict["message"].as_str().unwrap_or("it refused"),
        ));
    }
    Ok(Mux::start(socket.into_bytes(), false))
}

/// Takes calls through `station` for as long as the process runs, dialling again whenever the line ends.
pub fn keep_line(
    station: Station,
    identity: Identity,
    clock: Clock,
    take: Arc<dyn Fn(Accepted) + Send + Sync>,
) {
    runtime().spawn(async move {
        let (mut pause, mut failing) = (Duration::from_millis(250), false);
        loop {
            match connect(&station, &identity, &clock, true).await {
                Ok((_keeps_it_open, mut calls)) => {
                    tracing::info!("reachable through {station}");
                    let since = std::time::Instant::now();
                    while let Some(stream) = calls.recv().await {
                        let (identity, clock, take) =
                            (identity.clone(), clock.clone(), take.clone());
                        tokio::spawn(async move {
                            if let Ok(Ok(accepted)) =
                                timeout(PATIENCE, noise::secure(stream, &identity, &clock, None))
                                    .await
                            {
                                take(accepted);
                            }
                        });
                    }
                    failing = false;
                    if since.elapsed() > MAX_PAUSE {
                        pause = Duration::from_millis(250);
                    }
                }
                Err(error) if !std::mem::replace(&mut failing, true) => {
                    tracing::warn!("{}; trying on", error.message())
                }
                Err(_) => {}
            }
            // The random part keeps all devices from coming back to a restarted station at once.
            tokio::time::sleep(pause + pause * u32::from(crypto::random::<1>()[0]) / 512).await;
            pause = (2 * pause).min(MAX_PAUSE);
        }
    });
}

/// Makes calls through one station. Its line is dialled when it is needed, and again if it has ended.
pub(crate) struct Dialer {
    station: Station,
    identity: Identity,
    clock: Clock,
    line: Mutex<Option<Mux>>,
}

/// Lives as long as the link that uses it.
struct Entrance {
    _folder: tempfile::TempDir,
    task: tokio::task::AbortHandle,
}

impl Drop for Entrance {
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

    /// The line stays open for as long as the caller holds it, even if later calls dial a new one.
    async fn call(&self, callee: Npub) -> Result<(DuplexStream, Mux)> {
        let mux = {
            let mut line = self.line.lock().await;
            match line.clone().filter(|mux| !mux.has_ended()) {
                Some(mux) => mux,
                None => line
                    .insert(
                        connect(&self.station, &self.identity, &self.clock, false)
                            .await?
                            .0,
                    )
                    .clone(),
            }
        };
        let handshake = async {
            let lost = |cause: &dyn std::fmt::Display| unreachable(&self.station, cause);
            let mut stream = mux
                .open()
                .await
                .ok_or_else(|| lost(&"the line has ended"))?;
            stream
                .write_all(callee.0.as_bytes())
                .await
                .map_err(|error| lost(&error))?;
            match stream.read_u8().await.map_err(|error| lost(&error))? {
                verdict if verdict == Verdict::Joined as u8 => {
                    noise::secure(stream, &self.identity, &self.clock, Some(callee)).await
                }
                verdict if verdict == Verdict::Busy as u8 => {
                    Code::Busy.fail("the station allows no more calls just now")
                }
                _ => Code::ProviderOffline.fail("it is not connected to the station"),
            }
        };
        let Ok(done) = timeout(PATIENCE, handshake).await else {
            // A line can die unnoticed, as when a laptop changes networks.
            self.line.lock().await.take();
            return Err(unreachable(&self.station, "no answer"));
        };
        done.map(|(_, plain)| (plain, mux))
    }

    /// HTTP to `callee`. reqwest takes no transport of ours, so it connects to a private socket whose other end is
    /// the tunnel.
    pub(crate) fn link(self: &Arc<Self>, callee: &Device, options: LinkOptions) -> Result<Link> {
        let folder = tempfile::Builder::new()
            .prefix("lookback-")
            .permissions(std::os::unix::fs::PermissionsExt::from_mode(0o700))
            .tempdir();
        let folder = folder.at("create a folder in", std::env::temp_dir())?;
        let (path, _inside) = (folder.path().join("tunnel"), runtime().enter());
        let (listener, dialer, npub) = (
            UnixListener::bind(&path).at("listen on", &path)?,
            self.clone(),
            callee.npub,
        );
        let task = runtime().spawn(async move {
            while let Ok((mut local, _)) = listener.accept().await {
                let dialer = dialer.clone();
                tokio::spawn(async move {
                    match dialer.call(npub).await {
                        Ok((mut remote, _line)) => drop(
                            tokio::io::copy_bidirectional_with_sizes(
                                &mut local,
                                &mut remote,
                                64 << 10,
                                64 << 10,
                            )
                            .await,
                        ),
                        Err(error) => refuse(local, &error).await,
                    }
                });
            }
        });
        let name = format!("{} through {}", callee.callsign, self.station);
        Link::through(
            &path,
            Box::new(Entrance {
                _folder: folder,
                task: task.abort_handle(),
            }),
            name,
            options,
        )
    }
}

/// Tells the HTTP client why there is no tunnel, as a gateway would. Closing the socket would tell it nothing.
async fn refuse(mut local: tokio::net::UnixStream, error: &Error) {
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
    if local.read_u8().await.is_ok() && local.write_all(reply.as_bytes()).await.is_ok() {
        let _ = timeout(
            PATIENCE,
            tokio::io::copy(&mut local, &mut tokio::io::sink()),
        )
        .await;
    }
}
