//! Copies files out of a snapshot. Nothing gets its name before it is verified, nothing outside the
//! target is touched, and a second run fetches only what the first did not finish.
//!
//! This file holds the types. The work begins in `run`, or in `replace` where a folder is to be
//! made equal to the snapshot. Both check for `room` and then make one `pass` over the entries. The
//! pass creates `folders`, and hands `jobs` of all other entries to threads, which `place` each:
//! they look at what is `present`, write the `content`, set the `metadata` and give it its name.

mod content;
mod failure;
mod folders;
mod jobs;
mod metadata;
mod pass;
mod place;
mod policy;
mod present;
pub(crate) mod replace;
mod room;
mod run;

use std::{
    path::{Path, PathBuf},
    str::FromStr,
    sync::Arc,
};

use crate::base::error::{Code, Error, Result};
use crate::base::monitor::Monitor;
use crate::format::snapshot::Snapshot;
use crate::model::entry::Entry;

/// What becomes of an existing file whose content differs from the snapshot's.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Overwrite {
    /// It stays, and is listed as a problem.
    #[default]
    Never,
    /// It is replaced if the snapshot's is newer.
    Older,
    /// It is replaced whatever its age. Files with the right content get their metadata back too.
    Always,
}

impl FromStr for Overwrite {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        serde_json::from_value(text.into())
            .or_else(|_| Code::InvalidInput.fail("it must be never, older or always"))
    }
}

/// What a restore did, or in a dry run would do. Every entry but a folder counts as a file. Those
/// that failed are not counted here, but reported to the monitor.
#[derive(Clone, Debug, Default, serde::Serialize)]
#[non_exhaustive]
pub struct Restored {
    /// The files that were created or replaced.
    pub restored_files: u64,
    /// The size of the regular files among those, holes included.
    pub restored_bytes: u64,
    /// The files that were already there with the right content.
    pub unchanged_files: u64,
    /// The files that [`Overwrite::Older`] left alone.
    pub newer_files: u64,
    /// The folders whose own entries are in a lost index page. They are made private, and get no
    /// owner, time or xattrs.
    #[serde(skip_serializing_if = "is_zero")]
    pub made_up_folders: u64,
    /// Where `--replace` has put what it displaced.
    #[serde(skip)]
    pub displaced_to: Option<PathBuf>,
}

fn is_zero(count: &u64) -> bool {
    *count == 0
}

/// The callback of a dry run. It is given each entry that would be written, from several threads
/// and in no fixed order.
pub type Rehearsal<'a> = &'a (dyn Fn(&Entry) + Sync);

/// Restores one snapshot into one folder, with [`run`](Self::run) or
/// [`plan_replacement`](Self::plan_replacement).
///
/// An entry that fails is reported to the monitor, and the rest goes on.
pub struct Restore<'a> {
    snapshot: &'a Arc<Snapshot>,
    into: PathBuf,
    own_folders: Vec<PathBuf>,
    monitor: &'a Monitor,
}

impl<'a> Restore<'a> {
    /// Prepares to restore `snapshot` into the folder `into`, which need not exist. Nothing will be
    /// written into `own_folders`, where lookback keeps its own data.
    pub fn new(
        snapshot: &'a Arc<Snapshot>,
        into: &Path,
        own_folders: Vec<PathBuf>,
        monitor: &'a Monitor,
    ) -> Self {
        Self {
            snapshot,
            into: into.to_owned(),
            own_folders,
            monitor,
        }
    }
}
