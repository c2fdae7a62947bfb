//! Format 1, that of the Geogram specification. A snapshot is one flat manifest, and one encrypted
//! *blob* for each file.

pub(crate) mod manifest;

use std::{
    collections::HashMap,
    sync::{Arc, OnceLock},
};

use bytes::Bytes;
use jiff::Timestamp;
use parking_lot::Mutex;
use sha1::{Digest, Sha1};

use crate::base::byte_lru::ByteLru;
use crate::base::clock::parse_time;
use crate::base::error::{Code, Error, Result};
use crate::base::monitor::{Counter, Monitor};
use crate::base::names::{BlobName, SnapshotId};
use crate::base::waiting;
use crate::format::geogram::manifest::{File, Manifest};
use crate::format::packed::disk_cache::DiskCache;
use crate::format::snapshot::flat::{FlatReader, WholeFiles};
use crate::keys::crypto::{self, Cipher, Ephemeral, Keyring, NONCE_BYTES, TAG_BYTES};
use crate::keys::identity::Identity;
use crate::model::about::About;
use crate::model::entry::{Entry, Extent, Kind};
use crate::model::provider::{Listed, MAX_FILE_BYTES, Object, Origin};

const FILE_KEY_LABEL: &str = "geogram-backup-file";
/// A blob starts with its ephemeral public key and its nonce.
pub(crate) const HEADER_BYTES: usize = size_of::<Ephemeral>() + NONCE_BYTES;
/// How much larger a blob is than its file.
pub(crate) const OVERHEAD_BYTES: u64 = (HEADER_BYTES + TAG_BYTES) as u64;
const CACHE_BYTES: usize = 64 << 20;
/// What a file counts for in the cache beside its content.
const CACHE_OVERHEAD_BYTES: usize = 256;
/// A large blob comes in steps, so that a broken link costs one step.
const DOWNLOAD_STEP_BYTES: u64 = 16 << 20;

/// Encrypts `buffer[HEADER_BYTES..]` where it lies, and fills in the header.
pub(crate) fn seal_blob(keyring: &Keyring, buffer: &mut Vec<u8>) -> Result<()> {
    let (ephemeral, key) = keyring.fresh_key(FILE_KEY_LABEL);
    let nonce = crypto::random();
    buffer[..HEADER_BYTES].copy_from_slice(&[&ephemeral[..], &nonce].concat());
    Cipher::new(&key).seal_tail(nonce, buffer, HEADER_BYTES)
}

/// Decrypts a blob, and checks that it has the size and SHA-1 of `entry`.
pub(crate) fn open_blob(keyring: &Keyring, mut blob: Vec<u8>, entry: &Entry) -> Result<Bytes> {
    let header = blob
        .first_chunk::<HEADER_BYTES>()
        .ok_or_else(|| Error::corrupt("the file is cut short"))?;
    let (ephemeral, nonce) = header
        .split_last_chunk()
        .expect("the header ends in the nonce");
    let nonce = *nonce;
    let cipher = Cipher::new(&keyring.key_for(ephemeral, FILE_KEY_LABEL)?);
    cipher.open_tail(nonce, &mut blob, HEADER_BYTES)?;
    let content = Bytes::from(blob).slice(HEADER_BYTES..);
    // Anyone can encrypt to an npub: it is the manifest's SHA-1 that proves the content ours.
    if content.len() as u64 != entry.size || Sha1::digest(&content)[..] != entry.sha1 {
        return Code::HashMismatch
            .fail("its content does not have the SHA-1 that the manifest gives");
    }
    Ok(content)
}

/// Names a file's content in the cache. The blob's name is not enough, since the same name holds
/// other content in other snapshots.
#[derive(Clone, PartialEq, Eq, Hash)]
struct BlobKey {
    snapshot: SnapshotId,
    name: BlobName,
    sha1: [u8; 20],
}

/// Gets the outcome of a download, once, for all who want the file.
type Promise = Arc<OnceLock<Result<Bytes>>>;

/// Downloads and caches the files of all format 1 snapshots of one provider.
pub(crate) struct Files {
    origin: Arc<dyn Origin>,
    keyring: Arc<Keyring>,
    disk: Option<Arc<DiskCache>>,
    monitor: Monitor,
    ready: Mutex<ByteLru<BlobKey, Bytes>>,
    under_way: Mutex<HashMap<BlobKey, Promise>>,
}

impl Files {
    pub(crate) fn new(
        origin: Arc<dyn Origin>,
        keyring: Arc<Keyring>,
        disk: Option<Arc<DiskCache>>,
        monitor: Monitor,
    ) -> Arc<Self> {
        Arc::new(Self {
            origin,
            keyring,
            disk,
            monitor,
            ready: Mutex::new(ByteLru::new(CACHE_BYTES)),
            under_way: Mutex::default(),
        })
    }

