//! The content of the event on a relay. The user's key and the hints are sealed under a random key,
//! and that random key is sealed ("wrapped") under a passphrase or a passkey.

use std::collections::BTreeSet;

use blahaj::{Share, Sharks};
use pbkdf2::pbkdf2_hmac;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use sha2::Sha512;
use zeroize::Zeroizing;

use crate::base::clock::Clock;
use crate::base::error::{Code, Error, Result};
use crate::base::json_file::{self, base64_bytes};
use crate::base::names::Callsign;
use crate::client::escrow::passphrase::Passphrase;
use crate::client::hints::Hints;
use crate::keys::crypto::{self, Cipher, NONCE_BYTES, Secret};
use crate::keys::identity::{Identity, Npub};

const VERSION: u32 = 1;
const KDF: &str = "PBKDF2-SHA512";
const ROUNDS: u32 = 600_000;
/// The most rounds that an envelope may ask for, which is about a minute of work.
const MAX_ROUNDS: u32 = 100_000_000;
/// The payload is padded to a multiple of this, or its size would tell how many providers there
/// are.
const PADDING_BYTES: usize = 2048;

/// The kind of secret that a published key is sealed under. A relay holds one copy of each kind.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Wrap {
    /// A passphrase, stretched with PBKDF2.
    #[serde(rename = "pbkdf2")]
    Passphrase,
    /// A WebAuthn credential that has the PRF extension.
    #[serde(rename = "webauthn")]
    Passkey,
}

impl Wrap {
    /// The `d` tag of the event, under which a relay keeps only the newest one.
    pub(super) fn d_tag(self) -> &'static str {
        match self {
            Self::Passphrase => "lookback:key:v1:pw",
            Self::Passkey => "lookback:key:v1:wa",
        }
    }

    fn noun(self) -> &'static str {
        match self {
            Self::Passphrase => "passphrase",
            Self::Passkey => "passkey",
        }
    }
}

/// The secret that seals a published key, and opens it again.
#[non_exhaustive]
pub enum Unlock {
    /// A passphrase. Only a strong one is accepted for sealing.
    Passphrase(Passphrase),
    /// A credential's id in Base64, and the secret that its PRF extension gives.
    Passkey(String, Zeroizing<[u8; 32]>),
}

impl Unlock {
    pub(super) fn wrap(&self) -> Wrap {
        match self {
            Self::Passphrase(_) => Wrap::Passphrase,
            Self::Passkey(..) => Wrap::Passkey,
        }
    }

    /// The cipher that wraps the random key. Only a passphrase needs a `kdf`.
    fn cipher(&self, kdf: Option<&Kdf>) -> Result<Cipher> {
        match (self, kdf) {
            (Self::Passkey(_, secret), _) => {
                let key = crypto::derive(&**secret, "lookback key wrap v1");
                Ok(Cipher::new(&key))
            }
            (Self::Passphrase(passphrase), Some(kdf)) if kdf.is_supported() => {
                Ok(kdf.cipher(passphrase))
            }
            _ => Code::UnsupportedVersion
                .fail("the envelope's key derivation is not known; update lookback"),
        }
    }

    /// What a browser needs to ask for the passkey again. It is null for a passphrase.
    fn wrap_info(&self) -> Value {
        match self {
            Self::Passphrase(_) => Value::Null,
            Self::Passkey(id, _) => json!({
                "type": "webauthn",
                "credentialId": id,
                "rpId": "localhost",
                "alg": "prf",
            }),
        }
    }
}

/// How a key is derived from the passphrase.
#[derive(Clone, Serialize, Deserialize)]
struct Kdf {
    name: String,
    #[serde(with = "base64_bytes")]
    salt: Vec<u8>,
    iterations: u32,
}

impl Kdf {
    fn with_random_salt() -> Self {
        Self {
            name: KDF.into(),
            salt: crypto::random::<32>().into(),
            iterations: ROUNDS,
        }
    }

    fn is_supported(&self) -> bool {
        self.name == KDF && self.iterations <= MAX_ROUNDS
    }

    fn cipher(&self, passphrase: &Passphrase) -> Cipher {
        let password = passphrase.as_str().as_bytes();
        let mut key = Secret::default();
        pbkdf2_hmac::<Sha512>(password, &self.salt, self.iterations, &mut *key);
        Cipher::new(&key)
    }
}

/// What is sealed under the random key.
#[derive(Serialize, Deserialize)]
struct Payload {
    nsec: String,
    callsign: Callsign,
    #[serde(flatten)]
    hints: Hints,
}

impl Payload {
    /// The payload as JSON, padded with spaces.
    fn encode(identity: &Identity, hints: &Hints) -> Zeroizing<Vec<u8>> {
        let payload = Self {
            nsec: identity.nsec().to_string(),
            callsign: identity.callsign().clone(),
            hints: hints.clone(),
        };
        let mut plaintext = Zeroizing::new(json_file::to_bytes(&payload));
        // This wipes the copy of the secret key.
        drop(Zeroizing::new(payload.nsec));
        let padded = plaintext.len().next_multiple_of(PADDING_BYTES);
        plaintext.resize(padded, b' ');
        plaintext
    }

    /// Fails unless the key in it is that of `npub`.
    fn decode(plaintext: &[u8], npub: Npub) -> Result<(Identity, Hints)> {
        let payload: Self = serde_json::from_slice(plaintext)
            .map_err(|_| Error::corrupt("the envelope is malformed"))?;
        let nsec = Zeroizing::new(payload.nsec);
        let identity = Identity::parse(&nsec)?.with_callsign(payload.callsign);
        if identity.npub() != npub {
            return Err(Error::corrupt("the envelope holds another key"));
        }
        Ok((identity, payload.hints))
    }
}

