//! WebSockets that we dial, to stations and to Nostr relays.

use std::{fmt, str::FromStr, time::Duration};

use bytes::{Bytes, BytesMut};
use futures_util::{Sink, SinkExt, Stream, StreamExt};
use reqwest::Url;
use serde_json::Value;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt, DuplexStream},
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
const STEP_BYTES: usize = 64 << 10;
/// For connecting, and for each answer.
pub(crate) const PATIENCE: Duration = Duration::from_secs(12);
/// Often enough to keep a router's mapping, and a proxy's connection, open.
const HEARTBEAT: Duration = Duration::from_secs(25);

/// A station's address. It may be typed with `http`, `https`, `ws` or `wss`.
#[derive(Clone, PartialEq, Eq)]
pub struct Station(Url);
as_text!(Station);

impl FromStr for Station {
    type Err = Error;

    fn from_str(typed: &str) -> Result<Self> {
        let typed = typed.trim();
        base_url(
            &typed
                .strip_prefix("ws")
                .map_or(typed.to_owned(), |rest| format!("http{rest}")),
        )
        .map(Self)
    }
}

impl fmt::Display for Station {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0.origin().ascii_serialization())
    }
}

impl Station {
    /// As in the `Host` header.
    pub(super) fn host(&self) -> &str {
        self.0.authority()
    }

    pub(super) fn socket_url(&self) -> String {
        format!(
            "ws{}{}",
            &self.to_string()["http".len()..],
            crate::net::tunnel::hello::PATH
        )
    }
}

pub(crate) fn unreachable(name: &dyn fmt::Display, cause: impl fmt::Display) -> Error {
    Error::new(
        Code::ProviderOffline,
        format!(
            "cannot reach {name}: {}",
            text::from_peer(&cause.to_string())
        ),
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
        let connected = timeout(PATIENCE, connect_async_with_config(url, Some(config), true)).await;
        let (inner, _) = connected
            .map_err(|_| unreachable(&url, "no answer"))?
            .map_err(|error| unreachable(&url, error))?;
        Ok(Self {
            inner,
            url: url.to_owned(),
        })
    }

    pub(crate) async fn send(&mut self, value: &Value) -> Result<()> {
        self.inner
            .send(Message::text(value.to_string()))
            .await
            .map_err(|error| unreachable(&self.url, error))
    }

    /// The next text message; null if it is not JSON.
    pub(crate) async fn receive(&mut self) -> Result<Value> {
        let next = async {
            while let Some(message) = self.inner.next().await {
                if let Message::Text(text) = message.map_err(|error| error.to_string())? {
                    return Ok(serde_json::from_str(&text).unwrap_or_default());
                }
            }
            Err("it closed the connection".to_owned())
        };
        timeout(PATIENCE, next)
            .await
            .unwrap_or(Err("no answer".into()))
            .map_err(|cause| unreachable(&self.url, cause))
    }

    pub(super) fn into_bytes(self) -> DuplexStream {
        bridge(self.inner, Message::Binary, |message| {
            message.is_binary().then(|| message.into_data())
        })
    }
}

/// Carries a stream of bytes in a WebSocket's binary messages, until either ends or the peer falls silent.
/// An empty message is a heartbeat.
pub fn bridge<M: Send + 'static, E: Send + 'static>(
    socket: impl Stream<Item = Result<M, E>> + Sink<M> + Send + 'static,
    wrap: fn(Bytes) -> M,
    unwrap: fn(M) -> Option<Bytes>,
) -> DuplexStream {
    let (theirs, ours) = tokio::io::duplex(4 * STEP_BYTES);
    let ((mut reader, mut writer), (mut sink, mut messages)) =
        (tokio::io::split(ours), socket.split());
    let outward = async move {
        let mut buffer = BytesMut::new();
        loop {
            buffer.reserve(STEP_BYTES);
            let read = timeout(
                HEARTBEAT,
                (&mut reader).take(STEP_BYTES as u64).read_buf(&mut buffer),
            )
            .await;
            if matches!(read, Ok(Ok(0) | Err(_)))
                || sink.send(wrap(buffer.split().freeze())).await.is_err()
            {
                return;
            }
        }
    };
    let inward = async move {
        while let Ok(Some(Ok(message))) = timeout(3 * HEARTBEAT, messages.next()).await {
            if writer
                .write_all(&unwrap(message).unwrap_or_default())
                .await
                .is_err()
            {
                return;
            }
        }
    };
    tokio::spawn(async {
        tokio::select! { () = outward => {}, () = inward => {} }
    });
    theirs
}
