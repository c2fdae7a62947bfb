//! Opens and forges packs as `docs/format.md` describes them, with none of the product's code.

use chacha20poly1305::aead::Aead;
use chacha20poly1305::{ChaCha20Poly1305, KeyInit};
use secp256k1::ecdh::shared_secret_point;
use secp256k1::{PublicKey, Secp256k1, SecretKey};

use crate::support::device::Device;

const HEADER_BYTES: usize = 37;

fn secret_of(device: &Device) -> SecretKey {
    **nostr::prelude::Keys::parse(&device.identity().nsec())
        .unwrap()
        .secret_key()
}

fn cipher(public: &PublicKey, secret: &SecretKey, label: &str) -> ChaCha20Poly1305 {
    let mut key = [0; 32];
    hkdf::Hkdf::<sha2::Sha256>::new(None, &shared_secret_point(public, secret)[..32])
        .expand(label.as_bytes(), &mut key)
        .unwrap();
    ChaCha20Poly1305::new(&key.into())
}

fn nonce(offset: usize) -> chacha20poly1305::Nonce {
    <[u8; 12]>::try_from(&(offset as u128).to_le_bytes()[..12])
        .unwrap()
        .into()
}

fn number(bytes: &[u8]) -> usize {
    u32::from_le_bytes(bytes[..4].try_into().unwrap()) as usize
}

/// One frame of a pack, decrypted and still padded.
struct Frame {
    offset: usize,
    padded: Vec<u8>,
}

/// Every frame of a pack; the table comes last. No byte is left unaccounted for.
fn padded_frames(owner: &Device, pack: &[u8]) -> Vec<Frame> {
    let cipher = cipher(
        &PublicKey::from_slice(&pack[4..HEADER_BYTES]).unwrap(),
        &secret_of(owner),
        "lookback v2 pack",
    );
    let open = |start: usize, end: usize| Frame {
        offset: start,
        padded: cipher.decrypt(&nonce(start), &pack[start..end]).unwrap(),
    };
    let table = open(number(&pack[pack.len() - 4..]), pack.len() - 4);
    let mut frames = Vec::new();
    let mut end = HEADER_BYTES;
    for row in table.padded[5..5 + number(&table.padded[1..])].chunks(12) {
        assert_eq!(number(row), end);
        end += number(&row[4..]);
        frames.push(open(number(row), end));
    }
    assert_eq!(table.offset, end);
    frames.push(table);
    frames
}

/// All the plaintext in a pack, whether anything points to it or not.
pub(crate) fn plaintext(owner: &Device, pack: &[u8]) -> Vec<u8> {
    let mut plain = Vec::new();
    for Frame { padded, .. } in padded_frames(owner, pack) {
        if padded[0] == 0 {
            plain.extend(padded);
        } else {
            let compressed = &padded[5..5 + number(&padded[1..])];
            plain.extend(zstd::decode_all(compressed).unwrap());
        }
    }
    plain
}

/// The plaintext of a format 2 manifest.
pub(crate) fn manifest(owner: &Device, id: &str, sealed: &[u8]) -> Vec<u8> {
    let secret = secret_of(owner);
    let payload = chacha20poly1305::aead::Payload {
        msg: &sealed[16..],
        aad: &[b"LBM2", id.as_bytes()].concat(),
    };
    cipher(
        &secret.public_key(&Secp256k1::new()),
        &secret,
        "lookback v2 manifest",
    )
    .decrypt(sealed[4..16].try_into().unwrap(), payload)
    .unwrap()
}

/// The same pack, sealed to the owner's public key by someone else. It is the best forgery that
/// there could be.
pub(crate) fn resealed(owner: &Device, pack: &[u8]) -> Vec<u8> {
    let context = Secp256k1::new();
    let ephemeral = SecretKey::from_byte_array(&[7; 32]).unwrap();
    let cipher = cipher(
        &secret_of(owner).public_key(&context),
        &ephemeral,
        "lookback v2 pack",
    );
    let mut forged = pack[..4].to_vec();
    forged.extend(ephemeral.public_key(&context).serialize());
    for Frame { offset, padded } in padded_frames(owner, pack) {
        forged.extend(cipher.encrypt(&nonce(offset), &padded[..]).unwrap());
    }
    forged.extend(&pack[pack.len() - 4..]);
    forged
}
