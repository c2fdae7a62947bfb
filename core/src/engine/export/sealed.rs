//! A `.lookback` file: the packs of one format 2 snapshot under a key of their own, then a signed header.
//! The header comes last, so that the file can be written to a pipe.

use std::{
    cell::RefCell, collections::HashMap, fs::File, io::Write, ops::Range, os::unix::fs::FileExt,
    path::Path, sync::Arc,
};

use bytes::Bytes;
use secp256k1::{Keypair, Secp256k1, schnorr::Signature};
use serde::{Deserialize, Serialize};
use serde_json::json;
use sha2::{Digest, Sha256};

use crate::base::error::{Code, Error, IoContext, Result};
use crate::base::json_file::base64_bytes;
use crate::base::monitor::Monitor;
use crate::base::names::{PackId, SnapshotId};
use crate::base::parallel;
use crate::base::text;
use crate::engine::archive::Archive;
use crate::format::packed::chunk_writer::ChunkWriter;
use crate::format::packed::chunker::MAX_CHUNK_BYTES;
use crate::format::packed::index_writer::IndexWriter;
use crate::format::packed::manifest::Manifest;
use crate::format::packed::pack::SealedPack;
use crate::format::snapshot::file::Access;
use crate::format::snapshot::{Node, Snapshot};
use crate::keys::crypto;
use crate::keys::identity::Identity;
use crate::model::about::About;
use crate::model::entry::{Entry, Extent, is_within};
use crate::model::layout::Layout;
use crate::model::provider::{Listed, Manifests, Object, Origin};

/// At the start, before the version, and again at the end.
pub(crate) const MAGIC: &[u8; 8] = b"LOOKBACK";
const VERSION: u32 = 1;
const KEY_LABEL: &str = "lookback sealed export 1";
const PREFIX_BYTES: u64 = 12;
/// The signature, the header's length and the magic.
const SUFFIX_BYTES: usize = 64 + 4 + 8;
/// Enough for the packs of about 12 TiB.
const MAX_HEADER_BYTES: u64 = 64 << 20;
/// So much content, or so many entries, wait in memory for their pack to be named.
const BATCH_BYTES: u64 = 64 << 20;
const MIN_ENTRY_BYTES: u64 = 4 << 10;
/// Duplicates are found among this many recent chunks.
const MAX_REMEMBERED_CHUNKS: usize = 200_000;
const OUTPUT: &str = "the export";

#[derive(Serialize, Deserialize)]
struct Header {
    /// The export key's public half, which nobody can connect with the npub.
    signer: String,
    snapshot_id: SnapshotId,
    /// Name and size, in the order in which they lie in the file.
    packs: Vec<(PackId, u32)>,
    #[serde(with = "base64_bytes")]
    manifest: Vec<u8>,
}

fn prefix() -> Vec<u8> {
    [&MAGIC[..], &VERSION.to_le_bytes()].concat()
}

/// What is signed. The manifest in the header holds the root, from which every byte is reached by hash.
fn digest(header: &[u8]) -> [u8; 32] {
    Sha256::new()
        .chain_update(prefix())
        .chain_update(header)
        .finalize()
        .into()
}

/// An extent whose chunk has no place yet, only an identity.
enum Part {
    Hole(u64),
    Chunk([u8; 32]),
}

fn copy_content(
    snapshot: &Arc<Snapshot>,
    node: &Node,
    chunks: &mut ChunkWriter,
    monitor: &Monitor,
) -> Result<Vec<Part>> {
    let (file, mut parts, mut offset) = (snapshot.open(node.clone(), Access::Whole), Vec::new(), 0);
    while node.is_file() && offset < node.size {
        let ((start, extent), bytes) = (file.extent_at(offset)?, file.read_some(offset)?);
        match extent {
            Extent::Hole(len) => parts.extend((start == offset).then_some(Part::Hole(len))),
            _ => bytes
                .chunks(MAX_CHUNK_BYTES)
                .try_for_each(|chunk| chunks.add(chunk).map(|id| parts.push(Part::Chunk(id))))?,
        }
        offset += bytes.len() as u64;
        monitor.advance(0, bytes.len() as u64);
    }
    Ok(parts)
}

