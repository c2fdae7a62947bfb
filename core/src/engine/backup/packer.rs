//! Seals frames into packs and uploads them, on threads of their own behind bounded queues.
//!
//! A pack's name is known only once it is full. Until then a chunk's pointer names a numbered frame of a stand-in
//! pack, and [`Shipper::resolve`] swaps that for the real place afterwards.

use std::{
    collections::HashMap,
    sync::{
        Arc, LazyLock,
        atomic::{AtomicU32, AtomicU64, Ordering::Relaxed},
    },
    thread,
};

use bytes::Bytes;
use crossbeam_channel::{Sender, bounded};
use parking_lot::Mutex;

use crate::base::error::{Code, Error, Result};
use crate::base::monitor::Counter;
use crate::base::names::{PackId, SnapshotId};
use crate::base::parallel;
use crate::engine::backup::Job;
use crate::engine::backup::cache::Cache;
use crate::engine::backup::scan::Scan;
use crate::format::packed::chunker::MAX_CHUNK_BYTES;
use crate::format::packed::pack::{PackWriter, SealedPack, TARGET_PACK_BYTES};
use crate::model::entry::{Entry, Extent};
use crate::model::pointer::{Frame, PackRef, Pointer};
use crate::model::provider::{Begun, Class, full};

/// While one pack is synced or waits for its answer, the next is on the wire.
const UPLOADERS: usize = 3;
const SMALL_PACK_BYTES: u64 = 1 << 20;
/// About what an entry takes in the index.
const INDEX_BYTES_PER_FILE: u64 = 110;

static STAND_IN: LazyLock<Arc<PackRef>> = LazyLock::new(|| {
    Arc::new(PackRef {
        name: PackId([0; 32]),
        ephemeral: [0; 33],
    })
});

/// Where a chunk lies in its frame: identity, start and length.
pub(super) type Slice = ([u8; 32], u32, u32);

/// A frame that is not yet in a pack.
pub(super) struct Draft {
    pub number: u32,
    pub plaintext: Bytes,
    pub chunks: Vec<Slice>,
}

pub(super) fn provisional(number: u32, (id, start, len): Slice) -> Pointer {
    Pointer {
        frame: Frame {
            pack: STAND_IN.clone(),
            offset: number,
            sealed_len: 0,
            plain_len: start + len,
        },
        start,
        len,
        id,
    }
}

/// The frame numbers and chunks of a pack, in the order of its frames.
type Contents = Vec<(u32, Vec<Slice>)>;

pub(super) struct Shipper<'a> {
    job: &'a Job<'a>,
    cache: &'a Cache<'a>,
    upload: SnapshotId,
    pack_bytes: usize,
    /// What file content may take, where the index needs more than the provider keeps for it.
    budget_bytes: u64,
    shipped_bytes: AtomicU64,
    next_frame: AtomicU32,
    /// The frames that the provider has taken.
    placed: Mutex<HashMap<u32, Frame>>,
    failure: Mutex<Option<Error>>,
    /// Fresh memory costs a page fault every 4 KiB, so packs' buffers go round.
    spare_buffers: Mutex<Vec<Vec<u8>>>,
}

impl<'a> Shipper<'a> {
    pub(super) fn new(job: &'a Job, cache: &'a Cache, begun: &Begun, scan: &Scan) -> Self {
        let available = begun.available_bytes.unwrap_or(u64::MAX);
        let budget_bytes =
            match (scan.files_to_read * INDEX_BYTES_PER_FILE).checked_sub(begun.headroom_bytes) {
                Some(excess) => available.saturating_sub(excess).max(available / 3),
                None => u64::MAX,
            };
        Self {
            job,
            cache,
            upload: begun.snapshot_id,
            // Near the quota packs are small, so that the one that no longer fits takes little with it.
            // So are those of a small folder, so that they can be freed one by one.
            pack_bytes: (available / 16)
                .min((scan.bytes / 64).max(SMALL_PACK_BYTES))
                .clamp(64 << 10, TARGET_PACK_BYTES as u64) as usize,
            budget_bytes,
            shipped_bytes: AtomicU64::new(0),
            next_frame: AtomicU32::new(0),
            placed: Mutex::default(),
            failure: Mutex::default(),
            spare_buffers: Mutex::default(),
        }
    }

    pub(super) fn new_frame(&self) -> u32 {
        self.next_frame.fetch_add(1, Relaxed)
    }

    pub(super) fn out_of_room(&self) -> Option<Error> {
        self.failure
            .lock()
            .clone()
            .filter(|error| error.code() == Code::QuotaExceeded)
    }

    /// Fails once there is no point in reading on.
    pub(super) fn check(&self) -> Result<()> {
        self.job.monitor.check_cancelled()?;
        self.failure.lock().clone().map_or(Ok(()), Err)
    }

    fn fail(&self, error: Error) {
        let mut failure = self.failure.lock();
        if failure
            .as_ref()
            .is_none_or(|earlier| earlier.code() == Code::QuotaExceeded)
        {
            *failure = Some(error);
        }
    }