    /// Drops the content that is held in memory.
    pub(crate) fn clear(&self) {
        self.ready.lock().clear();
    }

    /// The content of a file. Threads that want the same one at once share a download.
    fn load(&self, id: SnapshotId, name: &BlobName, entry: &Entry) -> Result<Bytes> {
        let key = BlobKey {
            snapshot: id,
            name: name.clone(),
            sha1: entry.sha1,
        };
        let cached = self.ready.lock().get(&key);
        if let Some(content) = cached
            && content.len() as u64 == entry.size
        {
            return Ok(content);
        }
        waiting::permit()?;
        let promise = self
            .under_way
            .lock()
            .entry(key.clone())
            .or_default()
            .clone();
        let content = promise.get_or_init(|| self.fetch(id, name, entry)).clone();
        if let Ok(content) = &content {
            let memory_bytes = content.len() + CACHE_OVERHEAD_BYTES;
            let mut ready = self.ready.lock();
            ready.put(key.clone(), content.clone(), memory_bytes);
        }
        self.under_way.lock().remove(&key);
        content
    }

    /// Opens a file's blob from the disk cache, or failing that from the provider.
    fn fetch(&self, id: SnapshotId, name: &BlobName, entry: &Entry) -> Result<Bytes> {
        if entry.size > MAX_FILE_BYTES {
            return Code::TooLarge.fail("format 1 files of more than 2 GiB cannot be read");
        }
        let cache_name = format!("{id}-{name}");
        if let Some(disk) = &self.disk
            && let Some(blob) = disk.get(&cache_name)
            && let Ok(content) = open_blob(&self.keyring, blob, entry)
        {
            return Ok(content);
        }
        let object = Object::Blob(id, name.clone());
        let blob = self.download(&object, entry.size + OVERHEAD_BYTES)?;
        if let Some(disk) = &self.disk {
            disk.put(&cache_name, &blob);
        }
        open_blob(&self.keyring, blob, entry)
    }

    fn download(&self, object: &Object, len: u64) -> Result<Vec<u8>> {
        let mut blob = Vec::with_capacity(len as usize);
        for start in (0..len).step_by(DOWNLOAD_STEP_BYTES as usize) {
            let end = len.min(start + DOWNLOAD_STEP_BYTES);
            let bytes = self.origin.read(object, start..end)?;
            self.monitor.add(Counter::Downloads, 1);
            self.monitor
                .add(Counter::DownloadedBytes, bytes.len() as u64);
            blob.extend_from_slice(&bytes);
        }
        Ok(blob)
    }
}

/// The files of one snapshot, among those of its provider.
struct SnapshotFiles {
    id: SnapshotId,
    files: Arc<Files>,
}

impl WholeFiles for SnapshotFiles {
    fn load(&self, entry: &Entry, name: &BlobName) -> Result<Bytes> {
        self.files.load(self.id, name, entry)
    }
}

/// Makes an entry whose name is the whole `path`. A file with no readable time gets `default_time`.
fn entry_for(file: File, path: String, default_time: Timestamp) -> Result<Entry> {
    let mut entry = Entry::new(Arc::default(), path.into_bytes(), Kind::File);
    hex::decode_to_slice(&file.sha1, &mut entry.sha1)
        .map_err(|_| Error::corrupt("a SHA-1 in the manifest is malformed"))?;
    entry.size = file.size.min(i64::MAX as u64);
    let modified_at = file.modified_at.as_deref().and_then(parse_time);
    entry.mtime = modified_at.unwrap_or(default_time).into();
    if file.size > 0 {
        let blob = Extent::Blob(entry.size, file.encrypted_name);
        entry.extents.push(blob);
    }
    Ok(entry)
}

/// Opens a snapshot from its sealed manifest. No file is downloaded.
pub(crate) fn open(
    identity: &Identity,
    listed: &Listed,
    sealed: &[u8],
    files: Arc<Files>,
) -> Result<(About, FlatReader)> {
    let id = listed.snapshot_id;
    let (manifest, _) = Manifest::open(&identity.keyring, id, sealed)?;
    let mut about = manifest.about(listed);
    let separator = manifest.separator();
    let mut entries = Vec::with_capacity(manifest.files.len());
    for file in manifest.files {
        let path = file.portable_path(separator);
        entries.push(entry_for(file, path, about.completed_at)?);
    }
    let reader = FlatReader::new(&mut about, entries, Box::new(SnapshotFiles { id, files }));
    Ok((about, reader))
}
