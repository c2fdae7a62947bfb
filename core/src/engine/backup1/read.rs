//! Opens a document with its chain of bases, each as a snapshot. Everything is verified before
//! anything is shown.

use std::{
    collections::HashMap,
    fs::{self, File},
    io::Read,
    ops::Range,
    path::Path,
    sync::Arc,
};

use bytes::Bytes;
use jiff::tz::TimeZone;
use reqwest::Method;
use serde::Deserialize;

use crate::base::clock::Clock;
use crate::base::error::{Code, Error, IoContext, Result};
use crate::base::monitor::Monitor;
use crate::base::names::SnapshotId;
use crate::engine::archive::Archive;
use crate::engine::backup1::unpack::Unpacked;
use crate::format::backup1::document::{
    Document, MAX_CONTENT_BYTES, MAX_DOCUMENT_BYTES, Tree, checked_id, too_large,
};
use crate::format::backup1::keys::{Did, Foreign, Keys};
use crate::format::snapshot::flat::FlatReader;
use crate::keys::identity::Identity;
use crate::model::about::About;
use crate::model::layout::Layout;
use crate::model::provider::{Listed, Manifests, Object, Origin};
use crate::net::http::link::{Link, Request};

/// How many documents a chain may have, the full one included.
pub(super) const MAX_CHAIN: usize = 64;

/// Where a document and its bases are.
pub(crate) enum Chain<'a> {
    /// The document is this file, and its bases are the files beside it.
    File(&'a Path),
    /// The provider at this link has the document with this id, and its bases. The clock dates the
    /// signed requests.
    Provider {
        link: &'a Link,
        id: &'a str,
        clock: &'a Clock,
    },
}

impl Chain<'_> {
    /// The documents of the chain, the full one first. Each must be signed by `owner`.
    pub(super) fn load(&self, keys: &Keys, owner: &Did) -> Result<Vec<Document>> {
        let mut chain = Vec::new();
        let mut content_bytes = 0u64;
        let mut sealed_bytes = 0;
        let mut document = self.newest(keys)?;
        loop {
            if document.owner() != owner {
                return Code::AuthFailed.fail(format!(
                    "it is signed by {}, not by {owner}; --owner names whom you trust",
                    document.owner()
                ));
            }
            content_bytes = content_bytes.saturating_add(document.content_bytes());
            sealed_bytes += (document.ciphertext.len() + document.header_bytes().len()) as u64;
            if content_bytes.max(sealed_bytes) > MAX_CONTENT_BYTES {
                return Err(too_large());
            }
            if chain.len() == MAX_CHAIN {
                return Code::TooLarge
                    .fail(format!("a chain may have {MAX_CHAIN} documents at most"));
            }
            let base = document.header.base_backup.clone();
            chain.push(document);
            match base {
                Some(id) => document = self.by_id(&id, keys)?,
                None => break,
            }
        }
        chain.reverse();
        Ok(chain)
    }

    /// The document that was asked for, which ends the chain.
    fn newest(&self, keys: &Keys) -> Result<Document> {
        match self {
            Self::File(path) => Document::parse(&read_file(path)?),
            Self::Provider { id, .. } => self.by_id(id, keys),
        }
    }

    fn by_id(&self, id: &str, keys: &Keys) -> Result<Document> {
        let id = checked_id(id)?;
        let bytes: Bytes = match self {
            Self::File(path) => find_beside(path, id)?.into(),
            Self::Provider { link, clock, .. } => {
                let path = format!("/backup/{id}?include=payload");
                let request = Request::new(Method::GET, path, MAX_DOCUMENT_BYTES as u64).slow();
                link.send(|| Ok(keys.sign_request(request.clone(), clock)))?
            }
        };
        let document = Document::parse(&bytes)?;
        if document.id() != id {
            return Err(Error::corrupt("another document came in its place"));
        }
        Ok(document)
    }
}

/// Reads a file, unless it is too large to be a document.
fn read_file(path: &Path) -> Result<Vec<u8>> {
    let file = File::open(path).at("open", path)?;
    if file.metadata().at("read", path)?.len() > MAX_DOCUMENT_BYTES as u64 {
        return Err(too_large());
    }
    let mut bytes = Vec::new();
    file.take(MAX_DOCUMENT_BYTES as u64 + 1)
        .read_to_end(&mut bytes)
        .at("read", path)?;
    Ok(bytes)
}