/// What one relay is given: the sealed payload, and the wrapped key or one share of it.
#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Envelope {
    #[serde(rename = "v")]
    version: u32,
    #[serde(rename = "alg")]
    algorithm: String,
    wrap: Wrap,
    #[serde(skip_serializing_if = "Option::is_none")]
    kdf: Option<Kdf>,
    #[serde(default, skip_serializing_if = "Value::is_null")]
    wrap_info: Value,
    /// The sealed random key; with a `threshold`, one share of that.
    #[serde(with = "base64_bytes")]
    wrapped_key: Vec<u8>,
    /// How many shares it takes to put the wrapped key together.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub threshold: Option<u8>,
    /// The payload's nonce. It is random, so it also tells one publication from another.
    #[serde(with = "base64_bytes")]
    pub nonce: Vec<u8>,
    #[serde(rename = "ct", with = "base64_bytes")]
    ciphertext: Vec<u8>,
    /// For people who come across the event. Nothing reads it.
    meta: Value,
}

/// The associated data of both seals, which binds them to one key.
fn associated_data(npub: Npub) -> Vec<u8> {
    format!("lookback:key:v1:{npub}").into_bytes()
}

impl Envelope {
    /// A whole copy. It fails for a passphrase that could be guessed.
    pub(super) fn seal(
        identity: &Identity,
        hints: &Hints,
        unlock: &Unlock,
        clock: &Clock,
    ) -> Result<Self> {
        let kdf = match unlock {
            Unlock::Passphrase(passphrase) => {
                passphrase.require_strong()?;
                Some(Kdf::with_random_salt())
            }
            Unlock::Passkey(..) => None,
        };
        let plaintext = Payload::encode(identity, hints);
        let key = Secret::new(crypto::random());
        let associated = associated_data(identity.npub());
        let sealed = Cipher::new(&key).seal_message(&associated, &plaintext)?;
        let (nonce, ciphertext) = sealed.split_at(NONCE_BYTES);
        let wrapping = unlock.cipher(kdf.as_ref())?;
        Ok(Self {
            version: VERSION,
            algorithm: "chacha20-poly1305".into(),
            wrap: unlock.wrap(),
            kdf,
            wrap_info: unlock.wrap_info(),
            wrapped_key: wrapping.seal_message(&associated, &*key)?,
            threshold: None,
            nonce: nonce.to_vec(),
            ciphertext: ciphertext.to_vec(),
            meta: json!({
                "createdAt": clock.now(),
                "npub": identity.npub(),
                "format": "lookback.key",
                "version": "1",
            }),
        })
    }

    /// One for each of `count` relays: copies, or Shamir shares of which `threshold` are needed.
    pub(super) fn spread(self, count: usize, threshold: Option<u8>) -> Result<Vec<Self>> {
        let Some(needed) = threshold else {
            return Ok(vec![self; count]);
        };
        if needed < 2 || usize::from(needed) > count || count > u8::MAX.into() {
            return Code::InvalidInput.fail(format!(
                "a threshold of {needed} does not suit {count} different relays; \
                 name more, or change --threshold"
            ));
        }
        let shares = Sharks(needed).dealer(&self.wrapped_key).take(count);
        let envelopes = shares.map(|share| Self {
            wrapped_key: Vec::from(&share),
            threshold,
            ..self.clone()
        });
        Ok(envelopes.collect())
    }

    pub(super) fn credential_id(&self) -> Option<String> {
        self.wrap_info["credentialId"].as_str().map(String::from)
    }

    /// Opens one publication. `copies` are all that was found of it: at least one.
    pub(super) fn open(copies: &[Self], npub: Npub, unlock: &Unlock) -> Result<(Identity, Hints)> {
        let first = &copies[0];
        if first.version != VERSION {
            return Code::UnsupportedVersion.fail(format!(
                "the envelope has version {}; update lookback",
                first.version
            ));
        }
        let wrapped_key = match first.threshold {
            None => first.wrapped_key.clone(),
            Some(needed) => join_shares(copies, needed)?,
        };
        let associated = associated_data(npub);
        let key = first.unwrap_key(&wrapped_key, &associated, unlock)?;
        let sealed = [&first.nonce[..], &first.ciphertext].concat();
        let plaintext = Zeroizing::new(Cipher::new(&key).open_message(&associated, &sealed)?);
        Payload::decode(&plaintext, npub)
    }

    /// The random key that the payload is sealed under.
    fn unwrap_key(&self, wrapped_key: &[u8], associated: &[u8], unlock: &Unlock) -> Result<Secret> {
        let wrapping = unlock.cipher(self.kdf.as_ref())?;
        let opened = wrapping.open_message(associated, wrapped_key);
        let bytes = Zeroizing::new(opened.map_err(|_| self.wrong_secret())?);
        let key = bytes[..].try_into().map_err(|_| self.wrong_secret())?;
        Ok(Secret::new(key))
    }

    fn wrong_secret(&self) -> Error {
        let what = self.wrap.noun();
        let message = format!("that is not the {what} that the key was published with");
        Error::new(Code::DecryptionFailed, message)
    }
}

/// Puts the wrapped key together from the shares in `copies`.
fn join_shares(copies: &[Envelope], needed: u8) -> Result<Vec<u8>> {
    let distinct: BTreeSet<&[u8]> = copies.iter().map(|copy| &copy.wrapped_key[..]).collect();
    let shares: Vec<Share> = distinct
        .into_iter()
        .filter_map(|bytes| bytes.try_into().ok())
        .collect();
    match Sharks(needed).recover(&shares) {
        Ok(wrapped_key) => Ok(wrapped_key),
        Err(_) => Code::NotFound.fail(format!(
            "the key is split, and only {} of the {needed} shares it needs were found; \
             name more relays",
            shares.len()
        )),
    }
}
