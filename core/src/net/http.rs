//! A provider at the other end of an HTTP link.
//!
//! This file signs requests and messages, and keeps up the relationship. The operations on
//! snapshots and packs are in [`storage`].

pub(crate) mod link;
mod storage;

use base64::{Engine, engine::general_purpose::STANDARD};
use bytes::Bytes;
use parking_lot::Mutex;
use reqwest::Method;
use serde::{Serialize, de::DeserializeOwned};

use crate::base::clock::Clock;
use crate::base::error::{Code, Result};
use crate::format::backup1::document::Document;
use crate::format::backup1::keys::Keys;
use crate::keys::identity::{Identity, Npub};
use crate::model::event::Signed;
use crate::model::protocol::request::authorization;
use crate::model::protocol::{Grant, Message};
use crate::model::standing::Standing;
use crate::net::http::link::{Link, Request};

/// The most that a list of snapshots, packs or blobs may take: about 800,000 packs.
const MAX_LIST_BYTES: u64 = 64 << 20;
/// The most that a reply may take when it only says that something was done.
const MAX_ACK_BYTES: u64 = 4096;

/// One of the messages that a client sends. `docs/protocol.md` has the table of them.
#[derive(Clone, Copy, PartialEq)]
struct MessageType {
    /// The message's `type`.
    kind: &'static str,
    /// The `action` tag of its event.
    action: &'static str,
}

impl MessageType {
    const fn new(kind: &'static str, action: &'static str) -> Self {
        Self { kind, action }
    }

    /// Whether the provider has real work to do before it answers.
    fn is_slow(self) -> bool {
        self == START || self == COMPLETE
    }
}

const INVITE: MessageType = MessageType::new("backup_invite", "invite");
const STATUS_QUERY: MessageType = MessageType::new("backup_status_query", "status_query");
const STATUS_CHANGE: MessageType = MessageType::new("backup_status_change", "status_change");
const START: MessageType = MessageType::new("backup_start", "start");
const COMPLETE: MessageType = MessageType::new("backup_complete", "complete");
const DID: MessageType = MessageType::new("backup_did", "did");

/// A provider's answer to a message.
struct Answer {
    message: Message,
    /// The id of the event that we sent, which a signed answer must name.
    question_id: String,
}

/// What ties the body of a request to its signature.
#[derive(Clone, Copy)]
enum BodyBinding {
    /// The event has a `payload` tag with the body's SHA-256, unless the body is empty.
    PayloadTag,
    /// The URL names a pack, and so already holds the body's hash.
    Url,
}

/// A client's view of a provider on another machine. It signs all that it sends, and checks that
/// signed answers come from the provider's key.
pub(crate) struct HttpProvider {
    link: Link,
    identity: Identity,
    clock: Clock,
    /// The provider's key: pinned, or learnt from its first signed answer.
    key: Mutex<Option<Npub>>,
}

impl HttpProvider {
    pub(crate) fn new(link: Link, identity: Identity, clock: Clock, key: Option<Npub>) -> Self {
        Self {
            link,
            identity,
            clock,
            key: Mutex::new(key),
        }
    }

    pub(crate) fn key(&self) -> Option<Npub> {
        *self.key.lock()
    }

    /// Makes a request for `path` below our own folder at the provider. That folder is named by our
    /// key, since the callsign there may not be the one we know.
    fn request(&self, method: Method, path: &str, limit_bytes: u64) -> Request {
        let path = format!("/api/backup/clients/{}/{path}", self.identity.npub());
        Request::new(method, path, limit_bytes)
    }

    /// Makes a request that changes something. Its reply is short, but may be slow to come.
    fn write_request(&self, method: Method, path: &str) -> Request {
        self.request(method, path, MAX_ACK_BYTES).slow()
    }

    /// Signs a request with its body, sends it, and gives the body of the reply.
    fn call(&self, request: Request) -> Result<Bytes> {
        self.call_bound(request, BodyBinding::PayloadTag)
    }

