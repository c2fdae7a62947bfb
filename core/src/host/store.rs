//! Where a provider keeps bytes: a folder or a bucket. Keys are relative paths made of validated
//! names.

pub(crate) mod bucket;
pub(crate) mod direct;
pub(crate) mod folder;

use std::ops::Range;

use bytes::Bytes;

use crate::base::error::{Fault, Result};

/// One row of a listing.
pub(crate) struct StoredObject {
    /// From the folder that was listed.
    pub path: String,
    pub size: u64,
}

/// What to do about another data dir that has a store.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Claim {
    /// Fail.
    IfFree,
    /// Take it, after which the other can neither publish nor delete.
    TakeOver,
}

/// `None` where the disk refuses to give what was asked for. Other failures stay errors.
pub(crate) fn if_readable<T>(read: Result<T>) -> Result<Option<T>> {
    match read {
        Ok(value) => Ok(Some(value)),
        Err(error) if error.fault() == Some(Fault::Unreadable) => Ok(None),
        Err(error) => Err(error),
    }
}

/// Objects under keys, which is all that the provider's logic needs of a disk or a bucket.
///
/// Every change is permanent once it returns, and a crash leaves it done or not done.
pub(crate) trait Store: Send + Sync {
    /// `None` where there is no such object. The result is shorter than `range` where the object
    /// ends.
    fn read(&self, key: &str, range: Range<u64>) -> Result<Option<Bytes>>;
    fn size(&self, key: &str) -> Result<Option<u64>>;
    /// Starts an object, which replaces any of that key when it is finished.
    fn create(&self, key: &str) -> Result<Box<dyn Upload>>;
    /// Every object below `folder` at any depth.
    fn list(&self, folder: &str) -> Result<Vec<StoredObject>>;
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

    /// Makes sure that no other data dir uses this store.
    fn claim(&self, _claim: Claim) -> Result<()> {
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
    /// A range of what has been written so far.
    fn read_back(&self, range: Range<u64>) -> Result<Bytes>;
    fn finish(self: Box<Self>) -> Result<()>;
}
