//! A store in a folder.

use std::{
    collections::BTreeMap,
    fs::{self, File},
    io::{Read, Seek, SeekFrom},
    ops::Range,
    path::{Path, PathBuf},
};

use bytes::Bytes;

use crate::base::durable::{self, NewFile, TEMP_PREFIX, UNCACHED_BYTES, optional};
use crate::base::error::{Code, Error, IoContext, Result};
use crate::base::text;
use crate::host::store::direct;
use crate::host::store::{Store, Upload};
use crate::keys::crypto;

/// A writer takes its lock just after it creates its file; this covers the moment between.
const TEMP_GRACE_SECONDS: u64 = 10;
/// Smaller reads gain more from the kernel's read-ahead than from going around it.
const MIN_DIRECT_BYTES: u64 = 256 << 10;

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
        let Some(mut file) = optional(File::open(&path)).at("read", &path)? else {
            return self.check_present().map(|()| None);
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
        file.take(len).read_to_end(&mut bytes).at("read", &path)?;
        Ok(Some(bytes.into()))
    }
}

/// Visits every file and every temporary folder below `folder`, with its path from the top.
fn walk(
    folder: &Path,
    prefix: &str,
    visit: &mut dyn FnMut(&str, &Path, &fs::Metadata),
) -> Result<()> {
    for entry in optional(fs::read_dir(folder))
        .at("list", folder)?
        .into_iter()
        .flatten()
    {
        let path = entry.at("list", folder)?.path();
        let Some(metadata) = optional(path.metadata()).at("list", &path)? else {
            continue;
        };
        let key = format!(
            "{prefix}{}",
            path.file_name().unwrap_or_default().to_string_lossy()
        );
        if metadata.is_dir() && !is_temporary(&key) {
            walk(&path, &format!("{key}/"), visit)?;
        } else {
            visit(&key, &path, &metadata);
        }
    }
    Ok(())
}

fn is_temporary(key: &str) -> bool {
    key.rsplit('/')
        .next()
        .is_some_and(|name| name.starts_with(TEMP_PREFIX))
}

impl Store for FolderStore {
    fn read(&self, key: &str, range: Range<u64>) -> Result<Option<Bytes>> {
        self.read_range(key, range).map_err(Error::of_stored_data)
    }

    fn size(&self, key: &str) -> Result<Option<u64>> {
        let path = self.root.join(key);
        let metadata = optional(path.metadata()).at("read", &path);
        match metadata.map_err(Error::of_stored_data)? {
            Some(metadata) => Ok(Some(metadata.len())),
            None => self.check_present().map(|()| None),
        }
    }

    fn create(&self, key: &str) -> Result<Box<dyn Upload>> {
        self.check_present()?;
        Ok(Box::new(NewFile::create(&self.root.join(key))?))
    }

    fn list(&self, folder: &str) -> Result<Vec<(String, u64)>> {
        self.check_present()?;
        let mut found = Vec::new();
        walk(&self.root.join(folder), "", &mut |key, _, metadata| {
            if !is_temporary(key) {
                found.push((key.to_owned(), metadata.len()));
            }
        })
        .map_err(Error::of_stored_data)?;
        Ok(found)
    }

    fn folders(&self, folder: &str) -> Result<Vec<String>> {
        self.check_present()?;
        Ok(durable::folders_in(&self.root.join(folder))
            .map_err(Error::of_stored_data)?
            .into_iter()
            .filter(|name| !is_temporary(name))
            .collect())
    }

    fn remove(&self, keys: &[String]) -> Result<()> {
        let mut one_in_each_folder = BTreeMap::new();
        for path in keys.iter().map(|key| self.root.join(key)) {
            if optional(fs::remove_file(&path))
                .at("remove", &path)?
                .is_some()
            {
                one_in_each_folder.insert(path.parent().map(Path::to_owned), path);
            }
        }
        one_in_each_folder
            .values()
            .try_for_each(|path| durable::sync_parent(path))
    }

    fn remove_folder(&self, folder: &str) -> Result<()> {
        // Renamed first, so that a crash cannot leave half a snapshot under its name.
        let path = self.root.join(folder);
        let doomed = path.with_file_name(format!("{TEMP_PREFIX}{}", crypto::random_token()));
        if optional(fs::rename(&path, &doomed))
            .at("remove", &path)?
            .is_some()
        {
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
        walk(&self.root.join(folder), "", &mut |key, path, metadata| {
            let age = || metadata.modified().ok()?.elapsed().ok();
            let abandoned = || File::open(path).is_ok_and(|file| file.try_lock().is_ok());
            if is_temporary(key) && metadata.is_dir() {
                let _ = fs::remove_dir_all(path);
            } else if is_temporary(key)
                && (metadata.len() > 0
                    || age().is_some_and(|age| age.as_secs() > TEMP_GRACE_SECONDS))
                && abandoned()
            {
                let _ = fs::remove_file(path);
            }
        })
    }
}

impl Upload for NewFile {
    fn write(&mut self, bytes: &[u8]) -> Result<()> {
        NewFile::write(self, bytes)
    }

    fn finish(self: Box<Self>) -> Result<()> {
        NewFile::finish(*self)
    }
}
