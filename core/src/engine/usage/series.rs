//! Numbers the snapshots source by source, oldest first, so that those which share most are
//! neighbours.

use crate::base::error::Result;
use crate::base::names::SourceTag;
use crate::engine::archive::Archive;
use crate::engine::usage::snapshot_sets::Run;
use crate::model::provider::Listed;

/// One source, with the numbers of its snapshots. It has at least one.
pub(super) struct Series {
    pub name: String,
    pub tag: Option<SourceTag>,
    pub numbers: Run,
}

/// The published snapshots and their sources. The number of each is its place here.
pub(super) struct Numbered {
    pub snapshots: Vec<Listed>,
    pub sources: Vec<Series>,
}

impl Numbered {
    /// `list` has the newest first.
    pub(super) fn new(archive: &Archive, list: &[Listed]) -> Result<Self> {
        let mut snapshots = Vec::new();
        let mut sources = Vec::new();
        for source in archive.sources(list)? {
            let first = snapshots.len();
            let own = list.iter().filter(|listed| listed.source == source.tag);
            snapshots.extend(own.rev().cloned());
            sources.push(Series {
                name: source.name,
                tag: source.tag,
                numbers: first..snapshots.len(),
            });
        }
        Ok(Self { snapshots, sources })
    }
}
