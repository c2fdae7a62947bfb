//! What a backup of a folder takes in: everything but the excludes and lookback's own folders.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};

use serde_json::Value;

use crate::base::durable::TEMP_PREFIX;
use crate::base::error::Result;
use crate::base::json_file;
use crate::base::names::Callsign;
use crate::client::cache_dir::CacheDir;
use crate::client::data_dir::DataDir;
use crate::client::provider_list::ProviderList;
use crate::client::settings::{FolderConfig, SettingsFile};
use crate::client::target::Target;
use crate::model::local::mounts::disks::MountTable;
use crate::model::local::mounts::mounts_around;
use crate::model::local::own::{self, BACKUPS, STORE_FILE};
use crate::model::local::walk::{Found, Walk};
use crate::model::local::{Selection, compile_excludes};

/// The files that a store may keep in `backups`, beside a folder for each client.
const STORE_FILES: [&str; 7] = [
    "settings.json",
    STORE_FILE,
    "id.json",
    "spare.id.json",
    ".lock",
    ".seen-events",
    ".serving",
];
/// So many random characters follow the prefix of a temporary file.
const TEMP_NAME_CHARS: usize = 6;

/// The entries of every store on this machine, the folders that hold nothing but those, then the data
/// dir and the cache dir. `also` adds a store that may not be among the providers.
pub(super) fn own_folders(
    dir: &DataDir,
    cache: &CacheDir,
    also: Option<&Target>,
) -> Result<Vec<PathBuf>> {
    let mut stores = stores_of(dir)?;
    if let Some(Target::Folder(store)) = also {
        stores.insert(store.clone());
    }
    Ok(with_stores(dir, cache, &stores))
}

/// As [`own_folders`], less each store that may hang and cannot show in `folder`. One provider's dead
/// share must not delay the backups to another.
pub(super) fn own_folders_near(
    dir: &DataDir,
    cache: &CacheDir,
    folder: &Path,
) -> Result<Vec<PathBuf>> {
    let mounts = MountTable::read();
    let around = mounts_around(folder);
    let mut stores = stores_of(dir)?;
    stores.retain(|store| {
        let device = mounts.device_of(store);
        !mounts.may_hang(store) || around.iter().any(|(_, near)| Some(&near[..]) == device)
    });
    Ok(with_stores(dir, cache, &stores))
}

fn stores_of(dir: &DataDir) -> Result<BTreeSet<PathBuf>> {
    let providers = ProviderList::new(dir).readable()?;
    Ok(providers.into_iter().filter_map(|it| it.folder).collect())
}

fn with_stores(dir: &DataDir, cache: &CacheDir, stores: &BTreeSet<PathBuf>) -> Vec<PathBuf> {
    let mut folders = Vec::new();
    for store in stores {
        folders.extend(entries_of(store, dir.identity.callsign()));
    }
    folders.extend(own::containers(&folders));
    folders.push(dir.path.clone());
    folders.push(cache.path.clone());
    folders
}

/// A store may be in any folder, and the user's other files there are not ours to pass over, not
/// even in `backups`. What a backup to the store may yet create is named too.
fn entries_of(store: &Path, own_callsign: &Callsign) -> BTreeSet<PathBuf> {
    let backups = store.join(BACKUPS);
    let mut entries = BTreeSet::from(STORE_FILES.map(|name| backups.join(name)));
    entries.insert(backups.join(&own_callsign.0));
    for entry in fs::read_dir(&backups).into_iter().flatten().flatten() {
        let Ok(name) = entry.file_name().into_string() else {
            continue;
        };
        let path = entry.path();
        if is_temporary(&name) || is_folder_of_a_client(&name, &path) {
            entries.insert(path);
        }
    }
    entries
}

fn is_temporary(name: &str) -> bool {
    let rest = name.strip_prefix(TEMP_PREFIX);
    rest.is_some_and(|rest| rest.len() == TEMP_NAME_CHARS)
}

/// It has a callsign for a name, and a config that names a client. One whose config is past reading
/// is saved like the user's folders, which costs only room.
fn is_folder_of_a_client(name: &str, path: &Path) -> bool {
    let is_callsign = name.parse().is_ok_and(|it: Callsign| it.0 == name);
    let names_a_client = |file: &&str| {
        let config = json_file::read::<Value>(&path.join(file));
        matches!(config, Ok(Some(config)) if config.get("client_callsign").is_some())
    };
    is_callsign
        && ["config.json", "spare.config.json"]
            .iter()
            .any(names_a_client)
}

/// Every folder that a backup of `folder` would enter.
pub(super) fn subfolders(
    dir: &DataDir,
    cache: &CacheDir,
    folder: &FolderConfig,
) -> Result<impl Iterator<Item = PathBuf> + use<>> {
    let excludes = SettingsFile::new(dir).read()?.excludes_for(&folder.path);
    let own_folders = own_folders_near(dir, cache, &folder.path)?;
    let selection = Selection::new(&folder.path, excludes, &own_folders)?;
    let walk = Walk::new(&selection)?;
    Ok(walk.filter_map(move |found| match found {
        Found::Entry(entry, _) if entry.is_folder() => Some(selection.top.full_path(&entry.path())),
        _ => None,
    }))
}

/// A test of whether a path, relative to `folder`, is excluded. Its second argument says whether the
/// path is a folder.
pub(super) fn exclusion(
    dir: &DataDir,
    folder: &FolderConfig,
) -> Result<impl Fn(&Path, bool) -> bool + Send + use<>> {
    let patterns = SettingsFile::new(dir).read()?.excludes_for(&folder.path);
    let excludes = compile_excludes(&patterns)?;
    Ok(move |path: &Path, is_folder| excludes.matched(path, is_folder).is_ignore())
}
