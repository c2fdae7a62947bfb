//! All the snapshots that one key has in one place, whatever their format.

pub(crate) mod history;
pub(crate) mod mirrors;
pub(crate) mod verify;

use std::{
    collections::{HashMap, HashSet},
    sync::Arc,
};

use bytes::Bytes;
use parking_lot::Mutex;

use crate::base::error::{Code, Error, Result};
use crate::base::monitor::Monitor;
use crate::base::names::{SnapshotId, SourceTag};
use crate::base::waiting;
use crate::engine::archive::mirrors::Mirrors;
use crate::format::geogram;
use crate::format::packed::disk_cache::DiskCache;
use crate::format::packed::fetch::Fetcher;
use crate::format::packed::manifest::Manifest;
use crate::format::packed::reader::{PackedReader, Pages};
use crate::format::snapshot::Fallback;
use crate::format::snapshot::Snapshot;
use crate::format::snapshot::ahead::Streams;
use crate::keys::crypto::Cipher;
use crate::keys::identity::Identity;
use crate::model::about::{answers_to, source_name};
use crate::model::layout::Layout;
use crate::model::provider::{Listed, Manifests, Origin, Provider};
use crate::model::status::Status;

const CACHED_LIST: &str = "list";

/// The newest snapshot of a source that a provider has signed for.
#[derive(Clone, Debug, serde::Serialize, serde::Deserialize)]
pub(crate) struct Acknowledged {
    pub source: SourceTag,
    pub snapshot_id: SnapshotId,
    /// The manifest's own count, which a provider cannot change.
    pub sequence: u64,
}

/// One folder on one device.
#[derive(Clone)]
#[non_exhaustive]
pub struct Source {
    /// Unique in its archive.
    pub name: String,
    pub tag: Option<SourceTag>,
}

#[derive(Default)]
pub(crate) struct Extras {
    /// Absent for an export file.
    pub provider: Option<Arc<dyn Provider>>,
    /// Its name among this device's providers, if it is one of them.
    pub callsign: Option<crate::base::names::Callsign>,
    pub disk: Option<Arc<DiskCache>>,
    pub own_sources: Vec<SourceTag>,
    pub acknowledged: Vec<Acknowledged>,
    pub mirrors: Arc<Mirrors>,
}

pub struct Archive {
    origin: Arc<dyn Origin>,
    identity: Identity,
    manifest_cipher: Cipher,
    pub(crate) pages: Arc<Pages>,
    pub(crate) monitor: Monitor,
    pub(crate) extras: Extras,
    streams: Arc<Streams>,
    geogram_files: Arc<geogram::Files>,
    opened: Mutex<HashMap<(SnapshotId, u64, u32), Arc<Snapshot>>>,
    last_list: Mutex<Option<Vec<Listed>>>,
}

impl Archive {
    pub(crate) fn new(
        origin: Arc<dyn Origin>,
        identity: Identity,
        monitor: Monitor,
        extras: Extras,
    ) -> Self {
        let fetcher = Fetcher::new(
            origin.clone(),
            identity.keyring.clone(),
            extras.disk.clone(),
            monitor.clone(),
        );
        Self {
            geogram_files: geogram::Files::new(
                origin.clone(),
                identity.keyring.clone(),
                extras.disk.clone(),
                monitor.clone(),
            ),
            manifest_cipher: Manifest::cipher(&identity.keyring),
            pages: Pages::new(fetcher, extras.mirrors.patience()),
            origin,
            identity,
            monitor,
            extras,
            streams: Arc::default(),
            opened: Mutex::default(),
            last_list: Mutex::default(),
        }
    }

    /// An archive over a provider, with no caches on disk and nothing to fall back on.
    pub(crate) fn over(provider: Arc<dyn Provider>, identity: Identity, monitor: Monitor) -> Self {
        Self::new(
            provider.clone(),
            identity,
            monitor,
            Extras {
                provider: Some(provider),
                ..Extras::default()
            },
        )
    }

