//! The specification's messages, over HTTP and over WebSocket.

use std::sync::Arc;
use std::time::Duration;

use axum::body::{Body, HttpBody};
use axum::extract::ws::{Message as Frame, WebSocket};
use axum::extract::{State, WebSocketUpgrade};
use axum::response::Response;
use axum::{Extension, Json};
use bytes::Bytes;
use lookback_core::{MAX_MESSAGE_BYTES, Message, Result, Standing};
use tokio::sync::Semaphore;
use tokio::time::timeout;

use crate::agent::Agent;
use crate::limits::{ConnectionPermit, Cost};
use crate::refusal::Refusal;
use crate::routes::body::read_body;
use crate::routes::call::blocking;

/// A message is read before its sender is known, so only a few large ones are in memory at a time.
static LARGE_MESSAGES: Semaphore = Semaphore::const_new(2);
const SMALL_MESSAGE_BYTES: u64 = 128 << 10;
/// Every open socket may hold one, so a large manifest goes by `PUT`.
const MAX_SOCKET_MESSAGE_BYTES: usize = 256 << 10;
const SOCKET_BUFFER_BYTES: usize = 4096;
/// How often a connected client's standing is looked at: the owner may change it from another
/// process.
const NEWS_INTERVAL: Duration = Duration::from_secs(1);
/// For how many of those intervals a socket may stay silent before its first accepted message.
const STRANGER_IDLE_INTERVALS: u32 = 30;
/// For how many it may stay silent after that.
const CLIENT_IDLE_INTERVALS: u32 = 3600;

/// A message that was accepted, and its answer.
struct Exchange {
    message: Message,
    answer: Message,
}

/// Acts on one message. It may be meant for this device as a client, or as a provider.
async fn answer(agent: Arc<Agent>, bytes: Bytes) -> Result<Exchange> {
    blocking(move || {
        let message = Message::parse(&bytes)?;
        drop(bytes);
        let host = &agent.host;
        let as_client = agent
            .client
            .hear(&message, |event| host.spend_event(event))?;
        let answer = match as_client {
            Some(answer) => answer,
            None => host.answer(&message)?,
        };
        if message.kind().starts_with("backup_invite") {
            agent.supervision.wake();
        }
        Ok(Exchange { message, answer })
    })
    .await
}

/// Whether reading this body may take much memory. One that says that it is over the limit takes
/// none, since it is refused unread.
fn may_be_large(body: &Body) -> bool {
    let size = body.size_hint();
    let is_small = size.upper().is_some_and(|len| len <= SMALL_MESSAGE_BYTES);
    !is_small && size.lower() <= MAX_MESSAGE_BYTES as u64
}

pub(super) async fn post(
    State(agent): State<Arc<Agent>>,
    body: Body,
) -> Result<Json<Message>, Refusal> {
    let _turn = if may_be_large(&body) {
        LARGE_MESSAGES.acquire().await.ok()
    } else {
        None
    };
    let bytes = read_body(body, MAX_MESSAGE_BYTES).await?;
    let exchange = answer(agent, bytes).await?;
    Ok(Json(exchange.answer))
}

pub(super) async fn upgrade(
    State(agent): State<Arc<Agent>>,
    Extension(permit): Extension<Arc<ConnectionPermit>>,
    upgrade: WebSocketUpgrade,
) -> Response {
    let session = Session {
        agent,
        permit,
        last_message: None,
        standing: None,
        idle_intervals: 0,
    };
    upgrade
        .max_message_size(MAX_SOCKET_MESSAGE_BYTES)
        .max_frame_size(MAX_SOCKET_MESSAGE_BYTES)
        .read_buffer_size(SOCKET_BUFFER_BYTES)
        .on_upgrade(move |socket| session.serve(socket))
}

/// What is known of the peer on one WebSocket.
struct Session {
    agent: Arc<Agent>,
    permit: Arc<ConnectionPermit>,
    /// The last message that was accepted. It says whose standing to watch.
    last_message: Option<Arc<Message>>,
    /// The sender's standing, if it has been looked at since that message.
    standing: Option<Standing>,
    idle_intervals: u32,
}

impl Session {
    /// Answers messages and sends news, until the peer leaves, falls silent or sends too much.
    async fn serve(mut self, mut socket: WebSocket) {
        while self.idle_intervals < self.max_idle_intervals() {
            let mut reply = match timeout(NEWS_INTERVAL, socket.recv()).await {
                Ok(Some(Ok(frame @ (Frame::Text(_) | Frame::Binary(_))))) => {
                    if !self.permit.spend(Cost::Request) {
                        return;
                    }
                    Some(self.reply_to(frame.into_data()).await)
                }
                Ok(Some(Ok(Frame::Ping(_) | Frame::Pong(_)))) | Err(_) => None,
                Ok(Some(Ok(Frame::Close(_)) | Err(_)) | None) => return,
            };
            self.idle_intervals += 1;
            // With a reply to send, the standing is only noted, as what later news is measured by.
            if reply.is_none() || self.standing.is_none() {
                let news = self.look_for_news().await;
                reply = reply.or(news);
            }
            if let Some(reply) = reply {
                let text = serde_json::to_string(&reply).unwrap_or_default();
                if socket.send(text.into()).await.is_err() {
                    return;
                }
            }
        }
    }

    fn max_idle_intervals(&self) -> u32 {
        match self.last_message {
            Some(_) => CLIENT_IDLE_INTERVALS,
            None => STRANGER_IDLE_INTERVALS,
        }
    }

    async fn reply_to(&mut self, bytes: Bytes) -> Message {
        match answer(self.agent.clone(), bytes).await {
            Ok(Exchange { message, answer }) => {
                self.last_message = Some(Arc::new(message));
                self.standing = None;
                self.idle_intervals = 0;
                answer
            }
            Err(error) => {
                self.permit.spend(Cost::Refusal);
                Message::refusal(&error)
            }
        }
    }

    /// Notes the peer's standing, and returns the message that tells of a change in it. A failure
    /// leaves everything for the next look.
    async fn look_for_news(&mut self) -> Option<Message> {
        let last_message = self.last_message.clone()?;
        let host = self.agent.host.clone();
        let mut standing = self.standing;
        let look = move || {
            let news = host.news(&last_message, &mut standing)?;
            Ok((news, standing))
        };
        let (news, standing) = blocking(look).await.ok()?;
        self.standing = standing;
        news
    }
}
