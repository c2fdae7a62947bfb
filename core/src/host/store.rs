//! Where a provider keeps bytes: a folder or a bucket. Keys are relative paths made of validated names.

pub(crate) mod bucket;
pub(crate) mod direct;
pub(crate) mod folder;

use std::{ops::Range, path::Path, sync::Arc};

use bytes::Bytes;

use crate::base::error::Result;
use crate::host::store::bucket::Bucket;
use crate::host::store::folder::FolderStore;

/// The store of the provider whose `backups` folder this is.
pub(crate) fn open(root: &Path) -> Arc<dyn Store> {
    match Bucket::chosen_in(root) {
        Some(bucket) => Arc::new(bucket),
        None => Arc::new(FolderStore::new(root.to_owned())),
    }
}

/// Every change is permanent once it returns, and a crash leaves it done or not done.
pub(crate) trait Store: Send + Sync {
    /// `None` where there is no such object. The result is shorter than `range` where the object ends.
    fn read(&self, key: &str, range: Range<u64>) -> Result<Option<Bytes>>;
    fn size(&self, key: &str) -> Result<Option<u64>>;
    /// Starts an object, which replaces any of that key when it is finished.
    fn create(&self, key: &str) -> Result<Box<dyn Upload>>;
    /// Every object below `folder` at any depth, by its path from there, with its size.
    fn list(&self, folder: &str) -> Result<Vec<(String, u64)>>;
    /// The folders directly in `folder`.
    fn folders(&self, folder: &str) -> Result<Vec<String>>;
    /// Keys that do not exist are passed over.
    fn remove(&self, keys: &[String]) -> Result<()>;
    fn remove_folder(&self, folder: &str) -> Result<()>;
    /// `to` must not exist.
    fn rename_folder(&self, from: &str, to: &str) -> Result<()>;
    /// Clears what killed processes left below `folder`.
    fn tidy(&self, folder: &str) -> Result<()>;

    /// Whether so many bytes would fit now, as far as that can be known.
    fn has_room(&self, _bytes: u64) -> bool {
        true
    }

    /// Whether a read is mostly waiting, so that many are best made at once.
    fn is_remote(&self) -> bool {
        false
    }

    /// Makes sure that no other data dir uses this store; with `take_over`, none from now on.
    fn claim(&self, _take_over: bool) -> Result<()> {
        Ok(())
    }

    fn read_all(&self, key: &str) -> Result<Option<Bytes>> {
        self.read(key, 0..u64::MAX)
    }

    fn write(&self, key: &str, bytes: &[u8]) -> Result<()> {
        let mut upload = self.create(key)?;
        upload.write(bytes)?;
        upload.finish()
    }
}

/// An object on its way. Dropping it leaves nothing.
pub(crate) trait Upload: Send {
    fn write(&mut self, bytes: &[u8]) -> Result<()>;
    fn finish(self: Box<Self>) -> Result<()>;
}
