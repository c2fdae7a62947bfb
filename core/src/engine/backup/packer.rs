//! Seals frames into packs and uploads them, on threads of their own behind bounded queues.
//!
//! The readers send [`Draft`]s to the sealing threads, which send each full pack to the uploading
//! threads. Afterwards [`Packer::resolve`] gives the pointers to those frames their real places.

use std::{
    collections::HashMap,
    sync::{
        Arc,
        atomic::{AtomicU32, AtomicU64, Ordering::Relaxed},
    },
    thread,
};

use crossbeam_channel::{Receiver, Sender, bounded};
use parking_lot::Mutex;

use crate::base::error::{Code, Error, Result};
use crate::base::monitor::Counter;
use crate::base::names::SnapshotId;
use crate::base::parallel;
use crate::engine::backup::Job;
use crate::engine::backup::cache::Cache;
use crate::engine::backup::draft::{Draft, FrameNumber, Placement, Slice};
use crate::engine::backup::scan::Totals;
use crate::format::packed::chunker::MAX_CHUNK_BYTES;
use crate::format::packed::pack::{PackWriter, SealedPack, TARGET_PACK_BYTES};
use crate::model::entry::{Entry, Extent};
use crate::model::pointer::Frame;
use crate::model::provider::{Begun, Class, quota_error};

/// With this many uploads at once, the next pack is on the wire while one is synced or waits for
/// its answer.
const UPLOADERS: usize = 3;
/// The size at which the packs of a small folder are closed.
const SMALL_PACK_BYTES: u64 = 1 << 20;
/// The size at which packs are closed when the quota is all but used up.
const MIN_PACK_BYTES: u64 = 64 << 10;
/// About what an entry takes in the index.
const INDEX_BYTES_PER_FILE: u64 = 110;

/// What is remembered of a draft once its plaintext is in a pack.
struct PackedFrame {
    number: FrameNumber,
    chunks: Vec<Slice>,
}

/// A pack that is being filled.
struct OpenPack {
    writer: PackWriter,
    /// Its frames, in the order in which they were added.
    contents: Vec<PackedFrame>,
}

/// A pack that is sealed, and waits for its upload.
struct ClosedPack {
    sealed: SealedPack,
    /// One for each of the frames of `sealed`, in the same order.
    contents: Vec<PackedFrame>,
}

/// Takes the new frames of one backup to the provider, and remembers where each of them went.
pub(super) struct Packer<'a> {
    job: &'a Job<'a>,
    cache: &'a Cache<'a>,
    /// The open upload that the packs go to.
    upload_id: SnapshotId,
    /// A pack is closed once it has reached this size.
    pack_bytes: usize,
    /// How much file content may be uploaded, so that room is left for the index.
    budget_bytes: u64,
    /// How much has been counted against that budget.
    spent_bytes: AtomicU64,
    next_frame: AtomicU32,
    /// The frames that the provider has taken.
    placed: Mutex<HashMap<FrameNumber, Frame>>,
    /// The error that stops the reading. See [`fail`](Self::fail).
    failure: Mutex<Option<Error>>,
    /// The buffers of uploaded packs, to use again: fresh memory costs a page fault every 4 KiB.
    spare_buffers: Mutex<Vec<Vec<u8>>>,
}

/// The size at which to close packs. Near the quota packs are small, so that the one that no
/// longer fits takes little with it. So are those of a small folder, so that they can be freed one
/// by one.
fn pack_bytes(available_bytes: u64, folder_bytes: u64) -> usize {
    let for_quota = available_bytes / 16;
    let for_folder = (folder_bytes / 64).max(SMALL_PACK_BYTES);
    let wanted = for_quota.min(for_folder);
    wanted.clamp(MIN_PACK_BYTES, TARGET_PACK_BYTES as u64) as usize
}

/// What file content may take. It is limited only where the index is likely to need more than the
/// headroom that the provider keeps for it.
fn budget_bytes(available_bytes: u64, headroom_bytes: u64, files_to_read: u64) -> u64 {
    let index_bytes = files_to_read * INDEX_BYTES_PER_FILE;
    let Some(excess) = index_bytes.checked_sub(headroom_bytes) else {
        return u64::MAX;
    };
    let beside_index = available_bytes.saturating_sub(excess);
    beside_index.max(available_bytes / 3)
}

