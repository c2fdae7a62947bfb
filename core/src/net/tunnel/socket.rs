//! WebSockets that we dial, to stations and to Nostr relays.

use std::{fmt, str::FromStr, time::Duration};

use bytes::{Bytes, BytesMut};
use futures_util::{Sink, SinkExt, Stream, StreamExt};
use reqwest::Url;
use serde_json::Value;
use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, DuplexStream},
    net::TcpStream,
    time::timeout,
};
use tokio_tungstenite::{
    MaybeTlsStream, WebSocketStream, connect_async_with_config,
    tungstenite::{Message, protocol::WebSocketConfig},
};

use crate::base::error::{Code, Error, Result};
use crate::base::names::as_text;
use crate::base::text;
use crate::net::http::link::base_url;

const MAX_MESSAGE_BYTES: usize = 256 << 10;
/// The most that one of our binary messages carries.
const STEP_BYTES: usize = 64 << 10;
/// How long we wait for a connection, and for each answer.
pub(crate) const PATIENCE: Duration = Duration::from_secs(12);
/// How often an idle line sends a message. It is often enough to keep a router's mapping, and a
/// proxy's connection, open.
const HEARTBEAT: Duration = Duration::from_secs(25);

/// The address of a station, a server that puts calls through to devices that have no open port. It
/// may be typed with `http`, `https`, `ws` or `wss`.
#[derive(Clone, PartialEq, Eq)]
pub struct Station(Url);
as_text!(Station);

impl FromStr for Station {
    type Err = Error;

    fn from_str(typed: &str) -> Result<Self> {
        let typed = typed.trim();
        let http_url = match typed.strip_prefix("ws") {
            Some(rest) => format!("http{rest}"),
            None => typed.to_owned(),
        };
        base_url(&http_url).map(Self)
    }
}

impl fmt::Display for Station {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0.origin().ascii_serialization())
    }
}

impl Station {
    /// The host and port, as the `Host` header has them.
    pub(super) fn host(&self) -> &str {
        self.0.authority()
    }

    /// The `ws` or `wss` URL of `path` at this station.
    pub(super) fn socket_url(&self, path: &str) -> String {
        let origin = self.to_string();
        let after_http = &origin["http".len()..];
        format!("ws{after_http}{path}")
    }
}

/// The error for a station or a relay that cannot be reached.
pub(crate) fn cannot_reach_error(name: &dyn fmt::Display, cause: impl fmt::Display) -> Error {
    let cause = text::from_peer(&cause.to_string());
    Error::new(
        Code::ProviderOffline,
        format!("cannot reach {name}: {cause}"),
    )
}

/// A WebSocket that speaks JSON.
pub(crate) struct Socket {
    inner: WebSocketStream<MaybeTlsStream<TcpStream>>,
    url: String,
}

impl Socket {
    pub(crate) async fn connect(url: &str) -> Result<Self> {
        let config = WebSocketConfig::default()
            .max_message_size(Some(MAX_MESSAGE_BYTES))
            .max_frame_size(Some(MAX_MESSAGE_BYTES));
        let disable_nagle = true;
        let connecting = connect_async_with_config(url, Some(config), disable_nagle);
        let Ok(connected) = timeout(PATIENCE, connecting).await else {
            return Err(cannot_reach_error(&url, "no answer"));
        };
        let (inner, _response) = connected.map_err(|error| cannot_reach_error(&url, error))?;
        Ok(Self {
            inner,
            url: url.to_owned(),
        })
    }

    pub(crate) async fn send(&mut self, value: &Value) -> Result<()> {
        self.inner
            .send(Message::text(value.to_string()))
            .await
            .map_err(|error| cannot_reach_error(&self.url, error))
    }

    /// Waits for the next text message. One that is not JSON is given as null.
    pub(crate) async fn receive(&mut self) -> Result<Value> {
        match timeout(PATIENCE, self.next_text()).await {
            Ok(received) => received,
            Err(_) => Err(cannot_reach_error(&self.url, "no answer")),
        }
    }

    async fn next_text(&mut self) -> Result<Value> {
        while let Some(message) = self.inner.next().await {
            let message = message.map_err(|error| cannot_reach_error(&self.url, error))?;
            if let Message::Text(text) = message {
                return Ok(serde_json::from_str(&text).unwrap_or_default());
            }
        }
        Err(cannot_reach_error(&self.url, "it closed the connection"))
    }

    /// Stops speaking JSON, and carries a stream of bytes from here on.
    pub(super) fn into_bytes(self) -> DuplexStream {
        bridge(self.inner, Message::Binary, |message| match message {
            Message::Binary(bytes) => Some(bytes),
            _ => None,
        })
    }
}

/// Carries a stream of bytes in a WebSocket's binary messages, until either ends or the peer falls
/// silent. An empty message is a heartbeat.
///
/// `wrap` makes a binary message, and `unwrap` gives the bytes of one, or `None` for any other kind
/// of message. They let this serve both the client's and the server's WebSocket type.
pub fn bridge<M: Send + 'static, E: Send + 'static>(
    socket: impl Stream<Item = Result<M, E>> + Sink<M> + Send + 'static,
    wrap: fn(Bytes) -> M,
    unwrap: fn(M) -> Option<Bytes>,
) -> DuplexStream {
    let (theirs, ours) = tokio::io::duplex(4 * STEP_BYTES);
    let (reader, writer) = tokio::io::split(ours);
    let (sink, messages) = socket.split();
    tokio::spawn(async move {
        tokio::select! {
            () = send_bytes(reader, sink, wrap) => {}
            () = receive_bytes(messages, writer, unwrap) => {}
        }
    });
    theirs
}

/// Sends what `reader` gives, or a heartbeat when it gives nothing for a while.
async fn send_bytes<M>(
    mut reader: impl AsyncRead + Unpin,
    mut sink: impl Sink<M> + Unpin,
    wrap: fn(Bytes) -> M,
) {
    let mut buffer = BytesMut::new();
    loop {
        buffer.reserve(STEP_BYTES);
        let mut step = (&mut reader).take(STEP_BYTES as u64);
        if let Ok(Ok(0) | Err(_)) = timeout(HEARTBEAT, step.read_buf(&mut buffer)).await {
            return;
        }
        // After a timeout the buffer is empty, which makes this message a heartbeat.
        let message = wrap(buffer.split().freeze());
        if sink.send(message).await.is_err() {
            return;
        }
    }
}

/// Writes out what the messages hold, until they end or three heartbeats are missed.
async fn receive_bytes<M, E>(
    mut messages: impl Stream<Item = Result<M, E>> + Unpin,
    mut writer: impl AsyncWrite + Unpin,
    unwrap: fn(M) -> Option<Bytes>,
) {
    while let Ok(Some(Ok(message))) = timeout(3 * HEARTBEAT, messages.next()).await {
        let bytes = unwrap(message).unwrap_or_default();
        if writer.write_all(&bytes).await.is_err() {
            return;
        }
    }
}
