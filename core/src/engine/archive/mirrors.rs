//! What a reader does when its provider fails: looks for the same file at the user's others, or waits.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::Mutex;

use crate::engine::archive::Archive;
use crate::format::snapshot::{Fallback, Node, Snapshot};
use crate::model::about::About;
use crate::model::provider::{Listed, Manifests};

/// The content of a path seldom changes between neighbouring snapshots, and each try costs round trips.
const MAX_SNAPSHOTS_TRIED: usize = 8;
/// A mount lives for weeks, in which disks are plugged in and snapshots made. So a miss asks again, this often.
const FRESH: Duration = Duration::from_secs(5);

type Connect = Box<dyn Fn() -> Vec<Archive> + Send + Sync>;
type Known = Arc<[(Archive, Vec<Listed>)]>;

#[derive(Default)]
pub(crate) struct Mirrors {
    /// Not called until something fails.
    connect: Option<Connect>,
    patience: Duration,
    known: Mutex<Option<(Instant, Known)>>,
}

impl Mirrors {
    /// `patience` is for what no other provider has. The link itself gives up early, so that they get their turn.
    pub(crate) fn new(connect: Connect, patience: Duration) -> Self {
        Self {
            connect: Some(connect),
            patience,
            known: Mutex::default(),
        }
    }

    fn known(&self, no_older_than: Duration) -> Option<Known> {
        let (connect, mut known) = (self.connect.as_ref()?, self.known.lock());
        known.take_if(|(since, _)| since.elapsed() > no_older_than);
        let listed = |archive: Archive| {
            archive
                .published(Manifests::Newest)
                .ok()
                .map(|list| (archive, list))
        };
        let fetch = || {
            let all = connect().into_iter().filter_map(listed).collect();
            (Instant::now(), all)
        };
        Some(known.get_or_insert_with(fetch).1.clone())
    }
}

impl Fallback for Mirrors {
    fn patience(&self) -> Duration {
        self.patience
    }

    /// Tries the snapshots of the same source that are nearest in time.
    fn same_file(&self, about: &About, node: &Node) -> Option<(Arc<Snapshot>, Node)> {
        let search = |(archive, list): &(Archive, Vec<Listed>)| {
            let mut nearest: Vec<&Listed> = list
                .iter()
                .filter(|listed| listed.source == about.source)
                .collect();
            nearest.sort_by_key(|listed| {
                listed
                    .completed_at
                    .map(|at| at.as_second().abs_diff(about.completed_at.as_second()))
            });
            nearest
                .into_iter()
                .take(MAX_SNAPSHOTS_TRIED)
                .find_map(|listed| {
                    let snapshot = archive.open(listed).ok()?;
                    let twin = snapshot
                        .lookup(&node.path())
                        .ok()?
                        .filter(|twin| twin.same_content(node))?;
                    Some((snapshot, twin.detached()))
                })
        };
        let first = self.known(Duration::MAX)?;
        let newer = || {
            self.known(FRESH)
                .filter(|newer| !Arc::ptr_eq(newer, &first))
        };
        first
            .iter()
            .find_map(search)
            .or_else(|| newer()?.iter().find_map(search))
    }
}
