//! The Nostr key that names a user and opens their backups.

use std::{
    fmt,
    path::{Path, PathBuf},
    str::FromStr,
    sync::Arc,
};

use nostr::{
    nips::nip49::{EncryptedSecretKey, KeySecurity},
    prelude::{FromBech32, Keys, PublicKey, SecretKey, ToBech32},
};
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use crate::base::durable::NewFile;
use crate::base::error::{Code, Error, IoContext, Result};
use crate::base::json_file;
use crate::base::names::{Callsign, as_text};
use crate::base::text;
use crate::keys::crypto::Keyring;

/// 256 MiB and about a second.
const SCRYPT_LOG_N: u8 = 18;
/// The last row of the table in NIP-49.
const MAX_SCRYPT_LOG_N: u8 = 22;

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

/// A public key.
#[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
#[cfg_attr(feature = "typescript", derive(ts_rs::TS), ts(type = "string"))]
pub struct Npub(pub(crate) PublicKey);

as_text!(Npub);

impl Npub {
    /// The callsign that a key has unless its owner chose another.
    pub fn callsign(&self) -> Callsign {
        Callsign(format!("X1{}", self.to_string()[5..9].to_ascii_uppercase()))
    }

    pub fn from_bytes(bytes: [u8; 32]) -> Self {
        Self(PublicKey::from_byte_array(bytes))
    }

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
        PublicKey::parse(&tidy)
            .ok()
            .filter(|key| key.xonly().is_ok())
            .map(Self)
            .ok_or_else(|| {
                Error::new(
                    Code::InvalidInput,
                    "that is not a public key; expected npub1… or 64 hex digits",
                )
            })
    }
}

impl fmt::Display for Npub {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0.to_bech32().map_err(|_| fmt::Error)?)
    }
}

/// A secret key with its callsign.
#[derive(Clone)]
pub struct Identity {
    pub(crate) keys: Keys,
    pub(crate) keyring: Arc<Keyring>,
    callsign: Callsign,
}

#[derive(Serialize, Deserialize)]
struct Stored {
    nsec: String,
    callsign: Option<Callsign>,
}

