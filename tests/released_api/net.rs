//! Signed messages, stations and the local network.

use std::convert::identity;
use std::fmt::{Debug, Display};
use std::net::SocketAddr;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::str::FromStr;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::{Sink, Stream};
use lookback_core::{
    Announcement, Caller, Callsign, Clock, Error, Identity, MAX_MESSAGE_BYTES, Message, Npub,
    RequestLine, Result, Signed, Station, tunnel,
};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::io::{AsyncRead, AsyncWrite, DuplexStream};
use tokio::sync::mpsc::Receiver;

use crate::checks::{exactly, implements};

implements!(Announcement: Send, Sync, Unpin, UnwindSafe, RefUnwindSafe);

fn announcement_methods() {
    let _: fn(&Identity, SocketAddr) -> Result<Option<Announcement>> = Announcement::start;
}

implements!(Caller: Send, Sync, Unpin, UnwindSafe, RefUnwindSafe);

fn caller_methods() {
    let _: fn(Option<&str>, &RequestLine<'_>, Npub, &Clock) -> Result<Caller> = Caller::check;
    let _: fn(&Caller, &[u8]) -> Result<()> = Caller::check_body;
    let _: fn(&Caller) -> Npub = Caller::npub;
    let _: fn(&Caller) -> Result<String> = Caller::payload;
    let _: fn(&Caller) -> Result<()> = Caller::require_addressed;
}

const _: usize = MAX_MESSAGE_BYTES;

implements!(Message: Clone, Debug, DeserializeOwned, Serialize);
implements!(Message: Send, Sync, Unpin, UnwindSafe, RefUnwindSafe);

fn message_methods() {
    let _: fn(&Message) -> &str = Message::kind;
    let _: fn(&[u8]) -> Result<Message> = Message::parse;
    let _: fn(&Error) -> Message = Message::refusal;
}

implements!(RequestLine<'static>: Send, Sync, Unpin, UnwindSafe, RefUnwindSafe);

fn request_line_literal<'a>(value: RequestLine<'a>) -> RequestLine<'a> {
    RequestLine {
        method: exactly::<&'a str>(value.method),
        host: exactly::<&'a str>(value.host),
        path_and_query: exactly::<&'a str>(value.path_and_query),
    }
}

implements!(Signed: Clone, Debug, DeserializeOwned, Serialize);
implements!(Signed: Send, Sync, Unpin, UnwindSafe, RefUnwindSafe);

implements!(Station: Clone, Debug, PartialEq, Eq, DeserializeOwned, Display, FromStr<Err = Error>);
implements!(Station: Serialize);
implements!(Station: Send, Sync, Unpin, UnwindSafe, RefUnwindSafe);

fn tunnel_accepted_alias() {
    let _: fn(tunnel::Accepted) -> (Npub, DuplexStream) = identity;
}

implements!(tunnel::Challenge: DeserializeOwned, Serialize);
implements!(tunnel::Challenge: Send, Sync, Unpin, UnwindSafe, RefUnwindSafe);

fn tunnel_challenge_methods() {
    let _: fn(&tunnel::Challenge, &[u8], &str, &Clock) -> Result<tunnel::Hello> =
        tunnel::Challenge::check;
    let _: fn() -> tunnel::Challenge = tunnel::Challenge::fresh;
}

implements!(tunnel::Device: Clone, Debug, DeserializeOwned, Serialize);
implements!(tunnel::Device: Send, Sync, Unpin, UnwindSafe, RefUnwindSafe);

fn tunnel_device_fields(value: tunnel::Device) {
    exactly::<Callsign>(value.callsign);
    exactly::<Npub>(value.npub);
}

implements!(tunnel::Hello: Send, Sync, Unpin, UnwindSafe, RefUnwindSafe);

fn tunnel_hello_fields(value: tunnel::Hello) {
    exactly::<tunnel::Device>(value.device);
    exactly::<bool>(value.serves);
}

implements!(tunnel::Mux: Clone);
implements!(tunnel::Mux: Send, Sync, Unpin, UnwindSafe, RefUnwindSafe);

fn tunnel_mux_methods() {
    let _: fn(&tunnel::Mux) -> bool = tunnel::Mux::has_ended;
    let _: fn(DuplexStream, bool) -> (tunnel::Mux, Receiver<tunnel::Stream>) = tunnel::Mux::start;
}

fn tunnel_mux_ended(this: &tunnel::Mux) -> impl Future<Output = ()> + Send {
    tunnel::Mux::ended(this)
}

fn tunnel_mux_open(this: &tunnel::Mux) -> impl Future<Output = Option<tunnel::Stream>> + Send {
    tunnel::Mux::open(this)
}

const _: &str = tunnel::PATH;

// This is a box of a trait that has no public path.
implements!(tunnel::Stream: AsyncRead, AsyncWrite, Send, Unpin);

fn tunnel_stream_alias(
    stream: impl AsyncRead + AsyncWrite + Send + Unpin + 'static,
) -> tunnel::Stream {
    Box::new(stream)
}

implements!(tunnel::Verdict: Clone, Copy);
implements!(tunnel::Verdict: Send, Sync, Unpin, UnwindSafe, RefUnwindSafe);

fn tunnel_verdict_variants(value: tunnel::Verdict) -> tunnel::Verdict {
    match value {
        tunnel::Verdict::Joined => tunnel::Verdict::Joined,
        tunnel::Verdict::Absent => tunnel::Verdict::Absent,
        tunnel::Verdict::Busy => tunnel::Verdict::Busy,
    }
}

fn functions() {
    let _: fn(Station, Identity, Clock, Arc<dyn Fn(tunnel::Accepted) + Send + Sync>) =
        tunnel::keep_line;
}

fn tunnel_bridge_function<
    M: Send + 'static,
    E: Send + 'static,
    A: Stream<Item = Result<M, E>> + Sink<M> + Send + 'static,
>() {
    let _: fn(A, fn(Bytes) -> M, fn(M) -> Option<Bytes>) -> DuplexStream = tunnel::bridge::<M, E>;
}

fn station_has_two_paths() {
    let _: fn(tunnel::Station) -> Station = identity;
}
