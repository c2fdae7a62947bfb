//! The file through which a running agent tells `status` what only it knows.
//!
//! It must get through when the disk is full and no descriptor is left. So the file is given its whole
//! size once, is kept open, and is overwritten in place.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{io, thread};

use lookback_core::{IoContext, Result, json_file};
use nix::time::{ClockId, clock_gettime};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::trouble::Trouble;

const FILE_NAME: &str = "agent.report";
const FILE_BYTES: usize = 16 << 10;
/// A reader can meet the file half written.
const READ_TRIES: usize = 3;
const READ_PAUSE: Duration = Duration::from_millis(20);

/// What the agent knew at the end of its last round.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Report {
    /// When that was, by [`awake_seconds`].
    pub written_at: i64,
    pub troubles: Vec<Trouble>,
    /// Why backups that are due are put off, if any are.
    pub waiting_for: Option<String>,
}

/// For how long the machine has been awake since it booted. Neither its sleep nor a change of the
/// clock makes an agent look silent by this.
pub(crate) fn awake_seconds() -> i64 {
    let now = clock_gettime(ClockId::CLOCK_MONOTONIC);
    now.map_or(0, |now| Duration::from(now).as_secs() as i64)
}

impl Report {
    /// `None` if there is no such file, as under an agent of the first release.
    pub(crate) fn read(data_dir: &Path) -> Result<Option<Self>> {
        let path = data_dir.join(FILE_NAME);
        for _ in 1..READ_TRIES {
            if let Ok(report) = json_file::read(&path) {
                return Ok(report);
            }
            thread::sleep(READ_PAUSE);
        }
        json_file::read(&path)
    }

    /// Exactly the size of the file. The last troubles are left out where they do not fit.
    fn into_bytes(mut self) -> Vec<u8> {
        loop {
            let mut bytes = serde_json::to_vec(&self).unwrap_or_default();
            if bytes.len() <= FILE_BYTES || self.troubles.pop().is_none() {
                bytes.resize(FILE_BYTES, b' ');
                return bytes;
            }
        }
    }
}

/// The agent's end of the file.
#[derive(Default)]
pub(crate) struct ReportFile {
    open: Mutex<Option<(PathBuf, File)>>,
}

impl ReportFile {
    pub(crate) fn write(&self, data_dir: &Path, report: Report) -> Result<()> {
        let path = data_dir.join(FILE_NAME);
        let mut open = self.open.lock();
        let file = match open.take() {
            Some((_, file)) if is_still_named(&file) => file,
            _ => create(&path).at("write", &path)?,
        };
        let written = file
            .write_all_at(&report.into_bytes(), 0)
            .at("write", &path);
        *open = Some((path, file));
        written
    }

    /// Removes the file, if this agent has written it.
    pub(crate) fn withdraw(&self) {
        if let Some((path, _)) = self.open.lock().take() {
            let _ = fs::remove_file(path);
        }
    }
}

fn is_still_named(file: &File) -> bool {
    let metadata = file.metadata();
    metadata.is_ok_and(|it| it.nlink() > 0 && it.len() <= FILE_BYTES as u64)
}

/// A file that an earlier agent has left is used again, since its blocks may be the last on the disk.
fn create(path: &Path) -> io::Result<File> {
    let mut options = File::options();
    options.create(true).write(true).truncate(false).mode(0o600);
    let file = options.open(path)?;
    file.set_len(FILE_BYTES as u64)?;
    Ok(file)
}
