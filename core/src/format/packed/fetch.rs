//! Downloads frames, each once, and keeps their authenticated plaintext in a bounded cache.
//!
//! A frame that has been asked for is either *ready*, in the cache, or *under way*. A frame under
//! way has a *promise*, on which all who want it wait, and which gets its plaintext or its error.
//! Errors are not cached, so the next reader of a frame that failed tries again.
//!
//! Frames are asked for in two ways:
//!
//! - [`Fetcher::prefetch`] does not wait. It merges neighbours in a pack into *runs*, each of which
//!   takes one request, and queues the runs. Up to [`MAX_REQUESTS`] threads work through the queue,
//!   and end when it is empty.
//! - [`Fetcher::read`] waits, but never behind the queue. If its frame is not under way, it makes a
//!   request on its own thread. If the frame's run is still queued, it takes that run over.
//!
//! Whoever has a run looks for its frames in the disk cache, and downloads the rest. One lock
//! guards all the bookkeeping, and is never held during a download.

use std::{
    collections::{HashMap, HashSet, VecDeque},
    sync::{Arc, OnceLock},
    thread,
};

use bytes::Bytes;
use parking_lot::Mutex;

use crate::base::byte_lru::ByteLru;
use crate::base::error::{Error, Fault, Result};
use crate::base::monitor::{Counter, Monitor};
use crate::base::names::PackId;
use crate::base::waiting;
use crate::format::packed::disk_cache::DiskCache;
use crate::format::packed::pack::PackOpener;
use crate::format::snapshot::ahead::READ_AHEAD_BYTES;
use crate::keys::crypto::Keyring;
use crate::model::pointer::{Frame, Place, Pointer};
use crate::model::provider::{Object, Origin};

/// Twice what all readers together may read ahead, so that nothing is dropped before its reader
/// arrives.
const CACHE_BYTES: usize = 2 * READ_AHEAD_BYTES as usize;
/// The most that one request asks for. Its first frame is usable only when all of it has arrived.
const MAX_REQUEST_BYTES: u64 = 4 << 20;
/// Downloading this much that nobody wants is quicker than another request.
const MAX_GAP_BYTES: u64 = 32 << 10;
/// Enough requests under way to fill a fast link with a long round trip.
const MAX_REQUESTS: usize = 12;
/// A frame may join any of this many latest runs, so that frames from a few packs can alternate.
const MAX_OPEN_RUNS: usize = 8;

/// Gets a frame's plaintext or error, once.
type Promise = Arc<OnceLock<Result<Bytes>>>;
/// Frames of one pack, in order, close enough for one request.
type Run = Vec<Wanted>;

/// A frame that is under way.
struct Wanted {
    frame: Frame,
    promise: Promise,
}

/// Gives the chunks and pages that one provider stores, to any number of threads.
pub(crate) struct Fetcher {
    origin: Arc<dyn Origin>,
    keyring: Arc<Keyring>,
    disk: Option<Arc<DiskCache>>,
    monitor: Monitor,
    state: Mutex<State>,
}

struct State {
    ready: ByteLru<Place, Bytes>,
    /// The frames that are queued or being downloaded.
    under_way: HashMap<Place, Promise>,
    /// The runs that no thread has taken yet.
    queue: VecDeque<Run>,
    /// How many threads are working through the queue.
    workers: usize,
    /// The packs in which something has failed its checks.
    damaged: HashSet<PackId>,
}

impl State {
    /// Marks `frame` as under way. The caller must see to it that the frame gets fetched.
    fn begin(&mut self, frame: &Frame) -> Wanted {
        let promise = Promise::default();
        self.under_way.insert(frame.place(), promise.clone());
        Wanted {
            frame: frame.clone(),
            promise,
        }
    }

    /// Takes the run that will fulfil `promise` out of the queue, unless a thread already has it.
    fn take_queued(&mut self, promise: &Promise) -> Option<Run> {
        let fulfils = |wanted: &Wanted| Arc::ptr_eq(&wanted.promise, promise);
        let index = self.queue.iter().position(|run| run.iter().any(fulfils))?;
        self.queue.remove(index)
    }
}

impl Fetcher {
    pub(crate) fn new(
        origin: Arc<dyn Origin>,
        keyring: Arc<Keyring>,
        disk: Option<Arc<DiskCache>>,
        monitor: Monitor,
    ) -> Arc<Self> {
        let state = State {
            ready: ByteLru::new(CACHE_BYTES),
            under_way: HashMap::new(),
            queue: VecDeque::new(),
            workers: 0,
            damaged: HashSet::new(),
        };
        Arc::new(Self {
            origin,
            keyring,
            disk,
            monitor,
            state: Mutex::new(state),
        })
    }

