//! What this installation remembers of each of its sources, for all providers: the runs that it has
//! made, and the mount that the folder lay on.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use crate::base::checked_json::{self, Provenance};
use crate::base::error::Result;
use crate::base::json_file::Unknown;
use crate::base::names::{Callsign, RunId, SourceTag};
use crate::client::data_dir::DataDir;
use crate::model::about::About;

/// How many runs are remembered for each provider. A snapshot that is older than all of them was there
/// when the first of them was made, and was found in order then.
const MAX_RUNS: usize = 16;

/// A run that was about to be committed.
#[derive(Clone, Copy, Serialize, Deserialize)]
struct Run {
    id: RunId,
    /// The number of its snapshot.
    sequence: u64,
}

/// Whose work a source's newest snapshot is, as far as the runs tell.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Maker {
    ThisInstallation,
    /// Another's, which the user has told this one to take over.
    Predecessor,
    Another,
}

/// The content of `backup-config/sources/<source>.json`.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct SourceRecord {
    /// Oldest first.
    runs: BTreeMap<Callsign, Vec<Run>>,
    /// It is set if the source was adopted, and has the providers that have had a run since.
    adopted_at: Option<BTreeSet<Callsign>>,
    /// The mount point that the folder lay below at its last backup, escaped, unless that was `/`.
    pub mount: Option<String>,
    /// The same, before the folder's first command had run. That command may mount the disk.
    pub mount_before_command: Option<String>,
    #[serde(flatten)]
    unknown: Unknown,
}

impl SourceRecord {
    pub(super) fn maker_of(&self, newest: &About, provider: &Callsign) -> Maker {
        if self.run_ids().any(|id| Some(id) == newest.run_id) {
            return Maker::ThisInstallation;
        }
        if self
            .adopted_at
            .as_ref()
            .is_some_and(|done| !done.contains(provider))
        {
            return Maker::Predecessor;
        }
        let runs_here = self.runs.get(provider).into_iter().flatten();
        let first_remembered = runs_here.map(|run| run.sequence).min();
        let is_from_before = first_remembered.is_some_and(|first| newest.sequence < first);
        // The first release gives its runs no id.
        if is_from_before || newest.run_id.is_none() {
            Maker::ThisInstallation
        } else {
            Maker::Another
        }
    }

    /// Notes a run that follows the snapshot of run `after`, which must stay known whatever becomes
    /// of this one.
    pub(super) fn note_run(
        &mut self,
        provider: &Callsign,
        id: RunId,
        sequence: u64,
        after: Option<RunId>,
    ) {
        let runs = self.runs.entry(provider.clone()).or_default();
        runs.push(Run { id, sequence });
        if runs.len() > MAX_RUNS
            && let Some(oldest) = runs.iter().position(|run| Some(run.id) != after)
        {
            runs.remove(oldest);
        }
        if let Some(done) = &mut self.adopted_at {
            done.insert(provider.clone());
        }
    }

    /// From now on, whatever is newest at each provider counts as ours to follow, once.
    pub(super) fn note_adoption(&mut self) {
        self.adopted_at = Some(BTreeSet::new());
    }

    pub(super) fn run_ids(&self) -> impl Iterator<Item = RunId> {
        self.runs.values().flatten().map(|run| run.id)
    }

    /// For a source that another folder takes over. To that one, the earlier runs are a stranger's.
    pub(super) fn forget_runs(&mut self) {
        self.runs.clear();
    }

    pub(super) fn forget_mounts(&mut self) {
        self.mount = None;
        self.mount_before_command = None;
    }
}

/// The records of all sources on disk.
#[derive(Clone, Copy)]
pub(super) struct SourceRecords<'a> {
    dir: &'a DataDir,
}

impl<'a> SourceRecords<'a> {
    pub(super) fn new(dir: &'a DataDir) -> Self {
        Self { dir }
    }

    fn path(&self, source: SourceTag) -> PathBuf {
        self.dir.config_dir().join(format!("sources/{source}.json"))
    }

    /// A record with no sound copy counts as none. The worst that follows is a new series.
    pub(super) fn read(&self, source: SourceTag) -> SourceRecord {
        match checked_json::read(&self.path(source)) {
            Ok(Some((_, Provenance::Doubtful)) | None) | Err(_) => SourceRecord::default(),
            Ok(Some((record, _))) => record,
        }
    }

    /// The change is durable when this returns.
    pub(super) fn update(
        &self,
        source: SourceTag,
        change: impl FnOnce(&mut SourceRecord),
    ) -> Result<()> {
        let _lock = self.dir.lock_config()?;
        let mut record = self.read(source);
        change(&mut record);
        checked_json::write(&self.path(source), &record)
    }
}
