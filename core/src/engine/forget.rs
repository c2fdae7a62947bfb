//! Erases paths from every snapshot at one provider.
//!
//! It goes in rounds, which [`run`] drives, and keeps no state of its own: [`survey`] finds what is
//! still to do from what is stored, [`rewrite`] replaces one snapshot at a time, each atomically,
//! and the provider then deletes what nothing needs. So it can be killed anywhere, and another run
//! picks up the rest.

mod rewrite;
mod run;
mod survey;

use std::{collections::BTreeSet, sync::Arc};

use serde::Serialize;

use crate::base::error::{Code, Result};
use crate::base::monitor::Monitor;
use crate::base::names::SnapshotId;
use crate::base::text;
use crate::engine::rewriting::Rewriter;
use crate::keys::identity::Identity;
use crate::model::about::About;
use crate::model::entry::{as_path, components, is_within};
use crate::model::local::mounts::resolve;
use crate::model::provider::Provider;

/// What one provider held of the paths to forget, before anything was erased.
#[derive(Clone, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct Forgotten {
    /// The snapshots that held any of the paths.
    pub snapshots: Vec<SnapshotId>,
    /// The paths that were found, escaped. Each pair is the folder that was backed up, and the path
    /// inside it.
    pub paths: BTreeSet<(String, String)>,
    /// Other paths that have all or part of the same content, which therefore stays.
    pub same_content: BTreeSet<String>,
    /// The backup@1 documents at this provider. They are sealed whole, and can only be deleted.
    pub documents: Vec<String>,
    /// The full paths, escaped, that lie in no folder which was ever backed up here.
    pub outside: Vec<String>,
}

/// A request to erase paths at one provider. [`run`](Self::run) carries it out, and
/// [`preview`](Self::preview) only looks.
pub(crate) struct Forgetting<'a> {
    pub provider: Arc<dyn Provider>,
    pub identity: &'a Identity,
    /// The paths as they were typed: from a snapshot's root, or in full on the machine that was
    /// backed up.
    pub typed_paths: &'a [Vec<u8>],
    /// If set, the paths are erased only from the snapshots of the source with this name.
    pub source: Option<&'a str>,
    pub monitor: &'a Monitor,
}

impl Forgetting<'_> {
    fn rewriter(&self) -> Rewriter<'_> {
        Rewriter {
            provider: &*self.provider,
            keyring: &self.identity.keyring,
        }
    }
}

/// The paths to erase from one snapshot, each with all that lies below it.
#[derive(Clone, Default)]
struct PathsToErase {
    /// The paths, from the snapshot's root.
    tops: Vec<Vec<u8>>,
}

impl PathsToErase {
    /// Whether `path` is one of the paths, or lies below one.
    fn covers(&self, path: &[u8]) -> bool {
        self.tops.iter().any(|top| is_within(path, top))
    }

    /// Takes the paths out of a manifest's lists of skipped paths and of excludes.
    fn scrub(&self, about: &mut About) {
        let skipped_before = about.skipped.len();
        about
            .skipped
            .retain(|skipped| !self.covers(&text::unescape(&skipped.path)));
        let removed = (skipped_before - about.skipped.len()) as u64;
        about.skipped_count = about.skipped_count.saturating_sub(removed);
        about.excludes.retain(|pattern| !self.is_exclude(pattern));
        if !self.tops.is_empty() {
            // They are hashes of listings with those paths.
            about.cut_from.clear();
        }
    }

    /// Whether [`scrub`](Self::scrub) would change `about`.
    fn are_named_in(&self, about: &About) -> bool {
        let mut skipped = about.skipped.iter();
        skipped.any(|skipped| self.covers(&text::unescape(&skipped.path)))
            || about
                .excludes
                .iter()
                .any(|pattern| self.is_exclude(pattern))
    }

    /// Whether `pattern` is the one that [`exclude_for`] makes of one of the paths.
    fn is_exclude(&self, pattern: &str) -> bool {
        self.tops.iter().any(|path| pattern == exclude_for(path))
    }
}

/// The gitignore pattern for exactly this path. A byte that no pattern can hold matches any.
pub(crate) fn exclude_for(path: &[u8]) -> String {
    let mut pattern = String::from("/");
    for chunk in path.utf8_chunks() {
        for c in chunk.valid().chars() {
            match c {
                '*' | '?' | '[' | ']' | '{' | '}' | '\\' | ' ' => pattern.extend(['\\', c]),
                _ if c.is_control() => pattern.push('?'),
                _ => pattern.push(c),
            }
        }
        for _ in chunk.invalid() {
            pattern.push('?');
        }
    }
    pattern
}

/// Where a typed path lies in a snapshot of `folder`, from that snapshot's root.
///
/// Returns `None` for a full path that lies elsewhere. It is an error to name the whole folder, or
/// to use `..` inside it.
pub(crate) fn path_in_snapshot(folder: &[u8], typed: &[u8]) -> Result<Option<Vec<u8>>> {
    if let Some(inside) = path_as_spelt(folder, typed)? {
        return Ok(Some(inside));
    }
    // A snapshot records its folder with symbolic links resolved.
    let path = as_path(typed);
    if path.is_absolute()
        && let Some(parent) = path.parent()
        && let Some(name) = path.file_name()
    {
        let resolved = resolve(parent).join(name);
        return path_as_spelt(folder, resolved.as_os_str().as_encoded_bytes());
    }
    Ok(None)
}

/// Like [`path_in_snapshot`], but follows no symbolic links.
fn path_as_spelt(folder: &[u8], typed: &[u8]) -> Result<Option<Vec<u8>>> {
    let mut path = tidy(typed);
    if typed.starts_with(b"/") {
        // Some snapshots do not say which folder they are of.
        if folder.is_empty() {
            return Ok(None);
        }
        let folder = tidy(folder);
        if is_within(&path, &folder) {
            path = tidy(&path[folder.len()..]);
        } else if is_within(&folder, &path) {
            return not_inside(typed);
        } else {
            return Ok(None);
        }
    }
    if path.is_empty() || components(&path).any(|name| name == b"..") {
        return not_inside(typed);
    }
    Ok(Some(path))
}

/// The path with no `.` in it, single slashes, and no slash at either end.
fn tidy(path: &[u8]) -> Vec<u8> {
    let names: Vec<_> = components(path).filter(|name| *name != b".").collect();
    names.join(&b'/')
}

fn not_inside<T>(typed: &[u8]) -> Result<T> {
    let advice = "name a path inside it; `lookback delete ID` removes whole snapshots";
    Code::InvalidInput.fail(format!(
        "\"{}\" is not inside a backed-up folder: {advice}",
        text::escape(typed)
    ))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::local::compile_excludes;

    #[test]
    fn an_exclude_matches_its_path_and_no_neighbour() {
        for (path, neighbour) in [
            ("a*b", "axb"),
            ("x/[1] {2} ", "x/1 2 "),
            ("a\\b", "ab"),
            ("top", "sub/top"),
        ] {
            let excludes = compile_excludes(&[exclude_for(path.as_bytes())]).unwrap();
            let is_excluded = |path: &str| excludes.matched(path, false).is_ignore();
            assert!(is_excluded(path), "{path}");
            assert!(!is_excluded(neighbour), "{path}");
        }
    }
}
