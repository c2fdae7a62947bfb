//! As much of NIP-01 as it takes to store one event on a relay and to ask for it.

use std::{fmt, str::FromStr, time::Duration};

use serde_json::json;

use crate::{
    Code, Error, Npub, Result, Signed,
    names::as_text,
    runtime, text,
    tunnel::socket::{Socket, unreachable},
};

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
            _ => Code::InvalidInput.fail(format!("{typed:?} is not a relay's address, like wss://relay.example")),
        }
    }
}

impl fmt::Display for Relay {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

fn refused(reason: &serde_json::Value) -> Error {
    Error::new(Code::Forbidden, format!("the relay refused: {}", text::from_peer(reason.as_str().unwrap_or_default())))
}

impl Relay {
    pub(super) fn publish(&self, event: &Signed) -> Result<()> {
        runtime().block_on(async {
            let mut socket = Socket::connect(&self.0).await?;
            socket.send(&json!(["EVENT", event])).await?;
            for _ in 0..MAX_MESSAGES {
                let reply = socket.receive().await?;
                if reply[0] == "OK" {
                    return if reply[2] == true { Ok(()) } else { Err(refused(&reply[3])) };
                }
            }
            Err(unreachable(self, "it does not say whether it took the event"))
        })
    }

    /// The genuine events of `author` with this kind and `d` tag. Whatever else the relay sends is dropped.
    pub(super) fn fetch(&self, author: Npub, kind: u16, d: &str) -> Result<Vec<Signed>> {
        runtime().block_on(async {
            let (mut socket, mut events) = (Socket::connect(&self.0).await?, Vec::new());
            socket
                .send(&json!(["REQ", SUBSCRIPTION, { "authors": [author.to_hex()], "kinds": [kind], "#d": [d] }]))
                .await?;
            for _ in 0..MAX_MESSAGES {
                let reply = match socket.receive().await {
                    Err(_) if !events.is_empty() => break,
                    reply => reply?,
                };
                match reply[0].as_str() {
                    Some("EOSE") => break,
                    Some("CLOSED") => return Err(refused(&reply[2])),
                    Some("EVENT") => match serde_json::from_value::<Signed>(reply[2].clone()) {
                        Ok(event)
                            if event.check_signature(kind).is_ok()
                                && event.author() == author
                                && event.tag("d") == Some(d) =>
                        {
                            events.push(event)
                        }
                        _ => tracing::warn!("{self} sent a forged event, which is ignored"),
                    },
                    _ => {}
                }
            }
            Ok(events)
        })
    }

    /// Reads `event` back. Some relays say yes a moment before they have stored it.
    pub(super) fn await_event(&self, event: &Signed, d: &str) -> Result<Signed> {
        for pause in [0, 200, 1000, 2000] {
            std::thread::sleep(Duration::from_millis(pause));
            let stored = self.fetch(event.author(), event.0.kind.as_u16(), d)?;
            if let Some(stored) = stored.into_iter().find(|stored| stored.id() == event.id()) {
                return Ok(stored);
            }
        }
        Code::NotFound.fail("it took the event, but does not give it back")
    }
}
