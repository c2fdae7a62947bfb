//! Has a provider check its store, and mend what parity and spare copies can. The provider reads
//! its own disk, so nothing is downloaded.

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;
use std::time::Duration;

use crate::base::error::Result;
use crate::base::names::PackId;
use crate::engine::archive::Archive;
use crate::model::mending::{Findings, MAX_PACKS_CHECKED, Mending, Mode, Task};
use crate::model::provider::Provider;

/// After this long, a check that was interrupted starts over.
const BOOKMARK_LIFETIME: Duration = Duration::from_secs(86_400);
/// So it does if it had read no more than this, which takes seconds.
const MAX_BYTES_READ_AGAIN: u64 = 1 << 30;

/// How much a check reads.
#[derive(Clone, Copy)]
pub(crate) enum Depth<'a> {
    /// The small files, and only those packs in which a read has met damage.
    Records,
    /// Every pack too. The file `bookmark` notes how far it has come, so that a check that is
    /// killed goes on from there.
    AllPacks { bookmark: Option<&'a Path> },
}

impl Archive {
    /// `None` for an export, and for a provider that is too old to check itself.
    pub(crate) fn check_up(&self, depth: Depth, mode: Mode) -> Result<Option<Findings>> {
        let Some(provider) = &self.provider else {
            return Ok(None);
        };
        let task = Task::Records;
        let Some(mut findings) = provider.mend(&Mending { task, mode })? else {
            return Ok(None);
        };
        if let Depth::AllPacks { bookmark } = depth {
            self.check_all_packs(&**provider, bookmark, mode, &mut findings)?;
        }
        Ok(Some(findings))
    }

    fn check_all_packs(
        &self,
        provider: &dyn Provider,
        bookmark: Option<&Path>,
        mode: Mode,
        findings: &mut Findings,
    ) -> Result<()> {
        let mut sizes = provider.packs()?;
        if let Some(last_checked) = bookmark.and_then(read_bookmark)
            && sizes
                .range(..=last_checked)
                .map(|(_, size)| size)
                .sum::<u64>()
                > MAX_BYTES_READ_AGAIN
        {
            tracing::info!("going on with an interrupted check; what that read is not read again");
            sizes.retain(|name, _| *name > last_checked);
        }
        // One that was marked may have come back, as when its permissions were put right.
        let marked = std::mem::take(&mut findings.damaged_packs);
        let marked: BTreeMap<PackId, u64> = marked.into_iter().map(|name| (name, 0)).collect();
        sizes.retain(|name, _| !marked.contains_key(name));
        self.monitor.expect(0, sizes.values().sum());

        self.check_packs(provider, &marked, None, mode, findings)?;
        self.check_packs(provider, &sizes, bookmark, mode, findings)?;
        if let Some(path) = bookmark {
            let _ = fs::remove_file(path);
        }
        Ok(())
    }

    fn check_packs(
        &self,
        provider: &dyn Provider,
        sizes: &BTreeMap<PackId, u64>,
        bookmark: Option<&Path>,
        mode: Mode,
        findings: &mut Findings,
    ) -> Result<()> {
        let names: Vec<PackId> = sizes.keys().copied().collect();
        for batch in names.chunks(MAX_PACKS_CHECKED) {
            self.monitor.check_cancelled()?;
            let task = Task::Packs {
                packs: batch.to_vec(),
            };
            findings.add(provider.mend(&Mending { task, mode })?.unwrap_or_default());
            self.monitor
                .advance(0, batch.iter().map(|name| sizes[name]).sum());
            if let Some(path) = bookmark
                && let Some(last) = batch.last()
            {
                // It only saves work, so it needs no sync, and may fail.
                let _ = fs::write(path, last.to_string());
            }
        }
        Ok(())
    }
}

fn read_bookmark(path: &Path) -> Option<PackId> {
    let age = fs::metadata(path).ok()?.modified().ok()?.elapsed().ok()?;
    if age > BOOKMARK_LIFETIME {
        return None;
    }
    fs::read_to_string(path).ok()?.parse().ok()
}
