//! As much of NIP-01 and NIP-42 as it takes to keep one text on a relay, and to ask for it with no key.

use std::{fmt, str::FromStr, time::Duration};

use serde::Deserialize;
use serde_json::{Value, json};

use crate::base::clock::Clock;
use crate::base::error::{Code, Error, Result};
use crate::base::names::as_text;
use crate::base::runtime::runtime;
use crate::base::text;
use crate::keys::identity::{Identity, Npub};
use crate::model::event::Signed;
use crate::net::tunnel::socket::{Socket, unreachable};

/// A text is stored under both. The first is NIP-78's, for an application's data; but that NIP tells relays to give it
/// to its signed-in owner alone, and whoever has lost the key cannot sign in. The second is ours.
const KINDS: [u16; 2] = [30078, 35678];
/// NIP-09: a request to delete.
const DELETION_KIND: u16 = 5;
const SIGN_IN_KIND: u16 = 22242;
/// An honest relay sends one event and an end mark.
const MAX_MESSAGES: usize = 32;
const SUBSCRIPTION: &str = "key";

/// A Nostr relay's address.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Relay(String);
as_text!(Relay);

impl FromStr for Relay {
    type Err = Error;

    fn from_str(typed: &str) -> Result<Self> {
        match reqwest::Url::parse(typed.trim()) {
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
    let (mut done, mut refusal) = (Vec::new(), None);
    for kind in KINDS {
        match work(kind) {
            Ok(result) => done.push(result),
            Err(error) if error.code() == Code::Forbidden => refusal = Some(error),
            Err(error) => return Err(error),
        }
    }
    refusal.filter(|_| done.is_empty()).map_or(Ok(done), Err)
}

impl Relay {
    /// Sends an `EVENT` or `REQ`, and gives the events that come back. If the relay wants that, `signer` signs in.
    async fn ask(&self, request: &Value, signer: &Identity) -> Result<Vec<Value>> {
        let mut socket = Socket::connect(&self.0).await?;
        let (mut challenge, mut sign_in, mut events) = (None::<String>, None::<String>, Vec::new());
        socket.send(request).await?;
        for _ in 0..MAX_MESSAGES {
            let reply = match socket.receive().await {
                Err(_) if !events.is_empty() => break,
                reply => reply?,
            };
            match (reply[0].as_str().unwrap_or_default(), reply[2] == true) {
                ("AUTH", _) => challenge = reply[1].as_str().map(String::from),
                ("EVENT", _) => events.push(reply[2].clone()),
                ("OK", true) if sign_in.as_ref().is_some_and(|id| reply[1] == **id) => {
                    socket.send(request).await?
                }
                ("OK", true) | ("EOSE", _) => return Ok(events),
                (verb @ ("OK" | "CLOSED"), _) => {
                    let reason = reply[if verb == "OK" { 3 } else { 2 }]
                        .as_str()
                        .unwrap_or_default();
                    let may_sign_in = reason.starts_with("auth-required:") && sign_in.is_none();
                    let challenge = challenge
                        .take()
                        .filter(|_| may_sign_in)
                        .ok_or_else(|| refused(reason))?;
                    let (now, tags) = (
                        Clock::default().now(),
                        [("relay", &*self.0), ("challenge", &challenge)],
                    );
                    let event = Signed::new(signer, now.as_second(), SIGN_IN_KIND, &tags, "")?;
                    sign_in = Some(event.id());
                    socket.send(&json!(["AUTH", event])).await?;
                }
                _ => {}
            }
        }
        if events.is_empty() {
            Err(unreachable(self, "it talks, but does not answer"))
        } else {
            Ok(events)
        }
    }

    fn publish(&self, author: &Identity, event: Signed) -> Result<Signed> {
        runtime()
            .block_on(self.ask(&json!(["EVENT", event]), author))
            .map(|_| event)
    }

    /// The genuine events of `author` with this `d` tag. Whatever else the relay sends is dropped. It always asks as
    /// a stranger, since that is what the owner will be on the day that it matters.
    pub(super) fn fetch(&self, author: Npub, d: &str) -> Result<Vec<Signed>> {
        let stranger = Identity::generate();
        let found = for_kinds(|kind| {
            let filter = json!({ "authors": [author.to_hex()], "kinds": [kind], "#d": [d] });
            let sent =
                runtime().block_on(self.ask(&json!(["REQ", SUBSCRIPTION, filter]), &stranger))?;
            let wanted = |event: &Signed| {
                event.check_signature(kind).is_ok()
                    && event.author() == author
                    && event.tag("d") == Some(d)
            };
            let genuine: Vec<Signed> = sent
                .iter()
                .flat_map(Signed::deserialize)
                .filter(wanted)
                .collect();
            if genuine.len() < sent.len() {
                tracing::warn!("{self} sent a forged event, which is ignored");
            }
            Ok(genuine)
        });
        found.map(|events| events.concat())
    }

    /// Replaces what is under `d`, and gives what was read back of it.
    pub(super) fn store(
        &self,
        author: &Identity,
        time: i64,
        d: &str,
        content: &str,
    ) -> Result<Vec<Signed>> {
        let tags = [("d", d), ("alt", "An encrypted lookback key")];
        let taken = for_kinds(|kind| {
            self.publish(author, Signed::new(author, time, kind, &tags, content)?)
        })?;
        // Some relays say yes a moment before they have stored it.
        for pause in [0, 200, 1000, 2000] {
            std::thread::sleep(Duration::from_millis(pause));
            let mut stored = self.fetch(author.npub(), d)?;
            stored.retain(|stored| taken.iter().any(|event| event.id() == stored.id()));
            if !stored.is_empty() {
                return Ok(stored);
            }
        }
        Code::NotFound
            .fail("it took the event, but does not give it back to someone who has no key")
    }

    pub(super) fn ask_to_delete(
        &self,
        author: &Identity,
        time: i64,
        events: &[Signed],
    ) -> Result<()> {
        let (ids, kinds) = (
            events.iter().map(Signed::id).collect::<Vec<_>>(),
            KINDS.map(|kind| kind.to_string()),
        );
        let tags: Vec<_> = ids
            .iter()
            .map(|id| ("e", &**id))
            .chain(kinds.iter().map(|kind| ("k", &**kind)))
            .collect();
        self.publish(author, Signed::new(author, time, DELETION_KIND, &tags, "")?)
            .map(drop)
    }
}
