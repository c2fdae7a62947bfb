//! Runs one cell, and says which promise it breaks.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;

use lookback_core::{Manifests, Status};

use crate::damage_matrix::cells::{Cell, Cost, redundancy_of};
use crate::damage_matrix::driver::{self, Driver, Outcome, command};
use crate::damage_matrix::store::{Saved, Store, files_of};
use crate::support::bad_disk::BadDisk;
use crate::support::damage::{files_below, is_redundancy};

/// The first promise that was broken, if any was.
pub(super) type Verdict = Result<(), String>;

/// The snapshot that retention drops at the next backup.
const EXPIRING: &str = "home-1";

fn require(holds: bool, broken: impl Into<String>) -> Verdict {
    if holds { Ok(()) } else { Err(broken.into()) }
}

fn during<T>(step: &str, outcome: Outcome<T>) -> Outcome<T> {
    outcome.map_err(|failure| format!("{step}: {failure}"))
}

/// Each file that could not be restored, as a snapshot's name and a path.
type Lost = BTreeSet<(String, String)>;

/// Restores `id`, which must give no byte but those of `saved`, and must fail unless it gives all.
fn restore(store: &Store, driver: Driver, id: &str, saved: &Saved) -> Outcome<Lost> {
    let restored = driver.restore(store, id, saved.source);
    let name = &saved.name;
    for (path, content) in &restored.files {
        let is_right = saved.files.get(path) == Some(content);
        require(is_right, format!("{id} gave WRONG BYTES for {name}/{path}"))?;
    }
    let mut lost = Lost::new();
    for path in saved.files.keys() {
        if !restored.files.contains_key(path) {
            lost.insert((name.clone(), path.clone()));
        }
    }
    match restored.outcome {
        Ok(()) if !lost.is_empty() => Err(format!("{id} restored with success, less {lost:?}")),
        Err(failure) if lost.is_empty() => Err(format!("{id} is whole, but failed: {failure}")),
        _ => Ok(lost),
    }
}

fn is_within(cost: Cost, lost: &Lost) -> bool {
    match cost {
        Cost::Nothing | Cost::Tidiness | Cost::Terms => lost.is_empty(),
        Cost::Snapshot(name) => lost.iter().all(|(snapshot, _)| snapshot == name),
        Cost::Files(most, among) => {
            let is_among = |(snapshot, path): &(String, String)| among.contains(&(snapshot, path));
            lost.len() <= most && lost.iter().all(is_among)
        }
    }
}

/// Restores each of `kept`, and the latest of `home`. Gives what is lost, which `cost` must allow.
fn restore_all(store: &Store, driver: Driver, kept: &[Saved], cost: Cost) -> Outcome<Lost> {
    let mut lost = Lost::new();
    for saved in kept {
        lost.extend(restore(store, driver, &saved.id, saved)?);
        if !is_within(cost, &lost) {
            let why = driver.restore(store, &saved.id, saved.source).outcome;
            return Err(format!("it COST {lost:?}: {why:?}"));
        }
    }
    let newest = kept.last().unwrap();
    let lost_in_latest = restore(store, driver, "latest", newest)?;
    // Where a manifest is lost, nobody may be able to tell which snapshot is the latest.
    let may_fail = matches!(cost, Cost::Snapshot(_));
    require(
        may_fail || lost_in_latest.is_subset(&lost),
        format!("`latest` lacks {lost_in_latest:?}"),
    )?;
    Ok(lost)
}

/// The binary reads wherever something is lost, and on a bad disk. Elsewhere the library is quicker.
fn reader_for(cost: Cost, bad_disk: Option<&BadDisk>) -> Driver {
    if bad_disk.is_some() || matches!(cost, Cost::Files(..) | Cost::Snapshot(_)) {
        Driver::Binary
    } else {
        Driver::Library
    }
}

fn passes_its_checksum(json: &[u8]) -> bool {
    let start = b"{\n  \"checksum\": \"";
    let rest = json.get(start.len() + 64 + 3..).unwrap_or_default();
    json.starts_with(&[start, blake3::hash(rest).to_hex().as_bytes()].concat())
}

/// Judges a file and its redundancy with none of the product's code.
fn file_is_whole(store: &Store, path: &Path) -> Verdict {
    let name = path.file_name().unwrap().to_string_lossy();
    let content = fs::read(path).unwrap();
    let is_sound = match &*name {
        "status.json" | "ledger.json" | "config.json" => passes_its_checksum(&content),
        _ => store.pristine(path).is_none_or(|sound| sound == content),
    };
    require(is_sound, format!("{name} is still damaged"))?;
    let redundancy = redundancy_of(path);
    let Ok(stored) = fs::read(&redundancy) else {
        return Err(format!("{name} has no parity or spare"));
    };
    let mut expected = Some(&content[..]);
    if redundancy.extension() == Some("parity".as_ref()) {
        expected = store.pristine(&redundancy);
    }
    let is_sound = expected.is_none_or(|expected| expected == stored);
    require(is_sound, format!("the parity or spare of {name} is wrong"))
}

/// Every file is sound and has sound redundancy, and no redundancy lacks its file.
fn store_is_whole(store: &Store, bad_disk: Option<BadDisk>) -> Verdict {
    let has_bad_files = bad_disk.is_some_and(|disk| disk.has_bad_files());
    require(!has_bad_files, "the unreadable file was not replaced")?;
    let mut paths = files_below(&store.folder());
    paths.retain(|path| !path.ends_with(".lock") && path.extension() != Some("enc".as_ref()));
    let (redundant, first): (Vec<_>, Vec<_>) = paths.iter().partition(|path| is_redundancy(path));
    for path in &first {
        file_is_whole(store, path)?;
    }
    require(
        redundant.len() == first.len(),
        "a parity file or spare lacks its first copy",
    )
}

