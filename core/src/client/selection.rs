//! What a backup of a folder takes in: everything but the excludes and lookback's own folders.

use std::fs;
use std::path::{Path, PathBuf};

use crate::base::error::Result;
use crate::client::cache_dir::CacheDir;
use crate::client::data_dir::DataDir;
use crate::client::providers::ProviderList;
use crate::client::settings::{FolderConfig, SettingsFile};
use crate::client::target::Target;
use crate::model::local::Selection;
use crate::model::local::walk::{Found, Walk};

/// Every store on this machine, then the data dir and the cache dir. `also` adds a store that may
/// not be among the providers.
pub(super) fn own_folders(
    dir: &DataDir,
    cache: &CacheDir,
    also: Option<&Target>,
) -> Result<Vec<PathBuf>> {
    let providers = ProviderList::new(dir).all()?;
    let mut folders: Vec<PathBuf> = providers
        .iter()
        .filter_map(|provider| provider.folder.as_deref())
        .map(own_part_of)
        .collect();
    if let Some(Target::Folder(store)) = also {
        folders.push(own_part_of(store));
    }
    folders.push(dir.path.clone());
    folders.push(cache.path.clone());
    Ok(folders)
}

/// A store may be in any folder, and the user's other files there are not ours to pass over. So the
/// whole folder is ours only if it holds nothing else.
fn own_part_of(store: &Path) -> PathBuf {
    if holds_only_backups(store) {
        store.to_owned()
    } else {
        store.join("backups")
    }
}

fn holds_only_backups(folder: &Path) -> bool {
    let Ok(mut entries) = fs::read_dir(folder) else {
        return false;
    };
    entries.all(|entry| entry.is_ok_and(|entry| entry.file_name() == "backups"))
}

/// Every folder that a backup of `folder` would enter.
pub(super) fn subfolders(
    dir: &DataDir,
    cache: &CacheDir,
    folder: &FolderConfig,
) -> Result<impl Iterator<Item = PathBuf> + use<>> {
    let excludes = SettingsFile::new(dir).read()?.excludes_for(&folder.path);
    let own_folders = own_folders(dir, cache, None)?;
    let selection = Selection::new(&folder.path, excludes, &own_folders)?;
    let walk = Walk::new(&selection)?;
    Ok(walk.filter_map(move |found| match found {
        Found::Entry(entry, _) if entry.is_folder() => Some(selection.top.full_path(&entry.path())),
        _ => None,
    }))
}
