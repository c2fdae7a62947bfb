//! The Nostr key that names a user and opens their backups.

use std::{
    fmt,
    fs::File,
    io::Read,
    path::{Path, PathBuf},
    str::FromStr,
    sync::Arc,
};

use nostr::{
    nips::nip49::{EncryptedSecretKey, KeySecurity},
    prelude::{FromBech32, Keys, PublicKey, SecretKey, ToBech32},
};
use serde::{Deserialize, Serialize};
use zeroize::{Zeroize, Zeroizing};

use crate::base::durable::NewFile;
use crate::base::error::{Code, Error, IoContext, Result};
use crate::base::json_file;
use crate::base::names::{Callsign, as_text};
use crate::base::text;
use crate::keys::crypto::Keyring;

/// The cost at which we put a key under a passphrase: scrypt takes 256 MiB and about a second.
const SCRYPT_LOG_N: u8 = 18;
/// The highest cost at which we open a key. It is the last row of the table in NIP-49.
const MAX_SCRYPT_LOG_N: u8 = 22;
/// No more than this is read of a key or passphrase file.
const MAX_SECRET_FILE_BYTES: u64 = 64 << 10;

/// Undoes what pasting does to a key: spaces, line breaks, quotes, capitals and a `nostr:` prefix.
pub(crate) fn tidy_key(pasted: &str) -> Zeroizing<String> {
    let kept = pasted
        .chars()
        .filter(|c| !c.is_whitespace() && !"\"'`“”‘’\u{feff}\u{200b}".contains(*c));
    let lower = Zeroizing::new(kept.map(|c| c.to_ascii_lowercase()).collect::<String>());
    Zeroizing::new(lower.trim_start_matches("nostr:").to_owned())
}

/// The key in a file or on a recovery sheet, whose other lines start with `#`.
fn key_in(pasted: &str) -> Zeroizing<String> {
    let lines: Vec<&str> = pasted
        .split(['\r', '\n'])
        .filter(|line| !line.trim_start().starts_with('#'))
        .collect();
    tidy_key(&Zeroizing::new(lines.concat()))
}

/// A Nostr public key, which identifies a user or a provider. It is written as `npub1…`, and read
/// in that form or as 64 hex digits.
#[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
#[cfg_attr(feature = "typescript", derive(ts_rs::TS), ts(type = "string"))]
pub struct Npub(pub(crate) PublicKey);

as_text!(Npub);

impl Npub {
    /// The callsign that a key has unless its owner chose another.
    pub fn callsign(&self) -> Callsign {
        let npub = self.to_string();
        let first_characters = &npub["npub1".len()..][..4];
        Callsign(format!("X1{}", first_characters.to_ascii_uppercase()))
    }

    /// Takes the key's x coordinate as it is. Unlike parsing, this does not check that it lies on
    /// the curve.
    pub fn from_bytes(bytes: [u8; 32]) -> Self {
        Self(PublicKey::from_byte_array(bytes))
    }

    /// The key as 64 hex digits, which is how Nostr events hold it.
    pub fn to_hex(&self) -> String {
        self.0.to_hex()
    }
}

impl FromStr for Npub {
    type Err = Error;

    fn from_str(pasted: &str) -> Result<Self> {
        let tidy = tidy_key(pasted);
        if tidy.starts_with("nsec") {
            return Code::InvalidInput
                .fail("that is a secret key (nsec): keep it private, and use the npub here");
        }
        match PublicKey::parse(&tidy) {
            Ok(key) if key.xonly().is_ok() => Ok(Self(key)),
            _ => Code::InvalidInput
                .fail("that is not a public key; expected npub1… or 64 hex digits"),
        }
    }
}

impl fmt::Display for Npub {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let npub = self.0.to_bech32().map_err(|_| fmt::Error)?;
        f.pad(&npub)
    }
}

/// A user's secret key with their callsign. It signs their requests, and it alone opens their
/// backups.
#[derive(Clone)]
pub struct Identity {
    /// The key pair that signs Nostr events.
    pub(crate) keys: Keys,
    /// Derives the keys that encrypt backups from the same secret.
    pub(crate) keyring: Arc<Keyring>,
    callsign: Callsign,
}

