//! A program that uses every public item of release 0.1.0 of `lookback-core`, `lookback-fs` and
//! `lookback-agent`, the hidden ones too.
//!
//! Compiling is the check. If this does not compile, a change has broken programs that were written
//! for the release: mend the change, and leave these files as they are. Items that are newer than
//! the release do not belong here, since this must also compile against the release itself.
//!
//! | what is held | how |
//! |---|---|
//! | the traits of a type, `Send` and `Sync` among them | `implements!` |
//! | a signature | coercion to a function pointer, or a call if the result has no name |
//! | a field and its type | `exactly`, in a struct literal where the release allowed one |
//! | the variants of an enum | a `match`, without a last arm where the release allowed that |

#![allow(dead_code, reason = "the checks are compiled and never called")]
#![allow(
    clippy::type_complexity,
    clippy::needless_match,
    clippy::extra_unused_lifetimes,
    reason = "signatures and variants are spelled out in full"
)]

mod agent;
mod base;
mod checks;
mod client;
mod engine;
mod host;
mod keys;
mod mount;
mod net;
mod snapshots;

use std::fs;

use lookback_core::{BackupOptions, Client, Clock, Identity, Monitor, Overwrite, Reading, Restore};

#[test]
fn a_folder_is_backed_up_and_restored_through_the_released_api() -> anyhow::Result<()> {
    let scratch = tempfile::tempdir()?;
    let at = |name: &str| scratch.path().join(name);
    fs::create_dir(at("src"))?;
    fs::write(at("src/notes.txt"), "first draft\n")?;

    let identity = Identity::generate();
    identity.install(&at("data"))?;
    let client = Client::new(&at("data"), &at("cache"), identity, Clock::default()).with_lan(false);
    let disk = client.target(&at("disk"))?;
    let monitor = Monitor::default();
    let summary = client.back_up(&at("src"), &disk, &BackupOptions::default(), &monitor)?;

    let archive = client.archive(Some(&disk), Reading::Bulk, &monitor)?;
    let latest = archive.select("latest", None)?;
    assert_eq!(latest.snapshot_id, summary.snapshot_id);
    let snapshot = archive.open(&latest)?;
    let restore = Restore::new(&snapshot, &at("out"), Vec::new(), &monitor);
    restore.run(&[], Overwrite::Never, None)?;
    assert_eq!(fs::read_to_string(at("out/notes.txt"))?, "first draft\n");
    Ok(())
}
