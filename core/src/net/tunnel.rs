//! Reaches a device that has no open port, through a station that both have dialled.
//!
//! A device's connection to the station is called its line. It is a WebSocket that carries yamux.
//! To put a call through, the station joins a stream of one line to a stream of another. Inside
//! that the two devices run Noise, and inside that HTTP.

pub(crate) mod hello;
pub(crate) mod line;
pub(crate) mod mux;
pub(crate) mod noise;
pub(crate) mod socket;

/// The byte with which a station answers the key at the start of a stream.
#[derive(Clone, Copy)]
pub enum Verdict {
    /// The stream now leads to the device with that key.
    Joined = 0,
    /// No device with that key takes calls at this station.
    Absent = 1,
    /// The station allows no more calls just now, from this caller or to that device.
    Busy = 2,
}
