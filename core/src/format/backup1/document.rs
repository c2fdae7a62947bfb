//! A document, and all that can be checked of it with no secret.

use std::collections::BTreeMap;

use base64::{Engine, engine::general_purpose::STANDARD};
use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::base::error::{Code, Error, Result};
use crate::base::json_file::{Unknown, base64_bytes};
use crate::base::text;
use crate::format::backup1::keys::{Did, Keys};

/// The most that a document may take, its ciphertext included.
pub const MAX_DOCUMENT_BYTES: usize = 128 << 20;
/// The most that the files of a document may hold, together with those of its bases.
pub(crate) const MAX_CONTENT_BYTES: u64 = 512 << 20;
pub(crate) const MAX_ENTRIES: usize = 100_000;
pub(crate) const ALGORITHM: &str = "tar+zstd@1";
const ZERO_DIGEST: &str = "0000000000000000000000000000000000000000000000000000000000000000";

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Mode {
    File,
    Dir,
    /// In a delta: the base has this path, and the result does not.
    Deleted,
}

#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Item {
    pub path: String,
    pub digest: String,
    pub size: u64,
    pub mode: Mode,
}

impl Item {
    pub(crate) fn without_content(path: String, mode: Mode) -> Self {
        Self {
            path,
            digest: ZERO_DIGEST.into(),
            size: 0,
            mode,
        }
    }
}

/// All that a document holds, once it is applied to its base.
pub(crate) type Tree = BTreeMap<String, Item>;

pub(crate) fn merkle_root(tree: &Tree) -> String {
    let mut digests: Vec<&str> = tree.values().map(|item| &*item.digest).collect();
    digests.sort_unstable();
    blake3::hash(digests.concat().as_bytes()).to_string()
}

/// The fields that are signed.
#[derive(Serialize, Deserialize)]
pub(crate) struct Header {
    pub id: String,
    pub owner: Did,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub target: Option<String>,
    pub created_at: Timestamp,
    pub scope: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub base_backup: Option<String>,
    pub entries: Vec<Item>,
    pub merkle_root: String,
    pub payload_cid: String,
    pub algorithm: String,
    #[serde(with = "base64_bytes")]
    pub enc: Vec<u8>,
}

/// A backup@1 document whose signature and payload digest have been checked. That proves only the owner that it names.
pub struct Document {
    pub(crate) header: Header,
    /// As it came, less the ciphertext.
    fields: Unknown,
    pub(crate) ciphertext: Vec<u8>,
}

/// An id goes into URLs, so it may hold nothing that means something there.
pub(crate) fn checked_id(id: &str) -> Result<&str> {
    let plain = id
        .bytes()
        .all(|byte| byte.is_ascii_alphanumeric() || b":.+-_".contains(&byte));
    if plain && id.len() <= 200 && id.starts_with("backup:") {
        Ok(id)
    } else {
        Code::InvalidInput.fail("that is not the id of a backup@1 document")
    }
}

pub(crate) fn too_large() -> Error {
    let (document, content) = (
        text::size(MAX_DOCUMENT_BYTES as u64),
        text::size(MAX_CONTENT_BYTES),
    );
    let limits = format!(
        "a backup@1 document may take {document}, and hold {MAX_ENTRIES} paths and {content} of files with its bases"
    );
    Error::new(
        Code::TooLarge,
        format!("{limits}; a sealed export has no such limit"),
    )
}

/// RFC 8785.
fn canonical(fields: &Unknown) -> Vec<u8> {
    serde_json_canonicalizer::to_vec(fields).expect("parsed JSON has a canonical form")
}

fn signed_form(fields: &Unknown) -> Vec<u8> {
    let signed = fields
        .iter()
        .filter(|(name, value)| *name != "signature" && !value.is_null());
    canonical(
        &signed
            .map(|(name, value)| (name.clone(), value.clone()))
            .collect(),
    )
}

