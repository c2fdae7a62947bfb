//! Finds a file's content at the user's other providers, when its own provider cannot give it.

use std::sync::OnceLock;

use super::Archive;
use crate::{About, Access, Listed, Manifests, Node, OpenFile};

/// The content of a path seldom changes between neighbouring snapshots, and each try costs round trips.
const MAX_SNAPSHOTS_TRIED: usize = 8;

type Connect = Box<dyn Fn() -> Vec<Archive> + Send + Sync>;

#[derive(Default)]
pub(crate) struct Mirrors {
    /// Not called until something fails.
    connect: Option<Connect>,
    archives: OnceLock<Vec<(Archive, OnceLock<Vec<Listed>>)>>,
}

impl Mirrors {
    pub(crate) fn new(connect: Connect) -> Self {
        Self { connect: Some(connect), archives: OnceLock::new() }
    }

    /// The same path with the same content, in the snapshot of the same source that is nearest in time.
    pub(crate) fn same_file(&self, about: &About, node: &Node, access: Access) -> Option<OpenFile> {
        let connect = self.connect.as_ref()?;
        let archives =
            self.archives.get_or_init(|| connect().into_iter().map(|archive| (archive, OnceLock::new())).collect());
        archives.iter().find_map(|(archive, list)| {
            if list.get().is_none() {
                let _ = list.set(archive.published(Manifests::Newest).ok()?);
            }
            let mut nearest: Vec<&Listed> = list.get()?.iter().filter(|listed| listed.source == about.source).collect();
            nearest.sort_by_key(|listed| {
                listed.completed_at.map(|at| at.as_second().abs_diff(about.completed_at.as_second()))
            });
            nearest.into_iter().take(MAX_SNAPSHOTS_TRIED).find_map(|listed| {
                let snapshot = archive.open(listed).ok()?;
                let twin = snapshot.lookup(&node.path()).ok()?.filter(|twin| twin.same_content(node))?;
                Some(snapshot.open(twin.detached(), access))
            })
        })
    }
}
