//! The Ed25519 key that signs a document, and the X25519 key that it is sealed to.

use std::{fmt, path::Path, str::FromStr};

use base64::{Engine, engine::general_purpose::STANDARD};
use ed25519_dalek::{Signature, Signer, SigningKey, VerifyingKey};
use hpke::{
    Deserializable, Kem as _, OpModeR, OpModeS, Serializable, aead::ChaCha20Poly1305,
    kdf::HkdfSha256, kem::X25519HkdfSha256 as Kem,
};
use zeroize::Zeroizing;

use crate::base::error::{Code, Error, Result};
use crate::base::names::as_text;
use crate::base::text;
use crate::keys::crypto::Secret;
use crate::keys::identity::{Identity, Npub, read_secret_file};

type PublicKey = <Kem as hpke::Kem>::PublicKey;
type PrivateKey = <Kem as hpke::Kem>::PrivateKey;

/// `did:hn:` and an Ed25519 public key in Base58.
#[derive(Clone, PartialEq, Eq)]
pub struct Did([u8; 32]);
as_text!(Did);

impl FromStr for Did {
    type Err = Error;

    fn from_str(typed: &str) -> Result<Self> {
        let encoded = typed
            .trim()
            .strip_prefix("did:hn:")
            .filter(|encoded| encoded.len() <= 44);
        let key =
            encoded.and_then(|encoded| bs58::decode(encoded).into_vec().ok()?.try_into().ok());
        key.map(Self).ok_or_else(|| {
            Error::new(
                Code::InvalidInput,
                "that is not a DID; expected did:hn: and a key in Base58",
            )
        })
    }
}

impl fmt::Display for Did {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "did:hn:{}", bs58::encode(self.0).into_string())
    }
}

fn claim_text(npub: Npub) -> String {
    format!("lookback backup@1 client {npub}")
}

impl Did {
    pub(crate) fn has_signed(&self, message: &[u8], signature: &str) -> bool {
        let check = || {
            VerifyingKey::from_bytes(&self.0)
                .ok()?
                .verify_strict(
                    message,
                    &Signature::from_slice(&STANDARD.decode(signature).ok()?).ok()?,
                )
                .ok()
        };
        check().is_some()
    }

    /// Whether its holder has said that it belongs with `npub`.
    pub(crate) fn claims(&self, npub: Npub, proof: &str) -> bool {
        self.has_signed(claim_text(npub).as_bytes(), proof)
    }

    /// HPKE's info and associated data.
    fn context(&self) -> (String, String) {
        (
            format!("human-net backup@1:{self}"),
            format!("backup:aad:{self}"),
        )
    }
}

/// 32 bytes in hex or Base64.
fn key_bytes(typed: &str) -> Option<Secret> {
    let typed = typed.trim().trim_matches('"');
    let bytes = Zeroizing::new(
        hex::decode(typed)
            .ok()
            .or_else(|| STANDARD.decode(typed).ok())?,
    );
    Some(Secret::new(bytes[..].try_into().ok()?))
}

/// Who can open a document: `[DID=]KEY`, an X25519 public key in Base64 or hex.
#[derive(Clone)]
pub struct Recipient(Option<Did>, PublicKey);

impl FromStr for Recipient {
    type Err = Error;

    fn from_str(typed: &str) -> Result<Self> {
        let (did, key) = typed
            .split_once('=')
            .filter(|_| typed.starts_with("did:"))
            .map_or((None, typed), |(did, key)| (Some(did), key));
        let key = key_bytes(key).and_then(|bytes| PublicKey::from_bytes(&*bytes).ok());
        let key = key.ok_or_else(|| {
            Error::new(
                Code::InvalidInput,
                "a recipient is DID=KEY, as `lookback key did` prints it",
            )
        })?;
        Ok(Self(did.map(str::parse).transpose()?, key))
    }
}

impl fmt::Display for Recipient {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|did| write!(f, "{did}="))?;
        f.write_str(&STANDARD.encode(self.1.to_bytes()))
    }
}

impl Recipient {
    pub fn own(identity: &Identity) -> Self {
        let keys = Keys::of(identity);
        Self(Some(keys.did()), Kem::sk_to_pk(&private_key(&keys.hpke)))
    }

    pub fn did(&self) -> Option<&Did> {
        self.0.as_ref()
    }

    /// The encapsulated key and the ciphertext.
    pub(crate) fn seal(&self, owner: &Did, payload: &[u8]) -> Result<(Vec<u8>, Vec<u8>)> {
        let (info, aad) = owner.context();
        hpke::single_shot_seal::<ChaCha20Poly1305, HkdfSha256, Kem>(
            &OpModeS::Base,
            &self.1,
            info.as_bytes(),
            payload,
            aad.as_bytes(),
        )
        .map(|(enc, ciphertext)| (enc.to_bytes().to_vec(), ciphertext))
        .map_err(|error| {
            Error::new(
                Code::EncryptionFailed,
                format!("cannot seal to that recipient: {error}"),
            )
        })
    }
}

fn private_key(secret: &Secret) -> PrivateKey {
    PrivateKey::from_bytes(&**secret).expect("any 32 bytes are an X25519 key")
}

/// What it takes to read someone else's documents. The default reads only our own.
#[derive(Clone, Default)]
pub struct Foreign {
    pub(crate) owner: Option<Did>,
    hpke: Option<Secret>,
}

impl Foreign {
    pub fn new(owner: Option<Did>, hpke_key_file: Option<&Path>) -> Result<Self> {
        let read = |path: &Path| {
            let invalid = || {
                Error::new(
                    Code::InvalidInput,
                    format!(
                        "{}, line 1: expected 32 bytes in hex or Base64",
                        text::escape_path(path)
                    ),
                )
            };
            key_bytes(&read_secret_file(path)?).ok_or_else(invalid)
        };
        Ok(Self {
            owner,
            hpke: hpke_key_file.map(read).transpose()?,
        })
    }
}

pub(crate) struct Keys {
    signing: SigningKey,
    hpke: Secret,
}

impl Keys {
    pub(crate) fn of(identity: &Identity) -> Self {
        let labelled = |label| identity.keyring.labelled(label);
        Self {
            signing: SigningKey::from_bytes(&labelled("lookback backup@1 signing")),
            hpke: labelled("lookback backup@1 hpke"),
        }
    }

    pub(crate) fn did(&self) -> Did {
        Did(self.signing.verifying_key().to_bytes())
    }

    pub(crate) fn sign(&self, message: &[u8]) -> String {
        STANDARD.encode(self.signing.sign(message).to_bytes())
    }

    pub(crate) fn claim(&self, npub: Npub) -> String {
        self.sign(claim_text(npub).as_bytes())
    }

    pub(crate) fn open(
        &self,
        foreign: &Foreign,
        owner: &Did,
        enc: &[u8],
        ciphertext: &[u8],
    ) -> Result<Vec<u8>> {
        let ((info, aad), key) = (
            owner.context(),
            private_key(foreign.hpke.as_ref().unwrap_or(&self.hpke)),
        );
        Deserializable::from_bytes(enc)
            .and_then(|enc| {
                hpke::single_shot_open::<ChaCha20Poly1305, HkdfSha256, Kem>(
                    &OpModeR::Base,
                    &key,
                    &enc,
                    info.as_bytes(),
                    ciphertext,
                    aad.as_bytes(),
                )
            })
            .map_err(|_| {
                Error::new(
                    Code::DecryptionFailed,
                    "it is sealed to another key; give that one with --hpke-key-file",
                )
            })
    }
}
