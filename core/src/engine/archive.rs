//! All the snapshots that one key has in one place, whatever their format.
//!
//! This file lists snapshots and opens them. The modules below build on that: `sources` works out
//! which snapshot a person means, `history` asks questions across snapshots, `verify` reads them
//! back, and `mirrors` turns to other providers when this one fails.

mod authentic_list;
pub(crate) mod check_up;
pub(crate) mod history;
pub(crate) mod mirrors;
mod sources;
pub(crate) mod verify;

use std::{
    collections::{HashMap, HashSet},
    sync::Arc,
    time::Duration,
};

use bytes::Bytes;
use parking_lot::Mutex;

use crate::base::error::{Code, Error, Result};
use crate::base::monitor::Monitor;
use crate::base::names::{Callsign, RunId, SnapshotId, SourceTag};
use crate::base::waiting;
use crate::format::geogram;
use crate::format::packed::disk_cache::DiskCache;
use crate::format::packed::fetch::Fetcher;
use crate::format::packed::manifest::Manifest;
use crate::format::packed::reader::{PackedReader, Pages};
use crate::format::snapshot::ahead::Streams;
use crate::format::snapshot::{Fallback, Node, Reader, Snapshot};
use crate::keys::crypto::Cipher;
use crate::keys::identity::Identity;
use crate::model::about::About;
use crate::model::layout::Layout;
use crate::model::provider::{Listed, Manifests, Origin, Provider};

/// The name under which the disk cache keeps the last list of snapshots.
const CACHED_LIST: &str = "list";

/// A snapshot's id, sequence and generation, as [`Listed::version`] gives them.
type SnapshotVersion = (SnapshotId, u64, u32);

/// The newest snapshot of a source that a provider has signed for.
#[derive(Clone, Debug, serde::Serialize, serde::Deserialize)]
pub(crate) struct Acknowledged {
    pub source: SourceTag,
    pub snapshot_id: SnapshotId,
    /// The manifest's own count, which a provider cannot change.
    pub sequence: u64,
}

/// One folder on one device, whose snapshots form a series.
#[derive(Clone)]
#[non_exhaustive]
pub struct Source {
    /// What a person calls it, made from the names of the device and the folder. It is unique in
    /// its archive.
    pub name: String,
    /// What the provider knows it by. Snapshots that carry no tag count as one source, with `None`.
    pub tag: Option<SourceTag>,
}

/// What keeps an archive readable while its origin fails. By default there is none of it.
pub(crate) struct Backstops {
    /// Keeps what has been downloaded, so that it can be read while the provider is away.
    pub disk_cache: Option<Arc<DiskCache>>,
    /// Where a snapshot turns when the provider fails to give a file's content.
    pub fallback: Arc<dyn Fallback>,
}

impl Default for Backstops {
    fn default() -> Self {
        Self {
            disk_cache: None,
            fallback: Arc::new(NoFallback),
        }
    }
}

/// What this device has on record about the place that an archive reads.
#[derive(Default)]
pub(crate) struct DeviceRecord {
    /// The provider's name among this device's providers, if it is one of them.
    pub callsign: Option<Callsign>,
    /// The sources that this device backs up.
    pub own_sources: Vec<SourceTag>,
    /// Its last runs of those.
    pub own_runs: Vec<RunId>,
    /// What the provider has signed for, by which a rollback is noticed.
    pub acknowledged: Vec<Acknowledged>,
}

/// Knows of no other provider and does not wait, so a failure to read is final.
struct NoFallback;

impl Fallback for NoFallback {
    fn same_file(&self, _: &About, _: &Node) -> Option<(Arc<Snapshot>, Node)> {
        None
    }

    fn patience(&self) -> Duration {
        Duration::ZERO
    }
}

/// The snapshots that one key has at one provider or in one export file, opened for reading.
///
/// [`Client::archive`](crate::Client::archive) makes one. [`published`](Self::published) lists the
/// snapshots, [`select`](Self::select) picks the one that a person means, and
/// [`open`](Self::open) turns an item of the list into a [`Snapshot`] whose files can be read.
///
/// A list is only the provider's word. What a snapshot says of itself comes from its sealed
/// manifest, which is authenticated when it is opened. All snapshots of an archive share its
/// caches, and it can be used from many threads at once.
pub struct Archive {
    origin: Arc<dyn Origin>,
    identity: Identity,
    manifest_cipher: Cipher,
    /// Fetches and caches the index pages and content of format 2 snapshots.
    pub(crate) pages: Arc<Pages>,
    pub(crate) monitor: Monitor,
    /// The origin as a provider, which can be told of damage. An export file has none.
    provider: Option<Arc<dyn Provider>>,
    backstops: Backstops,
    pub(crate) record: DeviceRecord,
    streams: Arc<Streams>,
    /// Fetches and caches the content of format 1 snapshots.
    geogram_files: Arc<geogram::Files>,
    /// The snapshots that have been opened. One is dropped when a new list lacks it.
    opened: Mutex<HashMap<SnapshotVersion, Arc<Snapshot>>>,
    /// `None` until a list has been given out.
    last_list: Mutex<Option<Vec<Listed>>>,
}

