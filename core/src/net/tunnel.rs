//! Reaches a device that has no open port, through a station that both have dialled.
//!
//! A device's line to the station is a WebSocket that carries yamux. The station joins a stream of one line to a
//! stream of another, and inside that the two devices run Noise, and inside that HTTP.

pub(crate) mod hello;
pub(crate) mod line;
pub(crate) mod mux;
pub(crate) mod noise;
pub(crate) mod socket;

/// The byte with which a station answers the key at the start of a stream.
#[derive(Clone, Copy)]
pub enum Verdict {
    Joined = 0,
    Absent = 1,
    Busy = 2,
}