/// The content of `identity.json`.
#[derive(Serialize, Deserialize)]
struct Stored {
    nsec: String,
    callsign: Option<Callsign>,
}

fn path_in(data_dir: &Path) -> PathBuf {
    data_dir.join("identity.json")
}

/// Says what `tidy` is in place of a secret key, without repeating it.
fn why_not_a_secret_key(tidy: &str) -> &'static str {
    if tidy.is_empty() {
        "there is no key in it"
    } else if tidy.starts_with("npub") {
        "that is the public key (npub); the secret one starts with nsec1"
    } else if tidy.starts_with("ncryptsec") {
        "that key is under a passphrase; use `lookback key import`"
    } else if tidy.starts_with("nsec1") {
        "that nsec has a typing mistake: its checksum is wrong"
    } else {
        "that is not a secret key; expected nsec1… or 64 hex digits"
    }
}

fn encryption_failed(cause: impl fmt::Display) -> Error {
    Error::new(Code::EncryptionFailed, cause.to_string())
}

impl Identity {
    pub(crate) fn from_secret(secret: SecretKey) -> Self {
        let keys = Keys::new(secret);
        let callsign = Npub(keys.public_key()).callsign();
        Self {
            keyring: Arc::new(Keyring::new(**keys.secret_key())),
            keys,
            callsign,
        }
    }

    /// Makes a new random key, with the callsign that follows from it.
    pub fn generate() -> Self {
        Self::from_secret(SecretKey::generate())
    }

    /// Reads an nsec or 64 hex digits, as pasted. The error never repeats the input.
    pub fn parse(pasted: &str) -> Result<Self> {
        let tidy = key_in(pasted);
        match SecretKey::parse(&tidy) {
            Ok(secret) => Ok(Self::from_secret(secret)),
            Err(_) => Code::InvalidInput.fail(why_not_a_secret_key(&tidy)),
        }
    }

    /// Reads a key from a file, as [`parse`](Self::parse) does. An error names the file and the
    /// line.
    pub fn read(path: &Path) -> Result<Self> {
        let content = read_secret_file(path)?;
        let key_line = content
            .lines()
            .position(|line| !line.trim().is_empty() && !line.starts_with('#'))
            .unwrap_or(0);
        let place = format!("{}, line {}", text::escape_path(path), key_line + 1);
        Self::parse(&content).map_err(|error| error.about(place))
    }

    /// Whether `pasted` is a key under a passphrase (an `ncryptsec` of NIP-49), which needs
    /// [`unseal`](Self::unseal).
    pub fn is_sealed(pasted: &str) -> bool {
        key_in(pasted).starts_with("ncryptsec")
    }

    /// Opens a NIP-49 key, as pasted, with its passphrase.
    pub fn unseal(pasted: &str, passphrase: &str) -> Result<Self> {
        let Ok(sealed) = EncryptedSecretKey::from_bech32(&key_in(pasted)) else {
            return Code::InvalidInput.fail("that ncryptsec has a typing mistake");
        };
        if sealed.log_n() > MAX_SCRYPT_LOG_N {
            return Code::TooLarge.fail("that key asks for more than 4 GiB of memory to open");
        }
        match sealed.decrypt_with_max_log_n(passphrase, MAX_SCRYPT_LOG_N) {
            Ok(secret) => Ok(Self::from_secret(secret)),
            Err(_) => Code::DecryptionFailed.fail("that is not this key's passphrase"),
        }
    }

    /// Puts the key under a passphrase, as NIP-49 describes. It is marked as a key that has been
    /// stored unencrypted, as ours is.
    pub fn seal(&self, passphrase: &str) -> Result<String> {
        let secret = self.keys.secret_key();
        let sealed = EncryptedSecretKey::new(secret, passphrase, SCRYPT_LOG_N, KeySecurity::Weak)
            .map_err(encryption_failed)?;
        sealed.to_bech32().map_err(encryption_failed)
    }

    /// Another identity that derives from this one, for one purpose.
    pub(crate) fn derived(&self, label: &str) -> Result<Self> {
        let bytes = self.keyring.labelled(label);
        let secret = SecretKey::from_slice(&*bytes).map_err(encryption_failed)?;
        Ok(Self::from_secret(secret))
    }