impl Archive {
    /// The archive of an export, which has no provider behind it.
    pub(crate) fn of_export(origin: Arc<dyn Origin>, identity: Identity, monitor: Monitor) -> Self {
        Self::new(origin, identity, monitor, Backstops::default())
    }

    /// The archive at a provider, with no caches on disk and nothing to fall back on.
    pub(crate) fn over(provider: Arc<dyn Provider>, identity: Identity, monitor: Monitor) -> Self {
        Self::with_backstops(provider, identity, monitor, Backstops::default())
    }

    pub(crate) fn with_backstops(
        provider: Arc<dyn Provider>,
        identity: Identity,
        monitor: Monitor,
        backstops: Backstops,
    ) -> Self {
        Self {
            provider: Some(provider.clone()),
            ..Self::new(provider, identity, monitor, backstops)
        }
    }

    fn new(
        origin: Arc<dyn Origin>,
        identity: Identity,
        monitor: Monitor,
        backstops: Backstops,
    ) -> Self {
        let fetcher = Fetcher::new(
            origin.clone(),
            identity.keyring.clone(),
            backstops.disk_cache.clone(),
            monitor.clone(),
        );
        let geogram_files = geogram::Files::new(
            origin.clone(),
            identity.keyring.clone(),
            backstops.disk_cache.clone(),
            monitor.clone(),
        );
        Self {
            geogram_files,
            manifest_cipher: Manifest::cipher(&identity.keyring),
            pages: Pages::new(fetcher),
            origin,
            identity,
            monitor,
            provider: None,
            backstops,
            record: DeviceRecord::default(),
            streams: Arc::default(),
            opened: Mutex::default(),
            last_list: Mutex::default(),
        }
    }

    /// Asks for all snapshots, newest first, unfinished uploads too. If the provider is away at the
    /// first call, the list that the disk cache kept serves in its place.
    pub fn list(&self, manifests: Manifests) -> Result<Vec<Listed>> {
        waiting::permit()?;
        match self.authentic_list(manifests) {
            Ok(list) => {
                self.adopt_list(&list);
                Ok(list)
            }
            Err(error) => self.fall_back_on_cached_list(error),
        }
    }

    /// Remembers a new list, and drops from the caches what it has made obsolete.
    fn adopt_list(&self, list: &[Listed]) {
        let before = {
            let mut last_list = self.last_list.lock();
            let in_memory = last_list.replace(list.to_vec());
            in_memory.or_else(|| self.cached_list()).unwrap_or_default()
        };
        if any_rewritten(&before, list) {
            self.drop_caches();
        }
        let current: HashSet<_> = list.iter().map(Listed::version).collect();
        self.opened
            .lock()
            .retain(|version, _| current.contains(version));
        if let Some(disk) = &self.backstops.disk_cache {
            disk.put(CACHED_LIST, &serde_json::to_vec(list).unwrap_or_default());
        }
    }

    /// Gives the cached list if `error` says that the provider is away and no list has been given
    /// out yet. Otherwise it fails with `error`.
    fn fall_back_on_cached_list(&self, error: Error) -> Result<Vec<Listed>> {
        if error.code() != Code::ProviderOffline || self.last_list.lock().is_some() {
            return Err(error);
        }
        let Some(list) = self.cached_list() else {
            return Err(error);
        };
        tracing::warn!("{error}");
        tracing::warn!("until it is back, only what has been read before can be read");
        *self.last_list.lock() = Some(list.clone());
        Ok(list)
    }

    fn cached_list(&self) -> Option<Vec<Listed>> {
        let json = self.backstops.disk_cache.as_ref()?.get(CACHED_LIST)?;
        serde_json::from_slice(&json).ok()
    }

    /// The name of its provider on this device, unless it is not one of this device's providers.
    pub fn callsign(&self) -> Option<&Callsign> {
        self.record.callsign.as_ref()
    }

    /// The provider that it reads from. An export has none.
    pub(crate) fn provider(&self) -> Option<&dyn Provider> {
        self.provider.as_deref()
    }

    /// Drops the index pages and content that it holds in memory.
    pub fn free_memory(&self) {
        self.pages.clear();
        self.geogram_files.clear();
    }

    /// After `forget`, nothing of what was erased may stay readable here.
    fn drop_caches(&self) {
        self.free_memory();
        if let Some(disk) = &self.backstops.disk_cache {
            disk.clear();
        }
    }

