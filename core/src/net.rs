//! How a client reaches a provider: over HTTP, through a station, or by finding it on the LAN.

mod backoff;
pub(crate) mod did_request;
pub(crate) mod heartbeat;
pub(crate) mod http;
pub(crate) mod lan;
pub(crate) mod tunnel;
