//! Reads one file: fetches the chunks that are touched, reads ahead once reading proves sequential, and checks
//! the SHA-1 of whatever is read from start to end before it hands out the last bytes.

use std::{
    ops::Range,
    sync::{Arc, LazyLock, OnceLock},
};

use bytes::Bytes;
use parking_lot::Mutex;

use crate::base::error::{Code, Error, Result};
use crate::base::waiting;
use crate::format::packed::chunker::MAX_CHUNK_BYTES;
use crate::format::snapshot::ahead::READ_AHEAD_BYTES;
use crate::format::snapshot::running_sha1::Sum;
use crate::format::snapshot::{Node, Snapshot};
use crate::model::entry::Extent;

/// A hole is served in pieces of this.
static ZEROS: LazyLock<Bytes> = LazyLock::new(|| vec![0; 1 << 20].into());
/// A sequential reader may have fetched ahead this many times what it has read.
const GROWTH: u64 = 4;

#[derive(Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Access {
    /// The reader may stop or seek at any time.
    Lazy,
    /// The reader will read it all, in order.
    Whole,
}

/// Verified bytes, and their offset in the file.
type Piece = (u64, Bytes);

pub struct OpenFile {
    snapshot: Arc<Snapshot>,
    node: Node,
    access: Access,
    state: Mutex<State>,
    /// Held while hashing, which may wait for a chunk.
    check: Mutex<Sum>,
    /// The same content at another provider, once this one has failed.
    mirror: OnceLock<Box<OpenFile>>,
}

#[derive(Default)]
struct State {
    /// The kernel reads a chunk in several steps, and not quite in order.
    recent: [Option<Piece>; 2],
    /// The piece that was last asked for.
    last: Option<Range<u64>>,
    sequential_bytes: u64,
    fetched_to: u64,
    wrong: bool,
}

impl Snapshot {
    pub fn open(self: &Arc<Self>, node: Node, access: Access) -> OpenFile {
        OpenFile {
            snapshot: self.clone(),
            node,
            access,
            state: Mutex::default(),
            check: Mutex::default(),
            mirror: OnceLock::new(),
        }
    }
}

fn sha1_mismatch() -> Error {
    Error::new(
        Code::HashMismatch,
        "its content does not have the SHA-1 that was recorded for it",
    )
}

impl OpenFile {
    pub fn node(&self) -> &Node {
        &self.node
    }

    /// Drops the chunks that were read last.
    pub fn free_memory(&self) {
        self.state.lock().recent = Default::default();
    }

    /// `len` bytes, or fewer where the file ends. Within one chunk nothing is copied.
    pub fn read(&self, offset: u64, len: usize) -> Result<Bytes> {
        let len = self.node.size.saturating_sub(offset).min(len as u64) as usize;
        let first = if len == 0 {
            Bytes::new()
        } else {
            self.read_some(offset)?
        };
        if first.len() >= len {
            return Ok(first.slice(..len));
        }
        let mut joined = Vec::with_capacity(len);
        joined.extend_from_slice(&first);
        while joined.len() < len {
            let next = self.read_some(offset + joined.len() as u64)?;
            joined.extend_from_slice(&next[..next.len().min(len - joined.len())]);
        }
        Ok(joined.into())
    }

    /// Gives the whole content to `take`, in order.
    pub fn read_all(&self, mut take: impl FnMut(Bytes) -> Result<()>) -> Result<()> {
        let mut offset = 0;
        while offset < self.node.size {
            let bytes = self.read_some(offset)?;
            offset += bytes.len() as u64;
            take(bytes)?;
        }
        Ok(())
    }

    /// As `lseek` with `SEEK_HOLE` or `SEEK_DATA`: `None` where there is none from `offset` on.
    pub fn seek(&self, mut offset: u64, hole: bool) -> Result<Option<u64>> {
        let size = self.node.size;
        if offset >= size || self.node.hole_bytes == 0 {
            return Ok((offset < size).then_some(if hole { size } else { offset }));
        }
        while offset < size {
            for (start, extent) in self
                .snapshot
                .reader
                .extents(&self.node, offset..offset + READ_AHEAD_BYTES)?
            {
                if matches!(extent, Extent::Hole(_)) == hole {
                    return Ok(Some(offset));
                }
                offset = start + extent.len();
            }
        }
        Ok(hole.then_some(size))
    }

