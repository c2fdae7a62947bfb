//! Takes the files out of a document's payload, and checks each against the signed entries.

use std::{
    collections::HashMap,
    io::{self, Read},
    sync::Arc,
};

use bytes::Bytes;
use sha1::{Digest, Sha1};

use crate::base::error::{Code, Error, Result};
use crate::base::names::BlobName;
use crate::base::text;
use crate::format::backup1::document::{Document, Item, Mode, Tree};
use crate::format::snapshot::flat::WholeFiles;
use crate::model::entry::{Entry, Extent, FileTime, Kind};

/// What tar may add to each entry beside its path: headers, an extension and padding.
const TAR_OVERHEAD_BYTES: u64 = 3072;
/// What tar may add to the archive as a whole.
const TAR_END_BYTES: u64 = 64 << 10;

/// The content of files, by its BLAKE3 digest.
type Contents = HashMap<BlobName, Bytes>;

impl WholeFiles for Arc<Contents> {
    fn load(&self, _: &Entry, name: &BlobName) -> Result<Bytes> {
        self.get(name)
            .cloned()
            .ok_or_else(|| Error::corrupt("the payload lacks a file"))
    }
}

/// The files of the documents of a chain that have been unpacked so far, held in memory.
#[derive(Default)]
pub(super) struct Unpacked {
    /// The latest version of each file, by its path.
    files: HashMap<String, Entry>,
    contents: Contents,
}

impl Unpacked {
    /// Checks each file that `document` lists against its decrypted `payload`, and adds it.
    pub(super) fn add(&mut self, document: &Document, payload: &[u8]) -> Result<()> {
        let tar = decompress(document, payload)?;
        let members = list_members(&tar).map_err(malformed)?;
        for item in &document.header.entries {
            if item.mode != Mode::File {
                continue;
            }
            let Some(member) = members.get(item.path.as_bytes()) else {
                return Err(mismatch(item));
            };
            let content = member.checked_content(item)?;
            let name = BlobName(item.digest.clone());
            let mut entry = Entry {
                size: item.size,
                sha1: Sha1::digest(content).into(),
                mode: member.mode & 0o777,
                mtime: FileTime {
                    seconds: member.mtime.min(i64::MAX as u64) as i64,
                    nanos: 0,
                },
                ..Entry::new(Arc::default(), item.path.clone().into(), Kind::File)
            };
            if item.size > 0 {
                entry.extents.push(Extent::Blob(item.size, name.clone()));
            }
            self.contents.insert(name, content.clone());
            self.files.insert(item.path.clone(), entry);
        }
        Ok(())
    }

    /// An entry for each item of `tree`, with its whole path as its name. Every document that went
    /// into `tree` must have been added.
    pub(super) fn entries(&self, tree: &Tree) -> Vec<Entry> {
        let entry_for = |item: &Item| {
            if item.mode == Mode::File {
                self.files[&item.path].clone()
            } else {
                Entry::new(Arc::default(), item.path.as_str().into(), Kind::Folder)
            }
        };
        tree.values().map(entry_for).collect()
    }

    /// The content that those entries point to. The bytes are shared, not copied.
    pub(super) fn contents(&self) -> Box<dyn WholeFiles> {
        Box::new(Arc::new(self.contents.clone()))
    }
}

/// A member of the tar, which is not yet known to match any entry.
struct Member {
    /// `None` if the tar ends before the member does.
    content: Option<Bytes>,
    mode: u32,
    mtime: u64,
}

impl Member {
    /// The content, if it has the size and the digest that `item` states.
    fn checked_content(&self, item: &Item) -> Result<&Bytes> {
        if let Some(content) = &self.content
            && content.len() as u64 == item.size
            && blake3::hash(content).to_string() == item.digest
        {
            return Ok(content);
        }
        Err(mismatch(item))
    }
}

/// The tar in `payload`. No more is unpacked than the document's entries can account for.
fn decompress(document: &Document, payload: &[u8]) -> Result<Bytes> {
    let items = document.header.entries.iter();
    let overhead: u64 = items
        .map(|item| TAR_OVERHEAD_BYTES + item.path.len() as u64)
        .sum();
    let limit = document.content_bytes() + overhead + TAR_END_BYTES;
    let decoder = zstd::Decoder::new(payload).map_err(malformed)?;
    let mut tar = Vec::new();
    decoder
        .take(limit + 1)
        .read_to_end(&mut tar)
        .map_err(malformed)?;
    if tar.len() as u64 > limit {
        return Code::TooLarge.fail("its payload unpacks to more than its entries declare");
    }
    Ok(tar.into())
}

/// The members of `tar`, by their path. Of two with one path, the later counts.
fn list_members(tar: &Bytes) -> io::Result<HashMap<Vec<u8>, Member>> {
    let mut members = HashMap::new();
    for found in tar::Archive::new(&tar[..]).entries()? {
        let found = found?;
        let start = found.raw_file_position() as usize;
        let end = start.saturating_add(found.size() as usize);
        let member = Member {
            content: tar.get(start..end).map(|content| tar.slice_ref(content)),
            mode: found.header().mode().unwrap_or(0o644),
            mtime: found.header().mtime().unwrap_or(0),
        };
        members.insert(found.path_bytes().into_owned(), member);
    }
    Ok(members)
}

fn malformed(error: io::Error) -> Error {
    let reason = text::from_peer(&error.to_string());
    Error::corrupt(format_args!("its payload is malformed: {reason}"))
}

fn mismatch(item: &Item) -> Error {
    let path = text::escape(item.path.as_bytes());
    Error::corrupt(format_args!("{path} is not what its entry says"))
}
