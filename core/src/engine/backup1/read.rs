//! Opens a document with its chain of bases, each as a snapshot. Everything is verified before anything is shown.

use std::{
    collections::HashMap,
    fs::{self, File},
    io::Read,
    ops::Range,
    path::Path,
    sync::Arc,
};

use bytes::Bytes;
use reqwest::Method;
use sha1::{Digest, Sha1};

use crate::base::clock::Clock;
use crate::base::error::{Code, Error, IoContext, Result};
use crate::base::monitor::Monitor;
use crate::base::names::{BlobName, SnapshotId};
use crate::base::text;
use crate::engine::archive::Archive;
use crate::format::backup1::document::{
    Document, MAX_CONTENT_BYTES, MAX_DOCUMENT_BYTES, Mode, Tree, checked_id, too_large,
};
use crate::format::backup1::keys::{Did, Foreign, Keys};
use crate::format::snapshot::flat::{FlatReader, WholeFiles};
use crate::keys::identity::Identity;
use crate::model::about::About;
use crate::model::entry::{Entry, Extent, FileTime, Kind};
use crate::model::layout::Layout;
use crate::model::provider::{Listed, Manifests, Object, Origin};
use crate::net::http::link::{Link, Request};

pub(super) const MAX_CHAIN: usize = 64;
/// What tar may add to each entry beside its path: headers, an extension and padding.
const TAR_OVERHEAD_BYTES: u64 = 3072;

/// Where a document and its bases are.
pub(crate) enum Chain<'a> {
    /// Its bases are the files beside it.
    File(&'a Path),
    Provider(&'a Link, &'a str, &'a Clock),
}

fn read_file(path: &Path) -> Result<Vec<u8>> {
    let (file, mut bytes) = (File::open(path).at("open", path)?, Vec::new());
    if file.metadata().at("read", path)?.len() > MAX_DOCUMENT_BYTES as u64 {
        return Err(too_large());
    }
    file.take(MAX_DOCUMENT_BYTES as u64 + 1)
        .read_to_end(&mut bytes)
        .at("read", path)
        .map(|_| bytes)
}

fn find_beside(path: &Path, id: &str) -> Result<Vec<u8>> {
    #[derive(serde::Deserialize)]
    struct Named {
        id: String,
    }
    let folder = path.parent().unwrap_or(path);
    let is_json = |path: &Path| {
        path.is_file()
            && File::open(path).is_ok_and(|file| {
                std::io::BufReader::new(file)
                    .bytes()
                    .next()
                    .is_some_and(|byte| matches!(byte, Ok(b'{')))
            })
    };
    let candidates = fs::read_dir(folder)
        .at("list", folder)?
        .flatten()
        .map(|entry| entry.path())
        .filter(|path| is_json(path));
    let found = candidates
        .filter_map(|path| read_file(&path).ok())
        .find(|bytes| serde_json::from_slice(bytes).is_ok_and(|named: Named| named.id == id));
    found.ok_or_else(|| {
        Error::new(
            Code::NotFound,
            format!("it builds on {id}; put that document in the same folder"),
        )
    })
}

impl Chain<'_> {
    fn get(&self, base: Option<&str>, keys: &Keys) -> Result<Document> {
        let (bytes, id): (Bytes, _) = match (self, base) {
            (Self::File(path), None) => (read_file(path)?.into(), None),
            (Self::File(path), Some(id)) => (find_beside(path, id)?.into(), base),
            (Self::Provider(link, top, clock), _) => {
                let id = checked_id(base.unwrap_or(top))?;
                let request = Request::new(
                    Method::GET,
                    format!("/backup/{id}?include=payload"),
                    MAX_DOCUMENT_BYTES as u64,
                )
                .slow();
                (
                    link.send(|| Ok(keys.sign_request(request.clone(), clock)))?,
                    Some(id),
                )
            }
        };
        let document = Document::parse(&bytes)?;
        if id.is_some_and(|id| id != document.id()) {
            Err(Error::corrupt("another document came in its place"))
        } else {
            Ok(document)
        }
    }

    /// The full document first. Each must be signed by `owner`.
    pub(super) fn load(&self, keys: &Keys, owner: &Did) -> Result<Vec<Document>> {
        let (mut chain, mut content_bytes, mut sealed_bytes) = (Vec::<Document>::new(), 0u64, 0);
        loop {
            let base = chain
                .last()
                .map(|delta| {
                    delta
                        .header
                        .base_backup
                        .as_deref()
                        .map(checked_id)
                        .transpose()
                })
                .transpose()?;
            if base == Some(None) {
                chain.reverse();
                return Ok(chain);
            }
            let document = self.get(base.flatten(), keys)?;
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
            chain.push(document);
        }
    }
}

/// Content by its BLAKE3 digest.
type Contents = HashMap<BlobName, Bytes>;

impl WholeFiles for Arc<Contents> {
    fn load(&self, _: &Entry, name: &BlobName) -> Result<Bytes> {
        self.get(name)
            .cloned()
            .ok_or_else(|| Error::corrupt("the payload lacks a file"))
    }
}

