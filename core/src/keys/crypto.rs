//! Every key that derives from the nsec (the user's secret key), and the two ways of sealing with
//! them: [`Cipher`] and [`FrameCipher`]. `docs/format.md` lists the labels.

use chacha20poly1305::{
    AeadInOut, ChaCha20Poly1305, KeyInit, Nonce, Tag,
    aead::{Aead, Payload},
};
use hkdf::Hkdf;
use ring::aead::{Aad, CHACHA20_POLY1305, LessSafeKey, UnboundKey};
use secp256k1::{Parity, PublicKey, Secp256k1, SecretKey, SignOnly};
use sha2::{Digest, Sha256};
use zeroize::Zeroizing;

use crate::base::error::{Code, Error, Result};

/// The length of a ChaCha20-Poly1305 nonce.
pub(crate) const NONCE_BYTES: usize = 12;
/// The length of the authentication tag that follows every ciphertext.
pub(crate) const TAG_BYTES: usize = 16;

/// A compressed secp256k1 public key, used for one pack or one format 1 file.
pub(crate) type Ephemeral = [u8; 33];
/// A symmetric key, which is wiped from memory when it is dropped.
pub(crate) type Secret = Zeroizing<[u8; 32]>;

/// Bytes from the kernel's secure random generator.
pub(crate) fn random<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    getrandom::fill(&mut bytes).expect("the kernel provides random numbers");
    bytes
}

/// Makes 32 hex digits that nobody can guess.
pub fn random_token() -> String {
    hex::encode(random::<16>())
}

pub(crate) fn sha256_hex(bytes: &[u8]) -> String {
    hex::encode(Sha256::digest(bytes))
}

/// Derives a key by HKDF-SHA256, with no salt and with `label` as the info.
pub(crate) fn derive(material: &[u8], label: &str) -> Secret {
    let mut key = Secret::default();
    Hkdf::<Sha256>::new(None, material)
        .expand(label.as_bytes(), &mut *key)
        .expect("32 bytes is a valid length");
    key
}

/// The secret that two keys share: the raw x coordinate, not libsecp256k1's default hash of the
/// point.
fn ecdh(public: &PublicKey, secret: &SecretKey) -> Secret {
    let point = Zeroizing::new(secp256k1::ecdh::shared_secret_point(public, secret));
    let mut x = Secret::default();
    x.copy_from_slice(&point[..32]);
    x
}

/// Holds the user's secret key, and derives from it every key that protects their backups.
pub(crate) struct Keyring {
    context: Secp256k1<SignOnly>,
    secret: SecretKey,
    public: PublicKey,
    /// The key of the hash that [`identify`](Self::identify) computes.
    identity_key: Secret,
}

impl Keyring {
    pub(crate) fn new(secret: SecretKey) -> Self {
        let context = Secp256k1::signing_only();
        let (x_only, _) = secret.x_only_public_key(&context);
        let public = x_only.public_key(Parity::Even);
        let identity_key = derive(&secret.secret_bytes(), "lookback v2 chunk identity");
        Self {
            context,
            secret,
            public,
            identity_key,
        }
    }

    /// Derives a key for the one purpose that `label` names, straight from the secret bytes.
    pub(crate) fn labelled(&self, label: &str) -> Secret {
        derive(&self.secret.secret_bytes(), label)
    }

    /// The keyed hash by which a chunk or an index page is known.
    pub(crate) fn identify(&self, plaintext: &[u8]) -> [u8; 32] {
        blake3::keyed_hash(&self.identity_key, plaintext).into()
    }

    /// A cipher that only the holder of the nsec can seal or open with. Its key is `HKDF(ECDH(nsec,
    /// npub), label)`.
    pub(crate) fn own_cipher(&self, label: &str) -> Cipher {
        let shared = ecdh(&self.public, &self.secret);
        Cipher::new(&derive(&*shared, label))
    }

    /// A cipher whose key is the SHA-256 of the label and the secret bytes, which is how the
    /// Geogram app makes its manifest key.
    pub(crate) fn hashed_cipher(&self, label: &str) -> Cipher {
        let digest = Sha256::new()
            .chain_update(label)
            .chain_update(self.secret.secret_bytes())
            .finalize();
        Cipher::new(&Zeroizing::new(digest.into()))
    }

