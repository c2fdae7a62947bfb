//! Reads one file of a snapshot.
//!
//! A file is read in *pieces*: a chunk, a blob (a file that is stored whole), or up to 1 MiB of a
//! hole. The last two pieces are kept, and a read that neither can serve takes four steps:
//!
//! 1. It finds the extent that holds the offset. If the list with that extent does not load, the
//!    same file at another provider becomes the *stand-in*, and gives the piece.
//! 2. It starts downloading what follows, as far as `ahead.rs` says that the reader has earned.
//! 3. It loads the piece, which the format's reader authenticates. If the provider fails, the same
//!    file at another provider becomes the *mirror*, which is asked first from then on.
//! 4. If the piece continues what has been hashed, it extends the file's SHA-1. So a file that is
//!    read from start to end is checked before its last bytes are handed out. After a mismatch,
//!    every read fails.
//!
//! Several threads may read one open file at once. Under [`waiting::attempt`], a step that would
//! wait for a provider fails with [`Code::WouldBlock`], and the read can be repeated later.

use std::{
    iter,
    ops::Range,
    sync::{Arc, LazyLock, OnceLock},
};

use bytes::Bytes;
use parking_lot::Mutex;

use crate::base::error::{Code, Error, Result};
use crate::base::waiting;
use crate::format::snapshot::ahead::{FileAhead, READ_AHEAD_BYTES, Step};
use crate::format::snapshot::gap::Goal;
use crate::format::snapshot::running_sha1::RunningSha1;
use crate::format::snapshot::{Node, Reader, Snapshot};
use crate::model::entry::Extent;

/// The largest piece that is kept between reads, or waited for when another has overtaken it. A
/// format that cuts files into chunks must stay within this. A blob may be larger.
pub(crate) const MAX_PIECE_BYTES: usize = 2 << 20;
/// A hole is served in pieces of this size.
const HOLE_PIECE_BYTES: u64 = 1 << 20;
static ZEROS: LazyLock<Bytes> = LazyLock::new(|| vec![0; HOLE_PIECE_BYTES as usize].into());

/// How a file is going to be read, which decides how much of it is fetched ahead.
#[derive(Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Access {
    /// The reader may stop or seek at any time.
    Lazy,
    /// The reader will read it all, in order.
    Whole,
}

/// Authenticated bytes of a file.
#[derive(Clone)]
struct Piece {
    /// The offset in the file of the first byte.
    start: u64,
    bytes: Bytes,
}

impl Piece {
    fn holds(&self, offset: u64) -> bool {
        (self.start..self.start + self.bytes.len() as u64).contains(&offset)
    }
}

/// The part of a file that makes up the piece at `offset`, in an extent that begins at `start`.
fn piece_range(start: u64, extent: &Extent, offset: u64) -> Range<u64> {
    let end = start + extent.len();
    if !matches!(extent, Extent::Hole(_)) {
        return start..end;
    }
    let piece_start = start + (offset - start) / HOLE_PIECE_BYTES * HOLE_PIECE_BYTES;
    piece_start..end.min(piece_start + HOLE_PIECE_BYTES)
}

/// A file of a snapshot, open for reading at any offset and from several threads.
///
/// All the bytes that it gives are authenticated. If it is read from start to end, it also checks
/// the file's SHA-1 before it gives the last of them.
pub struct OpenFile {
    snapshot: Arc<Snapshot>,
    node: Node,
    access: Access,
    state: Mutex<State>,
    /// Held while hashing, which may wait for a chunk.
    sha1: Mutex<RunningSha1>,
    /// The same content at another provider, once this one has failed.
    mirror: OnceLock<Box<OpenFile>>,
    /// The same file at another provider, once a list of this one's extents has failed.
    stand_in: OnceLock<Box<OpenFile>>,
}

/// Some extents of a file, each with its offset.
struct Located<'a> {
    extents: Vec<(u64, Extent)>,
    /// Set if they are the stand-in's, and so point into its provider's packs.
    stand_in: Option<&'a OpenFile>,
}

impl Located<'_> {
    fn into_last(mut self) -> Result<(u64, Extent)> {
        let found = self.extents.pop();
        found.ok_or_else(|| Error::corrupt("a file is shorter than its size"))
    }
}

#[derive(Default)]
struct State {
    /// The last pieces, newest first. The kernel reads a chunk in several steps, and not quite in
    /// order.
    recent: [Option<Piece>; 2],
    ahead: FileAhead,
    /// Whether the file has been hashed to its end, and does not have the recorded SHA-1.
    sha1_is_wrong: bool,
}

