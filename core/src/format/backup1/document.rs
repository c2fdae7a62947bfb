//! A document, and all that can be checked of it with no secret.

use std::{collections::BTreeMap, fmt::Display};

use base64::{Engine, engine::general_purpose::STANDARD};
use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::base::error::{Code, Error, Result};
use crate::base::json_file::{Unknown, base64_bytes};
use crate::base::text;
use crate::format::backup1::keys::{Did, Keys};

/// The most bytes that a backup@1 document may take, its ciphertext included.
pub const MAX_DOCUMENT_BYTES: usize = 128 << 20;
/// The most that the files of a document may hold, together with those of its bases.
pub(crate) const MAX_CONTENT_BYTES: u64 = 512 << 20;
/// The most paths that a document may hold, together with its bases.
pub(crate) const MAX_ENTRIES: usize = 100_000;
/// How the payload is packed. No other way is read.
pub(crate) const ALGORITHM: &str = "tar+zstd@1";
/// The digest of an item that has no content.
const ZERO_DIGEST: &str = "0000000000000000000000000000000000000000000000000000000000000000";
const BYTE_ORDER_MARK: &[u8] = b"\xef\xbb\xbf";

/// What a document says that a path is.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Mode {
    File,
    Dir,
    /// In a delta: the base has this path, and the result does not.
    Deleted,
}

/// One path in the list that a document shows in clear.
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

/// The hash of a tree's sorted digests, in hex.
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
    /// In a delta, the id of the document that it changes.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub base_backup: Option<String>,
    pub entries: Vec<Item>,
    pub merkle_root: String,
    /// The BLAKE3 hash of the ciphertext, in hex.
    pub payload_cid: String,
    pub algorithm: String,
    /// The encapsulated key of the HPKE seal.
    #[serde(with = "base64_bytes")]
    pub enc: Vec<u8>,
}

/// A backup@1 document whose signature and payload digest have been checked. That proves only that
/// it comes from the owner that it names, who may be anyone.
pub struct Document {
    pub(crate) header: Header,
    /// All its fields as they came, less the ciphertext.
    fields: Unknown,
    pub(crate) ciphertext: Vec<u8>,
}

/// Returns `id` if it can be that of a document. An id goes into URLs, so it may hold nothing that
/// means something there.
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

/// The error for a document that passes any of the limits. It names them all.
pub(crate) fn too_large() -> Error {
    let document = text::size(MAX_DOCUMENT_BYTES as u64);
    let content = text::size(MAX_CONTENT_BYTES);
    let message = format!(
        "a backup@1 document may take {document}, and hold {MAX_ENTRIES} paths and {content} of \
         files with its bases; a sealed export has no such limit"
    );
    Error::new(Code::TooLarge, message)
}

fn malformed(cause: impl Display) -> Error {
    let cause = text::from_peer(&cause.to_string());
    let message = format!("it is not a whole backup@1 document: {cause}");
    Error::new(Code::InvalidInput, message)
}

/// Refuses JSON that would take too much memory. This comes before parsing, since a parsed value
/// takes dozens of times the two bytes that it can be written in.
fn check_size(json: &[u8]) -> Result<()> {
    if json.len() > MAX_DOCUMENT_BYTES {
        return Err(too_large());
    }
    let values = json.iter().filter(|byte| b",[{".contains(byte)).count();
    if values > 8 * MAX_ENTRIES {
        return Err(too_large());
    }
    Ok(())
}

/// The JSON of `fields` in the canonical form of RFC 8785.
fn canonical(fields: &Unknown) -> Vec<u8> {
    serde_json_canonicalizer::to_vec(fields).expect("parsed JSON has a canonical form")
}

/// The bytes that the signature covers: all of `fields` but itself and those that are null.
fn signed_form(fields: &Unknown) -> Vec<u8> {
    let signed = fields
        .iter()
        .filter(|(name, value)| *name != "signature" && !value.is_null())
        .map(|(name, value)| (name.clone(), value.clone()))
        .collect();
    canonical(&signed)
}

