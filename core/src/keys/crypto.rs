//! Every key that derives from the nsec, and the two ways of sealing with them. `docs/format.md` lists the labels.

use chacha20poly1305::{
    AeadInOut, ChaCha20Poly1305, KeyInit, Nonce, Tag,
    aead::{Aead, Payload},
};
use hkdf::Hkdf;
use secp256k1::{Parity, PublicKey, Secp256k1, SecretKey, SignOnly};
use sha2::{Digest, Sha256};
use zeroize::Zeroizing;

use crate::base::error::{Code, Error, Result};

pub(crate) const NONCE_BYTES: usize = 12;
pub(crate) const TAG_BYTES: usize = 16;

/// A compressed secp256k1 public key, used for one pack or one format 1 file.
pub(crate) type Ephemeral = [u8; 33];
pub(crate) type Secret = Zeroizing<[u8; 32]>;

pub(crate) fn random<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    getrandom::fill(&mut bytes).expect("the kernel provides random numbers");
    bytes
}

/// 32 hex digits that nobody can guess.
pub fn random_token() -> String {
    hex::encode(random::<16>())
}

pub(crate) fn sha256_hex(bytes: &[u8]) -> String {
    hex::encode(Sha256::digest(bytes))
}

/// HKDF-SHA256 with no salt.
pub(crate) fn derive(material: &[u8], label: &str) -> Secret {
    let mut key = Secret::default();
    Hkdf::<Sha256>::new(None, material)
        .expand(label.as_bytes(), &mut *key)
        .expect("32 bytes is a valid length");
    key
}

/// The raw x coordinate, not libsecp256k1's default hash of the point.
fn ecdh(public: &PublicKey, secret: &SecretKey) -> Secret {
    let point = Zeroizing::new(secp256k1::ecdh::shared_secret_point(public, secret));
    let mut x = Secret::default();
    x.copy_from_slice(&point[..32]);
    x
}

pub(crate) struct Keyring {
    context: Secp256k1<SignOnly>,
    secret: SecretKey,
    public: PublicKey,
    identity_key: Secret,
}

impl Keyring {
    pub(crate) fn new(secret: SecretKey) -> Self {
        let context = Secp256k1::signing_only();
        let public = secret
            .x_only_public_key(&context)
            .0
            .public_key(Parity::Even);
        let identity_key = derive(&secret.secret_bytes(), "lookback v2 chunk identity");
        Self {
            context,
            secret,
            public,
            identity_key,
        }
    }

    /// A key for one purpose, from the secret bytes.
    pub(crate) fn labelled(&self, label: &str) -> Secret {
        derive(&self.secret.secret_bytes(), label)
    }

    /// The keyed identity of a chunk or index page.
    pub(crate) fn identify(&self, plaintext: &[u8]) -> [u8; 32] {
        blake3::keyed_hash(&self.identity_key, plaintext).into()
    }

    /// A cipher that only the holder of the nsec can seal or open with: `HKDF(ECDH(nsec, npub), label)`.
    pub(crate) fn own_cipher(&self, label: &str) -> Cipher {
        Cipher::new(&derive(&*ecdh(&self.public, &self.secret), label))
    }

    /// The Geogram app's way to a manifest key: SHA-256 of the label and the secret bytes.
    pub(crate) fn hashed_cipher(&self, label: &str) -> Cipher {
        let digest = Sha256::new()
            .chain_update(label)
            .chain_update(self.secret.secret_bytes())
            .finalize();
        Cipher::new(&Zeroizing::new(digest.into()))
    }

    /// ECIES to our own npub, with a fresh ephemeral key.
    pub(crate) fn fresh_key(&self, label: &str) -> (Ephemeral, Secret) {
        let mut secret = loop {
            if let Ok(secret) = SecretKey::from_byte_array(&random()) {
                break secret;
            }
        };
        let sealed = (
            secret.public_key(&self.context).serialize(),
            derive(&*ecdh(&self.public, &secret), label),
        );
        secret.non_secure_erase();
        sealed
    }

    /// The key that [`fresh_key`](Self::fresh_key) gave with `ephemeral`.
    pub(crate) fn key_for(&self, ephemeral: &[u8], label: &str) -> Result<Secret> {
        let public = PublicKey::from_slice(ephemeral).map_err(|_| not_authentic())?;
        Ok(derive(&*ecdh(&public, &self.secret), label))
    }
}

impl Drop for Keyring {
    fn drop(&mut self) {
        self.secret.non_secure_erase();
    }
}

