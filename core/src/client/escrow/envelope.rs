//! The content of the event: the key and the hints under a random key, and that key under a passphrase or passkey.

use blahaj::{Share, Sharks};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use zeroize::Zeroizing;

use crate::base::clock::Clock;
use crate::base::error::{Code, Error, Result};
use crate::base::json_file::base64_bytes;
use crate::base::names::Callsign;
use crate::client::escrow::Hints;
use crate::client::escrow::passphrase::Passphrase;
use crate::keys::crypto::{self, Cipher, NONCE_BYTES, Secret};
use crate::keys::identity::{Identity, Npub};

const VERSION: u32 = 1;
const KDF: &str = "PBKDF2-SHA512";
const ROUNDS: u32 = 600_000;
/// About a minute of work.
const MAX_ROUNDS: u32 = 100_000_000;

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Wrap {
    #[serde(rename = "pbkdf2")]
    Passphrase,
    #[serde(rename = "webauthn")]
    Passkey,
}

impl Wrap {
    pub(super) fn d_tag(self) -> &'static str {
        match self {
            Self::Passphrase => "lookback:key:v1:pw",
            Self::Passkey => "lookback:key:v1:wa",
        }
    }
}

#[non_exhaustive]
pub enum Unlock {
    Passphrase(Passphrase),
    /// A credential's id in Base64, and what its PRF gives.
    Passkey(String, Zeroizing<[u8; 32]>),
}

impl Unlock {
    pub(super) fn wrap(&self) -> Wrap {
        if matches!(self, Self::Passphrase(_)) {
            Wrap::Passphrase
        } else {
            Wrap::Passkey
        }
    }

    fn cipher(&self, kdf: Option<&Kdf>) -> Result<Cipher> {
        match (self, kdf) {
            (Self::Passkey(_, secret), _) => Ok(Cipher::new(&crypto::derive(
                &**secret,
                "lookback key wrap v1",
            ))),
            (Self::Passphrase(passphrase), Some(kdf))
                if kdf.name == KDF && kdf.iterations <= MAX_ROUNDS =>
            {
                let mut key = Secret::default();
                pbkdf2::pbkdf2_hmac::<sha2::Sha512>(
                    passphrase.as_str().as_bytes(),
                    &kdf.salt,
                    kdf.iterations,
                    &mut *key,
                );
                Ok(Cipher::new(&key))
            }
            _ => Code::UnsupportedVersion
                .fail("the envelope's key derivation is not known; update lookback"),
        }
    }
}

#[derive(Clone, Serialize, Deserialize)]
struct Kdf {
    name: String,
    #[serde(with = "base64_bytes")]
    salt: Vec<u8>,
    iterations: u32,
}

#[derive(Serialize, Deserialize)]
struct Payload {
    nsec: String,
    callsign: Callsign,
    #[serde(flatten)]
    hints: Hints,
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Envelope {
    v: u32,
    alg: String,
    wrap: Wrap,
    #[serde(skip_serializing_if = "Option::is_none")]
    kdf: Option<Kdf>,
    #[serde(default, skip_serializing_if = "Value::is_null")]
    wrap_info: Value,
    /// The sealed random key; with a `threshold`, one share of that.
    #[serde(with = "base64_bytes")]
    wrapped_key: Vec<u8>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub threshold: Option<u8>,
    #[serde(with = "base64_bytes")]
    pub nonce: Vec<u8>,
    #[serde(with = "base64_bytes")]
    ct: Vec<u8>,
    meta: Value,
}

fn bound_to(npub: Npub) -> Vec<u8> {
    format!("lookback:key:v1:{npub}").into_bytes()
}

impl Envelope {
    pub(super) fn seal(
        identity: &Identity,
        hints: &Hints,
        unlock: &Unlock,
        clock: &Clock,
    ) -> Result<Self> {
        let (kdf, wrap_info) = match unlock {
            Unlock::Passphrase(passphrase) => {
                passphrase.require_strong()?;
                (
                    Some(Kdf {
                        name: KDF.into(),
                        salt: crypto::random::<32>().into(),
                        iterations: ROUNDS,
                    }),
                    Value::Null,
                )
            }
            Unlock::Passkey(id, _) => (
                None,
                json!({ "type": "webauthn", "credentialId": id, "rpId": "localhost", "alg": "prf" }),
            ),
        };
        let payload = Payload {
            nsec: identity.nsec().to_string(),
            callsign: identity.callsign().clone(),
            hints: hints.clone(),
        };
        let mut plaintext = Zeroizing::new(crate::base::json_file::to_bytes(&payload));
        drop(Zeroizing::new(payload.nsec));
        // The size would tell how many providers there are.
        let padded = plaintext.len().next_multiple_of(2048);
        plaintext.resize(padded, b' ');
        let (key, bound_to) = (Secret::new(crypto::random()), bound_to(identity.npub()));
        let mut nonce = Cipher::new(&key).seal_message(&bound_to, &plaintext)?;
        Ok(Self {
            v: VERSION,
            alg: "chacha20-poly1305".into(),
            wrap: unlock.wrap(),
            wrapped_key: unlock
                .cipher(kdf.as_ref())?
                .seal_message(&bound_to, &*key)?,
            kdf,
            wrap_info,
            threshold: None,
            ct: nonce.split_off(NONCE_BYTES),
            nonce,
            meta: json!({ "createdAt": clock.now(), "npub": identity.npub(), "format": "lookback.key", "version": "1" }),
        })
    }

