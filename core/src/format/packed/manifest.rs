//! The small sealed record from which all trust in a snapshot flows.

use serde::{Deserialize, Serialize};

use crate::base::error::{Code, Error, Result};
use crate::base::json_file::base64_bytes;
use crate::base::names::SnapshotId;
use crate::format::packed::codec::{Decoder, Encoder};
use crate::keys::crypto::{Cipher, Keyring};
use crate::model::about::About;
use crate::model::pointer::Pointer;

const VERSION: u32 = 2;
const MAGIC: &[u8; 4] = b"LBM2";
const KEY_LABEL: &str = "lookback v2 manifest";

/// Describes a format 2 snapshot, and points to its index. Only the owner's key can seal one, and
/// all else is checked against the identities in the pointers that lead from it.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Manifest {
    version: u32,
    #[serde(flatten)]
    pub about: About,
    /// How many entries the index has, the root folder included.
    pub entries: u64,
    /// A block that holds the pointer to the index's top page.
    #[serde(with = "base64_bytes")]
    root: Vec<u8>,
}

/// The top page of an index, and how many entries lie below it.
#[derive(Clone)]
pub(crate) struct Root {
    pub pointer: Pointer,
    pub entries: u64,
    /// See [`About::listing`].
    pub listing: Option<String>,
}

/// The associated data of a manifest's seal, which keeps it from passing for another snapshot's.
fn associated_data(id: SnapshotId) -> Vec<u8> {
    [MAGIC, id.to_string().as_bytes()].concat()
}

impl Manifest {
    pub(crate) fn new(mut about: About, root: &Root) -> Self {
        about.listing.clone_from(&root.listing);
        let mut encoder = Encoder::default();
        encoder.pointer(&root.pointer);
        Self {
            version: VERSION,
            about,
            entries: root.entries,
            root: encoder.finish(),
        }
    }

    pub(crate) fn root(&self) -> Result<Root> {
        Ok(Root {
            pointer: Decoder::new(&self.root)?.pointer()?,
            entries: self.entries,
            listing: self.about.listing.clone(),
        })
    }

    /// The cipher that seals and opens all the manifests of one identity.
    pub(crate) fn cipher(keyring: &Keyring) -> Cipher {
        keyring.own_cipher(KEY_LABEL)
    }

    pub(crate) fn seal(&self, cipher: &Cipher) -> Result<Vec<u8>> {
        let json = serde_json::to_vec(self).expect("a manifest has string keys only");
        let sealed = cipher.seal_message(&associated_data(self.about.id), &json)?;
        Ok([&MAGIC[..], &sealed].concat())
    }

    /// Whether these bytes claim to be a manifest of format 2 or later. Those of format 1 start
    /// with a random nonce.
    pub(crate) fn is_packed(sealed: &[u8]) -> bool {
        sealed.starts_with(MAGIC)
    }

    /// Authenticates and parses the manifest of snapshot `id`.
    pub(crate) fn open(cipher: &Cipher, id: SnapshotId, sealed: &[u8]) -> Result<Self> {
        #[derive(Deserialize)]
        struct Versioned {
            version: serde_json::Value,
        }
        let message = sealed.strip_prefix(MAGIC).unwrap_or_default();
        let json = cipher.open_message(&associated_data(id), message)?;
        let malformed = |error| Error::corrupt(format_args!("its manifest is malformed: {error}"));
        // The version is read alone first, since a later one may have other fields.
        let Versioned { version } = serde_json::from_slice(&json).map_err(malformed)?;
        if version != VERSION {
            return Code::UnsupportedVersion.fail(format!(
                "it has format {version}; update lookback to read it"
            ));
        }
        serde_json::from_slice(&json).map_err(malformed)
    }
}