/// Writes `tops` and all below them, and returns the totals of what was written. Damage ends it.
pub fn write_sealed(
    owner: &Identity,
    snapshot: &Arc<Snapshot>,
    tops: &[Node],
    output: &mut dyn Write,
    monitor: &Monitor,
) -> Result<About> {
    let identity = owner.derived(KEY_LABEL)?;
    output.write_all(&prefix()).at("write", OUTPUT)?;
    let written = RefCell::new((output, Vec::new()));
    let upload = |pack: &SealedPack| {
        let (output, packs) = &mut *written.borrow_mut();
        packs.push((pack.name, pack.bytes.len() as u32));
        output.write_all(&pack.bytes).at("write", OUTPUT)
    };
    let mut about = About {
        total_files: 0,
        total_bytes: 0,
        parents: Vec::new(),
        ..snapshot.about().clone()
    };
    if tops.iter().all(|top| top.position() > 0) {
        about.skipped.retain(|skipped| {
            tops.iter()
                .any(|top| is_within(&text::unescape(&skipped.path), &top.path()))
        });
        (
            about.skipped_count,
            about.excerpt,
            about.excludes,
            about.note,
        ) = (about.skipped.len() as u64, true, Vec::new(), None);
    }

    let mut pages = HashMap::new();
    let (mut chunks, mut index) = (
        ChunkWriter::new(&identity.keyring, &upload),
        IndexWriter::new(&identity.keyring, &mut pages, &upload),
    );
    for batch in parallel::batches(snapshot.covering(tops)?, BATCH_BYTES, |node| {
        node.size.max(MIN_ENTRY_BYTES)
    }) {
        let mut waiting = Vec::new();
        for nodes in parallel::batches(batch?.into_iter().map(Ok), 16 << 20, |node: &Node| {
            node.size
        }) {
            let nodes = nodes?;
            snapshot.prefetch(&nodes);
            for node in nodes {
                let parts = copy_content(snapshot, &node, &mut chunks, monitor)
                    .map_err(|error| error.about(text::escape(&node.path())))?;
                about.count(&node);
                waiting.push((node, parts));
            }
        }
        chunks.flush()?;
        for (node, parts) in waiting {
            let extents = parts.into_iter().map(|part| match part {
                Part::Hole(len) => Extent::Hole(len),
                Part::Chunk(id) => Extent::Chunk(chunks.placed[&id].clone()),
            });
            index.add(Entry {
                extents: extents.collect(),
                ..Entry::clone(&node)
            })?;
            monitor.advance(u64::from(!node.is_folder()), 0);
        }
        if chunks.placed.len() > MAX_REMEMBERED_CHUNKS {
            chunks.placed.clear();
        }
    }
    let manifest = Manifest::new(about.clone(), &index.finish()?.0)
        .seal(&Manifest::cipher(&identity.keyring))?;

    let (output, packs) = written.into_inner();
    let header = json!(Header {
        signer: identity.npub().to_hex(),
        snapshot_id: about.id,
        packs,
        manifest
    })
    .to_string();
    if header.len() as u64 > MAX_HEADER_BYTES {
        return Code::TooLarge
            .fail("one export holds at most about 12 TiB; export fewer paths at a time");
    }
    let context = Secp256k1::signing_only();
    let keypair = Keypair::from_secret_key(&context, identity.keys.secret_key());
    let signature =
        context.sign_schnorr_with_aux_rand(&digest(header.as_bytes()), &keypair, &crypto::random());
    let end = [
        header.as_bytes(),
        &signature.to_byte_array(),
        &(header.len() as u32).to_le_bytes(),
        MAGIC,
    ]
    .concat();
    output
        .write_all(&end)
        .and_then(|()| output.flush())
        .at("write", OUTPUT)
        .map(|()| about)
}

struct SealedFile {
    file: File,
    id: SnapshotId,
    manifest: Bytes,
    packs: HashMap<PackId, Range<u64>>,
}