fn check_signature(owner: &Did, fields: &Unknown) -> Result<()> {
    let signature = fields.get("signature").and_then(Value::as_str);
    if !owner.has_signed(&signed_form(fields), signature.unwrap_or_default()) {
        return Code::AuthFailed
            .fail("its signature is not its owner's: it was changed after it was made");
    }
    Ok(())
}

/// Decodes the ciphertext from Base64, and checks it against the digest that was signed.
fn decode_ciphertext(encoded: String, payload_cid: &str) -> Result<Vec<u8>> {
    if let Ok(ciphertext) = STANDARD.decode(encoded)
        && blake3::hash(&ciphertext).to_string() == payload_cid
    {
        return Ok(ciphertext);
    }
    Err(Error::corrupt(
        "its payload does not have the digest that was signed",
    ))
}

impl Header {
    /// Refuses an unsafe id, an unknown algorithm, and a scope that does not fit the base.
    fn check(&self) -> Result<()> {
        checked_id(&self.id)?;
        if self.algorithm != ALGORITHM {
            let algorithm = text::from_peer(&self.algorithm);
            return Code::UnsupportedVersion
                .fail(format!("its payload is \"{algorithm}\", not {ALGORITHM}"));
        }
        let expected_scope = match self.base_backup {
            Some(_) => "delta",
            None => "full",
        };
        if self.scope != expected_scope {
            return Err(malformed("a delta needs a base, and a full one has none"));
        }
        Ok(())
    }
}

impl Document {
    /// Makes a document by signing `header`. Fails if the result would be too large to read.
    pub(crate) fn sign(header: Header, ciphertext: Vec<u8>, keys: &Keys) -> Result<Self> {
        let Value::Object(mut fields) = json!(header) else {
            unreachable!("a struct is an object")
        };
        let signed = signed_form(&fields);
        fields.insert("signature".into(), keys.sign(&signed).into());
        let base64_len = ciphertext.len().div_ceil(3) * 4;
        // The rest is the signature and two field names.
        if signed.len() + base64_len + 200 > MAX_DOCUMENT_BYTES {
            return Err(too_large());
        }
        Ok(Self {
            header,
            fields,
            ciphertext,
        })
    }

    /// Reads a document from its JSON, and checks its size, signature and payload digest. That
    /// needs no secret, and nothing is decrypted.
    pub fn parse(bytes: &[u8]) -> Result<Self> {
        check_size(bytes)?;
        let json = bytes.strip_prefix(BYTE_ORDER_MARK).unwrap_or(bytes);
        let mut fields: Unknown = serde_json::from_slice(json).map_err(malformed)?;
        let Some(Value::String(encoded)) = fields.shift_remove("ciphertext") else {
            return Err(malformed("it has no ciphertext"));
        };
        let header = Header::deserialize(&fields).map_err(malformed)?;
        check_signature(&header.owner, &fields)?;
        let ciphertext = decode_ciphertext(encoded, &header.payload_cid)?;
        header.check()?;
        Ok(Self {
            header,
            fields,
            ciphertext,
        })
    }

    /// The name that its owner gave it. It starts with `backup:`, and is safe in a URL.
    pub fn id(&self) -> &str {
        &self.header.id
    }

    pub(crate) fn owner(&self) -> &Did {
        &self.header.owner
    }

    /// The document less its ciphertext, in canonical form.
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

    /// The sum of the sizes that it lists, not counting its bases.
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
                Mode::File | Mode::Dir => tree.insert(item.path.clone(), item.clone()),
            };
        }
        if tree.len() > MAX_ENTRIES {
            return Err(too_large());
        }
        if merkle_root(tree) != self.header.merkle_root {
            return Err(Error::corrupt("its entries do not give its Merkle root"));
        }
        Ok(())
    }
}