/// `verify` and then `status` both fail if anything is lost, and pass if the damage costs nothing.
fn reports_are_true(store: &Store, cost: Cost, lost: &Lost) -> Verdict {
    let verified = command(&store.alice, "verify");
    let status = command(&store.alice, "status");
    if !lost.is_empty() {
        require(verified.is_err(), format!("verify passes, less {lost:?}"))?;
        require(status.is_err(), format!("status passes, less {lost:?}"))?;
    } else if cost == Cost::Nothing {
        during("verify", verified)?;
        during("status", status)?;
    } else if let Err(failure) = verified {
        require(status.is_err(), format!("status passes after {failure}"))?;
    }
    Ok(())
}

/// The damage is met by a restore and by `verify`, before anything else writes.
pub(super) fn verify_first(store: &Store, cell: Cell) -> Verdict {
    let cost = cell.cost();
    let bad_disk = cell.inflict(store);
    let reader = reader_for(cost, bad_disk.as_ref());
    let lost = during("at once", restore_all(store, reader, &store.saved, cost))?;
    if matches!(cost, Cost::Files(..) | Cost::Snapshot(_)) {
        require(!lost.is_empty(), "the fault has missed")?;
    }
    during("at once", reports_are_true(store, cost, &lost))?;
    if cost != Cost::Nothing {
        return Ok(());
    }
    during("after verify", store_is_whole(store, bad_disk))?;

    let bad_disk = cell.inflict(store);
    during("maintenance alone", Driver::Binary.maintain(store))?;
    during("after maintenance alone", store_is_whole(store, bad_disk))
}

/// The damage goes unnoticed, and a backup, `compact` and maintenance follow.
pub(super) fn carry_on(store: &Store, cell: Cell, driver: Driver) -> Verdict {
    let bad_disk = cell.inflict(store);
    let reader = reader_for(cell.cost(), bad_disk.as_ref());
    let lost = follow_up(store, cell.cost(), driver, reader)?;
    if let Driver::Binary = driver {
        during("in the end", reports_are_true(store, cell.cost(), &lost))?;
    }
    if cell.cost() == Cost::Nothing {
        return during("in the end", store_is_whole(store, bad_disk));
    }
    if !lost.is_empty() {
        let next = during("the backup after the report", back_up(store, driver))?;
        let lost = restore(store, reader, &next.id, &next)?;
        require(lost.is_empty(), format!("the next backup lacks {lost:?}"))?;
    }
    Ok(())
}

/// The control: the same follow-up, on a sound store.
pub(super) fn undamaged(store: &Store, driver: Driver) -> Verdict {
    store.reset();
    list_is_right(store)?;
    let lost = follow_up(store, Cost::Nothing, driver, driver)?;
    reports_are_true(store, Cost::Nothing, &lost)?;
    store_is_whole(store, None)
}

fn back_up(store: &Store, driver: Driver) -> Outcome<Saved> {
    Ok(Saved {
        name: "home-4".into(),
        source: "home",
        id: driver.back_up(store)?,
        files: files_of(&store.world.at("home")),
    })
}

fn follow_up(store: &Store, cost: Cost, driver: Driver, reader: Driver) -> Outcome<Lost> {
    let mut kept = store.saved.clone();
    match back_up(store, driver) {
        Ok(new) => {
            kept.retain(|saved| saved.name != EXPIRING);
            kept.push(new);
        }
        Err(failure) if cost == Cost::Terms => {
            let is_shown = store.alice.run("status").stdout.contains("retrying");
            require(
                is_shown,
                format!("status says nothing of a backup's {failure}"),
            )?;
        }
        Err(failure) => return Err(format!("backup: {failure}")),
    }
    let compacted = driver.compact(store);
    let maintained = driver.maintain(store);
    let lost = during("in the end", restore_all(store, reader, &kept, cost))?;
    if cost == Cost::Nothing {
        during("compact", compacted)?;
        during("maintenance", maintained)?;
        let is_kept = store.folder_of(EXPIRING).exists();
        require(!is_kept, "retention has dropped nothing")?;
    }
    Ok(lost)
}

/// The quick check, which reads no pack: each snapshot is listed as complete and its manifest
/// opens, each source's are in order, and `latest` is right.
pub(super) fn list_is_right(store: &Store) -> Verdict {
    let archive = driver::archive(store)?;
    let list = archive.published(Manifests::Newest);
    let list = list.map_err(|error| error.to_string())?;
    require(list.len() == store.saved.len(), "a snapshot is not listed")?;
    for source in ["home", "work", "notes"] {
        let of_source = store.saved.iter().filter(|saved| saved.source == source);
        let expected: Vec<&str> = of_source.rev().map(|saved| &*saved.id).collect();
        let mut found = list.clone();
        found.retain(|listed| expected.contains(&&*listed.snapshot_id.to_string()));
        let ids: Vec<String> = found
            .iter()
            .map(|listed| listed.snapshot_id.to_string())
            .collect();
        require(ids == expected, format!("{source} is listed as {ids:?}"))?;
        for listed in &found {
            archive.open(listed).map_err(|error| error.to_string())?;
            require(listed.status == Status::Complete, "a status is wrong")?;
        }
        let tag = archive.choose_source(&list, Some(source));
        let latest = tag.and_then(|tag| archive.latest_of(&list, tag));
        let latest = latest.map_err(|error| error.to_string())?;
        let id = latest.map(|listed| listed.snapshot_id);
        require(
            id == Some(found[0].snapshot_id),
            format!("`latest` is {id:?}"),
        )?;
    }
    Ok(())
}
