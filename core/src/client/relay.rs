//! As much of NIP-01 and NIP-42 as it takes to keep one text on a relay, and to ask for it with no
//! key.

use std::fmt;
use std::str::FromStr;
use std::thread;
use std::time::Duration;

use reqwest::Url;
use serde::Deserialize;
use serde_json::{Value, json};

use crate::base::clock::Clock;
use crate::base::error::{Code, Error, Result};
use crate::base::names::as_text;
use crate::base::runtime::runtime;
use crate::base::text;
use crate::keys::identity::{Identity, Npub};
use crate::model::event::Signed;
use crate::net::tunnel::socket::{Socket, cannot_reach_error};

/// A text is stored under both of these event kinds. The first is NIP-78's, for an application's
/// data. But that NIP tells relays to give it to its signed-in owner alone, and whoever has lost
/// the key cannot sign in. So there is the second, which is ours.
const KINDS: [u16; 2] = [30078, 35678];
/// NIP-09: a request to delete.
const DELETION_KIND: u16 = 5;
/// NIP-42: the answer to a relay's challenge.
const SIGN_IN_KIND: u16 = 22242;
/// The most messages that are read for one request. An honest relay sends one event and an end
/// mark.
const MAX_MESSAGES: usize = 32;
const SUBSCRIPTION: &str = "key";
/// The pause before each try at reading an event back, in milliseconds. Some relays say yes a
/// moment before they have stored it.
const READ_BACK_PAUSES: [u64; 4] = [0, 200, 1000, 2000];

/// A Nostr relay's address, which starts with `wss://` or `ws://`.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Relay(String);
as_text!(Relay);

impl FromStr for Relay {
    type Err = Error;

    fn from_str(typed: &str) -> Result<Self> {
        match Url::parse(typed.trim()) {
            Ok(url) if matches!(url.scheme(), "ws" | "wss") => Ok(Self(url.into())),
            _ => Code::InvalidInput.fail(format!(
                "{typed:?} is not a relay's address, like wss://relay.example"
            )),
        }
    }
}

