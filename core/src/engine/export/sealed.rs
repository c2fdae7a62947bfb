//! A `.lookback` file: the packs of one format 2 snapshot under a key of their own, then a signed
//! header. The header comes last, so that the file can be written to a pipe.
//!
//! | part   | holds                                                                  |
//! |--------|------------------------------------------------------------------------|
//! | prefix | the magic and the version                                              |
//! | packs  | the content and the index, one pack after another                      |
//! | header | JSON with the sealed manifest, and the name and size of each pack      |
//! | suffix | the signature of prefix and header, the header's length, and the magic |

mod origin;
mod repack;

use std::{
    cell::RefCell, collections::HashMap, fs::File, io::Write, ops::Range, path::Path, sync::Arc,
};

use secp256k1::{Keypair, Secp256k1, schnorr::Signature};
use serde::{Deserialize, Serialize};
use serde_json::json;
use sha2::{Digest, Sha256};

use crate::base::error::{Code, Error, IoContext, Result};
use crate::base::json_file::base64_bytes;
use crate::base::monitor::Monitor;
use crate::base::names::{PackId, SnapshotId};
use crate::base::text;
use crate::engine::archive::Archive;
use crate::engine::export::sealed::origin::{SHOWN_NAME, SealedFile, read_range};
use crate::engine::export::sealed::repack::repack;
use crate::format::packed::manifest::Manifest;
use crate::format::packed::pack::SealedPack;
use crate::format::snapshot::{Node, Snapshot};
use crate::keys::crypto;
use crate::keys::identity::Identity;
use crate::model::about::About;
use crate::model::entry::is_within;
use crate::model::layout::Layout;
use crate::model::provider::Listed;

/// The bytes with which an export begins and ends.
pub(crate) const MAGIC: &[u8; 8] = b"LOOKBACK";
const VERSION: u32 = 1;
/// Derives the export key from the owner's.
const KEY_LABEL: &str = "lookback sealed export 1";
/// The magic and the version.
const PREFIX_BYTES: u64 = 8 + 4;
const SIGNATURE_BYTES: usize = 64;
/// The signature, the header's length and the magic.
const SUFFIX_BYTES: u64 = SIGNATURE_BYTES as u64 + 4 + 8;
/// Enough for the packs of about 12 TiB.
const MAX_HEADER_BYTES: u64 = 64 << 20;

#[derive(Serialize, Deserialize)]
struct Header {
    /// The export key's public half, which nobody can connect with the npub.
    signer: String,
    snapshot_id: SnapshotId,
    /// The name and size of each pack, in the order in which they lie in the file.
    packs: Vec<(PackId, u32)>,
    #[serde(with = "base64_bytes")]
    manifest: Vec<u8>,
}

/// A header as it was found in a file, neither checked nor parsed.
struct UncheckedHeader {
    /// Where it starts in the file.
    offset: u64,
    json: Vec<u8>,
    signature: Signature,
}

fn prefix() -> Vec<u8> {
    [&MAGIC[..], &VERSION.to_le_bytes()].concat()
}

/// What is signed. The manifest in the header holds the root, from which every byte is reached by
/// hash.
fn digest(header: &[u8]) -> [u8; 32] {
    Sha256::new()
        .chain_update(prefix())
        .chain_update(header)
        .finalize()
        .into()
}

/// Writes `tops` and all below them as a `.lookback` file that only `owner` can open, and returns
/// the totals of what was written. Damage in the snapshot ends it.
pub fn write_sealed(
    owner: &Identity,
    snapshot: &Arc<Snapshot>,
    tops: &[Node],
    output: &mut dyn Write,
    monitor: &Monitor,
) -> Result<About> {
    let identity = owner.derived(KEY_LABEL)?;
    output.write_all(&prefix()).at("write", SHOWN_NAME)?;

    // The writers of content and of the index share one way to hand over a pack.
    let output = RefCell::new(output);
    let packs = RefCell::new(Vec::new());
    let write_pack = |pack: &SealedPack| {
        let len = pack.bytes.len() as u32;
        packs.borrow_mut().push((pack.name, len));
        let mut output = output.borrow_mut();
        output.write_all(&pack.bytes).at("write", SHOWN_NAME)
    };
    let mut about = describe_export(snapshot.about(), tops);
    let keyring = &identity.keyring;
    let root = repack(snapshot, tops, keyring, &write_pack, &mut about, monitor)?;

    let manifest = Manifest::new(about.clone(), &root).seal(&Manifest::cipher(keyring))?;
    let header = Header {
        signer: identity.npub().to_hex(),
        snapshot_id: about.id,
        packs: packs.into_inner(),
        manifest,
    };
    write_header_and_suffix(output.into_inner(), &header, &identity)?;
    Ok(about)
}

/// What the export says of itself, with totals that have yet to be counted. An export without the
/// root is an excerpt, which tells nothing of the paths outside it.
fn describe_export(original: &About, tops: &[Node]) -> About {
    let mut about = About {
        total_files: 0,
        total_bytes: 0,
        parents: Vec::new(),
        ..original.clone()
    };
    let is_excerpt = tops.iter().all(|top| top.position() > 0);
    if is_excerpt {
        about.skipped.retain(|skipped| {
            let path = text::unescape(&skipped.path);
            tops.iter().any(|top| is_within(&path, &top.path()))
        });
        about.skipped_count = about.skipped.len() as u64;
        about.excerpt = true;
        about.excludes = Vec::new();
        about.note = None;
    }
    about
}

