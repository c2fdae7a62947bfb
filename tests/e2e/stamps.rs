//! A time stamp is a hint: changes that it does not show are saved all the same.

mod as_root;
mod own_folders;

use std::io::{BufRead, BufReader, Write};
use std::process::{Child, Command, Stdio};
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};

use lookback_core::{BackupOptions, Client, Clock, Monitor, Summary, Target};

use crate::support::bad_disk::{BadDisk, BadSpot};
use crate::support::device::Device;
use crate::support::files::{self, Detail, noise};
use crate::support::proxy::Fate;
use crate::support::world::World;

/// Another process, which keeps a file mapped as `m` and runs the Python that it is sent.
struct Mapper(Child);

impl Mapper {
    fn of(world: &World, path: &str) -> Self {
        let script = "import mmap, os, sys\n\
                      with open(sys.argv[1], 'r+b') as f: m = mmap.mmap(f.fileno(), 0)\n\
                      for line in sys.stdin: exec(line); print(flush=True)";
        let child = Command::new("python3")
            .args(["-c", script])
            .arg(world.at(path))
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn();
        Self(child.unwrap())
    }

    fn run(&mut self, line: &str) {
        writeln!(self.0.stdin.as_mut().unwrap(), "{line}").unwrap();
        let mut reply = BufReader::new(self.0.stdout.as_mut().unwrap());
        assert_eq!(reply.read_line(&mut String::new()).unwrap(), 1);
    }
}

impl Drop for Mapper {
    fn drop(&mut self) {
        let _ = self.0.wait();
    }
}

/// Writes to `src/db` through one mapping between several backups, in each way that a program may.
fn assert_each_mapped_write_is_saved(alice: &Device) {
    let mut mapper = Mapper::of(&alice.world, "src/db");
    let steps = [
        ("AAAA", "pass"),
        ("BBBB", "pass"),
        ("CCCC", "m.flush()"),
        ("DDDD", "os.utime(sys.argv[1], (1, 1))"),
        ("EEEE", "m.close()"),
    ];
    for (content, then) in steps {
        mapper.run(&format!("m[:4] = b'{content}'; {then}"));
        alice.back_up("disk");
        assert_eq!(alice.ok("cat latest db"), content);
    }
}

/// Backs `src` up as the agent does, on a clock that the test moves.
struct Schedule {
    world: World,
    client: Client,
    seconds: Arc<AtomicI64>,
}

impl Schedule {
    fn new(alice: &Device) -> Self {
        let seconds = Arc::new(AtomicI64::new(jiff::Timestamp::now().as_second()));
        let read = seconds.clone();
        let clock = Clock::new(move || jiff::Timestamp::from_second(read.load(Relaxed)).unwrap());
        let identity = alice.identity();
        Self {
            world: alice.world.clone(),
            client: Client::new(&alice.data_dir(), &alice.cache_dir(), identity, clock),
            seconds,
        }
    }

    fn back_up_after(&self, days: i64) -> Summary {
        self.seconds.fetch_add(days * 86_400, Relaxed);
        let mut options = BackupOptions::default();
        options.skip_unchanged = true;
        options.reread_slowly = true;
        let source = self.world.at("src");
        let disk = Target::Folder(self.world.at("disk"));
        let monitor = Monitor::default();
        let outcome = self.client.back_up(&source, &disk, &options, &monitor);
        outcome.unwrap()
    }
}

#[test]
fn each_write_through_a_mapping_that_stays_open_is_in_the_next_backup() {
    let (world, alice) = World::with_files();
    world.write("src/db", "0000");
    assert_each_mapped_write_is_saved(&alice);
    assert_eq!(alice.json("backup")["read_files"], 0);
}

#[test]
fn writes_through_a_mapping_are_seen_in_a_large_tree_that_was_just_written() {
    let (world, alice) = World::with_files();
    world.write("src/db", "0000");
    for number in 0..200 {
        world.write(format!("src/a{number}"), "fresh");
    }
    assert_each_mapped_write_is_saved(&alice);
}

#[test]
fn a_month_of_scheduled_backups_reads_each_file_once_and_leaves_the_store_as_it_is() {
    let (world, alice) = World::with_files();
    for number in 0..40 {
        world.write(format!("src/{number}"), noise(number, 3000));
    }
    world.sh("truncate -s 9M src/sparse; echo end >>src/sparse");
    let schedule = Schedule::new(&alice);
    let first = schedule.back_up_after(0);
    let store = || files::describe(&world.at("disk"), Detail::Content);
    let before = store();
    let mut read_files = 0;
    for _ in 0..10 {
        let summary = schedule.back_up_after(3);
        assert!(summary.unchanged);
        assert_eq!(summary.uploaded_bytes, 0);
        read_files += summary.read_files;
    }
    assert_eq!(read_files, first.total_files);
    assert!(store().keys().eq(before.keys()));
}

#[test]
fn reread_reads_every_file_and_sends_none_again() {
    let (_world, alice) = World::with_files();
    alice.back_up("disk");
    let again = alice.json("backup --reread");
    assert_eq!(again["read_files"], 3);
    assert!(again["uploaded_bytes"].as_u64().unwrap() < 3000);
    alice.assert_restores("latest", "disk", "src");
    assert_eq!(alice.json("backup")["read_files"], 0);
}

#[test]
fn a_file_that_fails_when_it_is_reread_keeps_its_saved_version_and_is_reported() {
    let (world, alice) = World::with_files();
    world.sh("cp -a src before");
    let healthy = BadDisk::over(&world.at("src"), &[]);
    alice.back_up("disk");
    drop(healthy);
    let spot = BadSpot {
        path: world.at("src/photos/beach.jpg"),
        bytes: 8192..12288,
    };
    let _failing = BadDisk::over(&world.at("src"), &[spot]);
    assert_eq!(alice.json("backup")["read_files"], 0);

    let reply = alice.json_with(3, "backup --reread");
    assert_eq!(reply["problem_count"], 1);
    assert_eq!(reply["problems"][0]["path"], "photos/beach.jpg");
    assert_eq!(reply["problems"][0]["error"], "unreadable");
    alice.run("restore latest --into out");
    world.assert_same_content("before", "out");
}

#[test]
fn an_interrupted_format_1_backup_does_not_go_on_with_content_that_has_changed_since() {
    let (world, alice) = World::with_files();
    world.write("src/db", "0000");
    let bob = world.friend(&alice, "");
    let mut mapper = Mapper::of(&world, "src/db");
    mapper.run("m[:4] = b'AAAA'");
    let (reached, at_commit) = std::sync::mpsc::channel();
    bob.proxy.rule(move |request, pass| {
        if request.is_commit() {
            let _ = reached.send(());
            return Fate::Drop;
        }
        pass(request)
    });
    let line = format!("backup src --format geogram --to {}", bob.url);
    let mut interrupted = alice.spawn(&line);
    at_commit.recv().unwrap();
    interrupted.kill();
    bob.proxy.rule(|request, pass| pass(request));

    mapper.run("m[:4] = b'BBBB'");
    let resumed = alice.json(&line);
    assert!(resumed["uploaded_bytes"].as_u64().unwrap() < 100_000);
    assert_eq!(alice.ok("cat latest db"), "BBBB");
}