impl Document {
    pub(crate) fn sign(header: Header, ciphertext: Vec<u8>, keys: &Keys) -> Result<Self> {
        let Value::Object(mut fields) = json!(header) else {
            unreachable!("a struct is an object")
        };
        let signed = signed_form(&fields);
        fields.insert("signature".into(), keys.sign(&signed).into());
        // The rest is the signature and two field names.
        if signed.len() + ciphertext.len().div_ceil(3) * 4 + 200 > MAX_DOCUMENT_BYTES {
            return Err(too_large());
        }
        Ok(Self {
            header,
            fields,
            ciphertext,
        })
    }

    pub fn parse(bytes: &[u8]) -> Result<Self> {
        // Before parsing, since a parsed value takes dozens of times the two bytes that it can be written in.
        if bytes.len() > MAX_DOCUMENT_BYTES
            || bytes.iter().filter(|byte| b",[{".contains(byte)).count() > 8 * MAX_ENTRIES
        {
            return Err(too_large());
        }
        let malformed = |cause: &dyn std::fmt::Display| {
            Error::new(
                Code::InvalidInput,
                format!(
                    "it is not a whole backup@1 document: {}",
                    text::from_peer(&cause.to_string())
                ),
            )
        };
        let mut fields: Unknown =
            serde_json::from_slice(bytes.strip_prefix(b"\xef\xbb\xbf").unwrap_or(bytes))
                .map_err(|error| malformed(&error))?;
        let Some(Value::String(encoded)) = fields.shift_remove("ciphertext") else {
            return Err(malformed(&"it has no ciphertext"));
        };
        let header = Header::deserialize(&fields).map_err(|error| malformed(&error))?;
        if !header.owner.has_signed(
            &signed_form(&fields),
            fields
                .get("signature")
                .and_then(Value::as_str)
                .unwrap_or_default(),
        ) {
            return Code::AuthFailed
                .fail("its signature is not its owner's: it was changed after it was made");
        }
        let ciphertext = STANDARD
            .decode(encoded)
            .ok()
            .filter(|bytes| blake3::hash(bytes).to_string() == header.payload_cid);
        let ciphertext = ciphertext.ok_or_else(|| {
            Error::corrupt("its payload does not have the digest that was signed")
        })?;
        checked_id(&header.id)?;
        if header.algorithm != ALGORITHM {
            return Code::UnsupportedVersion.fail(format!(
                "its payload is \"{}\", not {ALGORITHM}",
                text::from_peer(&header.algorithm)
            ));
        }
        if header.scope
            != if header.base_backup.is_some() {
                "delta"
            } else {
                "full"
            }
        {
            return Err(malformed(&"a delta needs a base, and a full one has none"));
        }
        Ok(Self {
            header,
            fields,
            ciphertext,
        })
    }

    pub fn id(&self) -> &str {
        &self.header.id
    }

    pub(crate) fn owner(&self) -> &Did {
        &self.header.owner
    }

    pub(crate) fn header_bytes(&self) -> Vec<u8> {
        canonical(&self.fields)
    }

    /// The whole document, in canonical form.
    pub fn to_bytes(&self) -> Vec<u8> {
        let mut fields = self.fields.clone();
        fields.insert(
            "ciphertext".into(),
            STANDARD.encode(&self.ciphertext).into(),
        );
        canonical(&fields)
    }

    pub(crate) fn content_bytes(&self) -> u64 {
        self.header
            .entries
            .iter()
            .fold(0, |sum, item| item.size.saturating_add(sum))
    }

    /// Applies its entries to its base's tree, and checks the result against its Merkle root.
    pub(crate) fn apply(&self, tree: &mut Tree) -> Result<()> {
        for item in &self.header.entries {
            match item.mode {
                Mode::Deleted => tree.remove(&item.path),
                _ => tree.insert(item.path.clone(), item.clone()),
            };
        }
        if tree.len() > MAX_ENTRIES {
            return Err(too_large());
        }
        if merkle_root(tree) == self.header.merkle_root {
            Ok(())
        } else {
            Err(Error::corrupt("its entries do not give its Merkle root"))
        }
    }
}