fn path_in(data_dir: &Path) -> PathBuf {
    data_dir.join("identity.json")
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

    pub fn generate() -> Self {
        Self::from_secret(SecretKey::generate())
    }

    /// Reads an nsec or 64 hex digits, as pasted. The error never repeats the input.
    pub fn parse(pasted: &str) -> Result<Self> {
        let tidy = key_in(pasted);
        SecretKey::parse(&tidy).map(Self::from_secret).or_else(|_| {
            Code::InvalidInput.fail(match &tidy[..] {
                "" => "there is no key in it",
                text if text.starts_with("npub") => {
                    "that is the public key (npub); the secret one starts with nsec1"
                }
                text if text.starts_with("ncryptsec") => {
                    "that key is under a passphrase; use `lookback key import`"
                }
                text if text.starts_with("nsec1") => {
                    "that nsec has a typing mistake: its checksum is wrong"
                }
                _ => "that is not a secret key; expected nsec1… or 64 hex digits",
            })
        })
    }

    /// As [`parse`](Self::parse), from a file; the error names it and the line.
    pub fn read(path: &Path) -> Result<Self> {
        let content = read_secret_file(path)?;
        let line = content
            .lines()
            .position(|line| !line.trim().is_empty() && !line.starts_with('#'))
            .unwrap_or(0);
        Self::parse(&content)
            .map_err(|error| error.about(format!("{}, line {}", text::escape_path(path), line + 1)))
    }

    /// Whether this is a key under a passphrase, as NIP-49 has it. It is marked as one that has lain unencrypted, as ours does.
    pub fn is_sealed(pasted: &str) -> bool {
        key_in(pasted).starts_with("ncryptsec")
    }

    /// Reads a NIP-49 key, as pasted.
    pub fn unseal(pasted: &str, passphrase: &str) -> Result<Self> {
        let sealed = EncryptedSecretKey::from_bech32(&key_in(pasted))
            .or_else(|_| Code::InvalidInput.fail("that ncryptsec has a typing mistake"))?;
        if sealed.log_n() > MAX_SCRYPT_LOG_N {
            return Code::TooLarge.fail("that key asks for more than 4 GiB of memory to open");
        }
        let secret = sealed.decrypt_with_max_log_n(passphrase, MAX_SCRYPT_LOG_N);
        secret
            .map(Self::from_secret)
            .or_else(|_| Code::DecryptionFailed.fail("that is not this key's passphrase"))
    }

    /// The key under a passphrase, as NIP-49 has it.
    pub fn seal(&self, passphrase: &str) -> Result<String> {
        let failed =
            |error: &dyn fmt::Display| Error::new(Code::EncryptionFailed, error.to_string());
        let sealed = EncryptedSecretKey::new(
            self.keys.secret_key(),
            passphrase,
            SCRYPT_LOG_N,
            KeySecurity::Weak,
        );
        sealed
            .map_err(|error| failed(&error))?
            .to_bech32()
            .map_err(|error| failed(&error))
    }

    /// Another identity that derives from this one, for one purpose.
    pub(crate) fn derived(&self, label: &str) -> Result<Self> {
        let secret = SecretKey::from_slice(&*self.keyring.labelled(label));
        secret
            .map(Self::from_secret)
            .map_err(|error| Error::new(Code::EncryptionFailed, error.to_string()))
    }

    pub fn with_callsign(self, callsign: Callsign) -> Self {
        Self { callsign, ..self }
    }

    /// The identity in a data dir, if it has one.
    pub fn find(data_dir: &Path) -> Result<Option<Self>> {
        let path = path_in(data_dir);
        let Some(stored) = json_file::read::<Stored>(&path)? else {
            return Ok(None);
        };
        let identity = Self::parse(&Zeroizing::new(stored.nsec))
            .map_err(|e| e.about(text::escape_path(&path)))?;
        Ok(Some(match stored.callsign {
            Some(callsign) => identity.with_callsign(callsign),
            None => identity,
        }))
    }

    pub fn load(data_dir: &Path) -> Result<Self> {
        Self::find(data_dir)?.ok_or_else(|| {
            let hint =
                "`lookback key import` or `lookback recover` brings yours back, and `lookback init` makes a new one";
            Error::new(Code::NoIdentity, format!("there is no key in {}; {hint}", text::escape_path(data_dir)))
        })
    }

    /// Stores this as the data dir's identity. It never replaces one: that would lose the backups of the old key.
    pub fn install(&self, data_dir: &Path) -> Result<()> {
        let path = path_in(data_dir);
        if path.symlink_metadata().is_ok() {
            let message = "already holds a key, and it is never overwritten; use another --data-dir for another key";
            return Code::Conflict.fail(format!("{} {message}", text::escape_path(&path)));
        }
        let mut file = NewFile::create(&path)?;
        let stored = Stored {
            nsec: self.nsec().to_string(),
            callsign: Some(self.callsign.clone()),
        };
        file.write(&Zeroizing::new(json_file::to_bytes(&stored)))?;
        drop(Zeroizing::new(stored.nsec));
        file.finish_new()
    }

    pub fn npub(&self) -> Npub {
        Npub(self.keys.public_key())
    }

    pub fn callsign(&self) -> &Callsign {
        &self.callsign
    }

    pub fn nsec(&self) -> Zeroizing<String> {
        let Ok(nsec) = self.keys.secret_key().to_bech32();
        Zeroizing::new(nsec)
    }
}

/// Reads a key or passphrase file, which may be a pipe.
pub fn read_secret_file(path: &Path) -> Result<Zeroizing<String>> {
    use std::io::Read;
    let mut bytes = Zeroizing::new(Vec::new());
    std::fs::File::open(path)
        .and_then(|file| file.take(64 << 10).read_to_end(&mut bytes))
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
