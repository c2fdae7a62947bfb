//! The three kinds of index page, and what must hold of each before anything trusts it.

use std::sync::Arc;

use crate::base::error::Result;
use crate::format::packed::codec::{Decoder, Encoder, malformed};
use crate::model::entry::{Entry, Extent, Key};
use crate::model::pointer::Pointer;

const LEAF: u64 = 0;
const BRANCH: u64 = 1;
const LIST: u64 = 2;

/// A page one level down.
#[derive(Clone)]
pub(crate) struct Child {
    /// The key of the first entry below it.
    pub folder: Arc<[u8]>,
    pub name: Vec<u8>,
    /// How many entries lie below it.
    pub entries: u64,
    pub pointer: Pointer,
}

impl Child {
    pub(crate) fn key(&self) -> Key<'_> {
        Key(&self.folder, &self.name)
    }
}

#[derive(Clone)]
pub(crate) enum Page {
    Leaf(Arc<[Entry]>),
    Branch(Arc<[Child]>),
    /// Part of a large file's extents.
    List(Arc<[Extent]>),
}

fn encode<T>(kind: u64, items: &[T], item: impl Fn(&mut Encoder, &T)) -> Vec<u8> {
    let mut encoder = Encoder::default();
    encoder.number(kind);
    items.iter().for_each(|each| item(&mut encoder, each));
    encoder.finish()
}

pub(crate) fn encode_leaf(entries: &[Entry]) -> Vec<u8> {
    encode(LEAF, entries, Encoder::entry)
}

pub(crate) fn encode_list(extents: &[Extent]) -> Vec<u8> {
    encode(LIST, extents, Encoder::extent)
}

pub(crate) fn encode_branch(children: &[Child]) -> Vec<u8> {
    encode(BRANCH, children, |encoder, child| {
        encoder.bytes(&child.folder);
        encoder.bytes(&child.name);
        encoder.number(child.entries);
        encoder.pointer(&child.pointer);
    })
}

/// The sum, if it is a size that a file can have.
fn total(mut lengths: impl Iterator<Item = u64>) -> Option<u64> {
    lengths
        .try_fold(0u64, u64::checked_add)
        .filter(|sum| *sum <= i64::MAX as u64)
}

impl Page {
    pub(crate) fn decode(plaintext: &[u8]) -> Result<Self> {
        let mut decoder = Decoder::new(plaintext)?;
        let page = match decoder.number()? {
            LEAF => Self::Leaf(decoder.rest(Decoder::entry)?.into()),
            LIST => Self::List(decoder.rest(Decoder::extent)?.into()),
            BRANCH => {
                let child = |input: &mut Decoder| {
                    let (folder, name) = (input.bytes()?.into(), input.bytes()?.to_vec());
                    Ok(Child {
                        folder,
                        name,
                        entries: input.number()?,
                        pointer: input.pointer()?,
                    })
                };
                Self::Branch(decoder.rest(child)?.into())
            }
            _ => return Err(malformed("an unknown kind of page")),
        };
        let adds_up = |entry: &Entry| {
            !entry.is_file()
                || (total(entry.extents.iter().map(Extent::len)) == Some(entry.size)
                    && entry.hole_bytes <= entry.size)
        };
        let sound = match &page {
            Self::Leaf(entries) => {
                entries.is_sorted_by(|a, b| a.key() < b.key()) && entries.iter().all(adds_up)
            }
            Self::Branch(children) => {
                children.is_sorted_by(|a, b| a.key() < b.key())
                    && children.iter().all(|child| child.entries > 0)
            }
            Self::List(extents) => !extents
                .iter()
                .any(|extent| matches!(extent, Extent::List(..))),
        };
        if sound && page.covers() > 0 {
            Ok(page)
        } else {
            Err(malformed("a page that contradicts itself"))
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
