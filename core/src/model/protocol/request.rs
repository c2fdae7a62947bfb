//! NIP-98: an HTTP request carries a signed event that names its URL, method and body.

use base64::{
    Engine, alphabet,
    engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig},
};

use crate::base::clock::Clock;
use crate::base::error::{Code, Error, Result};
use crate::keys::crypto;
use crate::keys::identity::{Identity, Npub};
use crate::model::event::Signed;

const REQUEST_KIND: u16 = 27235;
/// NIP-98's own example has no padding.
const BASE64: GeneralPurpose = GeneralPurpose::new(
    &alphabet::STANDARD,
    GeneralPurposeConfig::new().with_decode_padding_mode(DecodePaddingMode::Indifferent),
);

/// The value of the `Authorization` header. `body` is left out where the URL already binds it.
pub(crate) fn authorization(
    signer: &Identity,
    clock: &Clock,
    provider: Option<Npub>,
    (method, url): (&str, &str),
    body: Option<&[u8]>,
) -> Result<String> {
    let payload = body.map(crypto::sha256_hex);
    let mut tags = vec![("u", url), ("method", method)];
    tags.extend(payload.as_deref().map(|hash| ("payload", hash)));
    let event = Signed::addressed(signer, clock, REQUEST_KIND, provider, &tags, "")?;
    Ok(format!(
        "Nostr {}",
        BASE64.encode(serde_json::to_vec(&event).map_err(crate::model::event::malformed)?)
    ))
}

/// What a server saw of a request.
pub struct RequestLine<'a> {
    pub method: &'a str,
    /// The `Host` header.
    pub host: &'a str,
    pub path_and_query: &'a str,
}

/// Who signed a request.
pub struct Caller {
    pub(crate) event: Signed,
    addressed: bool,
}

impl Caller {
    /// Checks an `Authorization` header against the request that it came with, on the server whose key is `own`.
    pub fn check(
        header: Option<&str>,
        request: &RequestLine,
        own: Npub,
        clock: &Clock,
    ) -> Result<Self> {
        let refused = |why: &str| Error::new(Code::AuthFailed, why);
        let (_, encoded) = header
            .and_then(|header| header.split_once(' '))
            .filter(|(scheme, _)| scheme.eq_ignore_ascii_case("nostr"))
            .ok_or_else(|| {
                refused("this needs an `Authorization: Nostr <base64 event>` header (NIP-98)")
            })?;
        let event = BASE64
            .decode(encoded.trim())
            .ok()
            .and_then(|json| serde_json::from_slice::<Signed>(&json).ok());
        let event = event
            .ok_or_else(|| refused("the Authorization header does not hold an event in Base64"))?;
        event.check_signature(REQUEST_KIND)?;
        event.check_fresh(clock)?;
        // The scheme is not compared: behind a TLS proxy a server cannot know it.
        let signed = event
            .tag("u")
            .and_then(|url| url.strip_prefix("http://").or(url.strip_prefix("https://")));
        if !signed
            .and_then(|url| url.strip_suffix(request.path_and_query))
            .is_some_and(|h| h.eq_ignore_ascii_case(request.host))
        {
            return Err(refused(
                "the event's `u` tag is not this request's URL; a proxy must pass on the Host header",
            ));
        }
        if !event
            .tag("method")
            .is_some_and(|method| method.eq_ignore_ascii_case(request.method))
        {
            return Err(refused(
                "the event's `method` tag is not this request's method",
            ));
        }
        Ok(Self {
            addressed: event.is_addressed_to(own)?,
            event,
        })
    }

    pub fn npub(&self) -> Npub {
        self.event.author()
    }

    /// For deleting and rewriting: without a `p` tag, another provider could have passed the request on.
    pub fn require_addressed(&self) -> Result<()> {
        if self.addressed {
            Ok(())
        } else {
            Code::AuthFailed.fail("this needs a `p` tag with the provider's key")
        }
    }

    /// The SHA-256 that the body must have.
    pub fn payload(&self) -> Result<String> {
        let hash = self.event.tag("payload").map(str::to_owned);
        hash.ok_or_else(|| {
            Error::new(
                Code::AuthFailed,
                "a request with a body needs a `payload` tag with its SHA-256",
            )
        })
    }

    pub fn check_body(&self, body: &[u8]) -> Result<()> {
        let unsigned_and_empty = body.is_empty() && self.event.tag("payload").is_none();
        if unsigned_and_empty
            || self
                .payload()?
                .eq_ignore_ascii_case(&crypto::sha256_hex(body))
        {
            return Ok(());
        }
        Code::AuthFailed.fail("the body is not the one that the `payload` tag names")
    }
}
