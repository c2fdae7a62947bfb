//! Erases paths from every snapshot at one provider.
//!
//! It goes in rounds, and keeps no state of its own: [`survey`] finds what is still to do from what is stored,
//! [`rewrite`] replaces one snapshot at a time, each atomically, and the provider then deletes what nothing needs.
//! So it can be killed anywhere, and another run picks up the rest.

pub(crate) mod rewrite;
pub(crate) mod survey;

use std::{collections::BTreeSet, sync::Arc};

use serde::Serialize;

use crate::base::error::{Code, Error, Result};
use crate::base::monitor::Monitor;
use crate::base::names::SnapshotId;
use crate::base::text;
use crate::engine::archive::Archive;
use crate::engine::forget::survey::Survey;
use crate::keys::identity::Identity;
use crate::model::about::About;
use crate::model::entry::{components, is_within};
use crate::model::provider::Provider;

/// A round in which no pack got cleaner is one that a concurrent backup has undone.
const MAX_IDLE_ROUNDS: usize = 4;

/// What one provider held of the paths.
#[derive(Clone, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct Forgotten {
    pub snapshots: Vec<SnapshotId>,
    /// The paths that were found, escaped, each after the folder that was backed up.
    pub paths: BTreeSet<(String, String)>,
    /// Other paths that have all or part of the same content, which therefore stays.
    pub same_content: BTreeSet<String>,
    /// backup@1 documents at this provider. They are sealed whole, and can only be deleted.
    pub documents: Vec<String>,
    /// The full paths, escaped, that lie in no folder which was ever backed up here.
    pub outside: Vec<String>,
}

pub(crate) struct Forgetting<'a> {
    pub provider: Arc<dyn Provider>,
    pub identity: &'a Identity,
    /// As typed: from a snapshot's root, or in full on the machine that was backed up.
    pub typed: &'a [Vec<u8>],
    /// Only this source's snapshots.
    pub source: Option<&'a str>,
    pub monitor: &'a Monitor,
}

/// The paths to erase from one snapshot.
#[derive(Clone, Default)]
struct Doomed(Vec<Vec<u8>>);

impl Doomed {
    fn holds(&self, path: &[u8]) -> bool {
        self.0.iter().any(|top| is_within(path, top))
    }

    /// Takes the paths out of what a manifest says beside its index.
    fn scrub(&self, about: &mut About) -> bool {
        let before = (about.skipped.len(), about.excludes.len());
        about
            .skipped
            .retain(|skipped| !self.holds(&text::unescape(&skipped.path)));
        about.skipped_count = about
            .skipped_count
            .saturating_sub((before.0 - about.skipped.len()) as u64);
        about
            .excludes
            .retain(|pattern| !self.0.iter().any(|path| *pattern == exclude_for(path)));
        before != (about.skipped.len(), about.excludes.len())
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
        pattern.extend(chunk.invalid().iter().map(|_| '?'));
    }
    pattern
}

/// Where a typed path lies in a snapshot of `folder`. A full path that is elsewhere lies nowhere.
pub(crate) fn within(folder: &[u8], typed: &[u8]) -> Result<Option<Vec<u8>>> {
    // A snapshot records its folder with symbolic links resolved.
    let path = crate::model::entry::as_path(typed);
    let resolved = path
        .parent()
        .zip(path.file_name())
        .filter(|_| path.is_absolute())
        .map(|(parent, name)| crate::model::local::mounts::resolve(parent).join(name));
    match (within_as_spelt(folder, typed)?, resolved) {
        (None, Some(resolved)) => within_as_spelt(folder, resolved.as_os_str().as_encoded_bytes()),
        (found, _) => Ok(found),
    }
}

fn within_as_spelt(folder: &[u8], typed: &[u8]) -> Result<Option<Vec<u8>>> {
    let tidy = |path| {
        components(path)
            .filter(|name| *name != b".")
            .collect::<Vec<_>>()
            .join(&b'/')
    };
    let (unknown, folder, path) = (folder.is_empty(), tidy(folder), tidy(typed));
    let inside = match typed.starts_with(b"/") {
        true if unknown => return Ok(None),
        true if is_within(&path, &folder) => tidy(&path[folder.len()..]),
        true if is_within(&folder, &path) => Vec::new(),
        true => return Ok(None),
        false => path.clone(),
    };
    if inside.is_empty() || components(&inside).any(|name| name == b"..") {
        let advice = "name a path inside it; `lookback delete ID` removes whole snapshots";
        return Code::InvalidInput.fail(format!(
            "\"{}\" is not inside a backed-up folder: {advice}",
            text::escape(typed)
        ));
    }
    Ok(Some(inside))
}

impl Forgetting<'_> {
    fn archive(&self) -> Archive {
        Archive::over(
            self.provider.clone(),
            self.identity.clone(),
            self.monitor.clone(),
        )
    }

    /// Changes nothing.
    pub(crate) fn preview(&self) -> Result<Forgotten> {
        Ok(Forgotten {
            documents: self.provider.documents()?,
            ..Survey::take(self, &self.archive())?.found
        })
    }

    pub(crate) fn run(&self) -> Result<Forgotten> {
        let (mut first, mut least_dirt, mut idle_rounds) = (None, usize::MAX, 0);
        loop {
            // Also the first thing that an append-only provider refuses.
            self.provider.purge()?;
            let archive = self.archive();
            let survey = Survey::take(self, &archive)?;
            let found = first.get_or_insert_with(|| survey.found.clone());
            if survey.is_clean() {
                return Ok(Forgotten {
                    documents: self.provider.documents()?,
                    ..found.clone()
                });
            }
            idle_rounds += usize::from(survey.dirty.len() >= least_dirt);
            least_dirt = least_dirt.min(survey.dirty.len());
            if idle_rounds > MAX_IDLE_ROUNDS {
                return Code::Conflict
                    .fail("new backups keep bringing it back; exclude the path on every device, and run this again");
            }
            rewrite::round(self, &archive, &survey).map_err(|error| {
                let advice =
                    "`lookback verify` names the snapshots that need it; delete those first";
                if error.is_damage() {
                    Error::new(error.code(), format!("{}; {advice}", error.message()))
                } else {
                    error
                }
            })?;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_exclude_matches_its_path_and_no_neighbour() {
        for (path, neighbour) in [
            ("a*b", "axb"),
            ("x/[1] {2} ", "x/1 2 "),
            ("a\\b", "ab"),
            ("top", "sub/top"),
        ] {
            let excludes =
                crate::model::local::compile_excludes(&[exclude_for(path.as_bytes())]).unwrap();
            assert!(
                excludes.matched(path, false).is_ignore()
                    && !excludes.matched(neighbour, false).is_ignore(),
                "{path}"
            );
        }
    }
}
