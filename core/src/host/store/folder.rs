//! A store in a folder.

use std::{
    collections::BTreeMap,
    fs::{self, File},
    io::{Read, Seek, SeekFrom},
    ops::Range,
    path::{Path, PathBuf},
};

use bytes::Bytes;
use nix::libc::{EMFILE, ENFILE, ENOMEM};

use crate::base::durable::{self, NewFile, TEMP_PREFIX, UNCACHED_BYTES, optional};
use crate::base::error::{Code, Error, IoContext, Result};
use crate::base::text;
use crate::host::store::direct;
use crate::host::store::{Store, StoredObject, Upload};
use crate::keys::crypto;

/// A writer takes its lock just after it creates its file; this covers the moment between.
const TEMP_GRACE_SECONDS: u64 = 10;
/// Smaller reads gain more from the kernel's read-ahead than from going around it.
const MIN_DIRECT_BYTES: u64 = 256 << 10;

/// Keeps each object as a file below one folder, which must exist.
pub(crate) struct FolderStore {
    root: PathBuf,
}

impl FolderStore {
    pub(crate) fn new(root: PathBuf) -> Self {
        Self { root }
    }

    /// An unplugged disk is not an empty store, and its mount point must never be filled.
    fn check_present(&self) -> Result<()> {
        if self.root.is_dir() {
            return Ok(());
        }
        Code::TargetMissing.fail(format!(
            "{} is gone; is its disk plugged in?",
            text::escape_path(&self.root)
        ))
    }

    fn read_range(&self, key: &str, range: Range<u64>) -> Result<Option<Bytes>> {
        let path = self.root.join(key);
        let Some(mut file) = open(&path)? else {
            self.check_present()?;
            return Ok(None);
        };
        let size = file.metadata().at("read", &path)?.len();
        let len = range.end.min(size).saturating_sub(range.start);
        if size >= UNCACHED_BYTES
            && len >= MIN_DIRECT_BYTES
            && let Some(bytes) = direct::read(&path, range.start, len as usize)
        {
            return Ok(Some(bytes));
        }
        let mut bytes = Vec::with_capacity(len as usize);
        if len > 0 && range.start > 0 {
            file.seek(SeekFrom::Start(range.start)).at("read", &path)?;
        }
        let read = file.take(len).read_to_end(&mut bytes);
        // The page cache fails all of a large page for one bad sector in it.
        if read.is_err()
            && let Some(bytes) = direct::read(&path, range.start, len as usize)
        {
            return Ok(Some(bytes));
        }
        read.at("read", &path)?;
        Ok(Some(bytes.into()))
    }
}

/// `None` if there is no such file. A process that has run out of descriptors or memory is told to
/// try again, since that says nothing about the disk.
fn open(path: &Path) -> Result<Option<File>> {
    let opened = optional(File::open(path));
    if let Err(error) = &opened
        && let Some(EMFILE | ENFILE | ENOMEM) = error.raw_os_error()
    {
        let shown = text::escape_path(path);
        return Code::Busy.fail(format!("cannot read {shown} now: {error}"));
    }
    opened.at("read", path)
}

/// Visits every file and every temporary folder below `folder`, with its path from the top.
fn walk(
    folder: &Path,
    prefix: &str,
    visit: &mut dyn FnMut(&str, &Path, &fs::Metadata),
) -> Result<()> {
    let Some(entries) = optional(fs::read_dir(folder)).at("list", folder)? else {
        return Ok(());
    };
    for entry in entries {
        let path = entry.at("list", folder)?.path();
        let Some(metadata) = optional(path.metadata()).at("list", &path)? else {
            continue;
        };
        let name = path.file_name().unwrap_or_default().to_string_lossy();
        let key = format!("{prefix}{name}");
        if metadata.is_dir() && !is_temporary(&key) {
            walk(&path, &format!("{key}/"), visit)?;
        } else {
            visit(&key, &path, &metadata);
        }
    }
    Ok(())
}

fn is_temporary(key: &str) -> bool {
    let name = key.rsplit('/').next().unwrap_or(key);
    name.starts_with(TEMP_PREFIX)
}