fn not_authentic() -> Error {
    Error::new(
        Code::DecryptionFailed,
        "the stored data does not authenticate: it is damaged, or from another key",
    )
}

/// ChaCha20-Poly1305 under one key.
pub(crate) struct Cipher(ChaCha20Poly1305);

impl Cipher {
    pub(crate) fn new(key: &Secret) -> Self {
        Self(ChaCha20Poly1305::new((&**key).into()))
    }

    /// Encrypts `buffer[from..]` where it lies, and appends the tag.
    pub(crate) fn seal_tail(
        &self,
        nonce: [u8; NONCE_BYTES],
        buffer: &mut Vec<u8>,
        from: usize,
    ) -> Result<()> {
        let tag = self
            .0
            .encrypt_inout_detached(&nonce.into(), &[], (&mut buffer[from..]).into());
        buffer.extend_from_slice(&tag.map_err(|_| too_long())?);
        Ok(())
    }

    /// Opens `buffer[from..]` where it lies, and cuts off the tag: for messages too large to copy.
    pub(crate) fn open_tail(
        &self,
        nonce: [u8; NONCE_BYTES],
        buffer: &mut Vec<u8>,
        from: usize,
    ) -> Result<()> {
        let (body, tag) = buffer[from..]
            .split_last_chunk_mut::<TAG_BYTES>()
            .ok_or_else(not_authentic)?;
        self.0
            .decrypt_inout_detached(&nonce.into(), &[], body.into(), &Tag::from(*tag))
            .map_err(|_| not_authentic())?;
        buffer.truncate(buffer.len() - TAG_BYTES);
        Ok(())
    }

    /// A random nonce, then ciphertext and tag.
    pub(crate) fn seal_message(&self, bound_to: &[u8], plaintext: &[u8]) -> Result<Vec<u8>> {
        let nonce = random::<NONCE_BYTES>();
        let sealed = self.0.encrypt(
            &Nonce::from(nonce),
            Payload {
                msg: plaintext,
                aad: bound_to,
            },
        );
        Ok([&nonce[..], &sealed.map_err(|_| too_long())?].concat())
    }

    pub(crate) fn open_message(&self, bound_to: &[u8], message: &[u8]) -> Result<Vec<u8>> {
        let (nonce, sealed) = message
            .split_first_chunk::<NONCE_BYTES>()
            .ok_or_else(not_authentic)?;
        self.0
            .decrypt(
                &Nonce::from(*nonce),
                Payload {
                    msg: sealed,
                    aad: bound_to,
                },
            )
            .map_err(|_| not_authentic())
    }
}

/// The same cipher from ring, which is a third faster. Nearly all bytes are in frames.
pub(crate) struct FrameCipher(ring::aead::LessSafeKey);

impl FrameCipher {
    pub(crate) fn new(key: &Secret) -> Self {
        let key = ring::aead::UnboundKey::new(&ring::aead::CHACHA20_POLY1305, &**key)
            .expect("it has 32 bytes");
        Self(ring::aead::LessSafeKey::new(key))
    }

    /// No two frames of a pack start at one offset, and no two packs share a key: so no nonce is used twice.
    fn nonce(offset: u32) -> ring::aead::Nonce {
        let mut nonce = [0; NONCE_BYTES];
        nonce[..4].copy_from_slice(&offset.to_le_bytes());
        ring::aead::Nonce::assume_unique_for_key(nonce)
    }

    /// Encrypts `pack[offset..]` where it lies, and appends the tag.
    pub(crate) fn seal(&self, pack: &mut Vec<u8>, offset: usize) -> Result<()> {
        let tag = self.0.seal_in_place_separate_tag(
            Self::nonce(offset as u32),
            ring::aead::Aad::empty(),
            &mut pack[offset..],
        );
        pack.extend_from_slice(tag.map_err(|_| too_long())?.as_ref());
        Ok(())
    }

    pub(crate) fn open(&self, offset: u32, sealed: &[u8]) -> Result<Vec<u8>> {
        let mut buffer = sealed.to_vec();
        let opened =
            self.0
                .open_in_place(Self::nonce(offset), ring::aead::Aad::empty(), &mut buffer);
        let len = opened.map_err(|_| not_authentic())?.len();
        buffer.truncate(len);
        Ok(buffer)
    }
}

fn too_long() -> Error {
    Error::new(
        Code::EncryptionFailed,
        "the message is too long for the cipher",
    )
}
