//! What lets runs of one folder overlap, also between processes, without harm to each other.
//!
//! A slow provider may still be reading when the commands of the next run rewrite or remove what those
//! of its own have prepared. Such a backup must not be published. The time of one file says when a
//! command last began, and a shared lock on it says that a run is between its two commands.

use std::fs::{File, TryLockError};
use std::time::SystemTime;

use crate::base::durable;
use crate::base::error::Code;
use crate::base::monitor::Problem;
use crate::base::names::SourceTag;
use crate::client::data_dir::DataDir;
use crate::model::local::Selection;
use crate::model::local::walk::{Found, Walk};

fn open(dir: &DataDir, source: SourceTag) -> Option<File> {
    let folder = dir.config_dir().join("sources");
    durable::create_folder(&folder).ok()?;
    let path = folder.join(format!("{source}.runs.lock"));
    File::options().create(true).append(true).open(path).ok()
}

/// Notes that one of the folder's commands begins.
pub(super) fn note_command(dir: &DataDir, source: SourceTag) {
    if let Some(file) = open(dir, source) {
        let _ = file.set_modified(SystemTime::now());
    }
}

/// Whether some run has begun its first command, and has yet to run its second.
pub(super) fn is_any_run_open(dir: &DataDir, source: SourceTag) -> bool {
    let Some(file) = open(dir, source) else {
        return false;
    };
    let is_locked = matches!(file.try_lock(), Err(TryLockError::WouldBlock));
    let _ = file.unlock();
    is_locked
}

/// A run that is between its two commands. Without its file it has to assume that others have run too.
pub(super) struct OpenRun(Option<File>);

impl OpenRun {
    pub(super) fn begin(dir: &DataDir, source: SourceTag) -> Self {
        let file = open(dir, source);
        if let Some(file) = &file {
            let _ = file.lock_shared();
        }
        Self(file)
    }

    /// Whether another command has begun since this run's first ended at `prepared_at`, and the folder
    /// may have changed since then. Most commands leave it as it is.
    pub(super) fn is_disturbed(&self, prepared_at: SystemTime, selection: &Selection) -> bool {
        let last_command = self
            .0
            .as_ref()
            .and_then(|file| file.metadata().ok()?.modified().ok());
        if last_command.is_some_and(|began_at| began_at <= prepared_at) {
            return false;
        }
        // A disk that was unmounted and mounted again meanwhile shows in no time stamp.
        let has_vanished = |problem: &Problem| problem.error.code() == Code::ChangedWhileRead;
        if !selection.mounts_inside().is_empty()
            || selection.monitor.problems().iter().any(has_vanished)
        {
            return true;
        }
        let Ok(mut walk) = Walk::new(selection) else {
            return true;
        };
        walk.any(|found| matches!(found, Found::Entry(_, stamp) if stamp.ctime.to_system() > prepared_at))
    }
}

impl Drop for OpenRun {
    fn drop(&mut self) {
        // Closing is not enough while a child between fork and exec shares the descriptor.
        if let Some(file) = &self.0 {
            let _ = file.unlock();
        }
    }
}