fn is_out_of_room(error: &Error) -> bool {
    error.code() == Code::QuotaExceeded
}

impl<'a> Packer<'a> {
    pub(super) fn new(job: &'a Job, cache: &'a Cache, begun: &Begun, totals: &Totals) -> Self {
        let available = begun.available_bytes.unwrap_or(u64::MAX);
        Self {
            job,
            cache,
            upload_id: begun.snapshot_id,
            pack_bytes: pack_bytes(available, totals.bytes),
            budget_bytes: budget_bytes(available, begun.headroom_bytes, totals.files_to_read),
            spent_bytes: AtomicU64::new(0),
            next_frame: AtomicU32::new(0),
            placed: Mutex::default(),
            failure: Mutex::default(),
            spare_buffers: Mutex::default(),
        }
    }

    /// A number that no other frame of this backup has.
    pub(super) fn new_frame(&self) -> FrameNumber {
        FrameNumber(self.next_frame.fetch_add(1, Relaxed))
    }

    /// The refusal, if a pack did not fit in the quota and nothing worse has happened.
    pub(super) fn out_of_room(&self) -> Option<Error> {
        self.failure.lock().clone().filter(is_out_of_room)
    }

    /// Fails once there is no point in reading on.
    pub(super) fn check(&self) -> Result<()> {
        self.job.monitor.check_cancelled()?;
        match &*self.failure.lock() {
            Some(error) => Err(error.clone()),
            None => Ok(()),
        }
    }

    /// Like [`check`](Self::check), but passes if the only failure is a lack of room.
    fn check_ignoring_quota(&self) -> Result<()> {
        match self.check() {
            Err(error) if is_out_of_room(&error) => Ok(()),
            other => other,
        }
    }

    /// Records a thread's error. The first one is kept, except that a lack of room gives way to
    /// any later error: it only makes the snapshot partial, while the others end the backup.
    fn fail(&self, error: Error) {
        let mut failure = self.failure.lock();
        if failure.as_ref().is_none_or(is_out_of_room) {
            *failure = Some(error);
        }
    }

    /// Sends one pack to the provider, on the calling thread.
    pub(super) fn upload(&self, pack: &SealedPack, class: Class) -> Result<()> {
        let Job {
            provider, monitor, ..
        } = self.job;
        monitor.check_cancelled()?;
        provider.put_pack(self.upload_id, pack.name, class, pack.bytes.clone())?;
        monitor.add(Counter::UploadedBytes, pack.bytes.len() as u64);
        Ok(())
    }

    /// Runs `produce`, and stores all that it sends. Frames that are sent together stay together,
    /// so that one request reads them back. Running out of room is no error here: see
    /// [`out_of_room`](Self::out_of_room).
    pub(super) fn run(
        &self,
        produce: impl FnOnce(&Sender<Vec<Draft>>) -> Result<()>,
    ) -> Result<()> {
        thread::scope(|scope| {
            let (drafts, to_seal) = bounded(1);
            let (closed, to_upload) = bounded(0);
            // The sealers share their open packs, so that a small backup fills one, not one each.
            let open_packs = Arc::new(Mutex::new(Vec::new()));
            for _ in 0..parallel::cores() {
                let to_seal = to_seal.clone();
                let closed = closed.clone();
                let open_packs = open_packs.clone();
                parallel::spawn(scope, move || self.run_sealer(to_seal, open_packs, closed))?;
            }
            for _ in 0..UPLOADERS {
                let to_upload = to_upload.clone();
                parallel::spawn(scope, move || self.run_uploader(to_upload))?;
            }
            // Only the threads may hold these, so that each stage ends when the one before it has.
            drop(open_packs);
            drop(closed);
            drop(to_seal);
            drop(to_upload);
            if let Err(error) = produce(&drafts) {
                self.fail(error);
            }
            Ok::<(), Error>(())
        })?;
        self.spare_buffers.lock().clear();
        self.check_ignoring_quota()
    }