impl Snapshot {
    /// Opens a file of this snapshot. Nothing is downloaded until it is read.
    pub fn open(self: &Arc<Self>, node: Node, access: Access) -> OpenFile {
        OpenFile {
            snapshot: self.clone(),
            node,
            access,
            state: Mutex::default(),
            sha1: Mutex::default(),
            mirror: OnceLock::new(),
            stand_in: OnceLock::new(),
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
    /// The entry that was opened, with its size and other metadata.
    pub fn node(&self) -> &Node {
        &self.node
    }

    /// Drops the chunks that were read last.
    pub fn free_memory(&self) {
        self.state.lock().recent = Default::default();
        if let Some(stand_in) = self.stand_in.get() {
            stand_in.free_memory();
        }
    }

    /// Reads `len` bytes, or fewer where the file ends. Within one chunk nothing is copied.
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
            let wanted = next.len().min(len - joined.len());
            joined.extend_from_slice(&next[..wanted]);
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

    /// Finds the next hole from `offset` on, or with `hole` false the next data, as `lseek` does
    /// with `SEEK_HOLE` and `SEEK_DATA`. The file's end counts as a hole. It gives `None` if there
    /// is no more data, or if `offset` is not below the size.
    pub fn seek(&self, mut offset: u64, hole: bool) -> Result<Option<u64>> {
        let size = self.node.size;
        if offset >= size {
            return Ok(None);
        }
        if self.node.hole_bytes == 0 {
            return Ok(Some(if hole { size } else { offset }));
        }
        while offset < size {
            for (start, extent) in self.locate(offset..offset + READ_AHEAD_BYTES)?.extents {
                if matches!(extent, Extent::Hole(_)) == hole {
                    return Ok(Some(offset));
                }
                offset = start + extent.len();
            }
        }
        if hole { Ok(Some(size)) } else { Ok(None) }
    }

    fn reader(&self) -> &dyn Reader {
        self.snapshot.reader_of(&self.node)
    }

    fn extents(&self, range: Range<u64>) -> Result<Vec<(u64, Extent)>> {
        self.reader().extents(&self.node, range)
    }

    /// The extents that overlap `range`, from whichever provider can list them.
    fn locate(&self, range: Range<u64>) -> Result<Located<'_>> {
        let own = || {
            Ok(Located {
                extents: self.extents(range.clone())?,
                stand_in: None,
            })
        };
        let borrowed = |stand_in| {
            Ok::<_, Error>(Located {
                extents: OpenFile::extents(stand_in, range.clone())?,
                stand_in: Some(stand_in),
            })
        };
        if let Some(stand_in) = self.stand_in.get() {
            if let Some(Ok(in_memory)) = waiting::attempt(own) {
                return Ok(in_memory);
            }
            if let Ok(located) = borrowed(stand_in) {
                return Ok(located);
            }
        }
        let error: Error = match own() {
            Ok(located) => return Ok(located),
            Err(error) => error,
        };
        if !error.is_damage() && error.code() != Code::ProviderOffline {
            return Err(error);
        }
        waiting::permit()?;
        if self.stand_in.get().is_none()
            && let Some(found) = self.find_stand_in(&range)
            && let Ok(located) = borrowed(self.stand_in.get_or_init(|| Box::new(found)))
        {
            return Ok(located);
        }
        waiting::retry_while_offline(self.snapshot.fallback.patience(), Err(error), own)
    }

    /// This file at another provider that can list `range`. With the list, the identities of the
    /// chunks are lost. So it is a twin's, or else has the same time as well as the same SHA-1.
    fn find_stand_in(&self, range: &Range<u64>) -> Option<OpenFile> {
        let fallback = &self.snapshot.fallback;
        let about = self.snapshot.about();
        let key = self.node.key();
        let in_twins = fallback.twins(about).into_iter().filter_map(|twin| {
            let node = twin.reader.leaf(Goal::Key(key)).ok()?.find(key)?;
            Some((twin, node.detached()))
        });
        let elsewhere = iter::once_with(|| fallback.same_file(about, &self.node)).flatten();
        in_twins
            .chain(elsewhere)
            .filter(|(_, node)| node.mtime == self.node.mtime)
            .filter(|(_, node)| node.hole_bytes == self.node.hole_bytes)
            .map(|(snapshot, node)| self.snapshot.open(node.lent_by(&snapshot), self.access))
            .find(|file| file.extents(range.clone()).is_ok())
    }

    /// The hole, chunk or blob at an offset below the size, and where it starts. A chunk's place
    /// may be at another provider.
    pub(crate) fn extent_at(&self, offset: u64) -> Result<(u64, Extent)> {
        self.locate(offset..offset + 1)?.into_last()
    }

    /// Takes bytes that are known from elsewhere to be the next in the file, in place of
    /// downloading them.
    pub(crate) fn supply(&self, offset: u64, bytes: Bytes) -> Result<()> {
        self.hash(&Piece {
            start: offset,
            bytes,
        })
    }

    /// Reads from an offset below the size to the end of its piece.
    pub(crate) fn read_some(&self, offset: u64) -> Result<Bytes> {
        let piece = match self.recent_piece(offset)? {
            Some(piece) => piece,
            None => self.new_piece(offset)?,
        };
        Ok(piece.bytes.slice((offset - piece.start) as usize..))
    }

    /// The kept piece that holds `offset`, if any. Fails once the SHA-1 has proved wrong.
    fn recent_piece(&self, offset: u64) -> Result<Option<Piece>> {
        let state = self.state.lock();
        if state.sha1_is_wrong {
            return Err(sha1_mismatch());
        }
        let mut recent = state.recent.iter().flatten();
        Ok(recent.find(|piece| piece.holds(offset)).cloned())
    }

    /// Loads, hashes and keeps the piece that holds `offset`, and reads ahead of it.
    fn new_piece(&self, offset: u64) -> Result<Piece> {
        let located = self.locate(offset..offset + 1)?;
        let holder = located.stand_in.unwrap_or(self);
        let (start, extent) = located.into_last()?;
        let range = piece_range(start, &extent, offset);
        if holder.mirror.get().is_none() {
            holder.read_ahead(&range)?;
        }
        let piece = holder.load_piece(range, &extent)?;
        self.hash(&piece)?;
        if piece.bytes.len() <= MAX_PIECE_BYTES {
            let recent = &mut self.state.lock().recent;
            *recent = [Some(piece.clone()), recent[0].take()];
        }
        Ok(piece)
    }

    /// Loads the piece that holds `offset`, and does nothing else.
    fn piece_at(&self, offset: u64) -> Result<Piece> {
        let located = self.locate(offset..offset + 1)?;
        let holder = located.stand_in.unwrap_or(self);
        let (start, extent) = located.into_last()?;
        holder.load_piece(piece_range(start, &extent, offset), &extent)
    }

    fn load_piece(&self, range: Range<u64>, extent: &Extent) -> Result<Piece> {
        let Range { start, end } = range;
        let bytes = match extent {
            Extent::Hole(_) => ZEROS.slice(..(end - start) as usize),
            _ => self.load(start, extent)?,
        };
        Ok(Piece { start, bytes })
    }

    /// Loads the chunk or blob that begins at `start`, from whichever provider can give it.
    fn load(&self, start: u64, extent: &Extent) -> Result<Bytes> {
        if let Some(mirror) = self.mirror.get() {
            match self.load_from_mirror(mirror, start, extent) {
                Ok(bytes) => return Ok(bytes),
                Err(error) if error.code() == Code::WouldBlock => return Err(error),
                // The snapshot's own provider may have this piece.
                Err(_) => {}
            }
        }
        let load_own = || {
            let loaded = self.reader().load(&self.node, extent);
            loaded.map_err(|error| self.blame(error))
        };
        let error = match load_own() {
            Ok(bytes) => return Ok(bytes),
            Err(error) => error,
        };
        let interrupted = matches!(error.code(), Code::WouldBlock | Code::Cancelled);
        if self.mirror.get().is_some() || interrupted {
            return Err(error);
        }

        waiting::permit()?;
        let fallback = &self.snapshot.fallback;
        if let Some((snapshot, node)) = fallback.same_file(self.snapshot.about(), &self.node) {
            let open = || Box::new(snapshot.open(node, self.access));
            let mirror = self.mirror.get_or_init(open);
            if let Ok(bytes) = self.load_from_mirror(mirror, start, extent) {
                return Ok(bytes);
            }
        }
        waiting::retry_while_offline(fallback.patience(), Err(error), load_own)
    }

    /// Says so if `error` is not from the provider that the snapshot was opened at.
    fn blame(&self, error: Error) -> Error {
        if self.node.leaf.lender.is_none() {
            return error;
        }
        error.about("at the provider that stands in for its index page")
    }

    /// Reads an extent's bytes from `mirror`. A chunk must have the identity that this snapshot
    /// gives it.
    fn load_from_mirror(&self, mirror: &OpenFile, start: u64, extent: &Extent) -> Result<Bytes> {
        let bytes = mirror.read(start, extent.len() as usize)?;
        let is_blob = matches!(extent, Extent::Blob(..));
        if !is_blob && !self.snapshot.reader.is_chunk(extent, &bytes) {
            return Err(Error::corrupt("another provider's copy differs"));
        }
        Ok(bytes)
    }

    /// Notes that `piece` is wanted, and fetches what follows if it continues the one before.
    fn read_ahead(&self, piece: &Range<u64>) -> Result<()> {
        if piece.start == 0 && self.access == Access::Lazy {
            self.snapshot.file_begun(&self.node);
        }
        let Some(wanted) = self.plan_read_ahead(piece) else {
            return Ok(());
        };
        match self.extents(wanted.clone()) {
            Ok(extents) => {
                let mut extents = extents.iter().map(|(_, extent)| extent);
                self.reader().prefetch(&mut extents);
            }
            Err(error) if error.code() == Code::WouldBlock => return Err(error),
            // Whoever reads that far will be told.
            Err(_) => {}
        }
        self.state.lock().ahead.fetched_to = wanted.end;
        Ok(())
    }

    /// The part of the file to start downloading now that `piece` is wanted, if any.
    fn plan_read_ahead(&self, piece: &Range<u64>) -> Option<Range<u64>> {
        let mut state = self.state.lock();
        let step = state.ahead.note(piece);
        if step == Step::Late {
            return None;
        }
        if piece.end == self.node.size {
            if piece.start > 0 {
                self.snapshot.streams.leave(self);
            }
            return None;
        }
        let earned = match self.access {
            Access::Whole => u64::MAX,
            Access::Lazy => state.ahead.earned_bytes(),
        };
        if earned == 0 {
            return None;
        }
        let window = earned.min(self.snapshot.streams.share(self));
        state.ahead.top_up(piece, window, self.node.size)
    }

    /// Extends the SHA-1 if `piece` is next. Fails if that ends the file and the sum is wrong.
    fn hash(&self, piece: &Piece) -> Result<()> {
        if matches!(self.node.extents[..], [Extent::Blob(..)]) {
            // Its reader has checked it whole.
            return Ok(());
        }
        let mut sha1 = waiting::lock(&self.sha1)?;
        self.hash_overtaken(&mut sha1, piece.start)?;
        if sha1.hashed_bytes == piece.start {
            if self.access == Access::Lazy {
                sha1.move_to_thread_if_large();
            }
            sha1.add(&piece.bytes);
            if sha1.hashed_bytes == self.node.size {
                let is_wrong = !sha1.matches(&self.node.sha1);
                self.state.lock().sha1_is_wrong = is_wrong;
                if self.access == Access::Lazy {
                    self.snapshot.file_finished(&self.node);
                }
            }
        }
        if self.state.lock().sha1_is_wrong {
            return Err(sha1_mismatch());
        }
        Ok(())
    }

    /// Hashes what a piece that begins at `start` has overtaken. That is already on its way, so it
    /// costs nothing to wait for. A longer gap is a seek, and is left.
    fn hash_overtaken(&self, sha1: &mut RunningSha1, start: u64) -> Result<()> {
        while sha1.hashed_bytes > 0 {
            let gap = start.saturating_sub(sha1.hashed_bytes);
            if gap == 0 || gap > MAX_PIECE_BYTES as u64 {
                break;
            }
            match self.piece_at(sha1.hashed_bytes) {
                Ok(piece) => sha1.add(&piece.bytes),
                Err(error) if error.code() == Code::WouldBlock => return Err(error),
                Err(_) => break,
            }
        }
        Ok(())
    }
}

impl Drop for OpenFile {
    fn drop(&mut self) {
        let has_several_pieces =
            self.node.extents.len() > 1 || self.node.size > MAX_PIECE_BYTES as u64;
        if has_several_pieces {
            self.snapshot.streams.leave(self);
        }
    }
}

#[cfg(test)]
mod tests;
