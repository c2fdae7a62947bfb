//! A bounded folder of ciphertext, so that what was read once reads again offline.
//!
//! Nothing in it is trusted: its content is authenticated like a download. No failure of it is an
//! error.

use std::{
    fs::{self, File},
    io::{self, Read},
    os::unix::fs::DirBuilderExt,
    path::{Path, PathBuf},
    time::SystemTime,
};

use parking_lot::Mutex;

use crate::keys::crypto;

/// Keeps named bytes in files, and drops those unused for longest when it reaches its limit.
pub(crate) struct DiskCache {
    folder: PathBuf,
    /// Keeps one provider's lists and manifests apart from another's.
    scope: String,
    limit_bytes: u64,
    /// What may still be written before the folder is measured again. It has to be measured,
    /// because other processes write there too.
    allowance_bytes: Mutex<u64>,
}

/// A file in the cache. The order of the fields sorts the one unused for longest first.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct CachedFile {
    last_used: SystemTime,
    bytes_on_disk: u64,
    path: PathBuf,
}

impl CachedFile {
    fn of(entry: io::Result<fs::DirEntry>) -> Option<Self> {
        let entry = entry.ok()?;
        let metadata = entry.metadata().ok()?;
        Some(Self {
            last_used: metadata.modified().ok()?,
            bytes_on_disk: on_disk(metadata.len()),
            path: entry.path(),
        })
    }
}

/// The room that a file of so many bytes takes, which is whole blocks.
fn on_disk(bytes: u64) -> u64 {
    bytes.next_multiple_of(4096)
}

impl DiskCache {
    pub(crate) fn new(folder: PathBuf, scope: String, limit_bytes: u64) -> Self {
        Self {
            folder,
            scope,
            limit_bytes,
            allowance_bytes: Mutex::new(0),
        }
    }

    fn path(&self, name: &str) -> PathBuf {
        self.folder.join(format!("{}-{name}", self.scope))
    }

    /// Returns what was put under `name`, if it is still there, and marks it as used now.
    pub(crate) fn get(&self, name: &str) -> Option<Vec<u8>> {
        let mut file = File::open(self.path(name)).ok()?;
        let mut bytes = Vec::new();
        file.read_to_end(&mut bytes).ok()?;
        let _ = file.set_modified(SystemTime::now());
        Some(bytes)
    }

    /// Keeps `bytes` under `name`, unless they would take more than a quarter of the limit.
    pub(crate) fn put(&self, name: &str, bytes: &[u8]) {
        let needed = on_disk(bytes.len() as u64);
        if needed > self.limit_bytes / 4 {
            return;
        }
        self.reserve(needed);
        let temporary = self.folder.join(crypto::random_token());
        if self.write_via(&temporary, name, bytes).is_err() {
            let _ = fs::remove_file(temporary);
        }
    }

    /// Takes `needed` bytes from the allowance, making room first if it is too small.
    fn reserve(&self, needed: u64) {
        let mut allowance = self.allowance_bytes.lock();
        if *allowance < needed {
            *allowance = self.make_room();
        }
        *allowance = allowance.saturating_sub(needed);
    }

    /// Writes `bytes` to `temporary`, and renames that so that no reader sees half of them.
    fn write_via(&self, temporary: &Path, name: &str, bytes: &[u8]) -> io::Result<()> {
        if fs::write(temporary, bytes).is_err() {
            // The folder may not exist yet, or may have been cleared.
            fs::DirBuilder::new()
                .recursive(true)
                .mode(0o700)
                .create(&self.folder)?;
            fs::write(temporary, bytes)?;
        }
        fs::rename(temporary, self.path(name))
    }

    /// Removes the whole folder, with what other scopes have put there.
    pub(crate) fn clear(&self) {
        let _ = fs::remove_dir_all(&self.folder);
    }

    /// Drops the files unused for longest until a quarter of the limit is free, and returns that
    /// quarter.
    fn make_room(&self) -> u64 {
        let room = self.limit_bytes / 4;
        let Ok(entries) = fs::read_dir(&self.folder) else {
            return room;
        };
        let mut files: Vec<_> = entries.filter_map(CachedFile::of).collect();
        files.sort();
        let mut used: u64 = files.iter().map(|file| file.bytes_on_disk).sum();
        for file in files {
            if used + room <= self.limit_bytes {
                break;
            }
            let _ = fs::remove_file(file.path);
            used -= file.bytes_on_disk;
        }
        room
    }
}
