//! NIP-98: an HTTP request carries a signed event that names its URL, method and body.

use base64::{
    Engine, alphabet,
    engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig},
};

use crate::base::clock::Clock;
use crate::base::error::{Code, Result};
use crate::keys::crypto;
use crate::keys::identity::{Identity, Npub};
use crate::model::event::{Signed, malformed};

/// The Nostr kind that NIP-98 gives to its events.
const REQUEST_KIND: u16 = 27235;
/// Base64 that is read with or without padding, since NIP-98's own example has none.
const BASE64: GeneralPurpose = GeneralPurpose::new(
    &alphabet::STANDARD,
    GeneralPurposeConfig::new().with_decode_padding_mode(DecodePaddingMode::Indifferent),
);

/// Makes the value of the `Authorization` header. `body` is left out where the URL already binds
/// it.
pub(crate) fn authorization(
    signer: &Identity,
    clock: &Clock,
    provider: Option<Npub>,
    method: &str,
    url: &str,
    body: Option<&[u8]>,
) -> Result<String> {
    let payload = body.map(crypto::sha256_hex);
    let mut tags = vec![("u", url), ("method", method)];
    if let Some(hash) = &payload {
        tags.push(("payload", hash));
    }
    let event = Signed::addressed(signer, clock, REQUEST_KIND, provider, &tags, "")?;
    let json = serde_json::to_vec(&event).map_err(malformed)?;
    Ok(format!("Nostr {}", BASE64.encode(json)))
}

/// The event in an `Authorization` header, not yet checked.
fn event_in(header: Option<&str>) -> Result<Signed> {
    let encoded = match header.and_then(|header| header.split_once(' ')) {
        Some((scheme, encoded)) if scheme.eq_ignore_ascii_case("nostr") => encoded,
        _ => {
            return Code::AuthFailed
                .fail("this needs an `Authorization: Nostr <base64 event>` header (NIP-98)");
        }
    };
    if let Ok(json) = BASE64.decode(encoded.trim())
        && let Ok(event) = serde_json::from_slice(&json)
    {
        return Ok(event);
    }
    Code::AuthFailed.fail("the Authorization header does not hold an event in Base64")
}

/// What a server saw of a request.
pub struct RequestLine<'a> {
    /// The HTTP method, such as `GET`.
    pub method: &'a str,
    /// The `Host` header.
    pub host: &'a str,
    /// The request's target as it was sent, from its first slash on.
    pub path_and_query: &'a str,
}

impl RequestLine<'_> {
    /// Whether `url` names this request. Its scheme may be either `http` or `https`: behind a TLS
    /// proxy a server cannot know which it was.
    fn has_url(&self, url: &str) -> bool {
        let Some(rest) = url.strip_prefix("http://").or(url.strip_prefix("https://")) else {
            return false;
        };
        let host = rest.strip_suffix(self.path_and_query);
        host.is_some_and(|host| host.eq_ignore_ascii_case(self.host))
    }

    fn has_method(&self, method: &str) -> bool {
        method.eq_ignore_ascii_case(self.method)
    }
}

/// The signer of a request whose header has been checked. The body is checked separately, once it
/// has been read.
pub struct Caller {
    pub(crate) event: Signed,
    /// Whether the event has a `p` tag that names this server.
    addressed: bool,
}

impl Caller {
    /// Checks an `Authorization` header against the request that it came with, on the server whose
    /// key is `own`.
    pub fn check(
        header: Option<&str>,
        request: &RequestLine,
        own: Npub,
        clock: &Clock,
    ) -> Result<Self> {
        let event = event_in(header)?;
        event.check_signature(REQUEST_KIND)?;
        event.check_fresh(clock)?;
        if !event.tag("u").is_some_and(|url| request.has_url(url)) {
            return Code::AuthFailed.fail(
                "the event's `u` tag is not this request's URL; a proxy must pass on the Host \
                 header",
            );
        }
        let method = event.tag("method");
        if !method.is_some_and(|method| request.has_method(method)) {
            return Code::AuthFailed.fail("the event's `method` tag is not this request's method");
        }
        let addressed = event.is_addressed_to(own)?;
        Ok(Self { event, addressed })
    }

    /// The key that signed the request.
    pub fn npub(&self) -> Npub {
        self.event.author()
    }

    /// Fails unless a `p` tag names this server. Deleting and rewriting need one, since without it
    /// another provider could have passed the request on.
    pub fn require_addressed(&self) -> Result<()> {
        if !self.addressed {
            return Code::AuthFailed.fail("this needs a `p` tag with the provider's key");
        }
        Ok(())
    }

    /// The SHA-256 that the body must have, in hex. It fails if the caller signed none.
    pub fn payload(&self) -> Result<String> {
        match self.event.tag("payload") {
            Some(hash) => Ok(hash.to_owned()),
            None => Code::AuthFailed
                .fail("a request with a body needs a `payload` tag with its SHA-256"),
        }
    }

    /// Checks that `body` is the one that was signed. An empty body needs no `payload` tag.
    pub fn check_body(&self, body: &[u8]) -> Result<()> {
        if body.is_empty() && self.event.tag("payload").is_none() {
            return Ok(());
        }
        let signed_hash = self.payload()?;
        if !signed_hash.eq_ignore_ascii_case(&crypto::sha256_hex(body)) {
            return Code::AuthFailed.fail("the body is not the one that the `payload` tag names");
        }
        Ok(())
    }
}