    /// Asks for the snapshots that can be read, newest first and each id once.
    pub fn published(&self, manifests: Manifests) -> Result<Vec<Listed>> {
        let mut seen = HashSet::new();
        let mut list = self.list(manifests)?;
        list.retain(|listed| listed.status.is_published() && seen.insert(listed.snapshot_id));
        Ok(list)
    }

    /// What the last call of [`list`](Self::list) gave, with no request.
    pub fn last_list(&self) -> Vec<Listed> {
        self.last_list.lock().clone().unwrap_or_default()
    }

    /// A snapshot's manifest, still encrypted. The disk cache keeps a copy, which serves while the
    /// provider is away.
    pub(crate) fn sealed_manifest(&self, listed: &Listed) -> Result<Bytes> {
        let Some(disk) = &self.backstops.disk_cache else {
            return self.fetch_manifest(listed);
        };
        waiting::permit()?;
        let name = format!(
            "manifest-{}-{}-{}",
            listed.snapshot_id, listed.sequence, listed.generation
        );
        match self.fetch_manifest(listed) {
            Ok(sealed) => {
                disk.put(&name, &sealed);
                Ok(sealed)
            }
            Err(error) if error.code() == Code::ProviderOffline => {
                disk.get(&name).map(Bytes::from).ok_or(error)
            }
            Err(error) => Err(error),
        }
    }

    /// Asks the origin for a sealed manifest, unless the list has brought it along.
    fn fetch_manifest(&self, listed: &Listed) -> Result<Bytes> {
        if !listed.manifest.is_empty() {
            return Ok(Bytes::copy_from_slice(&listed.manifest));
        }
        waiting::permit()?;
        self.origin.manifest(listed.snapshot_id)
    }

    /// The manifest of a format 2 snapshot, decrypted and authenticated.
    pub(crate) fn packed_manifest(&self, listed: &Listed) -> Result<Manifest> {
        let sealed = self.sealed_manifest(listed)?;
        Manifest::open(&self.manifest_cipher, listed.snapshot_id, &sealed)
    }

    /// The manifest of a format 1 snapshot, decrypted and authenticated. It names every file, and
    /// unlike an opened snapshot it is not kept in memory.
    pub(crate) fn geogram_manifest(&self, listed: &Listed) -> Result<geogram::manifest::Manifest> {
        let sealed = self.sealed_manifest(listed)?;
        let keyring = &self.identity.keyring;
        let (manifest, _) =
            geogram::manifest::Manifest::open(keyring, listed.snapshot_id, &sealed)?;
        Ok(manifest)
    }

    /// Opens a snapshot by reading and authenticating its manifest. No index page or content is
    /// fetched, and opening it again costs nothing.
    pub fn open(&self, listed: &Listed) -> Result<Arc<Snapshot>> {
        if let Some(snapshot) = self.opened.lock().get(&listed.version()) {
            return Ok(snapshot.clone());
        }
        let (about, reader) = self
            .open_reader(listed)
            .map_err(|error| error.about(format_args!("snapshot {}", listed.snapshot_id)))?;
        let fallback = self.backstops.fallback.clone();
        let snapshot = Snapshot::new(about, reader, self.streams.clone(), fallback);
        // If another thread has opened it meanwhile, both get that one.
        let mut opened = self.opened.lock();
        Ok(opened.entry(listed.version()).or_insert(snapshot).clone())
    }

    /// What the manifest says about a snapshot, and the reader for its format.
    fn open_reader(&self, listed: &Listed) -> Result<(About, Box<dyn Reader>)> {
        match listed.layout() {
            Layout::Geogram => {
                let sealed = self.sealed_manifest(listed)?;
                let files = self.geogram_files.clone();
                let (about, reader) = geogram::open(&self.identity, listed, &sealed, files)?;
                Ok((about, Box::new(reader)))
            }
            Layout::Packed => {
                let manifest = self.packed_manifest(listed)?;
                let reader = PackedReader::new(self.pages.clone(), manifest.root()?);
                Ok((manifest.about, Box::new(reader)))
            }
            Layout::Unknown(other) => Code::UnsupportedVersion
                .fail(format!("it has format {other}; update lookback to read it")),
        }
    }

    /// Makes `listed` open as a snapshot that was read some other way.
    pub(crate) fn preload(&self, listed: &Listed, about: About, reader: Box<dyn Reader>) {
        let snapshot = Snapshot::new(about, reader, self.streams.clone(), Arc::new(NoFallback));
        self.opened.lock().insert(listed.version(), snapshot);
    }
}

/// Whether `forget` has rewritten a snapshot between two lists, which changes its generation.
fn any_rewritten(before: &[Listed], after: &[Listed]) -> bool {
    let generations: HashMap<_, _> = before
        .iter()
        .map(|old| ((old.snapshot_id, old.sequence), old.generation))
        .collect();
    after.iter().any(|new| {
        let old_generation = generations.get(&(new.snapshot_id, new.sequence));
        old_generation.is_some_and(|old| *old != new.generation)
    })
}
