//! The specification's messages, over HTTP and over WebSocket.

use std::{sync::Arc, time::Duration};

use axum::{
    Extension,
    body::{Body, HttpBody},
    extract::{
        State, WebSocketUpgrade,
        ws::{self, WebSocket},
    },
    response::Response,
};
use bytes::Bytes;
use lookback_core::{MAX_MESSAGE_BYTES, Message, Result};
use tokio::sync::Semaphore;

use super::{Refusal, blocking, call::read_body, json};
use crate::{Agent, server::Seat};

/// A message is read before its sender is known, so only a few large ones are in memory at a time.
static LARGE_MESSAGES: Semaphore = Semaphore::const_new(2);
const SMALL_MESSAGE_BYTES: usize = 128 << 10;
/// Every open socket may hold one, so a large manifest goes by `PUT`.
const MAX_SOCKET_MESSAGE_BYTES: usize = 256 << 10;
/// How often a connected client's standing is looked at: the owner may change it from another process.
const NEWS_INTERVAL: Duration = Duration::from_secs(1);
/// For how many of those intervals a socket may stay silent: before its first accepted message, and after.
const IDLE_INTERVALS: (u32, u32) = (30, 3600);

/// The message and its answer.
async fn answer(agent: &Arc<Agent>, bytes: Bytes) -> Result<(Message, Message)> {
    let agent = agent.clone();
    blocking(move || {
        let message = Message::parse(&bytes)?;
        drop(bytes);
        let heard = agent
            .client
            .hear(&message, |event| agent.host.spend_event(event))?;
        let answer = heard.map_or_else(|| agent.host.answer(&message), Ok)?;
        if message.kind().starts_with("backup_invite") {
            agent.supervisor.wake();
        }
        Ok((message, answer))
    })
    .await
}

pub(super) async fn post(State(agent): State<Arc<Agent>>, body: Body) -> Result<Response, Refusal> {
    let size = body.size_hint();
    let large = size
        .upper()
        .is_none_or(|len| len > SMALL_MESSAGE_BYTES as u64)
        && size.lower() <= MAX_MESSAGE_BYTES as u64;
    let _permit = if large {
        LARGE_MESSAGES.acquire().await.ok()
    } else {
        None
    };
    Ok(json(
        answer(&agent, read_body(body, MAX_MESSAGE_BYTES).await?)
            .await?
            .1,
    )?)
}

pub(super) async fn upgrade(
    State(agent): State<Arc<Agent>>,
    Extension(seat): Extension<Arc<Seat>>,
    upgrade: WebSocketUpgrade,
) -> Response {
    let limited = upgrade
        .max_message_size(MAX_SOCKET_MESSAGE_BYTES)
        .max_frame_size(MAX_SOCKET_MESSAGE_BYTES);
    limited
        .read_buffer_size(4096)
        .on_upgrade(move |socket| converse(agent, seat, socket))
}

async fn converse(agent: Arc<Agent>, seat: Arc<Seat>, mut socket: WebSocket) {
    let (mut last, mut standing, mut idle) = (None::<Arc<Message>>, None, 0);
    while idle
        < if last.is_some() {
            IDLE_INTERVALS.1
        } else {
            IDLE_INTERVALS.0
        }
    {
        let mut reply = match tokio::time::timeout(NEWS_INTERVAL, socket.recv()).await {
            Ok(Some(Ok(frame @ (ws::Message::Text(_) | ws::Message::Binary(_)))))
                if seat.spend(false) =>
            {
                Some(match answer(&agent, frame.into_data()).await {
                    Ok((message, answer)) => {
                        (last, standing, idle) = (Some(Arc::new(message)), None, 0);
                        answer
                    }
                    Err(error) => {
                        seat.spend(true);
                        Message::refusal(&error)
                    }
                })
            }
            Ok(Some(Ok(ws::Message::Ping(_) | ws::Message::Pong(_)))) | Err(_) => None,
            _ => return,
        };
        idle += 1;
        if let Some(asked) = last
            .clone()
            .filter(|_| reply.is_none() || standing.is_none())
        {
            let host = agent.host.clone();
            let looked = blocking(move || {
                host.news(&asked, &mut standing)
                    .map(|news| (news, standing))
            })
            .await;
            if let Ok((news, now)) = looked {
                (reply, standing) = (reply.or(news), now);
            }
        }
        if let Some(reply) = reply
            && socket
                .send(serde_json::to_string(&reply).unwrap_or_default().into())
                .await
                .is_err()
        {
            return;
        }
    }
}
