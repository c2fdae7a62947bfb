//! Format 1, the Geogram specification's: one flat manifest, and one ciphertext a file.

pub(crate) mod manifest;

use std::{
    collections::HashMap,
    sync::{Arc, OnceLock},
};

use bytes::Bytes;
use parking_lot::Mutex;
use sha1::{Digest, Sha1};

use crate::base::byte_lru::ByteLru;
use crate::base::clock::parse_time;
use crate::base::error::{Code, Error, Result};
use crate::base::monitor::{Counter, Monitor};
use crate::base::names::{BlobName, SnapshotId};
use crate::base::waiting;
use crate::format::geogram::manifest::Manifest;
use crate::format::packed::disk_cache::DiskCache;
use crate::format::snapshot::flat::{FlatReader, WholeFiles};
use crate::keys::crypto::{self, Cipher, Ephemeral, Keyring, NONCE_BYTES, TAG_BYTES};
use crate::keys::identity::Identity;
use crate::model::about::About;
use crate::model::entry::{Entry, Extent, Kind};
use crate::model::provider::{Listed, MAX_FILE_BYTES, Object, Origin};

const FILE_KEY_LABEL: &str = "geogram-backup-file";
pub(crate) const HEADER_BYTES: usize = size_of::<Ephemeral>() + NONCE_BYTES;
pub(crate) const OVERHEAD_BYTES: u64 = (HEADER_BYTES + TAG_BYTES) as u64;
const CACHE_BYTES: usize = 64 << 20;
/// A large blob comes in steps, so that a broken link costs one step.
const DOWNLOAD_STEP_BYTES: u64 = 16 << 20;

/// Encrypts `buffer[HEADER_BYTES..]` where it lies, and fills in the header.
pub(crate) fn seal_blob(keyring: &Keyring, buffer: &mut Vec<u8>) -> Result<()> {
    let ((ephemeral, key), nonce) = (keyring.fresh_key(FILE_KEY_LABEL), crypto::random());
    buffer[..HEADER_BYTES].copy_from_slice(&[&ephemeral[..], &nonce].concat());
    Cipher::new(&key).seal_tail(nonce, buffer, HEADER_BYTES)
}

pub(crate) fn open_blob(keyring: &Keyring, mut blob: Vec<u8>, entry: &Entry) -> Result<Bytes> {
    let header = blob
        .first_chunk::<HEADER_BYTES>()
        .ok_or_else(|| Error::corrupt("the file is cut short"))?;
    let (ephemeral, nonce) = header
        .split_last_chunk()
        .expect("the header ends in the nonce");
    let nonce = *nonce;
    Cipher::new(&keyring.key_for(ephemeral, FILE_KEY_LABEL)?).open_tail(
        nonce,
        &mut blob,
        HEADER_BYTES,
    )?;
    let content = Bytes::from(blob).slice(HEADER_BYTES..);
    // Anyone can encrypt to an npub: it is the manifest's SHA-1 that proves the content ours.
    if content.len() as u64 != entry.size || Sha1::digest(&content)[..] != entry.sha1 {
        return Code::HashMismatch
            .fail("its content does not have the SHA-1 that the manifest gives");
    }
    Ok(content)
}

/// The same blob name holds other content in other snapshots.
type BlobKey = (SnapshotId, BlobName, [u8; 20]);

/// Downloads and caches the files of all format 1 snapshots of one provider.
pub(crate) struct Files {
    origin: Arc<dyn Origin>,
    keyring: Arc<Keyring>,
    disk: Option<Arc<DiskCache>>,
    monitor: Monitor,
    ready: Mutex<ByteLru<BlobKey, Bytes>>,
    under_way: Mutex<HashMap<BlobKey, Arc<OnceLock<Result<Bytes>>>>>,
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

    pub(crate) fn clear(&self) {
        self.ready.lock().clear();
    }

    fn download(&self, id: SnapshotId, name: &BlobName, entry: &Entry) -> Result<Bytes> {
        if entry.size > MAX_FILE_BYTES {
            return Code::TooLarge.fail("format 1 files of more than 2 GiB cannot be read");
        }
        let cache_name = format!("{id}-{name}");
        let cached = self.disk.as_ref().and_then(|disk| disk.get(&cache_name));
        if let Some(content) = cached.and_then(|blob| open_blob(&self.keyring, blob, entry).ok()) {
            return Ok(content);
        }
        let (object, len) = (Object::Blob(id, name.clone()), entry.size + OVERHEAD_BYTES);
        let mut blob = Vec::with_capacity(len as usize);
        for start in (0..len).step_by(DOWNLOAD_STEP_BYTES as usize) {
            let bytes = self
                .origin
                .read(&object, start..len.min(start + DOWNLOAD_STEP_BYTES))?;
            self.monitor.add(Counter::Downloads, 1);
            self.monitor
                .add(Counter::DownloadedBytes, bytes.len() as u64);
            blob.extend_from_slice(&bytes);
        }
        self.disk
            .iter()
            .for_each(|disk| disk.put(&cache_name, &blob));
        open_blob(&self.keyring, blob, entry)
    }
}

impl WholeFiles for (SnapshotId, Arc<Files>) {
    fn load(&self, entry: &Entry, name: &BlobName) -> Result<Bytes> {
        let (id, files) = self;
        let key = (*id, name.clone(), entry.sha1);
        if let Some(content) = files
            .ready
            .lock()
            .get(&key)
            .filter(|content| content.len() as u64 == entry.size)
        {
            return Ok(content);
        }
        waiting::permit()?;
        let promise = files
            .under_way
            .lock()
            .entry(key.clone())
            .or_default()
            .clone();
        let content = promise
            .get_or_init(|| files.download(*id, name, entry))
            .clone();
        if let Ok(content) = &content {
            files
                .ready
                .lock()
                .put(key.clone(), content.clone(), content.len() + 256);
        }
        files.under_way.lock().remove(&key);
        content
    }
}

pub(crate) fn open(
    identity: &Identity,
    listed: &Listed,
    sealed: &[u8],
    files: Arc<Files>,
) -> Result<(About, FlatReader)> {
    let (manifest, _) = Manifest::open(&identity.keyring, listed.snapshot_id, sealed)?;
    let mut about = manifest.about(listed);
    let windows = manifest.uses_backslashes();
    let entry = |file: manifest::File| {
        let path = file.portable_path(windows);
        let mut entry = Entry::new(Arc::default(), path.into_bytes(), Kind::File);
        hex::decode_to_slice(&file.sha1, &mut entry.sha1)
            .map_err(|_| Error::corrupt("a SHA-1 in the manifest is malformed"))?;
        entry.size = file.size.min(i64::MAX as u64);
        entry.mtime = file
            .modified_at
            .as_deref()
            .and_then(parse_time)
            .unwrap_or(about.completed_at)
            .into();
        entry
            .extents
            .extend((file.size > 0).then_some(Extent::Blob(entry.size, file.encrypted_name)));
        Ok(entry)
    };
    let entries = manifest
        .files
        .into_iter()
        .map(entry)
        .collect::<Result<_>>()?;
    let reader = FlatReader::new(&mut about, entries, Box::new((listed.snapshot_id, files)));
    Ok((about, reader))
}
