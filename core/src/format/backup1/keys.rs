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

/// The most characters that 32 bytes take in Base58.
const MAX_BASE58_KEY_LEN: usize = 44;

/// The name of a backup@1 document's owner, a decentralised identifier. It is written as `did:hn:`
/// and the Ed25519 public key that checks the owner's signatures, in Base58.
#[derive(Clone, PartialEq, Eq)]
pub struct Did([u8; 32]);
as_text!(Did);

impl FromStr for Did {
    type Err = Error;

    fn from_str(typed: &str) -> Result<Self> {
        match did_key(typed) {
            Some(key) => Ok(Self(key)),
            None => {
                Code::InvalidInput.fail("that is not a DID; expected did:hn: and a key in Base58")
            }
        }
    }
}

/// The public key in a typed DID.
fn did_key(typed: &str) -> Option<[u8; 32]> {
    let encoded = typed.trim().strip_prefix("did:hn:")?;
    if encoded.len() > MAX_BASE58_KEY_LEN {
        return None;
    }
    let bytes = bs58::decode(encoded).into_vec().ok()?;
    bytes.try_into().ok()
}

impl fmt::Display for Did {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "did:hn:{}", bs58::encode(self.0).into_string())
    }
}

/// What a DID's holder signs to say that the DID belongs with `npub`.
fn claim_text(npub: Npub) -> String {
    format!("lookback backup@1 client {npub}")
}

/// What ties an HPKE seal to the owner of its document.
struct SealContext {
    info: String,
    associated_data: String,
}

fn parse_signature(base64: &str) -> Option<Signature> {
    let bytes = STANDARD.decode(base64).ok()?;
    Signature::from_slice(&bytes).ok()
}

impl Did {
    /// Whether `signature`, in Base64, is its holder's over `message`.
    pub(crate) fn has_signed(&self, message: &[u8], signature: &str) -> bool {
        let Ok(key) = VerifyingKey::from_bytes(&self.0) else {
            return false;
        };
        let Some(signature) = parse_signature(signature) else {
            return false;
        };
        key.verify_strict(message, &signature).is_ok()
    }

    /// Whether its holder has said that it belongs with `npub`.
    pub(crate) fn claims(&self, npub: Npub, proof: &str) -> bool {
        self.has_signed(claim_text(npub).as_bytes(), proof)
    }

    fn seal_context(&self) -> SealContext {
        SealContext {
            info: format!("human-net backup@1:{self}"),
            associated_data: format!("backup:aad:{self}"),
        }
    }
}

/// Reads a key that is typed as 32 bytes in hex or Base64.
fn key_bytes(typed: &str) -> Option<Secret> {
    let typed = typed.trim().trim_matches('"');
    let bytes = match hex::decode(typed) {
        Ok(bytes) => Zeroizing::new(bytes),
        Err(_) => Zeroizing::new(STANDARD.decode(typed).ok()?),
    };
    Some(Secret::new(bytes[..].try_into().ok()?))
}

/// A payload that is sealed to one recipient.
pub(crate) struct SealedPayload {
    /// The encapsulated key, under the name that HPKE gives it.
    pub enc: Vec<u8>,
    pub ciphertext: Vec<u8>,
}

/// The one who can open a backup@1 document. It is written as `[DID=]KEY`, where the key is an
/// X25519 public key in Base64 or hex.
#[derive(Clone)]
pub struct Recipient {
    did: Option<Did>,
    key: PublicKey,
}

impl FromStr for Recipient {
    type Err = Error;

    fn from_str(typed: &str) -> Result<Self> {
        // A key in Base64 ends in `=` too, so that sign alone does not mean that there is a DID.
        let (did, key) = match typed.split_once('=') {
            Some((did, key)) if typed.starts_with("did:") => (Some(did), key),
            _ => (None, typed),
        };
        let key = key_bytes(key).and_then(|bytes| PublicKey::from_bytes(&*bytes).ok());
        let Some(key) = key else {
            return Code::InvalidInput
                .fail("a recipient is DID=KEY, as `lookback key did` prints it");
        };
        let did = did.map(str::parse).transpose()?;
        Ok(Self { did, key })
    }
}

impl fmt::Display for Recipient {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(did) = &self.did {
            write!(f, "{did}=")?;
        }
        f.write_str(&STANDARD.encode(self.key.to_bytes()))
    }
}

impl Recipient {
    /// The recipient whose documents `identity` can open with no other key.
    pub fn own(identity: &Identity) -> Self {
        let keys = Keys::of(identity);
        Self {
            did: Some(keys.did()),
            key: Kem::sk_to_pk(&private_key(&keys.hpke)),
        }
    }

    /// The recipient's DID, unless only a key was given.
    pub fn did(&self) -> Option<&Did> {
        self.did.as_ref()
    }

    /// Seals the payload of a document of `owner`.
    pub(crate) fn seal(&self, owner: &Did, payload: &[u8]) -> Result<SealedPayload> {
        let context = owner.seal_context();
        let sealed = hpke::single_shot_seal::<ChaCha20Poly1305, HkdfSha256, Kem>(
            &OpModeS::Base,
            &self.key,
            context.info.as_bytes(),
            payload,
            context.associated_data.as_bytes(),
        );
        match sealed {
            Ok((enc, ciphertext)) => Ok(SealedPayload {
                enc: enc.to_bytes().to_vec(),
                ciphertext,
            }),
            Err(error) => {
                Code::EncryptionFailed.fail(format!("cannot seal to that recipient: {error}"))
            }
        }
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
    /// Accepts the documents that `owner` has signed. If they are sealed to another key than ours,
    /// `hpke_key_file` holds that X25519 secret key, in hex or Base64.
    pub fn new(owner: Option<Did>, hpke_key_file: Option<&Path>) -> Result<Self> {
        let hpke = hpke_key_file.map(read_key_file).transpose()?;
        Ok(Self { owner, hpke })
    }
}

fn read_key_file(path: &Path) -> Result<Secret> {
    let typed = read_secret_file(path)?;
    let Some(key) = key_bytes(&typed) else {
        let path = text::escape_path(path);
        return Code::InvalidInput.fail(format!(
            "{path}, line 1: expected 32 bytes in hex or Base64"
        ));
    };
    Ok(key)
}

/// Our own secret keys for backup@1, which are derived from the identity.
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

    /// Returns the signature of `message`, in Base64.
    pub(crate) fn sign(&self, message: &[u8]) -> String {
        STANDARD.encode(self.signing.sign(message).to_bytes())
    }

    /// The proof that our DID belongs with `npub`, which [`Did::claims`] checks.
    pub(crate) fn claim(&self, npub: Npub) -> String {
        self.sign(claim_text(npub).as_bytes())
    }

    /// Decrypts the payload of a document of `owner`, with the key in `foreign` or else our own.
    pub(crate) fn open(
        &self,
        foreign: &Foreign,
        owner: &Did,
        enc: &[u8],
        ciphertext: &[u8],
    ) -> Result<Vec<u8>> {
        let wrong_key = |_| {
            Error::new(
                Code::DecryptionFailed,
                "it is sealed to another key; give that one with --hpke-key-file",
            )
        };
        let context = owner.seal_context();
        let key = private_key(foreign.hpke.as_ref().unwrap_or(&self.hpke));
        let enc = Deserializable::from_bytes(enc).map_err(wrong_key)?;
        hpke::single_shot_open::<ChaCha20Poly1305, HkdfSha256, Kem>(
            &OpModeR::Base,
            &key,
            &enc,
            context.info.as_bytes(),
            ciphertext,
            context.associated_data.as_bytes(),
        )
        .map_err(wrong_key)
    }
}
