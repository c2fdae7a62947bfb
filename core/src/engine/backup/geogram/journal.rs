//! Remembers which blob each file became, so that an interrupted format 1 upload goes on. It lies in the cache.

use std::{collections::HashMap, fs, io::Write, os::unix::fs::DirBuilderExt, path::PathBuf};

use parking_lot::Mutex;

use crate::engine::backup::Job;
use crate::format::geogram::manifest::File;
use crate::model::entry::{Entry, Kind};
use crate::model::local::Stamp;

/// A blob larger than this goes in pieces, and an interrupted upload repeats at most two of them.
pub(super) const PIECE_BYTES: usize = 8 << 20;

pub(super) struct Journal<'a> {
    job: &'a Job<'a>,
    pub(super) folder: PathBuf,
    pub(super) earlier: HashMap<String, File>,
    log: Mutex<Option<fs::File>>,
}

impl<'a> Journal<'a> {
    pub(super) fn open(job: &'a Job<'a>) -> Self {
        let folder = job.cache_dir.join("geogram");
        let _ = fs::DirBuilder::new()
            .recursive(true)
            .mode(0o700)
            .create(&folder);
        let parse = |line: &str| {
            let (seal, json) = line.split_once(' ')?;
            (seal == Self::seal(job, json.as_bytes())).then(|| serde_json::from_str(json).ok())?
        };
        let earlier = fs::read(folder.join("journal")).unwrap_or_default();
        let earlier = String::from_utf8_lossy(&earlier)
            .lines()
            .filter_map(parse)
            .collect();
        let log = fs::File::options()
            .create(true)
            .append(true)
            .open(folder.join("journal"))
            .ok();
        Self {
            job,
            folder,
            earlier,
            log: Mutex::new(log),
        }
    }

    fn seal(job: &Job, bytes: &[u8]) -> String {
        hex::encode(&job.identity.keyring.identify(bytes)[..16])
    }

    /// Differs whenever the file may have changed.
    pub(super) fn key(entry: &Entry, stamp: Stamp) -> String {
        format!("{:?}", (entry.path(), entry.size, entry.mtime, stamp))
    }

    /// The ciphertext of a large file is kept too: encrypting it again would not give the same bytes.
    pub(super) fn note(&self, key: String, file: &File, blob: &[u8]) {
        if blob.len() > PIECE_BYTES {
            let _ = fs::write(self.folder.join(&file.encrypted_name.0), blob);
        }
        let json = serde_json::to_string(&(key, file)).unwrap_or_default();
        let line = format!("\n{} {json}\n", Self::seal(self.job, json.as_bytes()));
        let _ = self
            .log
            .lock()
            .as_mut()
            .map(|log| log.write_all(line.as_bytes()));
    }

    pub(super) fn kept_blob(&self, file: &File) -> Option<Vec<u8>> {
        let path = self.folder.join(&file.encrypted_name.0);
        let mut entry = Entry {
            size: file.size,
            ..Entry::new(Default::default(), Vec::new(), Kind::File)
        };
        hex::decode_to_slice(&file.sha1, &mut entry.sha1).ok()?;
        crate::format::geogram::open_blob(
            &self.job.identity.keyring,
            fs::read(&path).ok()?,
            &entry,
        )
        .ok()?;
        fs::read(path).ok()
    }
}