    fn call_bound(&self, request: Request, binding: BodyBinding) -> Result<Bytes> {
        let method = request.method.as_str();
        let url = self.link.url(&request.path);
        let body = match binding {
            BodyBinding::PayloadTag if !request.body.is_empty() => Some(&request.body[..]),
            BodyBinding::PayloadTag | BodyBinding::Url => None,
        };
        // Each attempt is signed afresh, since an event is accepted once.
        self.link.send(|| {
            let header =
                authorization(&self.identity, &self.clock, self.key(), method, &url, body)?;
            Ok(request.clone().header("authorization", header))
        })
    }

    fn get_json<T: DeserializeOwned>(&self, path: &str) -> Result<T> {
        let body = self.call(self.request(Method::GET, path, MAX_LIST_BYTES))?;
        self.link.parse(&body)
    }

    /// Sends a message whose event has `tags` and `content`. Each of `attachments` becomes a field
    /// beside the event, in Base64.
    fn exchange(
        &self,
        message_type: MessageType,
        tags: &[(&str, &str)],
        content: &impl Serialize,
        attachments: &[(&str, &[u8])],
    ) -> Result<Answer> {
        let MessageType { kind, action } = message_type;
        let mut question_id = String::new();
        let body = self.link.send(|| {
            let to = self.key();
            let event = Signed::action(&self.identity, &self.clock, action, to, tags, content)?;
            question_id = event.id();
            let mut message = Message::new(kind, Some(event));
            for (name, bytes) in attachments {
                message = message.with(name, STANDARD.encode(bytes));
            }
            let request = Request::message(&message);
            if message_type.is_slow() {
                return Ok(request.slow());
            }
            Ok(request)
        })?;
        let message = self.link.parse(&body)?;
        Ok(Answer {
            message,
            question_id,
        })
    }

    /// Checks that the provider signed `event`. If its key is not known yet, the signer's is
    /// pinned.
    fn check_signer(&self, event: &Signed) -> Result<()> {
        let signer = event.author();
        let pinned = *self.key.lock().get_or_insert(signer);
        if signer != pinned {
            return Code::AuthFailed.fail(format!(
                "another key than the provider's answered: {signer}"
            ));
        }
        Ok(())
    }

    /// The grant in an answer, once its event is known to be the provider's, signed for `action`
    /// and in reply to our question.
    fn checked_grant(&self, answer: &Answer, action: &str) -> Result<Grant> {
        let event = answer.message.checked_event(action, &self.clock)?;
        if event.tag("e") != Some(&answer.question_id) {
            return Code::AuthFailed.fail("the provider's answer belongs to another request");
        }
        self.check_signer(event)?;
        event.content()
    }

    /// Asks the provider for backup space.
    pub(crate) fn invite(&self) -> Result<Grant> {
        let tags = [("callsign", &*self.identity.callsign().0)];
        let answer = self.exchange(INVITE, &tags, &"Asking for backup space", &[])?;
        self.checked_grant(&answer, "invite_response")
    }

    /// Asks the provider where we stand with it.
    pub(crate) fn standing(&self) -> Result<Grant> {
        let answer = self.exchange(STATUS_QUERY, &[], &"", &[])?;
        self.checked_grant(&answer, "status")
    }

    /// Pauses, resumes or ends the relationship.
    pub(crate) fn change_standing(&self, to: Standing) -> Result<Grant> {
        let tags = [("new_status", &*to.to_string())];
        let answer = self.exchange(STATUS_CHANGE, &tags, &"", &[])?;
        self.checked_grant(&answer, "status_change")
    }

    /// Tells the provider that our DID is this client, then sends a backup@1 document.
    pub(crate) fn push(&self, document: &Document) -> Result<()> {
        let keys = Keys::of(&self.identity);
        let did = keys.did().to_string();
        let proof = keys.claim(self.identity.npub());
        self.learn_key()?;
        self.exchange(DID, &[("did", &did), ("proof", &proof)], &"", &[])?;
        let request = Request::new(Method::POST, "/backup".into(), MAX_ACK_BYTES)
            .body(document.to_bytes().into())
            .slow();
        self.link
            .send(|| Ok(keys.sign_request(request.clone(), &self.clock)))?;
        Ok(())
    }

    /// Makes sure that the provider's key is known, since deleting and rewriting must name it.
    fn learn_key(&self) -> Result<()> {
        if self.key().is_none() {
            self.standing()?;
        }
        Ok(())
    }
}