fn read_range(file: &File, range: Range<u64>) -> Result<Vec<u8>> {
    let mut bytes = vec![0; range.end.saturating_sub(range.start) as usize];
    file.read_exact_at(&mut bytes, range.start)
        .at("read", OUTPUT)
        .map(|()| bytes)
}

/// Checks version, size and signature, in that order. Nothing is decrypted until all three have passed.
pub(crate) fn open(owner: &Identity, path: &Path, monitor: &Monitor) -> Result<Archive> {
    let (identity, file) = (
        owner.derived(KEY_LABEL)?,
        File::open(path).at("open", path)?,
    );
    let cut_short = || Error::corrupt("the export is cut short, or has something appended");
    let suffix_at = file
        .metadata()
        .at("read", path)?
        .len()
        .checked_sub(SUFFIX_BYTES as u64)
        .filter(|at| *at >= PREFIX_BYTES)
        .ok_or_else(cut_short)?;
    let version = u32::from_le_bytes(read_range(&file, 8..PREFIX_BYTES)?.as_chunks().0[0]);
    if version != VERSION {
        return Code::UnsupportedVersion.fail(format!(
            "it is an export of version {version}; update lookback to read it"
        ));
    }
    let suffix = read_range(&file, suffix_at..suffix_at + SUFFIX_BYTES as u64)?;
    let (signature, rest) = suffix
        .strip_suffix(MAGIC)
        .and_then(<[u8]>::split_first_chunk::<64>)
        .ok_or_else(cut_short)?;
    let header_len = u64::from(u32::from_le_bytes(rest.as_chunks().0[0]));
    if header_len > MAX_HEADER_BYTES {
        return Code::TooLarge.fail("its header is larger than the format allows");
    }
    let header_at = suffix_at.checked_sub(header_len).ok_or_else(cut_short)?;
    let header = read_range(&file, header_at..suffix_at)?;

    let key = identity
        .keys
        .secret_key()
        .x_only_public_key(&Secp256k1::signing_only())
        .0;
    if Secp256k1::verification_only()
        .verify_schnorr(
            &Signature::from_byte_array(*signature),
            &digest(&header),
            &key,
        )
        .is_err()
    {
        // Only to word the refusal: an unsigned header is not parsed.
        return match header.starts_with(format!("{{\"signer\":\"{}\"", identity.npub().to_hex()).as_bytes()) {
            true => Err(Error::corrupt("the export's header does not match its signature")),
            false => Code::AuthFailed
                .fail("it is not signed by this key; check that this is the key that made it (`lookback whoami`)"),
        };
    }
    let header: Header = serde_json::from_slice(&header)
        .map_err(|_| Error::corrupt("the export's header is malformed"))?;
    let mut end = PREFIX_BYTES;
    let mut place = |len: u32| {
        end += u64::from(len);
        end - u64::from(len)..end
    };
    let packs = header
        .packs
        .iter()
        .map(|(name, len)| (*name, place(*len)))
        .collect();
    if end != header_at {
        return Err(cut_short());
    }
    let origin = SealedFile {
        file,
        id: header.snapshot_id,
        manifest: header.manifest.into(),
        packs,
    };
    let about = Manifest::open(
        &Manifest::cipher(&identity.keyring),
        origin.id,
        &origin.manifest,
    )?
    .about;
    Ok(Archive::new(
        Arc::new((origin, Listed::of(&about, Layout::Packed))),
        identity,
        monitor.clone(),
        Default::default(),
    ))
}

impl Origin for (SealedFile, Listed) {
    fn list(&self, _: Manifests) -> Result<Vec<Listed>> {
        Ok(vec![self.1.clone()])
    }

    fn manifest(&self, _: SnapshotId) -> Result<Bytes> {
        Ok(self.0.manifest.clone())
    }

    fn read(&self, object: &Object, range: Range<u64>) -> Result<Bytes> {
        let found = if let Object::Pack(name) = object {
            self.0.packs.get(name)
        } else {
            None
        };
        let pack = found.ok_or_else(|| Error::corrupt("the export lacks a pack"))?;
        read_range(
            &self.0.file,
            pack.start + range.start..pack.end.min(pack.start + range.end),
        )
        .map(Bytes::from)
    }
}
