//! How a device proves its key to a station: it signs the station's challenge together with the
//! station's name.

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

/// The path at which a station accepts the WebSockets of devices.
pub const PATH: &str = "/api/station/ws";
const ACTION: &str = "station_hello";

/// A device that answers calls, as a station's `GET /api/devices` or the LAN shows it.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Device {
    /// The label that the device gives itself. It proves nothing.
    pub callsign: Callsign,
    /// The key by which the device is called, and which it must prove when it answers.
    pub npub: Npub,
}

/// What a station knows of a device that has answered its [`Challenge`].
#[non_exhaustive]
pub struct Hello {
    /// The device, with the key that signed the answer.
    pub device: Device,
    /// Whether it takes calls, or only makes them.
    pub serves: bool,
}

/// What a device dials a station for.
#[derive(Clone, Copy)]
pub(super) enum Purpose {
    TakeCalls,
    MakeCalls,
}

/// A station's first message on a line. It is good for that line alone.
#[derive(Serialize, Deserialize)]
#[serde(tag = "type", rename = "station_challenge")]
pub struct Challenge {
    challenge: String,
}

impl Challenge {
    /// Makes a random challenge for a line that has just been opened.
    pub fn fresh() -> Self {
        Self {
            challenge: crypto::random_token(),
        }
    }

    /// Makes the message with which a device proves its key to `station`.
    pub(super) fn answer(
        &self,
        identity: &Identity,
        clock: &Clock,
        station: &Station,
        purpose: Purpose,
    ) -> Result<Value> {
        let serves = match purpose {
            Purpose::TakeCalls => "true",
            Purpose::MakeCalls => "false",
        };
        let tags = [
            ("challenge", &*self.challenge),
            ("host", station.host()),
            ("callsign", &identity.callsign().0),
            ("serves", serves),
        ];
        let event = Signed::action(identity, clock, ACTION, None, &tags, &"")?;
        Ok(json!(Message::new(ACTION, Some(event))))
    }

    /// Checks a device's answer to this challenge.
    ///
    /// `host` is the request's `Host` header. Behind a proxy that routes by name, it keeps another
    /// station from passing our challenge on.
    pub fn check(&self, answer: &[u8], host: &str, clock: &Clock) -> Result<Hello> {
        let message = Message::parse(answer)?;
        let event = message.checked_event(ACTION, clock)?;
        let for_this_challenge = event.tag("challenge") == Some(&self.challenge);
        let for_this_station = event
            .tag("host")
            .is_some_and(|signed| signed.eq_ignore_ascii_case(host));
        if !for_this_challenge || !for_this_station {
            return Code::AuthFailed.fail(
                "the answer is for another challenge or station; a proxy must pass on the Host \
                 header",
            );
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