    /// The hole, chunk or blob at an offset below the size, and where it starts.
    pub(crate) fn extent_at(&self, offset: u64) -> Result<(u64, Extent)> {
        let found = self
            .snapshot
            .reader
            .extents(&self.node, offset..offset + 1)?
            .pop();
        found.ok_or_else(|| Error::corrupt("a file is shorter than its size"))
    }

    /// Takes bytes that are known from elsewhere to be the next in the file, in place of downloading them.
    pub(crate) fn supply(&self, offset: u64, bytes: Bytes) -> Result<()> {
        self.hash(&(offset, bytes))
    }

    /// From an offset below the size to the end of its chunk.
    pub(crate) fn read_some(&self, offset: u64) -> Result<Bytes> {
        let holds =
            |(start, bytes): &&Piece| (*start..start + bytes.len() as u64).contains(&offset);
        let state = self.state.lock();
        if state.wrong {
            return Err(sha1_mismatch());
        }
        let recent = state.recent.iter().flatten().find(holds).cloned();
        drop(state);
        let (start, bytes) = match recent {
            Some(piece) => piece,
            None => {
                let piece = self.piece_at(offset, true)?;
                self.hash(&piece)?;
                if piece.1.len() <= MAX_CHUNK_BYTES {
                    let recent = &mut self.state.lock().recent;
                    *recent = [Some(piece.clone()), recent[0].take()];
                }
                piece
            }
        };
        Ok(bytes.slice((offset - start) as usize..))
    }

    fn piece_at(&self, offset: u64, read_ahead: bool) -> Result<Piece> {
        let (mut start, extent) = self.extent_at(offset)?;
        let mut end = start + extent.len();
        if let Extent::Hole(_) = extent {
            start += (offset - start) / ZEROS.len() as u64 * ZEROS.len() as u64;
            end = end.min(start + ZEROS.len() as u64);
        }
        if read_ahead && self.mirror.get().is_none() {
            self.read_ahead(start..end)?;
        }
        match extent {
            Extent::Hole(_) => Ok((start, ZEROS.slice(..(end - start) as usize))),
            _ => Ok((start, self.load(start, &extent)?)),
        }
    }

    fn load(&self, start: u64, extent: &Extent) -> Result<Bytes> {
        let reader = &self.snapshot.reader;
        let from_mirror = |mirror: &OpenFile| {
            let bytes = mirror.read(start, extent.len() as usize)?;
            let proven = matches!(extent, Extent::Blob(..)) || reader.is_chunk(extent, &bytes);
            if proven {
                Ok(bytes)
            } else {
                Err(Error::corrupt("another provider's copy differs"))
            }
        };
        if let Some(mirror) = self.mirror.get() {
            match from_mirror(mirror) {
                Err(error) if error.code() != Code::WouldBlock => {}
                done => return done,
            }
        }
        reader.load(&self.node, extent).or_else(|error| {
            if self.mirror.get().is_some()
                || matches!(error.code(), Code::WouldBlock | Code::Cancelled)
            {
                return Err(error);
            }
            waiting::permit()?;
            let fallback = &self.snapshot.fallback;
            if let Some((snapshot, twin)) = fallback.same_file(self.snapshot.about(), &self.node) {
                let mirror = self
                    .mirror
                    .get_or_init(|| Box::new(snapshot.open(twin, self.access)));
                if let Ok(bytes) = from_mirror(mirror) {
                    return Ok(bytes);
                }
            }
            waiting::retry_while_offline(fallback.patience(), Err(error), || {
                reader.load(&self.node, extent)
            })
        })
    }

