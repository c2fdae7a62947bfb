//! Copies part of a snapshot, whatever its format, into new packs under another key.

use std::{collections::HashMap, sync::Arc};

use crate::base::error::Result;
use crate::base::monitor::Monitor;
use crate::base::parallel;
use crate::base::text;
use crate::format::packed::chunk_writer::ChunkWriter;
use crate::format::packed::chunker::MAX_CHUNK_BYTES;
use crate::format::packed::index_writer::IndexWriter;
use crate::format::packed::manifest::Root;
use crate::format::packed::pack::SealedPack;
use crate::format::snapshot::file::Access;
use crate::format::snapshot::{Node, Snapshot};
use crate::keys::crypto::Keyring;
use crate::model::about::About;
use crate::model::entry::{Entry, Extent};

/// An entry cannot go into the index until the packs with its content have their names. The
/// entries for so much content wait in memory, and then the open pack is closed.
const BATCH_BYTES: u64 = 64 << 20;
/// A smaller entry counts as this large, which bounds the number of entries that wait.
const MIN_ENTRY_BYTES: u64 = 4 << 10;
/// The downloads of about so many bytes of files are started together.
const PREFETCH_BYTES: u64 = 16 << 20;
/// Duplicates are found among this many recent chunks.
const MAX_REMEMBERED_CHUNKS: usize = 200_000;

/// An extent whose chunk has no place in a pack yet, only an identity.
enum Part {
    Hole(u64),
    Chunk([u8; 32]),
}

/// An entry whose content has been handed to the chunk writer.
struct Copied {
    node: Node,
    parts: Vec<Part>,
}

impl Copied {
    /// The entry with pointers into the new packs. `chunks` must have been flushed.
    fn into_entry(self, chunks: &ChunkWriter) -> Entry {
        let extents = self.parts.into_iter().map(|part| match part {
            Part::Hole(len) => Extent::Hole(len),
            Part::Chunk(id) => Extent::Chunk(chunks.placed[&id].clone()),
        });
        Entry {
            extents: extents.collect(),
            ..Entry::clone(&self.node)
        }
    }
}

/// Copies `tops`, all below them and the folders above them, and returns the root of their new
/// index. Each finished pack goes to `write_pack`, and each entry is counted in `about`.
pub(super) fn repack(
    snapshot: &Arc<Snapshot>,
    tops: &[Node],
    keyring: &Keyring,
    write_pack: &dyn Fn(&SealedPack) -> Result<()>,
    about: &mut About,
    monitor: &Monitor,
) -> Result<Root> {
    let mut stored_pages = HashMap::new();
    let mut chunks = ChunkWriter::new(keyring, write_pack);
    let mut index = IndexWriter::new(keyring, &mut stored_pages, write_pack);
    let nodes = snapshot.covering(tops)?;
    for batch in parallel::batches(nodes, BATCH_BYTES, |node| node.size.max(MIN_ENTRY_BYTES)) {
        let waiting = copy_batch(snapshot, batch?, &mut chunks, monitor)?;
        chunks.flush()?;
        for copied in waiting {
            about.count(&copied.node);
            let is_folder = copied.node.is_folder();
            index.add(copied.into_entry(&chunks))?;
            if !is_folder {
                monitor.advance(1, 0);
            }
        }
        if chunks.placed.len() > MAX_REMEMBERED_CHUNKS {
            chunks.placed.clear();
        }
    }
    let (root, _pages) = index.finish()?;
    Ok(root)
}

fn copy_batch(
    snapshot: &Arc<Snapshot>,
    batch: Vec<Node>,
    chunks: &mut ChunkWriter,
    monitor: &Monitor,
) -> Result<Vec<Copied>> {
    let mut copied = Vec::new();
    for nodes in parallel::batches(batch.into_iter().map(Ok), PREFETCH_BYTES, |node| node.size) {
        let nodes = nodes?;
        snapshot.prefetch(&nodes);
        for node in nodes {
            let parts = copy_content(snapshot, &node, chunks, monitor)
                .map_err(|error| error.about(text::escape(&node.path())))?;
            copied.push(Copied { node, parts });
        }
    }
    Ok(copied)
}

fn copy_content(
    snapshot: &Arc<Snapshot>,
    node: &Node,
    chunks: &mut ChunkWriter,
    monitor: &Monitor,
) -> Result<Vec<Part>> {
    let file = snapshot.open(node.clone(), Access::Whole);
    let mut parts = Vec::new();
    let mut offset = 0;
    while node.is_file() && offset < node.size {
        let (start, extent) = file.extent_at(offset)?;
        let bytes = file.read_some(offset)?;
        if let Extent::Hole(len) = extent {
            // A long hole takes several reads, and is noted at the first.
            if start == offset {
                parts.push(Part::Hole(len));
            }
        } else {
            for chunk in bytes.chunks(MAX_CHUNK_BYTES) {
                let id = chunks.add(chunk)?;
                parts.push(Part::Chunk(id));
            }
        }
        offset += bytes.len() as u64;
        monitor.advance(0, bytes.len() as u64);
    }
    Ok(parts)
}