    /// One for each of `count` relays: copies, or Shamir shares of which `threshold` are needed.
    pub(super) fn spread(self, count: usize, threshold: Option<u8>) -> Result<Vec<Self>> {
        let Some(needed) = threshold else {
            return Ok(vec![self; count]);
        };
        if needed < 2 || usize::from(needed) > count || count > u8::MAX.into() {
            return Code::InvalidInput.fail(format!(
                "a threshold of {needed} does not suit {count} different relays; name more, or change --threshold"
            ));
        }
        let shares = Sharks(needed).dealer(&self.wrapped_key).take(count);
        Ok(shares
            .map(|share| Self {
                wrapped_key: Vec::from(&share),
                threshold,
                ..self.clone()
            })
            .collect())
    }

    pub(super) fn credential_id(&self) -> Option<String> {
        self.wrap_info["credentialId"].as_str().map(String::from)
    }

    /// `copies` are all that was found of one publication: at least one.
    pub(super) fn open(copies: &[Self], npub: Npub, unlock: &Unlock) -> Result<(Identity, Hints)> {
        let first = &copies[0];
        if first.v != VERSION {
            return Code::UnsupportedVersion.fail(format!(
                "the envelope has version {}; update lookback",
                first.v
            ));
        }
        let wrapped_key = match first.threshold {
            None => first.wrapped_key.clone(),
            Some(needed) => {
                let distinct: std::collections::BTreeSet<&[u8]> =
                    copies.iter().map(|copy| &copy.wrapped_key[..]).collect();
                let shares: Vec<Share> = distinct
                    .into_iter()
                    .filter_map(|bytes| bytes.try_into().ok())
                    .collect();
                let too_few = format!(
                    "the key is split, and only {} of the {needed} shares it needs were found; name more relays",
                    shares.len()
                );
                Sharks(needed)
                    .recover(&shares)
                    .map_err(|_| Error::new(Code::NotFound, too_few))?
            }
        };
        let what = if first.wrap == Wrap::Passphrase {
            "passphrase"
        } else {
            "passkey"
        };
        let wrong = || {
            Error::new(
                Code::DecryptionFailed,
                format!("that is not the {what} that the key was published with"),
            )
        };
        let key = Zeroizing::new(
            unlock
                .cipher(first.kdf.as_ref())?
                .open_message(&bound_to(npub), &wrapped_key)
                .map_err(|_| wrong())?,
        );
        let cipher = Cipher::new(&Secret::new(key[..].try_into().map_err(|_| wrong())?));
        let plaintext = Zeroizing::new(
            cipher.open_message(&bound_to(npub), &[&first.nonce[..], &first.ct].concat())?,
        );
        let payload: Payload = serde_json::from_slice(&plaintext)
            .map_err(|_| Error::corrupt("the envelope is malformed"))?;
        let identity =
            Identity::parse(&Zeroizing::new(payload.nsec))?.with_callsign(payload.callsign);
        if identity.npub() == npub {
            Ok((identity, payload.hints))
        } else {
            Err(Error::corrupt("the envelope holds another key"))
        }
    }
}
