//! The three kinds of index page, and what must hold of each before anything trusts it.

use std::sync::Arc;

use crate::base::error::Result;
use crate::format::packed::codec::{Decoder, Encoder, malformed};
use crate::model::entry::{Entry, Extent, Key};
use crate::model::pointer::Pointer;

const LEAF: u64 = 0;
const BRANCH: u64 = 1;
const LIST: u64 = 2;

/// What a branch says of a page one level down.
#[derive(Clone)]
pub(crate) struct Child {
    /// The folder of the first entry below it.
    pub folder: Arc<[u8]>,
    /// The name of that entry.
    pub name: Vec<u8>,
    /// How many entries lie below it.
    pub entries: u64,
    pub pointer: Pointer,
}

impl Child {
    pub(crate) fn key(&self) -> Key<'_> {
        Key(&self.folder, &self.name)
    }

    fn encode(encoder: &mut Encoder, child: &Self) {
        encoder.bytes(&child.folder);
        encoder.bytes(&child.name);
        encoder.number(child.entries);
        encoder.pointer(&child.pointer);
    }

    fn decode(decoder: &mut Decoder) -> Result<Self> {
        Ok(Self {
            folder: decoder.bytes()?.into(),
            name: decoder.bytes()?.to_vec(),
            entries: decoder.number()?,
            pointer: decoder.pointer()?,
        })
    }
}

/// A decoded page of an index. It is cheap to clone.
#[derive(Clone)]
pub(crate) enum Page {
    /// Consecutive entries of the snapshot.
    Leaf(Arc<[Entry]>),
    /// Pointers to leaves or further branches, in order.
    Branch(Arc<[Child]>),
    /// Part of a large file's extents.
    List(Arc<[Extent]>),
}

fn encode<T>(kind: u64, items: &[T], encode_item: impl Fn(&mut Encoder, &T)) -> Vec<u8> {
    let mut encoder = Encoder::default();
    encoder.number(kind);
    for item in items {
        encode_item(&mut encoder, item);
    }
    encoder.finish()
}

pub(crate) fn encode_leaf(entries: &[Entry]) -> Vec<u8> {
    encode(LEAF, entries, Encoder::entry)
}

pub(crate) fn encode_list(extents: &[Extent]) -> Vec<u8> {
    encode(LIST, extents, Encoder::extent)
}

pub(crate) fn encode_branch(children: &[Child]) -> Vec<u8> {
    encode(BRANCH, children, Child::encode)
}

/// The sum, if it is a size that a file can have.
fn total(mut lengths: impl Iterator<Item = u64>) -> Option<u64> {
    lengths
        .try_fold(0u64, u64::checked_add)
        .filter(|sum| *sum <= i64::MAX as u64)
}

/// Whether a file's extents make up its size, and its holes fit in it. Other kinds always pass.
fn adds_up(entry: &Entry) -> bool {
    if !entry.is_file() {
        return true;
    }
    let extent_bytes = total(entry.extents.iter().map(Extent::len));
    extent_bytes == Some(entry.size) && entry.hole_bytes <= entry.size
}

impl Page {
    /// Decodes a page, and refuses one that is empty or contradicts itself.
    pub(crate) fn decode(plaintext: &[u8]) -> Result<Self> {
        let mut decoder = Decoder::new(plaintext)?;
        let page = match decoder.number()? {
            LEAF => Self::Leaf(decoder.rest(Decoder::entry)?.into()),
            LIST => Self::List(decoder.rest(Decoder::extent)?.into()),
            BRANCH => Self::Branch(decoder.rest(Child::decode)?.into()),
            _ => return Err(malformed("an unknown kind of page")),
        };
        if !page.is_sound() || page.covers() == 0 {
            return Err(malformed("a page that contradicts itself"));
        }
        Ok(page)
    }

    fn is_sound(&self) -> bool {
        match self {
            Self::Leaf(entries) => {
                entries.is_sorted_by(|a, b| a.key() < b.key()) && entries.iter().all(adds_up)
            }
            Self::Branch(children) => {
                children.is_sorted_by(|a, b| a.key() < b.key())
                    && children.iter().all(|child| child.entries > 0)
            }
            Self::List(extents) => extents
                .iter()
                .all(|extent| !matches!(extent, Extent::List(..))),
        }
    }

    /// How many entries lie below it; for a list, how many bytes. Its parent must say the same.
    pub(crate) fn covers(&self) -> u64 {
        match self {
            Self::Leaf(entries) => entries.len() as u64,
            Self::Branch(children) => {
                total(children.iter().map(|child| child.entries)).unwrap_or(0)
            }
            Self::List(extents) => total(extents.iter().map(Extent::len)).unwrap_or(0),
        }
    }

    /// About how much memory it takes, beside its plaintext's length.
    pub(crate) fn overhead_bytes(&self) -> usize {
        match self {
            Self::Leaf(entries) => entries.len() * (size_of::<Entry>() + size_of::<Extent>()),
            Self::Branch(children) => size_of_val(&**children),
            Self::List(extents) => size_of_val(&**extents),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::entry::Kind;

    #[test]
    fn r2_a_path_that_leaves_the_snapshot_is_refused() {
        let leaf = |folder: &[u8], name: &[u8]| {
            encode_leaf(&[Entry::new(folder.into(), name.into(), Kind::Fifo)])
        };
        assert!(Page::decode(&leaf(b"a/b", b"c")).is_ok());
        for (folder, name) in [
            ("..", "x"),
            ("/etc", "x"),
            ("a/../..", "x"),
            ("a", ".."),
            ("a", "b/c"),
            ("a", ""),
        ] {
            assert!(
                Page::decode(&leaf(folder.as_bytes(), name.as_bytes())).is_err(),
                "{folder} {name}"
            );
        }
    }

    #[test]
    fn extents_must_add_up_to_the_size() {
        let mut entry = Entry::new(Arc::default(), b"a".into(), Kind::File);
        entry.extents.push(Extent::Hole(5));
        for (size, sound) in [(4, false), (5, true), (6, false)] {
            entry.size = size;
            assert_eq!(Page::decode(&encode_leaf(&[entry.clone()])).is_ok(), sound);
        }
    }
}