    /// Makes another fetcher for the same provider, with a memory cache of its own.
    pub(super) fn sibling(&self) -> Arc<Self> {
        Self::new(
            self.origin.clone(),
            self.keyring.clone(),
            self.disk.clone(),
            self.monitor.clone(),
        )
    }

    /// The identity that a pointer to `bytes` would have.
    pub(crate) fn identify(&self, bytes: &[u8]) -> [u8; 32] {
        self.keyring.identify(bytes)
    }

    /// The bytes that `pointer` names, checked against its identity.
    pub(crate) fn read(&self, pointer: &Pointer) -> Result<Bytes> {
        let plaintext = self.plaintext(&pointer.frame)?;
        let start = pointer.start as usize;
        if let Some(bytes) = plaintext.get(start..start + pointer.len as usize)
            && self.identify(bytes) == pointer.id
        {
            return Ok(plaintext.slice_ref(bytes));
        }
        let error = Error::corrupt("a chunk is not what the index names");
        Err(self.note_damage(&pointer.frame, error))
    }

    /// The plaintext of `frame`, from the cache or after waiting for its download.
    fn plaintext(&self, frame: &Frame) -> Result<Bytes> {
        let mut state = self.state.lock();
        if let Some(bytes) = state.ready.get(&frame.place()) {
            return Ok(bytes);
        }
        waiting::permit()?;
        // A reader never waits behind read-ahead: it takes over the queued request, or makes its
        // own.
        if let Some(promise) = state.under_way.get(&frame.place()).cloned() {
            let queued = state.take_queued(&promise);
            drop(state);
            if let Some(run) = queued {
                self.fetch(run);
            }
            return promise.wait().clone();
        }
        let wanted = state.begin(frame);
        drop(state);
        let promise = wanted.promise.clone();
        self.fetch(vec![wanted]);
        promise.wait().clone()
    }

    /// Frees a frame that will not be asked for again, so that the next download reuses its memory.
    pub(crate) fn release(&self, frame: &Frame) {
        self.state.lock().ready.remove(&frame.place());
    }