    /// Newest first, unfinished uploads too. With a disk cache, the last list serves while the provider is away.
    pub fn list(&self, manifests: Manifests) -> Result<Vec<Listed>> {
        waiting::permit()?;
        let disk = self.extras.disk.as_ref();
        let remembered = || serde_json::from_slice::<Vec<Listed>>(&disk?.get(CACHED_LIST)?).ok();
        let list = match self.origin.list(manifests) {
            Ok(list) => list,
            Err(error)
                if error.code() == Code::ProviderOffline && self.last_list.lock().is_none() =>
            {
                let list = remembered().ok_or_else(|| error.clone())?;
                tracing::warn!("{error}");
                tracing::warn!("until it is back, only what has been read before can be read");
                *self.last_list.lock() = Some(list.clone());
                return Ok(list);
            }
            Err(error) => return Err(error),
        };
        let before = self
            .last_list
            .lock()
            .replace(list.clone())
            .or_else(remembered)
            .unwrap_or_default();
        let generations: HashMap<_, _> = before
            .iter()
            .map(|old| ((old.snapshot_id, old.sequence), old.generation))
            .collect();
        let rewritten = |new: &Listed| {
            generations
                .get(&(new.snapshot_id, new.sequence))
                .is_some_and(|old| *old != new.generation)
        };
        if list.iter().any(rewritten) {
            self.drop_caches();
        }
        let current: HashSet<_> = list.iter().map(Listed::version).collect();
        self.opened
            .lock()
            .retain(|version, _| current.contains(version));
        if let Some(disk) = disk {
            disk.put(CACHED_LIST, &serde_json::to_vec(&list).unwrap_or_default());
        }
        Ok(list)
    }

    /// Drops the index pages and content that it holds in memory.
    pub fn free_memory(&self) {
        self.pages.clear();
        self.geogram_files.clear();
    }

    /// After `forget`, nothing of what was erased may stay readable here.
    fn drop_caches(&self) {
        self.free_memory();
        self.extras.disk.iter().for_each(|disk| disk.clear());
    }

    /// The snapshots that can be read, newest first.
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

    pub(crate) fn sealed_manifest(&self, listed: &Listed) -> Result<Bytes> {
        let name = format!(
            "manifest-{}-{}-{}",
            listed.snapshot_id, listed.sequence, listed.generation
        );
        let disk = self.extras.disk.as_ref();
        let sealed = match listed.manifest.is_empty() {
            false if disk.is_none() => return Ok(Bytes::copy_from_slice(&listed.manifest)),
            false => waiting::permit().map(|()| Bytes::copy_from_slice(&listed.manifest)),
            true => waiting::permit().and_then(|()| self.origin.manifest(listed.snapshot_id)),
        };
        match (&sealed, disk) {
            (Ok(bytes), Some(disk)) => disk.put(&name, bytes),
            (Err(error), Some(disk)) if error.code() == Code::ProviderOffline => {
                return disk.get(&name).map(Bytes::from).ok_or(error.clone());
            }
            _ => {}
        }
        sealed
    }

    pub(crate) fn packed_manifest(&self, listed: &Listed) -> Result<Manifest> {
        Manifest::open(
            &self.manifest_cipher,
            listed.snapshot_id,
            &self.sealed_manifest(listed)?,
        )
    }

