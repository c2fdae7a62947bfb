//! The format 1 manifest, in the specification's dialect and the Geogram app's.

use serde::{Deserialize, Serialize};

use crate::base::clock::parse_time;
use crate::base::error::{Code, Error, Result};
use crate::base::json_file::Unknown;
use crate::base::names::{BlobName, SnapshotId};
use crate::keys::crypto::{Cipher, Keyring};
use crate::model::about::About;
use crate::model::provider::Listed;
use crate::model::status::Status;

const KEY_LABEL: &str = "geogram-backup-manifest";

/// The two differ in how the manifest's key is made.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Dialect {
    App,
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

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct File {
    pub path: String,
    pub sha1: String,
    pub size: u64,
    #[serde(default)]
    pub encrypted_size: u64,
    pub encrypted_name: BlobName,
    pub modified_at: Option<String>,
    #[serde(flatten)]
    pub unknown: Unknown,
}

impl File {
    pub(crate) fn portable_path(&self, backslashes: bool) -> String {
        if backslashes {
            self.path.replace('\\', "/")
        } else {
            self.path.clone()
        }
    }
}

/// The union of both dialects' fields.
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

impl Manifest {
    pub(crate) fn open(
        keyring: &Keyring,
        id: SnapshotId,
        sealed: &[u8],
    ) -> Result<(Self, Dialect)> {
        let open = |dialect: Dialect| {
            dialect
                .cipher(keyring)
                .open_message(&[], sealed)
                .map(|json| (json, dialect))
        };
        let (json, dialect) = open(Dialect::App).or_else(|_| open(Dialect::Specification))?;
        let manifest: Self = serde_json::from_slice(&json)
            .map_err(|error| Error::corrupt(format_args!("its manifest is malformed: {error}")))?;
        if manifest.version.split('.').next() != Some("1") {
            let version = crate::base::text::from_peer(&manifest.version);
            return Code::UnsupportedVersion.fail(format!(
                "its manifest has version \"{version}\"; update lookback to read it"
            ));
        }
        // Nothing but this field ties a manifest to its name. A provider may add a number, never change the day.
        if manifest
            .snapshot_id
            .parse::<SnapshotId>()
            .is_ok_and(|named| named.date != id.date)
        {
            return Err(Error::corrupt(format_args!(
                "the provider sent the manifest of {}",
                manifest.snapshot_id
            )));
        }
        Ok((manifest, dialect))
    }

    /// The app writes its platform's separator. Ours is always a slash, so there a backslash is part of a name.
    pub(crate) fn uses_backslashes(&self) -> bool {
        self.lookback.is_none() && !self.files.iter().any(|file| file.path.contains('/'))
    }

    /// Brings the totals into line with the files, and seals it.
    pub(crate) fn seal(&mut self, keyring: &Keyring, dialect: Dialect) -> Result<Vec<u8>> {
        self.total_files = self.files.len() as u64;
        self.total_bytes = self.files.iter().map(|file| file.size).sum();
        self.total_bytes_original = self.total_bytes;
        self.total_bytes_encrypted = self.files.iter().map(|file| file.encrypted_size).sum();
        dialect.cipher(keyring).seal_message(
            &[],
            &serde_json::to_vec(self).expect("a manifest has string keys only"),
        )
    }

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
