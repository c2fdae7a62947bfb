//! The format 1 manifest, in the specification's dialect and the Geogram app's.

use serde::{Deserialize, Serialize};

use crate::base::clock::parse_time;
use crate::base::error::{Code, Error, Result};
use crate::base::json_file::Unknown;
use crate::base::names::{BlobName, SnapshotId};
use crate::base::text;
use crate::keys::crypto::{Cipher, Keyring};
use crate::model::about::About;
use crate::model::provider::Listed;
use crate::model::status::Status;

const KEY_LABEL: &str = "geogram-backup-manifest";

/// The two ways in which a manifest's key is made.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Dialect {
    /// As the Geogram app does it: a hash of the secret key.
    App,
    /// As the specification says: from ECDH with our own public key.
    Specification,
}

impl Dialect {
    fn cipher(self, keyring: &Keyring) -> Cipher {
        match self {
            Self::App => keyring.hashed_cipher(KEY_LABEL),
            Self::Specification => keyring.own_cipher(KEY_LABEL),
        }
    }
}

/// What a manifest says of one file.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct File {
    pub path: String,
    /// The SHA-1 of the content, in hex.
    pub sha1: String,
    pub size: u64,
    #[serde(default)]
    pub encrypted_size: u64,
    pub encrypted_name: BlobName,
    pub modified_at: Option<String>,
    #[serde(flatten)]
    pub unknown: Unknown,
}

/// What stands between the names in the paths of one manifest.
#[derive(Clone, Copy)]
pub(crate) enum Separator {
    Slash,
    Backslash,
}

impl File {
    /// The path with slashes between its names, given the separator of its manifest.
    pub(crate) fn portable_path(&self, separator: Separator) -> String {
        match separator {
            Separator::Slash => self.path.clone(),
            Separator::Backslash => self.path.replace('\\', "/"),
        }
    }
}

/// The list of a snapshot's files. It has the fields of both dialects.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Manifest {
    pub version: String,
    pub snapshot_id: String,
    pub client_callsign: String,
    pub client_npub: String,
    pub started_at: Option<String>,
    pub completed_at: Option<String>,
    pub status: Option<Status>,
    pub total_files: u64,
    pub total_bytes: u64,
    pub total_bytes_original: u64,
    pub total_bytes_encrypted: u64,
    pub files: Vec<File>,
    /// What we know of our own snapshots and the format has no place for.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub lookback: Option<About>,
    #[serde(flatten)]
    pub unknown: Unknown,
}

/// Tries the key of each dialect, and returns the JSON with the dialect whose key fits.
fn decrypt(keyring: &Keyring, sealed: &[u8]) -> Result<(Vec<u8>, Dialect)> {
    let open_as = |dialect: Dialect| dialect.cipher(keyring).open_message(&[], sealed);
    if let Ok(json) = open_as(Dialect::App) {
        return Ok((json, Dialect::App));
    }
    let json = open_as(Dialect::Specification)?;
    Ok((json, Dialect::Specification))
}

impl Manifest {
    /// Authenticates and parses the manifest of snapshot `id`, and says which dialect opened it.
    pub(crate) fn open(
        keyring: &Keyring,
        id: SnapshotId,
        sealed: &[u8],
    ) -> Result<(Self, Dialect)> {
        let (json, dialect) = decrypt(keyring, sealed)?;
        let manifest: Self = serde_json::from_slice(&json)
            .map_err(|error| Error::corrupt(format_args!("its manifest is malformed: {error}")))?;
        if manifest.version.split('.').next() != Some("1") {
            let version = text::from_peer(&manifest.version);
            return Code::UnsupportedVersion.fail(format!(
                "its manifest has version \"{version}\"; update lookback to read it"
            ));
        }
        // Nothing but this field ties a manifest to its name. A provider may add a number, but
        // never change the day.
        if let Ok(named) = manifest.snapshot_id.parse::<SnapshotId>()
            && named.date != id.date
        {
            return Err(Error::corrupt(format_args!(
                "the provider sent the manifest of {}",
                manifest.snapshot_id
            )));
        }
        Ok((manifest, dialect))
    }

    /// The app writes its platform's separator. We always write a slash, so in our manifests a
    /// backslash is part of a name.
    pub(crate) fn separator(&self) -> Separator {
        let is_ours = self.lookback.is_some();
        if is_ours || self.files.iter().any(|file| file.path.contains('/')) {
            Separator::Slash
        } else {
            Separator::Backslash
        }
    }

    /// Brings the totals into line with the files, and seals it.
    pub(crate) fn seal(&mut self, keyring: &Keyring, dialect: Dialect) -> Result<Vec<u8>> {
        self.total_files = self.files.len() as u64;
        self.total_bytes = self.files.iter().map(|file| file.size).sum();
        self.total_bytes_original = self.total_bytes;
        self.total_bytes_encrypted = self.files.iter().map(|file| file.encrypted_size).sum();
        let json = serde_json::to_vec(self).expect("a manifest has string keys only");
        dialect.cipher(keyring).seal_message(&[], &json)
    }

    /// Describes the snapshot. What the manifest does not say is taken from the provider's list.
    pub(crate) fn about(&self, listed: &Listed) -> About {
        let time = |text: &Option<String>| text.as_deref().and_then(parse_time);
        let completed_at = time(&self.completed_at)
            .or(time(&self.started_at))
            .or(listed.completed_at)
            .unwrap_or_default();
        let bare = About::bare(listed.snapshot_id, completed_at);
        match &self.lookback {
            Some(about) => About {
                id: bare.id,
                root_access: bare.root_access,
                ..about.clone()
            },
            None => About {
                status: self
                    .status
                    .filter(|status| status.is_published())
                    .unwrap_or(listed.status),
                started_at: time(&self.started_at).unwrap_or(completed_at),
                ..bare
            },
        }
    }
}