/// Checks each file that `document` lists against its payload, and adds it to `files` and `contents`.
fn unpack(
    document: &Document,
    payload: &[u8],
    files: &mut HashMap<String, Entry>,
    contents: &mut Contents,
) -> Result<()> {
    let malformed = |error| {
        Error::corrupt(format_args!(
            "its payload is malformed: {}",
            text::from_peer(&format!("{error}"))
        ))
    };
    let overhead: u64 = document
        .header
        .entries
        .iter()
        .map(|item| TAR_OVERHEAD_BYTES + item.path.len() as u64)
        .sum();
    let (limit, mut tar) = (document.content_bytes() + overhead + (64 << 10), Vec::new());
    zstd::Decoder::new(payload)
        .and_then(|decoder| decoder.take(limit + 1).read_to_end(&mut tar))
        .map_err(malformed)?;
    if tar.len() as u64 > limit {
        return Code::TooLarge.fail("its payload unpacks to more than its entries declare");
    }
    let (tar, mut found) = (Bytes::from(tar), HashMap::new());
    for member in tar::Archive::new(&tar[..]).entries().map_err(malformed)? {
        let member = member.map_err(malformed)?;
        let (start, header) = (member.raw_file_position() as usize, member.header());
        let content = tar
            .get(start..start.saturating_add(member.size() as usize))
            .map(|content| tar.slice_ref(content));
        found.insert(
            member.path_bytes().into_owned(),
            (
                content,
                header.mode().unwrap_or(0o644),
                header.mtime().unwrap_or(0),
            ),
        );
    }
    for item in document
        .header
        .entries
        .iter()
        .filter(|item| item.mode == Mode::File)
    {
        let sound = |content: &Bytes| {
            content.len() as u64 == item.size && blake3::hash(content).to_string() == item.digest
        };
        let Some((Some(content), mode, mtime)) = found
            .get(item.path.as_bytes())
            .filter(|found| found.0.as_ref().is_some_and(sound))
        else {
            return Err(Error::corrupt(format_args!(
                "{} is not what its entry says",
                text::escape(item.path.as_bytes())
            )));
        };
        let (name, mut entry) = (
            BlobName(item.digest.clone()),
            Entry::new(Arc::default(), item.path.clone().into(), Kind::File),
        );
        (entry.size, entry.sha1, entry.mode) =
            (item.size, Sha1::digest(content).into(), mode & 0o777);
        entry.mtime = FileTime {
            seconds: (*mtime).min(i64::MAX as u64) as i64,
            nanos: 0,
        };
        entry
            .extents
            .extend((item.size > 0).then(|| Extent::Blob(item.size, name.clone())));
        contents.insert(name, content.clone());
        files.insert(item.path.clone(), entry);
    }
    Ok(())
}

/// An origin whose snapshots are all open already.
struct Opened(Vec<Listed>);

impl Origin for Opened {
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

pub(crate) fn open(
    chain: &Chain,
    identity: &Identity,
    foreign: &Foreign,
    monitor: &Monitor,
) -> Result<Archive> {
    let keys = Keys::of(identity);
    let owner = foreign.owner.clone().unwrap_or_else(|| keys.did());
    let (mut tree, mut files, mut contents) = (Tree::new(), HashMap::new(), Contents::new());
    let (mut snapshots, mut numbers) = (Vec::new(), HashMap::new());
    for document in chain.load(&keys, &owner)? {
        document.apply(&mut tree)?;
        unpack(
            &document,
            &keys.open(foreign, &owner, &document.header.enc, &document.ciphertext)?,
            &mut files,
            &mut contents,
        )?;
        let folder = |path: &str| Entry::new(Arc::default(), path.into(), Kind::Folder);
        let entries = tree.values().map(|item| {
            if item.mode == Mode::File {
                files[&item.path].clone()
            } else {
                folder(&item.path)
            }
        });

        let time = document.header.created_at;
        let date = time.to_zoned_datetime(jiff::tz::TimeZone::UTC).date();
        let number = *numbers
            .entry(date)
            .and_modify(|number| *number += 1)
            .or_insert(1);
        let mut about = About {
            note: Some(document.id().into()),
            ..About::bare(SnapshotId { date, number }, time)
        };
        let reader = FlatReader::new(
            &mut about,
            entries.collect(),
            Box::new(Arc::new(contents.clone())),
        );
        snapshots.push((Listed::of(&about, Layout::Geogram), about, reader));
    }
    let list = snapshots
        .iter()
        .rev()
        .map(|(listed, ..)| listed.clone())
        .collect();
    let archive = Archive::new(
        Arc::new(Opened(list)),
        identity.clone(),
        monitor.clone(),
        Default::default(),
    );
    snapshots
        .into_iter()
        .for_each(|(listed, about, reader)| archive.preload(&listed, about, Box::new(reader)));
    Ok(archive)
}
