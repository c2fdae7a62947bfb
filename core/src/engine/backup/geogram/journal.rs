//! Remembers which blob each file became, so that an interrupted format 1 upload can go on.
//!
//! It lies in the cache folder, and has a line for each file: a MAC, a space and JSON. A line is
//! written before its blob is sent, so every blob that reached the provider can be recognised.
//! Nothing is synced and no failure is reported: a torn line fails its MAC, and a file with no line
//! is only sent again.

use std::{collections::HashMap, fs, io::Write, os::unix::fs::DirBuilderExt, path::PathBuf};

use parking_lot::Mutex;

use crate::base::names::BlobName;
use crate::engine::backup::Job;
use crate::format::geogram::manifest::File;
use crate::format::geogram::open_blob;
use crate::keys::crypto::Keyring;
use crate::model::entry::{Entry, Kind};

/// A blob larger than this goes in pieces, and an interrupted upload repeats at most two of them.
pub(super) const PIECE_BYTES: usize = 8 << 20;

/// The files that this attempt and the interrupted ones before it have encrypted.
pub(super) struct Journal<'a> {
    keyring: &'a Keyring,
    /// Holds the log, and the large blobs whose upload has not ended.
    folder: PathBuf,
    /// What earlier attempts noted, by [`key`](Self::key).
    earlier: HashMap<String, File>,
    /// `None` if the log cannot be opened. The backup then does without.
    log: Mutex<Option<fs::File>>,
}

fn mac(keyring: &Keyring, json: &str) -> String {
    hex::encode(&keyring.identify(json.as_bytes())[..16])
}

/// The key and the file in a line of the log, unless that is damaged.
fn parse_line(keyring: &Keyring, line: &str) -> Option<(String, File)> {
    let (stated_mac, json) = line.split_once(' ')?;
    if stated_mac != mac(keyring, json) {
        return None;
    }
    serde_json::from_str(json).ok()
}

impl<'a> Journal<'a> {
    pub(super) fn open(job: &'a Job<'a>) -> Self {
        let keyring = &*job.identity.keyring;
        let folder = job.cache_dir.join("geogram");
        let _ = fs::DirBuilder::new()
            .recursive(true)
            .mode(0o700)
            .create(&folder);
        let path = folder.join("journal");
        let bytes = fs::read(&path).unwrap_or_default();
        let earlier = String::from_utf8_lossy(&bytes)
            .lines()
            .filter_map(|line| parse_line(keyring, line))
            .collect();
        let log = fs::File::options().create(true).append(true).open(&path);
        Self {
            keyring,
            folder,
            earlier,
            log: Mutex::new(log.ok()),
        }
    }

    /// Names a file with the metadata that a manifest has of it. Its content may differ all the same.
    pub(super) fn key(entry: &Entry) -> String {
        format!("{:?}", (entry.path(), entry.size, entry.mtime))
    }

    /// What an earlier attempt made of the file with this key.
    pub(super) fn earlier(&self, key: &str) -> Option<&File> {
        self.earlier.get(key)
    }

    /// Notes that the file with this key became `blob`. The ciphertext of a large file is kept too,
    /// since encrypting it again would not give the same bytes.
    pub(super) fn note(&self, key: String, file: &File, blob: &[u8]) {
        if blob.len() > PIECE_BYTES {
            let _ = fs::write(self.blob_path(&file.encrypted_name), blob);
        }
        let json = serde_json::to_string(&(key, file)).unwrap_or_default();
        // The first newline ends any line that a crash has torn.
        let line = format!("\n{} {json}\n", mac(self.keyring, &json));
        if let Some(log) = self.log.lock().as_mut() {
            let _ = log.write_all(line.as_bytes());
        }
    }

    fn blob_path(&self, name: &BlobName) -> PathBuf {
        self.folder.join(&name.0)
    }

    /// The ciphertext that was kept for `file`, if it still decrypts to that file's content.
    pub(super) fn kept_blob(&self, file: &File) -> Option<Vec<u8>> {
        let path = self.blob_path(&file.encrypted_name);
        let mut entry = Entry {
            size: file.size,
            ..Entry::new(Default::default(), Vec::new(), Kind::File)
        };
        hex::decode_to_slice(&file.sha1, &mut entry.sha1).ok()?;
        // The check uses the blob up. Reading it twice keeps a second copy out of memory.
        let blob = fs::read(&path).ok()?;
        open_blob(self.keyring, blob, &entry).ok()?;
        fs::read(path).ok()
    }

    /// Removes the kept ciphertext of a blob, once the provider has all of it.
    pub(super) fn remove_blob(&self, name: &BlobName) {
        let _ = fs::remove_file(self.blob_path(name));
    }

    /// Removes the journal and all kept blobs, once the snapshot is committed.
    pub(super) fn remove(&self) {
        let _ = fs::remove_dir_all(&self.folder);
    }
}