    /// Makes a new key by ECIES to our own npub. It comes with the ephemeral public key from which
    /// [`key_for`](Self::key_for) can derive it again.
    pub(crate) fn fresh_key(&self, label: &str) -> (Ephemeral, Secret) {
        let mut secret = loop {
            if let Ok(secret) = SecretKey::from_byte_array(&random()) {
                break secret;
            }
        };
        let ephemeral = secret.public_key(&self.context).serialize();
        let key = derive(&*ecdh(&self.public, &secret), label);
        secret.non_secure_erase();
        (ephemeral, key)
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
        let plaintext = &mut buffer[from..];
        let tag = self
            .0
            .encrypt_inout_detached(&nonce.into(), &[], plaintext.into())
            .map_err(|_| too_long())?;
        buffer.extend_from_slice(&tag);
        Ok(())
    }

    /// Decrypts `buffer[from..]` where it lies, and cuts off the tag. This suits messages that are
    /// too large to copy.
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

    /// Gives a random nonce, followed by the ciphertext and the tag. `bound_to` is authenticated,
    /// but neither encrypted nor included.
    pub(crate) fn seal_message(&self, bound_to: &[u8], plaintext: &[u8]) -> Result<Vec<u8>> {
        let nonce = random::<NONCE_BYTES>();
        let payload = Payload {
            msg: plaintext,
            aad: bound_to,
        };
        let sealed = self
            .0
            .encrypt(&Nonce::from(nonce), payload)
            .map_err(|_| too_long())?;
        Ok([&nonce[..], &sealed].concat())
    }

    /// The reverse of [`seal_message`](Self::seal_message). It fails unless `bound_to` is the same.
    pub(crate) fn open_message(&self, bound_to: &[u8], message: &[u8]) -> Result<Vec<u8>> {
        let (nonce, sealed) = message
            .split_first_chunk::<NONCE_BYTES>()
            .ok_or_else(not_authentic)?;
        let payload = Payload {
            msg: sealed,
            aad: bound_to,
        };
        self.0
            .decrypt(&Nonce::from(*nonce), payload)
            .map_err(|_| not_authentic())
    }
}

/// ChaCha20-Poly1305 for the frames of one pack. Nearly all bytes are in frames, so this uses
/// ring's implementation, which is a third faster than that of [`Cipher`].
pub(crate) struct FrameCipher(LessSafeKey);

impl FrameCipher {
    pub(crate) fn new(key: &Secret) -> Self {
        let key = UnboundKey::new(&CHACHA20_POLY1305, &**key).expect("it has 32 bytes");
        Self(LessSafeKey::new(key))
    }

    /// No two frames of a pack start at one offset, and no two packs share a key, so no nonce is
    /// used twice.
    fn nonce(offset: u32) -> ring::aead::Nonce {
        let mut nonce = [0; NONCE_BYTES];
        nonce[..4].copy_from_slice(&offset.to_le_bytes());
        ring::aead::Nonce::assume_unique_for_key(nonce)
    }

    /// Encrypts `pack[offset..]` where it lies, and appends the tag.
    pub(crate) fn seal(&self, pack: &mut Vec<u8>, offset: usize) -> Result<()> {
        let nonce = Self::nonce(offset as u32);
        let tag = self
            .0
            .seal_in_place_separate_tag(nonce, Aad::empty(), &mut pack[offset..])
            .map_err(|_| too_long())?;
        pack.extend_from_slice(tag.as_ref());
        Ok(())
    }

    /// Decrypts the frame that was sealed at `offset` in its pack.
    pub(crate) fn open(&self, offset: u32, sealed: &[u8]) -> Result<Vec<u8>> {
        let mut buffer = sealed.to_vec();
        let plaintext = self
            .0
            .open_in_place(Self::nonce(offset), Aad::empty(), &mut buffer)
            .map_err(|_| not_authentic())?;
        let len = plaintext.len();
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