    pub(super) fn ship(&self, pack: &SealedPack, class: Class) -> Result<()> {
        self.job.monitor.check_cancelled()?;
        self.job
            .provider
            .put_pack(self.upload, pack.name, class, pack.bytes.clone())?;
        self.job
            .monitor
            .add(Counter::UploadedBytes, pack.bytes.len() as u64);
        Ok(())
    }

    /// Runs `produce`, and stores all that it sends. Frames that are sent together stay together, so that one
    /// request reads them back. Running out of room is no error here: see [`out_of_room`](Self::out_of_room).
    pub(super) fn run(
        &self,
        produce: impl FnOnce(&Sender<Vec<Draft>>) -> Result<()>,
    ) -> Result<()> {
        thread::scope(|scope| {
            let ((drafts, to_seal), (sealed, to_upload)) = (bounded::<Vec<Draft>>(1), bounded(0));
            // The sealers share their open packs, so that a small backup fills one and not one each.
            let lanes = Arc::new(Mutex::new(Vec::new()));
            for _ in 0..parallel::cores() {
                let (to_seal, sealed, lanes) = (to_seal.clone(), sealed.clone(), lanes.clone());
                scope.spawn(move || {
                    for batch in to_seal {
                        let mut lane = lanes.lock().pop();
                        self.seal(batch, &mut lane, &sealed)
                            .unwrap_or_else(|error| self.fail(error));
                        lanes.lock().extend(lane);
                    }
                    for lane in Arc::into_inner(lanes)
                        .into_iter()
                        .flat_map(Mutex::into_inner)
                    {
                        self.close(lane, &sealed)
                            .unwrap_or_else(|error| self.fail(error));
                    }
                });
            }
            for _ in 0..UPLOADERS {
                let to_upload = to_upload.clone();
                scope.spawn(move || {
                    for (pack, contents) in to_upload {
                        self.upload_data(pack, contents)
                            .unwrap_or_else(|error| self.fail(error));
                    }
                });
            }
            drop((lanes, sealed, to_seal, to_upload));
            produce(&drafts).unwrap_or_else(|error| self.fail(error));
        });
        self.spare_buffers.lock().clear();
        self.check().or_else(|error| {
            if error.code() == Code::QuotaExceeded {
                Ok(())
            } else {
                Err(error)
            }
        })
    }

    fn seal(
        &self,
        batch: Vec<Draft>,
        lane: &mut Option<(PackWriter, Contents)>,
        sealed: &Sender<(SealedPack, Contents)>,
    ) -> Result<()> {
        for Draft {
            number,
            plaintext,
            chunks,
        } in batch
        {
            let (writer, contents) = lane.get_or_insert_with(|| {
                let buffer = self.spare_buffers.lock().pop();
                let buffer = buffer
                    .unwrap_or_else(|| Vec::with_capacity(self.pack_bytes + 2 * MAX_CHUNK_BYTES));
                (
                    PackWriter::new(&self.job.identity.keyring, buffer),
                    Vec::new(),
                )
            });
            writer.add(&plaintext)?;
            contents.push((number, chunks));
            lane.take_if(|(writer, _)| writer.len() >= self.pack_bytes)
                .map(|full| self.close(full, sealed))
                .transpose()?;
        }
        Ok(())
    }

    fn close(
        &self,
        (writer, contents): (PackWriter, Contents),
        sealed: &Sender<(SealedPack, Contents)>,
    ) -> Result<()> {
        sealed
            .send((writer.seal()?, contents))
            .or_else(|_| Code::Io.fail("an upload thread died"))
    }

    fn upload_data(&self, pack: SealedPack, contents: Contents) -> Result<()> {
        // After one pack was refused for its size, a smaller one that holds earlier files may still fit.
        self.check().or_else(|error| {
            if error.code() == Code::QuotaExceeded {
                Ok(())
            } else {
                Err(error)
            }
        })?;
        if self
            .shipped_bytes
            .fetch_add(pack.bytes.len() as u64, Relaxed)
            + pack.bytes.len() as u64
            > self.budget_bytes
        {
            return Err(full("the quota has no room for more files and their index"));
        }
        self.ship(&pack, Class::Data)?;
        let frames = || contents.iter().zip(&pack.frames);
        self.cache
            .note_uploaded(frames().flat_map(|((_, chunks), frame)| {
                chunks.iter().map(|&(id, start, len)| Pointer {
                    frame: frame.clone(),
                    start,
                    len,
                    id,
                })
            }));
        self.placed
            .lock()
            .extend(frames().map(|((number, _), frame)| (*number, frame.clone())));
        self.spare_buffers
            .lock()
            .extend(pack.bytes.try_into_mut().map(Vec::from));
        Ok(())
    }

    /// Gives an entry's chunks their real places. False if one of them never reached the provider.
    pub(super) fn resolve(&self, entry: &mut Entry) -> bool {
        let placed = self.placed.lock();
        entry.extents.iter_mut().all(|extent| match extent {
            Extent::Chunk(Pointer { frame, .. }) if frame.pack.name == STAND_IN.name => placed
                .get(&frame.offset)
                .map(|real| *frame = real.clone())
                .is_some(),
            _ => true,
        })
    }
}