/// Whether the process that was writing a temporary file has died.
fn is_abandoned(path: &Path, metadata: &fs::Metadata) -> bool {
    let age = metadata
        .modified()
        .ok()
        .and_then(|then| then.elapsed().ok());
    let is_old = age.is_some_and(|age| age.as_secs() > TEMP_GRACE_SECONDS);
    if metadata.len() == 0 && !is_old {
        return false;
    }
    File::open(path).is_ok_and(|file| file.try_lock().is_ok())
}

impl Store for FolderStore {
    fn read(&self, key: &str, range: Range<u64>) -> Result<Option<Bytes>> {
        self.read_range(key, range).map_err(Error::of_stored_data)
    }

    fn size(&self, key: &str) -> Result<Option<u64>> {
        let path = self.root.join(key);
        let metadata = optional(path.metadata()).at("read", &path);
        if let Some(metadata) = metadata.map_err(Error::of_stored_data)? {
            return Ok(Some(metadata.len()));
        }
        self.check_present()?;
        Ok(None)
    }

    fn create(&self, key: &str) -> Result<Box<dyn Upload>> {
        self.check_present()?;
        Ok(Box::new(NewFile::create(&self.root.join(key))?))
    }

    fn list(&self, folder: &str) -> Result<Vec<StoredObject>> {
        self.check_present()?;
        let mut found = Vec::new();
        let mut note = |key: &str, _: &Path, metadata: &fs::Metadata| {
            if !is_temporary(key) {
                found.push(StoredObject {
                    path: key.to_owned(),
                    size: metadata.len(),
                });
            }
        };
        walk(&self.root.join(folder), "", &mut note).map_err(Error::of_stored_data)?;
        Ok(found)
    }

    fn folders(&self, folder: &str) -> Result<Vec<String>> {
        self.check_present()?;
        let path = self.root.join(folder);
        let mut names = durable::folders_in(&path).map_err(Error::of_stored_data)?;
        names.retain(|name| !is_temporary(name));
        Ok(names)
    }

    fn remove(&self, keys: &[String]) -> Result<()> {
        let mut one_in_each_folder = BTreeMap::new();
        for key in keys {
            let path = self.root.join(key);
            let removed = optional(fs::remove_file(&path)).at("remove", &path)?;
            if removed.is_some() {
                one_in_each_folder.insert(path.parent().map(Path::to_owned), path);
            }
        }
        for path in one_in_each_folder.values() {
            durable::sync_parent(path)?;
        }
        Ok(())
    }

    fn remove_folder(&self, folder: &str) -> Result<()> {
        // Renamed first, so that a crash cannot leave half a snapshot under its name.
        let path = self.root.join(folder);
        let doomed = path.with_file_name(format!("{TEMP_PREFIX}{}", crypto::random_token()));
        let renamed = optional(fs::rename(&path, &doomed)).at("remove", &path)?;
        if renamed.is_some() {
            durable::sync_parent(&path)?;
            optional(fs::remove_dir_all(&doomed)).at("remove", &doomed)?;
        }
        Ok(())
    }

    fn rename_folder(&self, from: &str, to: &str) -> Result<()> {
        let to = self.root.join(to);
        fs::rename(self.root.join(from), &to).at("rename a folder to", &to)?;
        durable::sync_parent(&to)
    }

    fn has_room(&self, bytes: u64) -> bool {
        durable::free_bytes(&self.root).unwrap_or(u64::MAX) >= bytes
    }

    fn tidy(&self, folder: &str) -> Result<()> {
        let mut clear = |key: &str, path: &Path, metadata: &fs::Metadata| {
            if !is_temporary(key) {
                return;
            }
            if metadata.is_dir() {
                let _ = fs::remove_dir_all(path);
            } else if is_abandoned(path, metadata) {
                let _ = fs::remove_file(path);
            }
        };
        walk(&self.root.join(folder), "", &mut clear).map_err(Error::of_stored_data)
    }
}

impl Upload for NewFile {
    fn write(&mut self, bytes: &[u8]) -> Result<()> {
        NewFile::write(self, bytes)
    }

    fn read_back(&self, range: Range<u64>) -> Result<Bytes> {
        Ok(NewFile::read_back(self, range)?.into())
    }

    fn finish(self: Box<Self>) -> Result<()> {
        NewFile::finish(*self)
    }
}