    /// Notes that `piece` is wanted, and fetches what follows if it continues the one before.
    fn read_ahead(&self, piece: Range<u64>) -> Result<()> {
        if piece.start == 0 && self.access == Access::Lazy {
            self.snapshot.file_begun(&self.node);
        }
        let mut state = self.state.lock();
        match state.last.clone() {
            Some(last) if last.end == piece.start => {
                state.sequential_bytes += last.end - last.start
            }
            // The same piece again, or the one before it arriving late.
            Some(last) if last.start == piece.start => {}
            Some(last) if last.start == piece.end => return Ok(()),
            _ => (state.sequential_bytes, state.fetched_to) = (0, 0),
        }
        state.last = Some(piece.clone());
        let earned = if self.access == Access::Whole {
            u64::MAX
        } else {
            GROWTH * state.sequential_bytes
        };
        if piece.end == self.node.size && piece.start > 0 {
            self.snapshot.streams.leave(self);
        }
        if earned == 0 || piece.end == self.node.size {
            return Ok(());
        }
        let window = earned.min(self.snapshot.streams.share(self));
        let wanted = state.fetched_to.max(piece.start)..(piece.end + window).min(self.node.size);
        // Topping up in steps lets neighbouring frames share a request.
        if wanted.is_empty()
            || (wanted.end - wanted.start < window / 4 && wanted.end < self.node.size)
        {
            return Ok(());
        }
        drop(state);
        match self.snapshot.reader.extents(&self.node, wanted.clone()) {
            Ok(extents) => self
                .snapshot
                .reader
                .prefetch(&mut extents.iter().map(|(_, extent)| extent)),
            Err(error) if error.code() == Code::WouldBlock => return Err(error),
            // Whoever reads that far will be told.
            Err(_) => {}
        }
        self.state.lock().fetched_to = wanted.end;
        Ok(())
    }

    /// Extends the SHA-1 if `piece` is next. Fails if that ends the file and the sum is wrong.
    fn hash(&self, piece: &Piece) -> Result<()> {
        if matches!(self.node.extents[..], [Extent::Blob(..)]) {
            // Its reader has checked it whole.
            return Ok(());
        }
        let mut check = waiting::lock(&self.check)?;
        // A piece can overtake the one before it. That one is on its way, so it costs nothing to wait for.
        while check.hashed_bytes > 0
            && (1..=MAX_CHUNK_BYTES as u64).contains(&piece.0.saturating_sub(check.hashed_bytes))
        {
            match self.piece_at(check.hashed_bytes, false) {
                Ok((_, bytes)) => check.add(&bytes, false),
                Err(error) if error.code() == Code::WouldBlock => return Err(error),
                Err(_) => break,
            }
        }
        if check.hashed_bytes == piece.0 {
            check.add(&piece.1, self.access == Access::Lazy);
            if check.hashed_bytes == self.node.size {
                let wrong = !check.matches(&self.node.sha1);
                self.state.lock().wrong = wrong;
                if self.access == Access::Lazy {
                    self.snapshot.file_finished(&self.node);
                }
            }
        }
        if self.state.lock().wrong {
            Err(sha1_mismatch())
        } else {
            Ok(())
        }
    }
}

impl Drop for OpenFile {
    fn drop(&mut self) {
        if self.node.extents.len() > 1 || self.node.size > MAX_CHUNK_BYTES as u64 {
            self.snapshot.streams.leave(self);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::clock::Clock;
    use crate::base::monitor::Monitor;
    use crate::client::Client;
    use crate::client::connect::Reading;
    use crate::engine::backup::BackupOptions;
    use crate::format::snapshot::Leaf;
    use crate::keys::identity::Identity;
    use crate::model::entry::Entry;

    /// No provider can bring this about, since the index is authenticated: it stands for a bug in a writer.
    #[test]
    fn a_wrong_sha1_withholds_the_last_bytes() {
        for (size, at_most) in [(1000, 0), (12 << 20, (12 << 20) - 1)] {
            let (home, monitor) = (tempfile::tempdir().unwrap(), Monitor::default());
            let client = Client::new(
                &home.path().join("data"),
                &home.path().join("cache"),
                Identity::generate(),
                Clock::default(),
            );
            std::fs::write(home.path().join("file"), vec![7; size]).unwrap();
            client
                .back_up(
                    home.path(),
                    &client.local_target(),
                    &BackupOptions::default(),
                    &monitor,
                )
                .unwrap();
            let archive = client.archive(None, Reading::Check, &monitor).unwrap();
            let snapshot = archive
                .open(&archive.select("latest", None).unwrap())
                .unwrap();
            let entry = Entry {
                sha1: [0; 20],
                ..Entry::clone(&snapshot.find(b"file").unwrap())
            };
            for access in [Access::Lazy, Access::Whole] {
                let (node, mut served) = (
                    Node {
                        leaf: Leaf {
                            first: 1,
                            entries: [entry.clone()].into(),
                        },
                        index: 0,
                    },
                    0,
                );
                let read = snapshot.open(node, access).read_all(|bytes| {
                    served += bytes.len();
                    Ok(())
                });
                assert!(read.unwrap_err().code() == Code::HashMismatch && served <= at_most);
            }
        }
    }
}