fn write_header_and_suffix(
    output: &mut dyn Write,
    header: &Header,
    identity: &Identity,
) -> Result<()> {
    let json = json!(header).to_string().into_bytes();
    if json.len() as u64 > MAX_HEADER_BYTES {
        return Code::TooLarge
            .fail("one export holds at most about 12 TiB; export fewer paths at a time");
    }
    let context = Secp256k1::signing_only();
    let keypair = Keypair::from_secret_key(&context, identity.keys.secret_key());
    let signature = context.sign_schnorr_with_aux_rand(&digest(&json), &keypair, &crypto::random());
    let json_len = (json.len() as u32).to_le_bytes();
    let end = [&json[..], &signature.to_byte_array(), &json_len, MAGIC].concat();
    output.write_all(&end).at("write", SHOWN_NAME)?;
    output.flush().at("write", SHOWN_NAME)
}

/// Opens an export as an archive of one snapshot. It checks version, size and signature, in that
/// order, and decrypts nothing until all three have passed.
pub(crate) fn open(owner: &Identity, path: &Path, monitor: &Monitor) -> Result<Archive> {
    let identity = owner.derived(KEY_LABEL)?;
    let file = File::open(path).at("open", path)?;
    let file_len = file.metadata().at("read", path)?.len();
    if file_len < PREFIX_BYTES + SUFFIX_BYTES {
        return Err(cut_short());
    }
    check_version(&file)?;
    let unchecked = read_header(&file, file_len)?;
    check_signature(&unchecked, &identity)?;

    let header: Header = serde_json::from_slice(&unchecked.json)
        .map_err(|_| Error::corrupt("the export's header is malformed"))?;
    let packs = locate_packs(&header, unchecked.offset)?;
    let cipher = Manifest::cipher(&identity.keyring);
    let manifest = Manifest::open(&cipher, header.snapshot_id, &header.manifest)?;
    let origin = Arc::new(SealedFile {
        file,
        listed: Listed::of(&manifest.about, Layout::Packed),
        manifest: header.manifest.into(),
        packs,
    });
    Ok(Archive::of_export(origin, identity, monitor.clone()))
}

fn cut_short() -> Error {
    Error::corrupt("the export is cut short, or has something appended")
}

/// The little-endian number in the first four of `bytes`, which must have that many.
fn first_u32(bytes: &[u8]) -> u32 {
    let (numbers, _) = bytes.as_chunks();
    u32::from_le_bytes(numbers[0])
}

fn check_version(file: &File) -> Result<()> {
    let after_magic = read_range(file, MAGIC.len() as u64..PREFIX_BYTES)?;
    let version = first_u32(&after_magic);
    if version != VERSION {
        return Code::UnsupportedVersion.fail(format!(
            "it is an export of version {version}; update lookback to read it"
        ));
    }
    Ok(())
}

/// Finds the header by way of the suffix, for which the file must be long enough.
fn read_header(file: &File, file_len: u64) -> Result<UncheckedHeader> {
    let suffix_offset = file_len - SUFFIX_BYTES;
    let suffix = read_range(file, suffix_offset..file_len)?;
    let before_magic = suffix.strip_suffix(MAGIC).ok_or_else(cut_short)?;
    let (signature, len_bytes) = before_magic
        .split_first_chunk::<SIGNATURE_BYTES>()
        .ok_or_else(cut_short)?;
    let len = u64::from(first_u32(len_bytes));
    if len > MAX_HEADER_BYTES {
        return Code::TooLarge.fail("its header is larger than the format allows");
    }
    let offset = suffix_offset.checked_sub(len).ok_or_else(cut_short)?;
    Ok(UncheckedHeader {
        offset,
        json: read_range(file, offset..suffix_offset)?,
        signature: Signature::from_byte_array(*signature),
    })
}

fn check_signature(header: &UncheckedHeader, identity: &Identity) -> Result<()> {
    let secret_key = identity.keys.secret_key();
    let (public_key, _parity) = secret_key.x_only_public_key(&Secp256k1::signing_only());
    let context = Secp256k1::verification_only();
    let verified = context.verify_schnorr(&header.signature, &digest(&header.json), &public_key);
    if verified.is_ok() {
        return Ok(());
    }
    // An unsigned header is not parsed. Its start is looked at only to word the refusal.
    let our_start = format!("{{\"signer\":\"{}\"", identity.npub().to_hex());
    if header.json.starts_with(our_start.as_bytes()) {
        let message = "the export's header does not match its signature";
        return Err(Error::corrupt(message));
    }
    Code::AuthFailed.fail(
        "it is not signed by this key; check that this is the key that made it (`lookback whoami`)",
    )
}

/// Where each pack lies in the file. Together they must fill it from the prefix to the header.
fn locate_packs(header: &Header, header_offset: u64) -> Result<HashMap<PackId, Range<u64>>> {
    let mut packs = HashMap::new();
    let mut offset = PREFIX_BYTES;
    for (name, len) in &header.packs {
        let end = offset + u64::from(*len);
        packs.insert(*name, offset..end);
        offset = end;
    }
    if offset != header_offset {
        return Err(cut_short());
    }
    Ok(packs)
}
