//! The `X-HN-*` headers: a DID signs a request's method, path, time and the digest of its body.

use crate::base::clock::Clock;
use crate::base::error::{Code, Error, Result};
use crate::format::backup1::keys::{Did, Keys};
use crate::model::event::check_skew;
use crate::net::http::link::Request;

fn signed_text(method: &str, path: &str, timestamp: &str, digest: &str) -> String {
    [method, path, timestamp, digest].join("\n")
}

impl Keys {
    /// The body must be canonical JSON, or empty.
    pub(crate) fn sign_request(&self, request: Request, clock: &Clock) -> Request {
        let (timestamp, digest) = (
            clock.now().as_second().to_string(),
            blake3::hash(&request.body).to_string(),
        );
        let path = request.path.split('?').next().unwrap_or_default();
        let signature =
            self.sign(signed_text(request.method.as_str(), path, &timestamp, &digest).as_bytes());
        request
            .header("content-type", "application/json".into())
            .header("x-hn-did", self.did().to_string())
            .header("x-hn-timestamp", timestamp)
            .header("digest", format!("blake3={digest}"))
            .header("x-hn-signature", signature)
    }
}

/// Who signed a request. This is known before the body is read.
pub struct DidCaller {
    pub(crate) did: Did,
    digest: String,
}

impl DidCaller {
    /// `path` has no query.
    pub fn check<'a>(
        method: &str,
        path: &str,
        header: impl Fn(&str) -> Option<&'a str>,
        clock: &Clock,
    ) -> Result<Self> {
        let refused = || {
            Error::new(
                Code::AuthFailed,
                "this needs valid X-HN-DID, X-HN-Timestamp, Digest and X-HN-Signature headers",
            )
        };
        let get = |name| header(name).ok_or_else(refused);
        let (did, timestamp): (Did, _) = (
            get("x-hn-did")?.parse().map_err(|_| refused())?,
            get("x-hn-timestamp")?,
        );
        let digest = get("digest")?.strip_prefix("blake3=").ok_or_else(refused)?;
        if !did.has_signed(
            signed_text(method, path, timestamp, digest).as_bytes(),
            get("x-hn-signature")?,
        ) {
            return Err(refused());
        }
        check_skew(timestamp.parse().map_err(|_| refused())?, clock).map(|()| Self {
            did,
            digest: digest.to_owned(),
        })
    }

    pub(crate) fn check_body(&self, canonical: &[u8]) -> Result<()> {
        if blake3::hash(canonical).to_string() == self.digest {
            Ok(())
        } else {
            Code::AuthFailed.fail("the body is not the one that was signed")
        }
    }
}