impl fmt::Display for Relay {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

fn refused(reason: &str) -> Error {
    Error::new(
        Code::Forbidden,
        format!("the relay refused: {}", text::from_peer(reason)),
    )
}

/// Does `work` for each kind. A relay may refuse one of them, but not both.
fn for_kinds<T>(mut work: impl FnMut(u16) -> Result<T>) -> Result<Vec<T>> {
    let mut done = Vec::new();
    let mut refusal = None;
    for kind in KINDS {
        match work(kind) {
            Ok(result) => done.push(result),
            Err(error) if error.code() == Code::Forbidden => refusal = Some(error),
            Err(error) => return Err(error),
        }
    }
    match refusal {
        Some(error) if done.is_empty() => Err(error),
        _ => Ok(done),
    }
}

/// A message from a relay.
enum Reply<'a> {
    /// What to sign, should the relay ask us to sign in.
    Challenge(Option<&'a str>),
    Event(&'a Value),
    /// The relay has taken the event with this id.
    Accepted(Option<&'a str>),
    /// The relay has sent all the events that it holds.
    End,
    /// The relay refuses an event or a query, for this reason.
    Refused(&'a str),
    Other,
}

impl<'a> Reply<'a> {
    fn read(message: &'a Value) -> Self {
        match message[0].as_str() {
            Some("AUTH") => Self::Challenge(message[1].as_str()),
            Some("EVENT") => Self::Event(&message[2]),
            Some("EOSE") => Self::End,
            Some("OK") if message[2] == true => Self::Accepted(message[1].as_str()),
            Some("OK") => Self::Refused(message[3].as_str().unwrap_or_default()),
            Some("CLOSED") => Self::Refused(message[2].as_str().unwrap_or_default()),
            _ => Self::Other,
        }
    }
}

impl Relay {
    /// Sends an `EVENT` or a `REQ`, and gives the events that come back. If the relay asks for it,
    /// `signer` signs in, once, and the request is sent again.
    async fn ask(&self, request: &Value, signer: &Identity) -> Result<Vec<Value>> {
        let mut socket = Socket::connect(&self.0).await?;
        let mut challenge: Option<String> = None;
        let mut sign_in_id: Option<String> = None;
        let mut events = Vec::new();
        socket.send(request).await?;
        for _ in 0..MAX_MESSAGES {
            let message = match socket.receive().await {
                Ok(message) => message,
                Err(_) if !events.is_empty() => break,
                Err(error) => return Err(error),
            };
            match Reply::read(&message) {
                Reply::Challenge(text) => challenge = text.map(String::from),
                Reply::Event(event) => events.push(event.clone()),
                Reply::Accepted(Some(id)) if sign_in_id.as_deref() == Some(id) => {
                    socket.send(request).await?;
                }
                Reply::Accepted(_) | Reply::End => return Ok(events),
                Reply::Refused(reason) => {
                    let may_sign_in = reason.starts_with("auth-required:") && sign_in_id.is_none();
                    let event = match challenge.take() {
                        Some(challenge) if may_sign_in => self.sign_in_event(signer, &challenge)?,
                        _ => return Err(refused(reason)),
                    };
                    sign_in_id = Some(event.id());
                    socket.send(&json!(["AUTH", event])).await?;
                }
                Reply::Other => {}
            }
        }
        if events.is_empty() {
            return Err(cannot_reach_error(self, "it talks, but does not answer"));
        }
        Ok(events)
    }

    fn sign_in_event(&self, signer: &Identity, challenge: &str) -> Result<Signed> {
        let now = Clock::default().now();
        let tags = [("relay", self.0.as_str()), ("challenge", challenge)];
        Signed::new(signer, now.as_second(), SIGN_IN_KIND, &tags, "")
    }

    fn publish(&self, author: &Identity, event: &Signed) -> Result<()> {
        let request = json!(["EVENT", event]);
        runtime().block_on(self.ask(&request, author))?;
        Ok(())
    }

    /// The genuine events of `author` with this `d` tag. Whatever else the relay sends is dropped.
    /// It always asks as a stranger, since that is what the owner will be on the day that it
    /// matters.
    pub(super) fn fetch(&self, author: Npub, d_tag: &str) -> Result<Vec<Signed>> {
        let stranger = Identity::generate();
        let found = for_kinds(|kind| self.fetch_kind(author, d_tag, kind, &stranger))?;
        Ok(found.concat())
    }

    fn fetch_kind(
        &self,
        author: Npub,
        d_tag: &str,
        kind: u16,
        signer: &Identity,
    ) -> Result<Vec<Signed>> {
        let filter = json!({ "authors": [author.to_hex()], "kinds": [kind], "#d": [d_tag] });
        let request = json!(["REQ", SUBSCRIPTION, filter]);
        let sent = runtime().block_on(self.ask(&request, signer))?;
        let is_genuine = |event: &Signed| {
            event.check_signature(kind).is_ok()
                && event.author() == author
                && event.tag("d") == Some(d_tag)
        };
        let genuine: Vec<Signed> = sent
            .iter()
            .filter_map(|event| Signed::deserialize(event).ok())
            .filter(is_genuine)
            .collect();
        if genuine.len() < sent.len() {
            tracing::warn!("{self} sent a forged event, which is ignored");
        }
        Ok(genuine)
    }

    /// Replaces what is under `d_tag`, and gives what was read back of it.
    pub(super) fn store(
        &self,
        author: &Identity,
        time: i64,
        d_tag: &str,
        content: &str,
    ) -> Result<Vec<Signed>> {
        let tags = [("d", d_tag), ("alt", "An encrypted lookback key")];
        let taken_ids = for_kinds(|kind| {
            let event = Signed::new(author, time, kind, &tags, content)?;
            self.publish(author, &event)?;
            Ok(event.id())
        })?;
        for pause in READ_BACK_PAUSES {
            thread::sleep(Duration::from_millis(pause));
            let mut stored = self.fetch(author.npub(), d_tag)?;
            stored.retain(|event| taken_ids.contains(&event.id()));
            if !stored.is_empty() {
                return Ok(stored);
            }
        }
        Code::NotFound
            .fail("it took the event, but does not give it back to someone who has no key")
    }

    /// Asks the relay to delete `events`. It is free not to.
    pub(super) fn ask_to_delete(
        &self,
        author: &Identity,
        time: i64,
        events: &[Signed],
    ) -> Result<()> {
        let ids: Vec<String> = events.iter().map(Signed::id).collect();
        let kinds = KINDS.map(|kind| kind.to_string());
        let id_tags = ids.iter().map(|id| ("e", id.as_str()));
        let kind_tags = kinds.iter().map(|kind| ("k", kind.as_str()));
        let tags: Vec<_> = id_tags.chain(kind_tags).collect();
        let request = Signed::new(author, time, DELETION_KIND, &tags, "")?;
        self.publish(author, &request)
    }
}