    /// The same key under a callsign that its owner chose.
    pub fn with_callsign(self, callsign: Callsign) -> Self {
        Self { callsign, ..self }
    }

    /// The identity in a data dir, if it has one.
    pub fn find(data_dir: &Path) -> Result<Option<Self>> {
        let path = path_in(data_dir);
        let Some(stored) = json_file::read::<Stored>(&path)? else {
            return Ok(None);
        };
        let nsec = Zeroizing::new(stored.nsec);
        let mut identity =
            Self::parse(&nsec).map_err(|error| error.about(text::escape_path(&path)))?;
        if let Some(callsign) = stored.callsign {
            identity.callsign = callsign;
        }
        Ok(Some(identity))
    }

    /// The identity in a data dir. It fails with [`Code::NoIdentity`] if there is none.
    pub fn load(data_dir: &Path) -> Result<Self> {
        match Self::find(data_dir)? {
            Some(identity) => Ok(identity),
            None => Code::NoIdentity.fail(format!(
                "there is no key in {}; `lookback key import` or `lookback recover` brings yours \
                 back, and `lookback init` makes a new one",
                text::escape_path(data_dir)
            )),
        }
    }

    /// Stores this as the data dir's identity. It never replaces one: that would lose the backups
    /// of the old key.
    pub fn install(&self, data_dir: &Path) -> Result<()> {
        let path = path_in(data_dir);
        if path.symlink_metadata().is_ok() {
            return Code::Conflict.fail(format!(
                "{} already holds a key, and it is never overwritten; use another --data-dir for \
                 another key",
                text::escape_path(&path)
            ));
        }
        let mut file = NewFile::create(&path)?;
        let mut stored = Stored {
            nsec: self.nsec().to_string(),
            callsign: Some(self.callsign.clone()),
        };
        file.write(&Zeroizing::new(json_file::to_bytes(&stored)))?;
        stored.nsec.zeroize();
        file.finish_new()
    }

    /// The public key, by which others know this identity.
    pub fn npub(&self) -> Npub {
        Npub(self.keys.public_key())
    }

    /// The short label that the owner chose, or else the one that follows from the key.
    pub fn callsign(&self) -> &Callsign {
        &self.callsign
    }

    /// The secret key as `nsec1…`. Whoever has it can open all of this identity's backups.
    pub fn nsec(&self) -> Zeroizing<String> {
        let Ok(nsec) = self.keys.secret_key().to_bech32();
        Zeroizing::new(nsec)
    }
}

/// Reads a key or passphrase file, which may be a pipe.
pub fn read_secret_file(path: &Path) -> Result<Zeroizing<String>> {
    let file = File::open(path).at("read", path)?;
    let mut bytes = Zeroizing::new(Vec::new());
    file.take(MAX_SECRET_FILE_BYTES)
        .read_to_end(&mut bytes)
        .at("read", path)?;
    text::decode(&bytes, path).map(Zeroizing::new)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The secret key of NIP-19's example.
    const NSEC: &str = "nsec1vl029mgpspedva04g90vltkh6fvh240zqtv9k0t9af8935ke9laqsnlfe5";
    const HEX: &str = "67dea2ed018072d675f5415ecfaed7d2597555e202d85b3d65ea4e58d2d92ffa";

    #[test]
    fn keys_as_people_paste_them() {
        let wrapped = format!("# my key\r\n {}\r\n{} \r\n", &NSEC[..30], &NSEC[30..]);
        for pasted in [
            NSEC,
            HEX,
            &NSEC.to_uppercase(),
            &format!("\"nostr:{NSEC}\""),
            &wrapped,
        ] {
            assert_eq!(*Identity::parse(pasted).unwrap().nsec(), NSEC, "{pasted}");
        }
    }

    #[test]
    fn a_refusal_does_not_repeat_the_secret() {
        let typo = NSEC.replace("vl0", "vl2");
        for error in [
            Identity::parse(&typo).err().unwrap(),
            NSEC.parse::<Npub>().unwrap_err(),
        ] {
            assert!(!error.message().contains("mgpsped"), "{error}");
        }
    }
}
