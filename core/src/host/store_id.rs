//! The random id by which a store in a folder is known, wherever its disk is mounted.
//!
//! It is kept in `backups/id.json`, with a spare. It only tells stores apart: it proves nothing, and
//! no backup needs it to be read.

use std::fmt;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use crate::base::checked_json::{self, Copy, Provenance};
use crate::base::durable::Lock;
use crate::base::error::Result;
use crate::keys::crypto;

/// What tells one store from every other.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(transparent)]
pub(crate) struct StoreId(String);

impl StoreId {
    pub(crate) fn random() -> Self {
        Self(crypto::random_token())
    }
}

impl fmt::Display for StoreId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// The content of `id.json`.
#[derive(Serialize, Deserialize)]
struct Content {
    store_id: StoreId,
}

/// The file that holds the id of one store.
pub(crate) struct IdFile {
    /// The store's `backups` folder.
    root: PathBuf,
}

impl IdFile {
    /// That of the store in `folder`.
    pub(crate) fn in_store(folder: &Path) -> Self {
        Self::in_root(&folder.join("backups"))
    }

    pub(super) fn in_root(root: &Path) -> Self {
        Self {
            root: root.to_owned(),
        }
    }

    fn path(&self) -> PathBuf {
        self.root.join("id.json")
    }

    /// `None` for a store of the first release, and where neither copy is sound.
    pub(crate) fn read(&self) -> Option<StoreId> {
        match checked_json::read::<Content>(&self.path()) {
            Ok(Some((_, Provenance::Doubtful)) | None) | Err(_) => None,
            Ok(Some((content, _))) => Some(content.store_id),
        }
    }

    /// Gives the id, which is made if there is none. A damaged copy is written again.
    pub(crate) fn read_or_create(&self) -> Result<StoreId> {
        if let Some(id) = self.read_if_both_are_sound() {
            return Ok(id);
        }
        let _lock = self.lock()?;
        let id = self.read().unwrap_or_else(StoreId::random);
        self.write(&id)?;
        Ok(id)
    }

    pub(crate) fn replace(&self, id: &StoreId) -> Result<()> {
        let _lock = self.lock()?;
        self.write(id)
    }

    fn read_if_both_are_sound(&self) -> Option<StoreId> {
        let Copy::<Content>::Sound(first) = Copy::read(&self.path()) else {
            return None;
        };
        let spare_path = checked_json::spare_path(&self.path());
        let Copy::<Content>::Sound(spare) = Copy::read(&spare_path) else {
            return None;
        };
        (first.store_id == spare.store_id).then_some(first.store_id)
    }

    /// The lock of the store's settings and relationships guards its id too.
    fn lock(&self) -> Result<Lock> {
        Lock::wait(&self.root.join(".lock"))
    }

    fn write(&self, id: &StoreId) -> Result<()> {
        let store_id = id.clone();
        checked_json::write(&self.path(), &Content { store_id })
    }
}
