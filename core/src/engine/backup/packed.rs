//! Writes a format 2 snapshot, in three passes that are joined by spool files so that memory stays
//! flat: [`scan`] compares the folder with the cache, [`read`] stores what has changed, and
//! [`index`] writes the pages.
//!
//! Each thing is stored before anything that points to it: the data packs, then the index pages,
//! then the manifest. So a crash leaves at worst some packs that no snapshot names, and the cache
//! lets the next backup use the data in them.

use std::{collections::BTreeMap, panic, thread};

use crate::base::error::{Code, Result};
use crate::base::names::PackId;
use crate::base::parallel;
use crate::engine::archive::Archive;
use crate::engine::backup::cache::Cache;
use crate::engine::backup::packer::Packer;
use crate::engine::backup::ruin::Census;
use crate::engine::backup::ruin_check::RuinCheck;
use crate::engine::backup::{Job, Prepared, Summary, index, read, scan, silent};
use crate::format::packed::manifest::Manifest;
use crate::model::layout::Layout;

/// Makes one attempt at the backup.
pub(super) fn back_up(job: &Job) -> Result<Summary> {
    let archive = job.archive();
    let (prepared, pack_sizes) = prepare_and_list_packs(job, &archive)?;
    let Prepared {
        mut about,
        list,
        parent,
        lineage,
    } = prepared;
    let cache = Cache::open(job, &archive, &list, pack_sizes, about.sequence)?;

    let met_damage = cache.lacks_packs || !archive.pages.damaged_packs().is_empty();
    if met_damage {
        job.look_into_damage(&archive);
    }
    let scan = scan::scan(job, &cache)?;
    job.check_not_empty(scan.totals.files)?;
    check_any_read(job, scan.totals.files, scan.totals.stale_files)?;
    if job.options.skip_unchanged
        && !scan.changed
        && let Some(previous) = &cache.matching_snapshot
    {
        return Ok(Summary {
            unchanged: true,
            stale_files: scan.totals.stale_files,
            ..job.summary(previous)
        });
    }

    let begun = job.begin(Layout::Packed, scan.totals.files, scan.totals.bytes)?;
    let packer = Packer::new(job, &cache, &begun, &scan.totals);
    let outcomes = read::read(job, &cache, &scan, &packer)?;
    let out_of_room = packer.out_of_room();

    let index = index::write(job, &archive, &cache, &scan, &outcomes, &packer, &mut about)?;
    match &out_of_room {
        Some(error) if about.total_files == 0 => return Err(error.clone()),
        Some(_) => {}
        None => {
            job.check_not_empty(about.total_files)?;
            check_any_read(job, about.total_files, index.stale_files)?;
        }
    }

    let mut ruin = None;
    // A partial snapshot lacks files for want of room, and displaces none that has them.
    if out_of_room.is_none()
        && let Some(parent) = &parent
    {
        let tick_off = |census: &mut Census| {
            for record in index::versions(&scan, &outcomes, &packer) {
                census.tick_off(&record?.entry);
            }
            Ok(())
        };
        let check = RuinCheck {
            job,
            archive: &archive,
            cache: &cache,
            list: &list,
            totals: &scan.totals,
            tick_off: &tick_off,
        };
        ruin = check.run(parent, &mut about)?;
    }
    let silently_changed_files = index.silently_changed.len() as u64;
    job.hold_parent(parent.as_ref(), lineage, ruin, silently_changed_files)?;
    job.conclude(&mut about, begun.snapshot_id, out_of_room.as_ref())?;
    let cipher = Manifest::cipher(&job.identity.keyring);
    let manifest = Manifest::new(about.clone(), &index.root).seal(&cipher)?;
    let summary = job.commit(&about, manifest, index.packs, out_of_room)?;
    silent::report(job.monitor, &index.silently_changed);
    Ok(Summary {
        silently_changed_files,
        stale_files: index.stale_files,
        ..summary
    })
}

/// Asks the provider for its snapshots and for the size of each pack, both at the same time.
fn prepare_and_list_packs(
    job: &Job,
    archive: &Archive,
) -> Result<(Prepared, BTreeMap<PackId, u64>)> {
    thread::scope(|scope| {
        let listing = parallel::spawn(scope, || job.provider.packs())?;
        let prepared = job.prepare(archive);
        let pack_sizes = match listing.join() {
            Ok(pack_sizes) => pack_sizes,
            Err(payload) => panic::resume_unwind(payload),
        };
        Ok((prepared?, pack_sizes?))
    })
}

/// Refuses a snapshot in which every file is an old version that was carried forward, since that
/// is no backup.
fn check_any_read(job: &Job, files: u64, stale_files: u64) -> Result<()> {
    if files == 0 || files != stale_files {
        return Ok(());
    }
    let problems = job.monitor.problems();
    let Some(first) = problems.first() else {
        return Ok(());
    };
    Code::Unreadable.fail(format!(
        "no file in {} can be read; {}: {}",
        job.folder(),
        first.path,
        first.error.message()
    ))
}