    /// Reads and authenticates a manifest. No index page or content is fetched.
    pub fn open(&self, listed: &Listed) -> Result<Arc<Snapshot>> {
        if let Some(snapshot) = self.opened.lock().get(&listed.version()) {
            return Ok(snapshot.clone());
        }
        let open = || -> Result<(_, Box<dyn crate::format::snapshot::Reader>)> {
            match listed.layout() {
                Layout::Geogram => {
                    let sealed = self.sealed_manifest(listed)?;
                    let (about, reader) =
                        geogram::open(&self.identity, listed, &sealed, self.geogram_files.clone())?;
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
        };
        let (about, reader) =
            open().map_err(|error| error.about(format_args!("snapshot {}", listed.snapshot_id)))?;
        let snapshot = Snapshot::new(
            about,
            reader,
            self.streams.clone(),
            self.extras.mirrors.clone(),
        );
        Ok(self
            .opened
            .lock()
            .entry(listed.version())
            .or_insert(snapshot)
            .clone())
    }

    /// Makes `listed` open as a snapshot that was read some other way.
    pub(crate) fn preload(
        &self,
        listed: &Listed,
        about: crate::model::about::About,
        reader: Box<dyn crate::format::snapshot::Reader>,
    ) {
        self.opened.lock().insert(
            listed.version(),
            Snapshot::new(
                about,
                reader,
                self.streams.clone(),
                Arc::new(Mirrors::default()),
            ),
        );
    }

    /// The sources in `list`, the one backed up last first. Costs one manifest each.
    pub fn sources(&self, list: &[Listed]) -> Result<Vec<Source>> {
        let mut sources: Vec<Source> = Vec::new();
        let by_preference = list
            .iter()
            .filter(|l| l.status == Status::Complete)
            .chain(list.iter().filter(|l| l.status == Status::Partial));
        for listed in by_preference {
            if sources.iter().any(|source| source.tag == listed.source) {
                continue;
            }
            let name = match listed.source.map(|_| self.open(listed)) {
                Some(Ok(snapshot)) => {
                    source_name(&snapshot.about().device, &snapshot.about().folder)
                }
                Some(Err(error)) if error.code() == Code::WouldBlock => return Err(error),
                _ => "unnamed".into(),
            };
            sources.push(Source {
                name,
                tag: listed.source,
            });
        }
        let names: Vec<String> = sources.iter().map(|source| source.name.clone()).collect();
        for source in sources
            .iter_mut()
            .filter(|source| names.iter().filter(|name| **name == source.name).count() > 1)
        {
            source
                .name
                .extend(source.tag.map(|tag| format!("-{tag:.6}")));
        }
        Ok(sources)
    }

    /// The newest complete snapshot of a source. The manifest has the last word on both.
    pub fn latest_of(&self, list: &[Listed], source: Option<SourceTag>) -> Result<Option<Listed>> {
        for listed in list
            .iter()
            .filter(|listed| listed.status == Status::Complete && listed.source == source)
        {
            if listed.layout() == Layout::Geogram && source.is_none() {
                return Ok(Some(listed.clone()));
            }
            let snapshot = self.open(listed)?;
            if snapshot.about().status == Status::Complete
                && (source.is_none() || snapshot.about().source == source)
            {
                return Ok(Some(listed.clone()));
            }
        }
        Ok(None)
    }

    /// This device's source that was backed up last, else whichever was.
    pub fn main_source(&self, list: &[Listed]) -> Option<SourceTag> {
        let complete = || {
            list.iter()
                .filter(|listed| listed.status == Status::Complete)
        };
        let own = complete().find(|listed| {
            listed
                .source
                .is_some_and(|tag| self.extras.own_sources.contains(&tag))
        });
        own.or(complete().next()).or(list.first())?.source
    }

    /// The source called `name`. With no name there must be just one: it never guesses.
    pub fn choose_source(&self, list: &[Listed], name: Option<&str>) -> Result<Option<SourceTag>> {
        if name.is_none() && list.iter().all(|listed| listed.source == list[0].source) {
            return Ok(list.first().and_then(|listed| listed.source));
        }
        let sources = self.sources(list)?;
        let matching = |rule: &dyn Fn(&str, &str) -> bool| -> Vec<&Source> {
            sources
                .iter()
                .filter(|source| name.is_some_and(|name| rule(&source.name, name)))
                .collect()
        };
        let (exact, by_folder) = (matching(&|full, name| full == name), matching(&answers_to));
        if let ([source], _) | (_, [source]) = (&exact[..], &by_folder[..]) {
            return Ok(source.tag);
        }
        let names = sources
            .iter()
            .map(|source| &*source.name)
            .collect::<Vec<_>>()
            .join(", ");
        Code::AmbiguousSource.fail(format!(
            "choose one of this key's folders with --source NAME: {names}"
        ))
    }

    /// The snapshot that a person means by an id or `latest`.
    pub fn select(&self, id: &str, source: Option<&str>) -> Result<Listed> {
        let list = self.published(Manifests::Newest)?;
        let found = if id == "latest" {
            let source = self.choose_source(&list, source)?;
            self.check_receipts(&list, |held| Some(held) == source)?;
            self.latest_of(&list, source)?
        } else {
            let id: SnapshotId = id
                .parse()
                .map_err(|error: Error| Error::new(Code::SnapshotNotFound, error.message()))?;
            list.into_iter().find(|listed| listed.snapshot_id == id)
        };
        found.ok_or_else(|| {
            let what = if id == "latest" {
                "complete snapshot here yet".into()
            } else {
                format!("snapshot {id}")
            };
            Error::new(
                Code::SnapshotNotFound,
                format!("there is no {what}; `lookback snapshots` lists them"),
            )
        })
    }

    /// Fails where a source's newest snapshot is older than one that the provider has signed for.
    pub fn check_receipts(&self, list: &[Listed], of: impl Fn(SourceTag) -> bool) -> Result<()> {
        for held in self
            .extras
            .acknowledged
            .iter()
            .filter(|held| of(held.source) || list.is_empty())
        {
            let newest = self
                .latest_of(list, Some(held.source))?
                .map(|listed| self.open(&listed))
                .transpose()?;
            if newest.is_none_or(|snapshot| snapshot.about().sequence < held.sequence) {
                return Code::RolledBack.fail(format!(
                    "the provider signed for snapshot {} and no longer offers it as the newest; unless you deleted \
                     it from another device, it has lost data. Name a snapshot by its id, or make a new backup",
                    held.snapshot_id
                ));
            }
        }
        Ok(())
    }
}
