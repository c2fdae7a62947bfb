//! How a device proves its key to a station: it signs the station's challenge together with the station's name.

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::base::clock::Clock;
use crate::base::error::{Code, Result};
use crate::base::names::Callsign;
use crate::keys::crypto;
use crate::keys::identity::{Identity, Npub};
use crate::model::event::Signed;
use crate::model::protocol::Message;
use crate::net::tunnel::socket::Station;

/// Where a station takes lines.
pub const PATH: &str = "/api/station/ws";
const ACTION: &str = "station_hello";

/// One that answers calls, as `GET /api/devices` or the LAN shows it. Only the key proves anything.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Device {
    pub callsign: Callsign,
    pub npub: Npub,
}

#[non_exhaustive]
pub struct Hello {
    pub device: Device,
    /// Whether it takes calls, or only makes them.
    pub serves: bool,
}

/// A station's first message on a line. It is good for that line alone.
#[derive(Serialize, Deserialize)]
#[serde(tag = "type", rename = "station_challenge")]
pub struct Challenge {
    challenge: String,
}

impl Challenge {
    pub fn fresh() -> Self {
        Self {
            challenge: crypto::random_token(),
        }
    }

    pub(super) fn answer(
        &self,
        identity: &Identity,
        clock: &Clock,
        station: &Station,
        serves: bool,
    ) -> Result<Value> {
        let serves = serves.to_string();
        let tags = [
            ("challenge", &*self.challenge),
            ("host", station.host()),
            ("callsign", &identity.callsign().0),
            ("serves", &serves),
        ];
        Ok(json!(Message::new(
            ACTION,
            Some(Signed::action(identity, clock, ACTION, None, &tags, &"")?)
        )))
    }

    /// `host` is the request's. Behind a proxy that routes by name, it keeps another station from passing our challenge on.
    pub fn check(&self, answer: &[u8], host: &str, clock: &Clock) -> Result<Hello> {
        let message = Message::parse(answer)?;
        let event = message.checked_event(ACTION, clock)?;
        if event.tag("challenge") != Some(&self.challenge)
            || !event
                .tag("host")
                .is_some_and(|own| own.eq_ignore_ascii_case(host))
        {
            return Code::AuthFailed
                .fail("the answer is for another challenge or station; a proxy must pass on the Host header");
        }
        let device = Device {
            callsign: event.tag("callsign").unwrap_or_default().parse()?,
            npub: event.author(),
        };
        Ok(Hello {
            device,
            serves: event.tag("serves") == Some("true"),
        })
    }
}