    /// Starts downloading those of `frames` that are neither here nor on their way.
    pub(crate) fn prefetch<'a>(self: &Arc<Self>, frames: impl Iterator<Item = &'a Frame>) {
        let mut state = self.state.lock();
        let mut runs: Vec<Run> = Vec::new();
        for frame in frames {
            let place = frame.place();
            if state.ready.contains(&place) || state.under_way.contains_key(&place) {
                continue;
            }
            let wanted = state.begin(frame);
            let mut open_runs = runs.iter_mut().rev().take(MAX_OPEN_RUNS);
            match open_runs.find(|run| continues(run, frame)) {
                Some(run) => run.push(wanted),
                None => runs.push(vec![wanted]),
            }
        }
        for run in runs {
            state.queue.push_back(run);
            if state.workers < MAX_REQUESTS {
                let fetcher = self.clone();
                let spawned = thread::Builder::new().spawn(move || fetcher.work());
                // With no thread to be had, the run stays queued for its reader to take over.
                if spawned.is_ok() {
                    state.workers += 1;
                }
            }
        }
    }

    /// Fetches queued runs until none is left.
    fn work(&self) {
        loop {
            let mut state = self.state.lock();
            let Some(run) = state.queue.pop_front() else {
                state.workers -= 1;
                return;
            };
            drop(state);
            self.fetch(run);
        }
    }

    /// Fulfils the promise of every frame in `run`, with at most one request unless the disk
    /// refuses that.
    fn fetch(&self, mut run: Run) {
        let opener = match PackOpener::new(&self.keyring, &run[0].frame.pack) {
            Ok(opener) => opener,
            Err(error) => {
                for wanted in &run {
                    self.deliver(wanted, Err(error.clone()));
                }
                return;
            }
        };
        self.deliver_from_disk(&opener, &mut run);
        let (Some(first), Some(last)) = (run.first(), run.last()) else {
            return;
        };
        let download = self.download(&first.frame, &last.frame);
        for wanted in &run {
            let plaintext = match &download {
                // One bad sector fails the whole request, and must cost only its own frame.
                Err(error) if error.fault() == Some(Fault::Unreadable) && run.len() > 1 => {
                    self.fetch_alone(&opener, &wanted.frame)
                }
                Ok(bytes) => {
                    let start = (wanted.frame.offset - first.frame.offset) as usize;
                    self.open_downloaded(&opener, &wanted.frame, bytes, start)
                }
                Err(error) => Err(error.clone()),
            };
            self.deliver(wanted, plaintext);
        }
    }

    fn fetch_alone(&self, opener: &PackOpener, frame: &Frame) -> Result<Bytes> {
        let download = self.download(frame, frame)?;
        self.open_downloaded(opener, frame, &download, 0)
    }

    /// Delivers the frames that the disk cache has intact, and leaves only the others in `run`.
    fn deliver_from_disk(&self, opener: &PackOpener, run: &mut Run) {
        let Some(disk) = &self.disk else {
            return;
        };
        run.retain(|wanted| {
            let Some(plaintext) = open_cached(disk, opener, &wanted.frame) else {
                return true;
            };
            self.deliver(wanted, Ok(plaintext));
            false
        });
    }

    /// Downloads a pack's bytes from the start of `first` to the end of `last`.
    fn download(&self, first: &Frame, last: &Frame) -> Result<Bytes> {
        self.monitor.add(Counter::Downloads, 1);
        let range = u64::from(first.offset)..last.end();
        let download = self.origin.read(&Object::Pack(first.pack.name), range);
        let received = download.as_ref().map_or(0, Bytes::len);
        self.monitor.add(Counter::DownloadedBytes, received as u64);
        download
    }

    /// Opens the frame that lies at `start` in `download`. If it is sound, the disk cache gets it.
    fn open_downloaded(
        &self,
        opener: &PackOpener,
        frame: &Frame,
        download: &[u8],
        start: usize,
    ) -> Result<Bytes> {
        let Some(sealed) = download.get(start..start + frame.sealed_len as usize) else {
            return Err(Error::corrupt("the pack is cut short"));
        };
        let plaintext = opener.open(frame, sealed)?;
        if let Some(disk) = &self.disk {
            disk.put(&cache_name(frame), sealed);
        }
        Ok(plaintext)
    }

    /// Ends a frame's time under way: caches its plaintext, and wakes all who wait for it.
    fn deliver(&self, wanted: &Wanted, plaintext: Result<Bytes>) {
        let Wanted { frame, promise } = wanted;
        let plaintext = plaintext.map_err(|error| self.note_damage(frame, error));
        let mut state = self.state.lock();
        state.under_way.remove(&frame.place());
        if let Ok(bytes) = &plaintext {
            let memory_bytes = bytes.len().max(frame.sealed_len as usize);
            state.ready.put(frame.place(), bytes.clone(), memory_bytes);
        }
        drop(state);
        let _ = promise.set(plaintext);
    }

    /// If `error` means damage, records the frame's pack as damaged and names it in the error.
    fn note_damage(&self, frame: &Frame, error: Error) -> Error {
        if !error.is_damage() {
            return error;
        }
        self.state.lock().damaged.insert(frame.pack.name);
        error.about(format_args!("pack {:.12}", frame.pack.name))
    }

    /// The packs in which something has failed its checks.
    pub(crate) fn damaged_packs(&self) -> Vec<PackId> {
        self.state.lock().damaged.iter().copied().collect()
    }

    /// Drops the plaintext that is held in memory.
    pub(crate) fn clear(&self) {
        self.state.lock().ready.clear();
    }
}

/// Whether `frame` follows `run` closely enough to share its request.
fn continues(run: &Run, frame: &Frame) -> bool {
    let first = &run[0].frame;
    let last = &run[run.len() - 1].frame;
    let just_after = last.end()..=last.end() + MAX_GAP_BYTES;
    first.pack.name == frame.pack.name
        && just_after.contains(&frame.offset.into())
        && frame.end() - u64::from(first.offset) <= MAX_REQUEST_BYTES
}

/// The plaintext of `frame`, if the disk cache has a copy that authenticates.
fn open_cached(disk: &DiskCache, opener: &PackOpener, frame: &Frame) -> Option<Bytes> {
    let sealed = disk.get(&cache_name(frame))?;
    opener.open(frame, &sealed).ok()
}

fn cache_name(frame: &Frame) -> String {
    format!("{}-{}", frame.pack.name, frame.offset)
}