/// Reads the document `id` from the folder that holds `path`, whatever its file is called.
fn find_beside(path: &Path, id: &str) -> Result<Vec<u8>> {
    #[derive(Deserialize)]
    struct Named {
        id: String,
    }

    let folder = path.parent().unwrap_or(path);
    for entry in fs::read_dir(folder).at("list", folder)?.flatten() {
        let candidate = entry.path();
        if starts_like_json(&candidate)
            && let Ok(bytes) = read_file(&candidate)
            && let Ok(named) = serde_json::from_slice::<Named>(&bytes)
            && named.id == id
        {
            return Ok(bytes);
        }
    }
    let message = format!("it builds on {id}; put that document in the same folder");
    Err(Error::new(Code::NotFound, message))
}

/// Whether `path` is a regular file whose first byte opens a JSON object.
fn starts_like_json(path: &Path) -> bool {
    if !path.is_file() {
        return false;
    }
    let Ok(mut file) = File::open(path) else {
        return false;
    };
    let mut first = [0];
    file.read_exact(&mut first).is_ok() && first == *b"{"
}

/// An origin that only lists its snapshots, because they are all open already.
struct ListOnly(Vec<Listed>);

impl Origin for ListOnly {
    fn list(&self, _: Manifests) -> Result<Vec<Listed>> {
        Ok(self.0.clone())
    }

    fn manifest(&self, _: SnapshotId) -> Result<Bytes> {
        Code::NotFound.fail("a backup@1 document has no manifest")
    }

    fn read(&self, _: &Object, _: Range<u64>) -> Result<Bytes> {
        Code::NotFound.fail("a backup@1 document has no packs")
    }
}

/// The folder as one document of a chain leaves it.
struct DocumentSnapshot {
    listed: Listed,
    about: About,
    reader: FlatReader,
}

/// Verifies and decrypts a chain, and returns an archive with a snapshot for each document.
pub(crate) fn open(
    chain: &Chain,
    identity: &Identity,
    foreign: &Foreign,
    monitor: &Monitor,
) -> Result<Archive> {
    let snapshots = unpack_chain(chain, identity, foreign)?;
    let newest_first = snapshots.iter().rev();
    let list = newest_first.map(|each| each.listed.clone()).collect();
    let archive = Archive::of_export(Arc::new(ListOnly(list)), identity.clone(), monitor.clone());
    for snapshot in snapshots {
        archive.preload(&snapshot.listed, snapshot.about, Box::new(snapshot.reader));
    }
    Ok(archive)
}

/// A snapshot for each document, the oldest first. Its id is the document's date in UTC, with a
/// number that counts the documents of that day.
fn unpack_chain(
    chain: &Chain,
    identity: &Identity,
    foreign: &Foreign,
) -> Result<Vec<DocumentSnapshot>> {
    let keys = Keys::of(identity);
    let owner = foreign.owner.clone().unwrap_or_else(|| keys.did());
    let mut tree = Tree::new();
    let mut unpacked = Unpacked::default();
    let mut documents_by_date = HashMap::new();
    let mut snapshots = Vec::new();
    for document in chain.load(&keys, &owner)? {
        document.apply(&mut tree)?;
        let payload = keys.open(foreign, &owner, &document.header.enc, &document.ciphertext)?;
        unpacked.add(&document, &payload)?;

        let time = document.header.created_at;
        let date = time.to_zoned_datetime(TimeZone::UTC).date();
        let count = documents_by_date.entry(date).or_insert(0);
        *count += 1;
        let id = SnapshotId {
            date,
            number: *count,
        };
        let mut about = About {
            note: Some(document.id().into()),
            ..About::bare(id, time)
        };
        let reader = FlatReader::new(&mut about, unpacked.entries(&tree), unpacked.contents());
        snapshots.push(DocumentSnapshot {
            listed: Listed::of(&about, Layout::Geogram),
            about,
            reader,
        });
    }
    Ok(snapshots)
}
