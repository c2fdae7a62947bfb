//! Finds where lookback's own files and folders show below the top of a live folder, by whatever
//! path they were named.

use std::{
    ffi::{OsStr, OsString},
    fs,
    os::unix::{ffi::OsStrExt, fs::MetadataExt},
    path::{Path, PathBuf},
};

use crate::model::local::mounts;

/// The folder of a store that holds its entries. The user's own files may lie in it too.
pub(crate) const BACKUPS: &str = "backups";
/// An entry that is named for every store, whether it exists or not.
pub(crate) const STORE_FILE: &str = "store.json";

/// The paths within `top`, itself included, that lead to any of `own`.
pub(super) fn find_within(top: &Path, own: &[PathBuf]) -> Vec<PathBuf> {
    let resolved: Vec<PathBuf> = own.iter().map(|path| mounts::resolve(path)).collect();
    let mut found = resolved.clone();
    for alias in mounts::aliases(&resolved) {
        if alias.path.starts_with(top) && is_same(&alias.original, &alias.path) {
            found.push(alias.path);
        }
    }
    let within = found.iter().filter_map(|path| path.strip_prefix(top).ok());
    within.map(|relative| as_listed(top, relative)).collect()
}

/// Whether both paths lead to one device and inode, or would once a file is made there.
fn is_same(one: &Path, other: &Path) -> bool {
    match (identity(one), identity(other)) {
        (None, None) => match (one.parent(), other.parent()) {
            (Some(one), Some(other)) => is_same(one, other),
            _ => false,
        },
        (one, other) => one == other,
    }
}

#[derive(PartialEq)]
struct Identity {
    device: u64,
    inode: u64,
}

fn identity(path: &Path) -> Option<Identity> {
    let metadata = fs::symlink_metadata(path).ok()?;
    Some(Identity {
        device: metadata.dev(),
        inode: metadata.ino(),
    })
}

/// Joins `relative` to `top`, with each name spelt as its folder lists it. On a disk that ignores
/// case, `backups` may be listed as `Backups`.
fn as_listed(top: &Path, relative: &Path) -> PathBuf {
    let mut path = top.to_owned();
    for name in relative {
        let listed = other_spelling(&path, name);
        path.push(listed.as_deref().unwrap_or(name));
    }
    path
}

fn other_spelling(folder: &Path, name: &OsStr) -> Option<OsString> {
    let has_lower_case = name.as_bytes().iter().any(u8::is_ascii_lowercase);
    let misspelt = if has_lower_case {
        name.to_ascii_uppercase()
    } else {
        name.to_ascii_lowercase()
    };
    // Unless both spellings are found, the folder heeds case, and need not be listed.
    identity(&folder.join(misspelt))?;
    identity(&folder.join(name))?;
    let mut other = None;
    for entry in fs::read_dir(folder).ok()?.flatten() {
        let listed = entry.file_name();
        if listed == name {
            return None;
        }
        if listed.eq_ignore_ascii_case(name) {
            other = Some(listed);
        }
    }
    other
}

/// The folders that are there only to hold some of `own`: each `backups` that has nothing else in
/// it, and its store if that has nothing else either.
pub(crate) fn containers(own: &[PathBuf]) -> Vec<PathBuf> {
    let store_files = own.iter().filter(|path| path.ends_with(STORE_FILE));
    let mut candidates: Vec<&Path> = store_files.filter_map(|path| path.parent()).collect();
    candidates.sort();
    candidates.dedup();
    let mut containers = Vec::new();
    for backups in candidates {
        if !holds_only(backups, own) {
            continue;
        }
        containers.push(backups.to_owned());
        if let Some(store) = backups.parent()
            && holds_only(store, &containers)
        {
            containers.push(store.to_owned());
        }
    }
    containers
}

fn holds_only(folder: &Path, allowed: &[PathBuf]) -> bool {
    let Ok(mut entries) = fs::read_dir(folder) else {
        return false;
    };
    entries.all(|entry| entry.is_ok_and(|entry| allowed.contains(&entry.path())))
}
