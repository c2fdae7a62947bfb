//! Random trees, changed at random, must come back exactly through a kernel mount and through a
//! restore.

use std::ffi::OsString;
use std::fs;
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::{FileExt, PermissionsExt, symlink};
use std::path::Path;

use nix::fcntl::AT_FDCWD;
use nix::sys::stat::{Mode, UtimensatFlags, utimensat};
use nix::sys::time::TimeSpec;
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};

use crate::support::files::{self, Detail, noise};
use crate::support::world::World;

#[derive(Clone, Debug)]
enum Step {
    File { seed: u64, len: usize, hole: u64 },
    Folder,
    Symlink(Vec<u8>),
    HardLink,
    Fifo,
    Remove,
    Mode(u32),
    Time(i64, u32),
    Xattr(Vec<u8>),
}

fn name() -> impl Strategy<Value = Vec<u8>> {
    let any_bytes = vec(
        (1u8..).prop_map(|byte| if byte == b'/' { b'-' } else { byte }),
        3..12,
    );
    prop_oneof![
        4 => "a[ab. -]{0,2}".prop_map(Vec::from),
        2 => any_bytes,
        1 => Just(vec![b'n'; 255]),
    ]
}

fn step() -> impl Strategy<Value = Step> {
    let len = prop_oneof![
        1 => Just(0),
        6 => 1..5000usize,
        1 => 262_140..262_150usize,
        1 => 300_000..3_000_000usize,
    ];
    let time = (-2_000_000_000..8_000_000_000i64, 0..1_000_000_000u32);
    let hole = prop_oneof![5 => Just(0), 1 => 1..3_000_000u64];
    prop_oneof![
        8 => (0..6u64, len, hole).prop_map(|(seed, len, hole)| Step::File { seed, len, hole }),
        4 => Just(Step::Folder),
        1 => name().prop_map(Step::Symlink),
        2 => Just(Step::HardLink),
        1 => Just(Step::Fifo),
        1 => Just(Step::Remove),
        2 => (0..0o10000u32).prop_map(Step::Mode),
        2 => time.prop_map(|(seconds, nanos)| Step::Time(seconds, nanos)),
        2 => vec(any::<u8>(), 0..40).prop_map(Step::Xattr),
    ]
}

/// A step, and where it is taken.
#[derive(Clone, Debug)]
struct Change {
    /// Chooses the folder to create in, or the entry to change.
    pick: usize,
    /// The name of what is created.
    name: Vec<u8>,
    step: Step,
}

/// The changes of one day.
fn day() -> impl Strategy<Value = Vec<Change>> {
    let parts = (any::<usize>(), name(), step());
    let change = parts.prop_map(|(pick, name, step)| Change { pick, name, step });
    vec(change, 5..50)
}

/// A step that does not fit the place that was picked does nothing.
fn apply(top: &Path, change: &Change) -> std::io::Result<()> {
    let Change { pick, name, step } = change;
    let all = files::walk(top);
    let is_folder = |path: &Path| path.symlink_metadata().unwrap().is_dir();
    let folders: Vec<&Path> = all
        .iter()
        .map(|path| &**path)
        .filter(|path| is_folder(path))
        .chain([top])
        .collect();
    let new = folders[pick % folders.len()].join(OsString::from_vec(name.clone()));
    let old = &all[pick % all.len()];
    match step {
        Step::File { .. } if new.symlink_metadata().is_ok_and(|there| !there.is_file()) => Ok(()),
        Step::File { seed, len, hole } => {
            let file = fs::File::create(new)?;
            file.write_all_at(&noise(*seed, *len), *hole)?;
            file.set_len(2 * hole + *len as u64)
        }
        Step::Folder => fs::create_dir(new),
        Step::Symlink(target) => symlink(OsString::from_vec(target.clone()), new),
        Step::HardLink => fs::hard_link(old, new),
        Step::Fifo => Ok(nix::unistd::mkfifo(&new, Mode::S_IRWXU)?),
        Step::Remove if old.ends_with("keep") => Ok(()),
        Step::Remove => fs::remove_file(old).or_else(|_| fs::remove_dir_all(old)),
        Step::Mode(_) if old.is_symlink() => Ok(()),
        Step::Mode(mode) => fs::set_permissions(old, fs::Permissions::from_mode(mode | 0o700)),
        Step::Time(seconds, nanos) => {
            let time = TimeSpec::new(*seconds, (*nanos).into());
            Ok(utimensat(
                AT_FDCWD,
                old,
                &time,
                &time,
                UtimensatFlags::NoFollowSymlink,
            )?)
        }
        Step::Xattr(value) => xattr::set(old, format!("user.{}", value.len() % 3), value),
    }
}

fn assert_every_day_comes_back(days: &[Vec<Change>]) {
    let world = World::new();
    let alice = world.device("alice");
    let describe = |top: &str| files::describe(&world.at(top), Detail::All);
    world.write("src/keep", "so that it is never empty");
    let mut expected = Vec::new();
    for changes in days {
        for change in changes {
            let _ = apply(&world.at("src"), change);
        }
        let id = alice.back_up("disk");
        expected.push((id, describe("src")));
    }
    let _mount = alice.start("mount mnt");
    for (id, tree) in &expected {
        files::assert_same(tree, &describe(&format!("mnt/snapshots/{id}")));
        alice.ok(&format!("restore {id} --into {id}"));
        files::assert_same(tree, &describe(id));
    }
    let (first, _) = &expected[0];
    alice.ok(&format!("restore {first} --into src --replace --yes"));
    world.assert_same_content(first, "src");
}

proptest! {
    #![proptest_config(Config {
        cases: 16,
        rng_seed: RngSeed::Fixed(2026),
        max_shrink_iters: 60,
        failure_persistence: None,
        ..Config::default()
    })]

    #[test]
    fn every_day_of_a_random_tree_comes_back(days in vec(day(), 3)) {
        assert_every_day_comes_back(&days);
    }
}
