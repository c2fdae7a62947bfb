//! What a reader does when its provider fails: it looks for the same file or index at the user's other
//! providers, or it waits.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::Mutex;

use crate::engine::archive::Archive;
use crate::format::snapshot::{Fallback, Node, Snapshot};
use crate::model::about::About;
use crate::model::provider::{Listed, Manifests};

/// The content of a path seldom changes between neighbouring snapshots, and each try costs round
/// trips.
const MAX_SNAPSHOTS_TRIED: usize = 8;
/// A mount lives for weeks, in which disks are plugged in and snapshots are made. So when a file is
/// not found, the providers are asked for their lists again, at most this often.
const REFRESH_AFTER: Duration = Duration::from_secs(5);

/// Opens an archive at each of the other providers that can be reached.
type Connect = Box<dyn Fn() -> Vec<Archive> + Send + Sync>;

/// The user's other providers, which stand in when a file cannot be read from the chosen one.
pub(crate) struct Mirrors {
    /// It is not called until something fails.
    connect: Connect,
    patience: Duration,
    reached: Mutex<Option<Reached>>,
}

/// The providers that answered when they were last asked.
struct Reached {
    at: Instant,
    mirrors: Arc<[Mirror]>,
}

/// One other provider, with the snapshots that it has published.
struct Mirror {
    archive: Archive,
    list: Vec<Listed>,
}

impl Mirrors {
    /// `patience` is how long to wait for a file that no other provider has. The link itself gives
    /// up early, so that the others get their turn.
    pub(crate) fn new(connect: Connect, patience: Duration) -> Self {
        Self {
            connect,
            patience,
            reached: Mutex::default(),
        }
    }

    /// The mirrors, connected to anew if that was last done more than `max_age` ago. The lock is
    /// held meanwhile, so that readers who fail together ask only once.
    fn no_older_than(&self, max_age: Duration) -> Arc<[Mirror]> {
        let mut reached = self.reached.lock();
        if let Some(reached) = &*reached
            && reached.at.elapsed() <= max_age
        {
            return reached.mirrors.clone();
        }
        // The old connections and their caches go before new ones are made.
        *reached = None;
        let archives = (self.connect)();
        let mirrors: Arc<[Mirror]> = archives.into_iter().filter_map(Mirror::list).collect();
        *reached = Some(Reached {
            at: Instant::now(),
            mirrors: mirrors.clone(),
        });
        mirrors
    }
}

impl Fallback for Mirrors {
    fn patience(&self) -> Duration {
        self.patience
    }

    fn same_file(&self, about: &About, node: &Node) -> Option<(Arc<Snapshot>, Node)> {
        let search = |mirror: &Mirror| mirror.same_file(about, node);
        let known = self.no_older_than(Duration::MAX);
        if let Some(found) = known.iter().find_map(search) {
            return Some(found);
        }
        let refreshed = self.no_older_than(REFRESH_AFTER);
        if Arc::ptr_eq(&refreshed, &known) {
            return None;
        }
        refreshed.iter().find_map(search)
    }

    fn twins(&self, about: &About) -> Vec<Arc<Snapshot>> {
        if about.listing.is_none() {
            return Vec::new();
        }
        let mirrors = self.no_older_than(REFRESH_AFTER);
        mirrors
            .iter()
            .filter_map(|mirror| mirror.twin(about))
            .collect()
    }
}

impl Mirror {
    /// Asks a provider for its snapshots. One that cannot list them is no mirror.
    fn list(archive: Archive) -> Option<Self> {
        let list = archive.published(Manifests::Newest).ok()?;
        Some(Self { archive, list })
    }

    /// The snapshots of the same source, beginning with those that are nearest in time.
    fn nearest(&self, about: &About) -> impl Iterator<Item = &Listed> {
        let wanted_second = about.completed_at.as_second();
        let mut nearest: Vec<&Listed> = self
            .list
            .iter()
            .filter(|listed| listed.source == about.source)
            .collect();
        nearest.sort_by_key(|listed| {
            let completed_at = listed.completed_at?;
            Some(completed_at.as_second().abs_diff(wanted_second))
        });
        nearest.into_iter()
    }

    fn twin(&self, about: &About) -> Option<Arc<Snapshot>> {
        self.nearest(about)
            .filter(|listed| listed.layout().uses_packs())
            .filter(|listed| listed.total_files == about.total_files)
            .take(MAX_SNAPSHOTS_TRIED)
            .filter_map(|listed| self.archive.open(listed).ok())
            .find(|snapshot| snapshot.about().is_twin_of(about))
    }

    fn same_file(&self, about: &About, node: &Node) -> Option<(Arc<Snapshot>, Node)> {
        for listed in self.nearest(about).take(MAX_SNAPSHOTS_TRIED) {
            if let Ok(snapshot) = self.archive.open(listed)
                && let Ok(Some(candidate)) = snapshot.lookup(&node.path())
                && candidate.same_content(node)
            {
                return Some((snapshot, candidate.detached()));
            }
        }
        None
    }
}
