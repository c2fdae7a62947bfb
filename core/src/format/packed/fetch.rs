//! Downloads frames once each: merges neighbours into one request, runs several requests at a time,
//! and keeps the authenticated plaintext in a bounded cache.

use std::{
    collections::{HashMap, HashSet, VecDeque},
    sync::{Arc, OnceLock},
    thread,
};

use bytes::Bytes;
use parking_lot::Mutex;

use crate::base::byte_lru::ByteLru;
use crate::base::error::{Error, Result};
use crate::base::monitor::{Counter, Monitor};
use crate::base::names::PackId;
use crate::base::waiting;
use crate::format::packed::disk_cache::DiskCache;
use crate::format::packed::pack::PackOpener;
use crate::keys::crypto::Keyring;
use crate::model::pointer::{Frame, Pointer};
use crate::model::provider::{Object, Origin};

/// Twice what all readers together may read ahead, so that nothing is dropped before its reader arrives.
const CACHE_BYTES: usize = 2 * crate::format::snapshot::ahead::READ_AHEAD_BYTES as usize;
/// One request's worth. Its first frame is usable only when all of it has arrived.
const MAX_REQUEST_BYTES: u64 = 4 << 20;
/// Downloading this much that nobody wants is quicker than another request.
const MAX_GAP_BYTES: u64 = 32 << 10;
/// Enough requests under way to fill a fast link with a long round trip.
const MAX_REQUESTS: usize = 12;

type Place = (PackId, u32);
type Promise = Arc<OnceLock<Result<Bytes>>>;
/// Frames of one pack, in order, close enough for one request.
type Run = Vec<(Frame, Promise)>;

pub(crate) struct Fetcher {
    origin: Arc<dyn Origin>,
    keyring: Arc<Keyring>,
    disk: Option<Arc<DiskCache>>,
    monitor: Monitor,
    state: Mutex<State>,
}

struct State {
    ready: ByteLru<Place, Bytes>,
    under_way: HashMap<Place, Promise>,
    queue: VecDeque<Run>,
    workers: usize,
    damaged: HashSet<PackId>,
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

    /// Another for the same provider, with a cache of its own.
    pub(super) fn sibling(&self) -> Arc<Self> {
        Self::new(
            self.origin.clone(),
            self.keyring.clone(),
            self.disk.clone(),
            self.monitor.clone(),
        )
    }

    pub(crate) fn identify(&self, bytes: &[u8]) -> [u8; 32] {
        self.keyring.identify(bytes)
    }

    /// The bytes that `pointer` names, checked against its identity.
    pub(crate) fn read(&self, pointer: &Pointer) -> Result<Bytes> {
        let (frame, start) = (self.frame(&pointer.frame)?, pointer.start as usize);
        match frame.get(start..start + pointer.len as usize) {
            Some(bytes) if self.identify(bytes) == pointer.id => Ok(frame.slice_ref(bytes)),
            _ => Err(self.blame(
                &pointer.frame,
                Error::corrupt("a chunk is not what the index names"),
            )),
        }
    }

    fn frame(&self, frame: &Frame) -> Result<Bytes> {
        let mut state = self.state.lock();
        if let Some(bytes) = state.ready.get(&frame.place()) {
            return Ok(bytes);
        }
        waiting::permit()?;
        let running = state.under_way.get(&frame.place()).cloned();
        let promise = running.clone().unwrap_or_default();
        // A reader never waits behind read-ahead: it makes its own request, or takes over the queued one.
        let run = if running.is_none() {
            state.under_way.insert(frame.place(), promise.clone());
            Some(vec![(frame.clone(), promise.clone())])
        } else {
            let queued = state
                .queue
                .iter()
                .position(|run| run.iter().any(|(_, other)| Arc::ptr_eq(other, &promise)));
            queued.and_then(|index| state.queue.remove(index))
        };
        drop(state);
        if let Some(run) = run {
            self.fetch(run);
        }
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
            if state.ready.contains(&frame.place()) || state.under_way.contains_key(&frame.place())
            {
                continue;
            }
            let promise = Promise::default();
            state.under_way.insert(frame.place(), promise.clone());
            match runs
                .iter_mut()
                .rev()
                .take(8)
                .find(|run| continues(run, frame))
            {
                Some(run) => run.push((frame.clone(), promise)),
                None => runs.push(vec![(frame.clone(), promise)]),
            }
        }
        for run in runs {
            state.queue.push_back(run);
            if state.workers < MAX_REQUESTS {
                let fetcher = self.clone();
                // With no thread to be had, the run stays queued for its reader to take over.
                state.workers +=
                    usize::from(thread::Builder::new().spawn(move || fetcher.work()).is_ok());
            }
        }
    }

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

    fn fetch(&self, mut run: Run) {
        let opener = match PackOpener::new(&self.keyring, &run[0].0.pack) {
            Ok(opener) => opener,
            Err(error) => {
                return run
                    .iter()
                    .for_each(|wanted| self.deliver(wanted, Err(error.clone())));
            }
        };
        if let Some(disk) = &self.disk {
            run.retain(|wanted| {
                let cached = disk
                    .get(&cache_name(&wanted.0))
                    .and_then(|sealed| opener.open(&wanted.0, &sealed).ok());
                cached
                    .map(|bytes| self.deliver(wanted, Ok(bytes)))
                    .is_none()
            });
        }
        let (Some((first, _)), Some((last, _))) = (run.first(), run.last()) else {
            return;
        };
        self.monitor.add(Counter::Downloads, 1);
        let download = self.origin.read(
            &Object::Pack(first.pack.name),
            first.offset.into()..last.end(),
        );
        self.monitor.add(
            Counter::DownloadedBytes,
            download.as_ref().map_or(0, |bytes| bytes.len() as u64),
        );
        for wanted @ (frame, _) in &run {
            let plaintext = download.as_ref().map_err(Error::clone).and_then(|bytes| {
                let start = (frame.offset - first.offset) as usize;
                let sealed = bytes.get(start..start + frame.sealed_len as usize);
                let sealed = sealed.ok_or_else(|| Error::corrupt("the pack is cut short"))?;
                let plaintext = opener.open(frame, sealed)?;
                if let Some(disk) = &self.disk {
                    disk.put(&cache_name(frame), sealed);
                }
                Ok(plaintext)
            });
            self.deliver(wanted, plaintext);
        }
    }

    fn deliver(&self, (frame, promise): &(Frame, Promise), plaintext: Result<Bytes>) {
        let plaintext = plaintext.map_err(|error| self.blame(frame, error));
        let mut state = self.state.lock();
        state.under_way.remove(&frame.place());
        if let Ok(bytes) = &plaintext {
            state.ready.put(
                frame.place(),
                bytes.clone(),
                bytes.len().max(frame.sealed_len as usize),
            );
        }
        drop(state);
        let _ = promise.set(plaintext);
    }

    fn blame(&self, frame: &Frame, error: Error) -> Error {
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

    pub(crate) fn clear(&self) {
        self.state.lock().ready.clear();
    }
}

fn continues(run: &Run, frame: &Frame) -> bool {
    let (first, last) = (&run[0].0, &run[run.len() - 1].0);
    first.pack.name == frame.pack.name
        && (last.end()..=last.end() + MAX_GAP_BYTES).contains(&frame.offset.into())
        && frame.end() - u64::from(first.offset) <= MAX_REQUEST_BYTES
}

fn cache_name(frame: &Frame) -> String {
    format!("{}-{}", frame.pack.name, frame.offset)
}
