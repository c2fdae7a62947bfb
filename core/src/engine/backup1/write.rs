//! Makes a full or delta document from a snapshot. The same files always give the same tar.

use std::{io::Write, path::Path, sync::Arc};

use jiff::Timestamp;

use crate::base::clock::Clock;
use crate::base::error::{Code, Error, IoContext, Result};
use crate::base::monitor::Monitor;
use crate::base::text;
use crate::engine::backup1::read::{Chain, MAX_CHAIN};
use crate::engine::export::tar;
use crate::format::backup1::document::{
    ALGORITHM, Document, Header, Item, MAX_CONTENT_BYTES, MAX_ENTRIES, Mode, Tree, merkle_root,
    too_large,
};
use crate::format::backup1::keys::{Keys, Recipient};
use crate::format::snapshot::file::Access;
use crate::format::snapshot::{Node, Snapshot};
use crate::keys::identity::Identity;
use crate::model::entry::{Entry, FileTime, Kind};

const PAYLOAD: &str = "the payload";

/// The files and folders that the format can hold, sorted by path. All else goes to the monitor.
fn select(snapshot: &Snapshot, tops: &[Node], monitor: &Monitor) -> Result<Vec<(String, Node)>> {
    let (mut chosen, mut bytes) = (Vec::new(), 0u64);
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
    chosen.sort_by(|a, b| a.0.cmp(&b.0));
    Ok(chosen)
}

/// Only the signed entries of `base` and its bases are needed, so they may be sealed to someone else.
pub(crate) fn write(
    (identity, clock): (&Identity, &Clock),
    (snapshot, tops): (&Arc<Snapshot>, &[Node]),
    base: Option<&Path>,
    recipient: &Recipient,
    monitor: &Monitor,
) -> Result<Document> {
    let (keys, mut old) = (Keys::of(identity), Tree::new());
    let chain = base.map_or(Ok(Vec::new()), |path| {
        Chain::File(path)
            .load(&keys, &keys.did())
            .map_err(|error| error.about(text::escape_path(path)))
    })?;
    chain
        .iter()
        .try_for_each(|document| document.apply(&mut old))?;
    if chain.len() == MAX_CHAIN {
        return Code::TooLarge.fail(format!(
            "a chain may have {MAX_CHAIN} documents at most; make a full one"
        ));
    }

    let (mut new, mut entries) = (Tree::new(), Vec::new());
    let mut payload = zstd::Encoder::new(Vec::new(), 3).at("compress", PAYLOAD)?;
    for batch in crate::base::parallel::batches(
        select(snapshot, tops, monitor)?.into_iter().map(Ok),
        16 << 20,
        |(_, node)| node.size,
    ) {
        let (paths, nodes): (Vec<String>, Vec<Node>) = batch?.into_iter().unzip();
        snapshot.prefetch(&nodes);
        for (path, node) in paths.into_iter().zip(nodes) {
            let (mut item, mut content) =
                (Item::without_content(path.clone(), Mode::Dir), Vec::new());
            if node.is_file() {
                let read = snapshot
                    .open(node.clone(), Access::Whole)
                    .read_all(|bytes| content.write_all(&bytes).at("write", PAYLOAD));
                read.map_err(|error| error.about(text::escape(path.as_bytes())))?;
                (item.mode, item.size, item.digest) =
                    (Mode::File, node.size, blake3::hash(&content).to_string());
                monitor.advance(1, node.size);
            }
            if old.remove(&path).as_ref() != Some(&item) {
                let mtime = FileTime {
                    seconds: node.mtime.seconds.max(0),
                    nanos: 0,
                };
                let plain = Entry {
                    mode: node.mode & 0o777,
                    size: item.size,
                    mtime,
                    ..Entry::new(Arc::default(), Vec::new(), node.kind)
                };
                tar::write_header(&mut payload, &plain, path.as_bytes(), None)
                    .and_then(|()| payload.write_all(&content))
                    .and_then(|()| tar::pad(&mut payload, item.size))
                    .at("write", PAYLOAD)?;
                entries.push(item.clone());
            }
            new.insert(path, item);
        }
    }
    tar::write_end(&mut payload)?;
    entries.extend(
        old.into_keys()
            .map(|path| Item::without_content(path, Mode::Deleted)),
    );
    let content_bytes = chain
        .iter()
        .map(Document::content_bytes)
        .chain(entries.iter().map(|item| item.size))
        .sum::<u64>();
    if content_bytes > MAX_CONTENT_BYTES || entries.len() > MAX_ENTRIES {
        return Err(too_large());
    }

    let base = chain.last().map(|document| &document.header);
    let payload = payload.finish().at("compress", PAYLOAD)?;
    seal(
        &keys,
        recipient,
        clock.now(),
        base,
        (entries, &new),
        &payload,
    )
}

fn seal(
    keys: &Keys,
    recipient: &Recipient,
    now: Timestamp,
    base: Option<&Header>,
    (entries, tree): (Vec<Item>, &Tree),
    payload: &[u8],
) -> Result<Document> {
    let owner = keys.did();
    let (enc, ciphertext) = recipient.seal(&owner, payload)?;
    // The time is the id, so a delta must be later than its base.
    let after_base =
        base.and_then(|base| Timestamp::from_second(base.created_at.as_second() + 1).ok());
    let created_at = now.max(after_base.unwrap_or_default());
    let header = Header {
        id: format!("backup:{owner}:{created_at}"),
        owner,
        target: recipient.did().map(ToString::to_string),
        created_at,
        scope: if base.is_some() { "delta" } else { "full" }.into(),
        base_backup: base.map(|base| base.id.clone()),
        entries,
        merkle_root: merkle_root(tree),
        payload_cid: blake3::hash(&ciphertext).to_string(),
        algorithm: ALGORITHM.into(),
        enc,
    };
    Document::sign(header, ciphertext, keys)
}

/// A document that lists one empty file, `a`, whatever `tar` holds.
#[cfg(any(fuzzing, test))]
pub(crate) fn around_tar(owner: &Identity, tar: &[u8]) -> Result<Document> {
    let item = Item {
        path: "a".into(),
        digest: blake3::hash(b"").to_string(),
        size: 0,
        mode: Mode::File,
    };
    let (tree, payload) = (
        Tree::from([("a".into(), item.clone())]),
        zstd::encode_all(tar, 1).at("compress", PAYLOAD)?,
    );
    seal(
        &Keys::of(owner),
        &Recipient::own(owner),
        Timestamp::default(),
        None,
        (vec![item], &tree),
        &payload,
    )
}
