//! The `X-HN-*` headers of backup@1, with which a DID (a decentralised identifier, here an Ed25519
//! key) signs a request's method, path, time and the digest of its body.

use crate::base::clock::Clock;
use crate::base::error::{Code, Error, Result};
use crate::format::backup1::keys::{Did, Keys};
use crate::model::event::check_skew;
use crate::net::http::link::Request;

fn signed_text(method: &str, path: &str, timestamp: &str, digest: &str) -> String {
    [method, path, timestamp, digest].join("\n")
}

fn refused() -> Error {
    Error::new(
        Code::AuthFailed,
        "this needs valid X-HN-DID, X-HN-Timestamp, Digest and X-HN-Signature headers",
    )
}

impl Keys {
    /// Adds the headers that sign `request`. Its body must be canonical JSON, or empty.
    pub(crate) fn sign_request(&self, request: Request, clock: &Clock) -> Request {
        let timestamp = clock.now().as_second().to_string();
        let digest = blake3::hash(&request.body).to_string();
        let path = request.path.split('?').next().unwrap_or_default();
        let text = signed_text(request.method.as_str(), path, &timestamp, &digest);
        let signature = self.sign(text.as_bytes());
        request
            .header("content-type", "application/json".into())
            .header("x-hn-did", self.did().to_string())
            .header("x-hn-timestamp", timestamp)
            .header("digest", format!("blake3={digest}"))
            .header("x-hn-signature", signature)
    }
}

/// The DID that signed a request. It is known before the body is read.
pub struct DidCaller {
    pub(crate) did: Did,
    /// The BLAKE3 hash that the body must have, in hex.
    digest: String,
}

impl DidCaller {
    /// Checks a request's signature and time. `path` has no query, and `header` looks up a header
    /// by its name in lower case.
    pub fn check<'a>(
        method: &str,
        path: &str,
        header: impl Fn(&str) -> Option<&'a str>,
        clock: &Clock,
    ) -> Result<Self> {
        let required = |name| header(name).ok_or_else(refused);
        let did: Did = required("x-hn-did")?.parse().map_err(|_| refused())?;
        let timestamp = required("x-hn-timestamp")?;
        let digest = required("digest")?
            .strip_prefix("blake3=")
            .ok_or_else(refused)?;
        let signature = required("x-hn-signature")?;
        let text = signed_text(method, path, timestamp, digest);
        if !did.has_signed(text.as_bytes(), signature) {
            return Err(refused());
        }
        let signed_at = timestamp.parse().map_err(|_| refused())?;
        check_skew(signed_at, clock)?;
        Ok(Self {
            did,
            digest: digest.to_owned(),
        })
    }

    /// Checks that the body, as canonical JSON, is the one that was signed.
    pub(crate) fn check_body(&self, canonical: &[u8]) -> Result<()> {
        if blake3::hash(canonical).to_string() != self.digest {
            return Code::AuthFailed.fail("the body is not the one that was signed");
        }
        Ok(())
    }
}
