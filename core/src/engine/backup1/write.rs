//! Makes a full or delta document from a snapshot. The same files always give the same tar.

use std::{
    io::{self, Write},
    path::Path,
    sync::Arc,
};

use jiff::Timestamp;

use crate::base::clock::Clock;
use crate::base::error::{Code, Error, IoContext, Result};
use crate::base::monitor::Monitor;
use crate::base::parallel;
use crate::base::text;
use crate::engine::backup1::read::{Chain, MAX_CHAIN};
use crate::engine::export::tar;
use crate::format::backup1::document::{
    ALGORITHM, Document, Header, Item, MAX_CONTENT_BYTES, MAX_ENTRIES, Mode, Tree, merkle_root,
    too_large,
};
use crate::format::backup1::keys::{Keys, Recipient, SealedPayload};
use crate::format::snapshot::file::Access;
use crate::format::snapshot::{Node, Snapshot};
use crate::keys::identity::Identity;
use crate::model::entry::{Entry, FileTime, Kind};

/// What error messages call the payload.
const PAYLOAD: &str = "the payload";
const ZSTD_LEVEL: i32 = 3;
/// About this much file content is fetched from the snapshot at a time.
const PREFETCH_BYTES: u64 = 16 << 20;

/// A document's content, before it is encrypted and signed.
struct Draft {
    /// What differs from the base, or everything where there is none.
    entries: Vec<Item>,
    /// Every path, as it is once those entries are applied.
    tree: Tree,
    /// The compressed tar of the files and folders among the entries.
    payload: Vec<u8>,
}

/// Makes a document of `tops` and all below them, sealed to `recipient`. With a `base`, it is a
/// delta. Only the signed entries of `base` and its bases are needed, so they may be sealed to
/// someone else.
pub(crate) fn write(
    identity: &Identity,
    clock: &Clock,
    snapshot: &Arc<Snapshot>,
    tops: &[Node],
    base: Option<&Path>,
    recipient: &Recipient,
    monitor: &Monitor,
) -> Result<Document> {
    let keys = Keys::of(identity);
    let bases = match base {
        Some(path) => Chain::File(path)
            .load(&keys, &keys.did())
            .map_err(|error| error.about(text::escape_path(path)))?,
        None => Vec::new(),
    };
    let mut old = Tree::new();
    for document in &bases {
        document.apply(&mut old)?;
    }
    if bases.len() == MAX_CHAIN {
        return Code::TooLarge.fail(format!(
            "a chain may have {MAX_CHAIN} documents at most; make a full one"
        ));
    }

    let selected = select(snapshot, tops, monitor)?;
    let draft = draft_changes(snapshot, selected, old, monitor)?;
    let base_bytes: u64 = bases.iter().map(Document::content_bytes).sum();
    let new_bytes: u64 = draft.entries.iter().map(|item| item.size).sum();
    if base_bytes + new_bytes > MAX_CONTENT_BYTES || draft.entries.len() > MAX_ENTRIES {
        return Err(too_large());
    }
    let base = bases.last().map(|document| &document.header);
    seal(&keys, recipient, clock.now(), base, draft)
}

/// The files and folders that the format can hold, each with its path, sorted by that. All else is
/// reported to the monitor.
fn select(snapshot: &Snapshot, tops: &[Node], monitor: &Monitor) -> Result<Vec<(String, Node)>> {
    let mut chosen = Vec::new();
    let mut bytes = 0u64;
    // The first node is the root, which a document does not list.
    for node in snapshot.covering(tops)?.skip(1) {
        let node = node?.detached();
        match String::from_utf8(node.path()) {
            Ok(path) if matches!(node.kind, Kind::File | Kind::Folder) => {
                bytes = bytes.saturating_add(node.size);
                chosen.push((path, node));
            }
            _ => {
                let why =
                    "left out: backup@1 holds no links, special files, or names that are not UTF-8";
                monitor.report(&node.path(), Error::new(Code::UnsupportedVersion, why));
            }
        }
        if bytes > MAX_CONTENT_BYTES || chosen.len() > MAX_ENTRIES {
            return Err(too_large());
        }
    }
    chosen.sort_by(|(a, _), (b, _)| a.cmp(b));
    Ok(chosen)
}

