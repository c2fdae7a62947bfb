//! A bounded folder of ciphertext, so that what was read once reads again offline.
//! Nothing in it is trusted and no failure of it is an error: its content authenticates like a download.

use std::{
    fs::{self, File},
    io::Read,
    os::unix::fs::DirBuilderExt,
    path::PathBuf,
    time::SystemTime,
};

use parking_lot::Mutex;

use crate::keys::crypto;

pub(crate) struct DiskCache {
    folder: PathBuf,
    /// Keeps one provider's lists and manifests apart from another's.
    scope: String,
    limit_bytes: u64,
    /// What may still be written before the folder is measured again. Other processes write there too.
    allowance_bytes: Mutex<u64>,
}

/// A file takes whole blocks.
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

    pub(crate) fn get(&self, name: &str) -> Option<Vec<u8>> {
        let mut file = File::open(self.path(name)).ok()?;
        let mut bytes = Vec::new();
        file.read_to_end(&mut bytes).ok()?;
        let _ = file.set_modified(SystemTime::now());
        Some(bytes)
    }

    pub(crate) fn put(&self, name: &str, bytes: &[u8]) {
        let needed = on_disk(bytes.len() as u64);
        if needed > self.limit_bytes / 4 {
            return;
        }
        {
            let mut allowance = self.allowance_bytes.lock();
            if *allowance < needed {
                *allowance = self.make_room();
            }
            *allowance = allowance.saturating_sub(needed);
        }
        let temporary = self.folder.join(crypto::random_token());
        let written = fs::write(&temporary, bytes).or_else(|_| {
            fs::DirBuilder::new()
                .recursive(true)
                .mode(0o700)
                .create(&self.folder)?;
            fs::write(&temporary, bytes)
        });
        if written
            .and_then(|()| fs::rename(&temporary, self.path(name)))
            .is_err()
        {
            let _ = fs::remove_file(temporary);
        }
    }

    pub(crate) fn clear(&self) {
        let _ = fs::remove_dir_all(&self.folder);
    }

    /// Drops the files unused for longest until a quarter of the limit is free, and returns that quarter.
    fn make_room(&self) -> u64 {
        let describe = |entry: std::io::Result<fs::DirEntry>| {
            let entry = entry.ok()?;
            let metadata = entry.metadata().ok()?;
            Some((
                metadata.modified().ok()?,
                on_disk(metadata.len()),
                entry.path(),
            ))
        };
        let mut files: Vec<_> = fs::read_dir(&self.folder)
            .into_iter()
            .flatten()
            .filter_map(describe)
            .collect();
        files.sort();
        let (mut used, room) = (
            files.iter().map(|file| file.1).sum::<u64>(),
            self.limit_bytes / 4,
        );
        for (_, bytes, path) in files {
            if used + room <= self.limit_bytes {
                break;
            }
            let _ = fs::remove_file(path);
            used -= bytes;
        }
        room
    }
}