    /// The work of a sealing thread. It goes on after an error, so that no sender is left waiting.
    fn run_sealer(
        &self,
        to_seal: Receiver<Vec<Draft>>,
        open_packs: Arc<Mutex<Vec<OpenPack>>>,
        closed: Sender<ClosedPack>,
    ) {
        for batch in to_seal {
            let mut open = open_packs.lock().pop();
            if let Err(error) = self.seal(batch, &mut open, &closed) {
                self.fail(error);
            }
            if let Some(pack) = open {
                open_packs.lock().push(pack);
            }
        }
        // The last sealer to get here closes the packs that never became full.
        let Some(open_packs) = Arc::into_inner(open_packs) else {
            return;
        };
        for pack in open_packs.into_inner() {
            if let Err(error) = pack.close(&closed) {
                self.fail(error);
            }
        }
    }

    /// Adds `batch` to the `open` pack, and starts another whenever that is full.
    fn seal(
        &self,
        batch: Vec<Draft>,
        open: &mut Option<OpenPack>,
        closed: &Sender<ClosedPack>,
    ) -> Result<()> {
        for draft in batch {
            let pack = open.get_or_insert_with(|| self.start_pack());
            pack.writer.add(&draft.plaintext)?;
            pack.contents.push(PackedFrame {
                number: draft.number,
                chunks: draft.chunks,
            });
            if let Some(filled) = open.take_if(|pack| pack.writer.len() >= self.pack_bytes) {
                filled.close(closed)?;
            }
        }
        Ok(())
    }

    fn start_pack(&self) -> OpenPack {
        let spare = self.spare_buffers.lock().pop();
        let capacity = self.pack_bytes + 2 * MAX_CHUNK_BYTES;
        let buffer = spare.unwrap_or_else(|| Vec::with_capacity(capacity));
        OpenPack {
            writer: PackWriter::new(&self.job.identity.keyring, buffer),
            contents: Vec::new(),
        }
    }

    /// The work of an uploading thread. It too goes on after an error.
    fn run_uploader(&self, to_upload: Receiver<ClosedPack>) {
        for pack in to_upload {
            if let Err(error) = self.upload_data(pack) {
                self.fail(error);
            }
        }
    }

    fn upload_data(&self, pack: ClosedPack) -> Result<()> {
        // After one pack was refused for its size, a smaller one with earlier files may still fit.
        self.check_ignoring_quota()?;
        let bytes = pack.sealed.bytes.len() as u64;
        let spent_before = self.spent_bytes.fetch_add(bytes, Relaxed);
        if spent_before + bytes > self.budget_bytes {
            return Err(quota_error(
                "the quota has no room for more files and their index",
            ));
        }
        self.upload(&pack.sealed, Class::Data)?;
        self.note_stored(&pack);
        if let Ok(buffer) = pack.sealed.bytes.try_into_mut() {
            self.spare_buffers.lock().push(Vec::from(buffer));
        }
        Ok(())
    }

    /// Records where the frames of `pack` lie. This comes after the upload, so that neither the
    /// journal nor the index names a pack that never arrived. A crash between the two only costs a
    /// second upload of these chunks.
    fn note_stored(&self, pack: &ClosedPack) {
        let frames = pack.contents.iter().zip(&pack.sealed.frames);
        let pointers = frames.clone().flat_map(|(packed, frame)| {
            let chunks = packed.chunks.iter();
            chunks.map(|chunk| chunk.in_frame(frame.clone()))
        });
        self.cache.journal.append(pointers);

        let mut placed = self.placed.lock();
        for (packed, frame) in frames {
            placed.insert(packed.number, frame.clone());
        }
    }

    /// Gives the pending chunks of `entry` their real places. Returns false if one of them never
    /// reached the provider, and then the entry must not be used.
    pub(super) fn resolve(&self, entry: &mut Entry) -> bool {
        let placed = self.placed.lock();
        for extent in &mut entry.extents {
            if let Extent::Chunk(pointer) = extent
                && let Placement::Pending(number) = Placement::of(&pointer.frame)
            {
                let Some(frame) = placed.get(&number) else {
                    return false;
                };
                pointer.frame = frame.clone();
            }
        }
        true
    }
}

impl OpenPack {
    /// Seals the pack, and waits until an uploader has taken it.
    fn close(self, closed: &Sender<ClosedPack>) -> Result<()> {
        let pack = ClosedPack {
            sealed: self.writer.seal()?,
            contents: self.contents,
        };
        if closed.send(pack).is_err() {
            return Code::Io.fail("an upload thread died");
        }
        Ok(())
    }
}