/// Reads the `selected` files, and drafts a document of how they differ from the `old` tree.
fn draft_changes(
    snapshot: &Arc<Snapshot>,
    selected: Vec<(String, Node)>,
    mut old: Tree,
    monitor: &Monitor,
) -> Result<Draft> {
    let mut tree = Tree::new();
    let mut entries = Vec::new();
    let mut payload = zstd::Encoder::new(Vec::new(), ZSTD_LEVEL).at("compress", PAYLOAD)?;
    let selected = selected.into_iter().map(Ok);
    for batch in parallel::batches(selected, PREFETCH_BYTES, |(_, node)| node.size) {
        let (paths, nodes): (Vec<String>, Vec<Node>) = batch?.into_iter().unzip();
        snapshot.prefetch(&nodes);
        for (path, node) in paths.into_iter().zip(nodes) {
            let mut item = Item::without_content(path.clone(), Mode::Dir);
            let mut content = Vec::new();
            if node.is_file() {
                content = read_content(snapshot, &node, &path)?;
                item.mode = Mode::File;
                item.size = node.size;
                item.digest = blake3::hash(&content).to_string();
                monitor.advance(1, node.size);
            }
            let old_item = old.remove(&path);
            if old_item.as_ref() != Some(&item) {
                write_member(&mut payload, &node, &item, &content).at("write", PAYLOAD)?;
                entries.push(item.clone());
            }
            tree.insert(path, item);
        }
    }
    tar::write_end(&mut payload)?;
    // What is left of the old tree is no longer in the folder.
    for path in old.into_keys() {
        entries.push(Item::without_content(path, Mode::Deleted));
    }
    Ok(Draft {
        entries,
        tree,
        payload: payload.finish().at("compress", PAYLOAD)?,
    })
}

fn read_content(snapshot: &Arc<Snapshot>, file: &Node, path: &str) -> Result<Vec<u8>> {
    let mut content = Vec::new();
    snapshot
        .open(file.clone(), Access::Whole)
        .read_all(|bytes| content.write_all(&bytes).at("write", PAYLOAD))
        .map_err(|error| error.about(text::escape(path.as_bytes())))?;
    Ok(content)
}

/// Appends a file or folder to the tar. Of its metadata only the permissions are kept, and the
/// time in whole seconds.
fn write_member(out: &mut impl Write, node: &Node, item: &Item, content: &[u8]) -> io::Result<()> {
    let plain = Entry {
        mode: node.mode & 0o777,
        size: item.size,
        mtime: FileTime {
            seconds: node.mtime.seconds.max(0),
            nanos: 0,
        },
        ..Entry::new(Arc::default(), Vec::new(), node.kind)
    };
    tar::write_header(out, &plain, item.path.as_bytes(), None)?;
    out.write_all(content)?;
    tar::pad(out, item.size)
}

/// Encrypts the payload to `recipient`, and signs the document.
fn seal(
    keys: &Keys,
    recipient: &Recipient,
    now: Timestamp,
    base: Option<&Header>,
    draft: Draft,
) -> Result<Document> {
    let owner = keys.did();
    let SealedPayload { enc, ciphertext } = recipient.seal(&owner, &draft.payload)?;
    // The time is the id, so a delta must be later than its base.
    let after_base =
        base.and_then(|base| Timestamp::from_second(base.created_at.as_second() + 1).ok());
    let created_at = now.max(after_base.unwrap_or_default());
    let scope = if base.is_some() { "delta" } else { "full" };
    let header = Header {
        id: format!("backup:{owner}:{created_at}"),
        owner,
        target: recipient.did().map(ToString::to_string),
        created_at,
        scope: scope.into(),
        base_backup: base.map(|base| base.id.clone()),
        entries: draft.entries,
        merkle_root: merkle_root(&draft.tree),
        payload_cid: blake3::hash(&ciphertext).to_string(),
        algorithm: ALGORITHM.into(),
        enc,
    };
    Document::sign(header, ciphertext, keys)
}

/// A document that lists one empty file, `a`, whatever `tar` holds. It takes a fuzzer's input past
/// the signature and the encryption.
#[cfg(any(fuzzing, test))]
pub(crate) fn around_tar(owner: &Identity, tar: &[u8]) -> Result<Document> {
    let item = Item {
        path: "a".into(),
        digest: blake3::hash(b"").to_string(),
        size: 0,
        mode: Mode::File,
    };
    let draft = Draft {
        tree: Tree::from([("a".into(), item.clone())]),
        entries: vec![item],
        payload: zstd::encode_all(tar, 1).at("compress", PAYLOAD)?,
    };
    let keys = Keys::of(owner);
    let recipient = Recipient::own(owner);
    seal(&keys, &recipient, Timestamp::default(), None, draft)
}
