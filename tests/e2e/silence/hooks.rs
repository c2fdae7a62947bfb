//! A folder's commands and its heartbeat.

use std::io::BufReader;
use std::net::TcpListener;
use std::sync::mpsc;
use std::time::Duration;
use std::{fs, thread};

use nix::sys::signal::Signal;

use crate::silence::{lines, wait_until_saved};
use crate::support::device::Device;
use crate::support::proxy::Fate;
use crate::support::waiting::eventually;
use crate::support::wire::{Body, Http};
use crate::support::world::World;

const LOGGING_HOOKS: &str = "--before 'echo before $LOOKBACK_PROVIDER >>hooks' \
                             --after 'echo $LOOKBACK_RESULT $LOOKBACK_RESULTS >>hooks'";
/// It leaves a child that must be ended with it, and ignores the polite request.
const HANGING: &str = "trap \"\" TERM; sleep 600 & echo $! >>sleepers; wait";

/// Waits for the first process that a hanging command has started, and gives its id.
fn sleeper(world: &World) -> String {
    eventually("the command runs", || !lines(world, "sleepers").is_empty());
    lines(world, "sleepers").remove(0)
}

#[track_caller]
fn wait_until_ended(pid: &str) {
    eventually("the command is ended", || {
        let stat = fs::read_to_string(format!("/proc/{pid}/stat"));
        !stat.is_ok_and(|stat| !stat.contains(") Z "))
    });
}

#[test]
fn commands_run_once_for_all_providers_and_the_second_hears_every_outcome() {
    let (world, alice) = World::with_files();
    alice.ok(&format!("folder add src --to one --to two {LOGGING_HOOKS}"));
    alice.ok("backup");
    world.sh("mv two away");
    alice.exits(1, "backup");
    alice.exits(1, "backup --to DISK-2");
    world.sh("mv src gone");
    alice.exits(1, "backup --to DISK");
    let expected = [
        "before DISK DISK-2",
        "complete DISK=complete DISK-2=complete",
        "before DISK DISK-2",
        "failed DISK=complete DISK-2=failed",
        "failed DISK-2=failed",
        "before DISK",
        "failed DISK=failed",
    ];
    assert_eq!(lines(&world, "hooks"), expected);
}

#[test]
fn the_agent_keeps_a_slow_and_a_fast_provider_in_one_run() {
    let (world, alice) = World::with_files();
    let bob = world.friend(&alice, "");
    bob.proxy.rule(|request, pass| {
        if request.is_commit() {
            thread::sleep(Duration::from_secs(2));
        }
        pass(request)
    });
    let line = format!(
        "agent src --to disk --to {} --every 12s --ui off {LOGGING_HOOKS}",
        bob.url
    );
    let _agent = alice.start(&line);
    eventually("two runs", || lines(&world, "hooks").len() >= 4);
    let hooks = lines(&world, "hooks");
    assert_eq!(hooks[0], format!("before DISK {}", bob.device.callsign()));
    assert_eq!(hooks[..2], hooks[2..4]);
}

#[test]
fn a_provider_that_hangs_sits_the_next_runs_out() {
    let (world, alice) = World::with_files();
    let bob = world.friend(&alice, "");
    alice.ok(&format!(
        "folder add src --to disk --to {} --every 1s {LOGGING_HOOKS}",
        bob.url
    ));
    bob.proxy.rule(|_, _| Fate::Stall);
    let _agent = alice.start("agent --ui off");
    eventually("two more runs", || lines(&world, "hooks").len() >= 5);
    assert_eq!(
        lines(&world, "hooks")[1..3],
        ["before DISK", "complete DISK=complete"]
    );
}

#[test]
fn a_command_that_hangs_is_ended_with_its_children_and_the_second_hears_of_it() {
    let (world, alice) = World::with_files();
    alice.ok(&format!("folder add src --to disk {LOGGING_HOOKS}"));
    alice.ok(&format!(
        "folder add src --before '{HANGING}' --hook-timeout 1s"
    ));
    // With no terminal, as under cron.
    alice
        .under("setsid --wait")
        .fails_saying("backup", "io", "--hook-timeout");
    wait_until_ended(&sleeper(&world));
    assert_eq!(lines(&world, "hooks"), ["failed DISK=failed"]);
    assert!(alice.ids("disk").is_empty());
}

#[test]
fn a_command_ends_with_the_agent_however_that_ends() {
    for (signal, heard) in [
        (Signal::SIGTERM, &["failed DISK=failed"][..]),
        (Signal::SIGKILL, &[]),
    ] {
        let (world, alice) = World::with_files();
        alice.ok(&format!("folder add src --to disk {LOGGING_HOOKS}"));
        let mut agent = alice.start(&format!("agent src --ui off --before '{HANGING}'"));
        let sleeper = sleeper(&world);
        agent.signal(signal);
        agent.wait();
        wait_until_ended(&sleeper);
        assert_eq!(lines(&world, "hooks"), heard);
    }
}

#[test]
fn a_change_during_a_command_that_hangs_is_saved_once_that_is_ended() {
    let (world, alice) = World::with_files();
    let line =
        format!("agent src --to disk --watch --ui off --after '{HANGING}' --hook-timeout 1s");
    let _agent = alice.start(&line);
    eventually("the second run ends", || {
        lines(&world, "sleepers").len() >= 2
    });
    world.write("src/new", "text");
    wait_until_saved(&alice, "new", "disk");
}

/// Watches `src` with these flags for twenty seconds. Each run adds a line to `runs`.
pub(super) fn assert_watch_comes_to_rest(alice: &Device, flags: &str) {
    let world = &alice.world;
    world.write("clock/file", "text");
    alice.ok("folder add clock --to other --every 1s --after 'echo >>ticks'");
    let _agent = alice.start(&format!("agent src --to disk --watch --ui off {flags}"));
    // The other folder's runs measure the time, so a slow machine cannot make this pass.
    eventually("twenty seconds pass", || lines(world, "ticks").len() >= 20);
    let runs = lines(world, "runs").len();
    assert!((1..=4).contains(&runs), "{runs} runs");
    world.write("src/new", "text");
    wait_until_saved(alice, "new", "disk");
}

#[test]
fn what_commands_write_into_a_watched_folder_sets_off_no_endless_backups() {
    let (_world, alice) = World::with_files();
    assert_watch_comes_to_rest(
        &alice,
        "--exclude late --before 'date +%N >src/dump; echo >>runs' \
         --after 'echo run >>src/log; (sleep 1; echo >>src/late) &'",
    );
}

#[test]
fn the_heartbeat_is_called_after_each_success_and_after_nothing_else() {
    let (world, alice) = World::with_files();
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}/ping/secret", listener.local_addr().unwrap());
    let (called, calls) = mpsc::channel();
    thread::spawn(move || {
        for (status, stream) in [200, 500, 200].into_iter().zip(listener.incoming()) {
            let mut stream = stream.unwrap();
            let request = Http::read(&mut BufReader::new(&stream), Body::Follows).unwrap();
            called.send(request.path().to_owned()).unwrap();
            Http::reply(status).write(&mut stream).unwrap();
        }
    });
    alice.exits(2, "folder add src --heartbeat ping.example");
    alice.ok(&format!(
        "folder add src --to one --to two --heartbeat {url}"
    ));
    alice.ok("backup");
    assert_eq!(Vec::from_iter(calls.try_iter()), ["/ping/secret"]);

    let refused = alice.exits(0, "backup").stderr;
    assert!(
        refused.contains("heartbeat") && !refused.contains("secret"),
        "{refused}"
    );
    world.sh("mv src gone");
    alice.exits(1, "backup");
    assert_eq!(calls.try_iter().count(), 1);
}

#[test]
fn a_backup_whose_dump_another_run_has_removed_makes_no_snapshot() {
    let (world, alice) = World::with_files();
    let bob = world.friend(&alice, "");
    let hooks = "--before 'echo dump >src/dump' --after 'rm -f src/dump'";
    alice.ok(&format!(
        "folder add src --to disk --to {} {hooks}",
        bob.url
    ));
    // The friend takes the backup on, and is then slow to list what it has.
    let (reached, is_waiting) = mpsc::channel();
    let gate = world.at("gate");
    bob.proxy.rule(move |request, pass| {
        while request.path().contains("/snapshots") && !gate.exists() {
            let _ = reached.send(());
            thread::sleep(Duration::from_millis(20));
        }
        pass(request)
    });
    let mut slow = alice.spawn(&format!("backup --to {}", bob.url));
    is_waiting.recv().unwrap();
    alice.ok("backup --to disk");
    world.write("gate", "");
    assert_eq!(slow.wait(), Some(1));
    alice.exits(1, &format!("ls latest --from {}", bob.url));
    alice.ok(&format!("backup --to {}", bob.url));
    assert_eq!(
        alice.ok(&format!("cat latest dump --from {}", bob.url)),
        "dump\n"
    );
}

#[test]
fn the_retry_of_a_provider_that_is_away_does_not_undo_what_another_run_has_prepared() {
    let (world, alice) = World::with_files();
    let before = "touch src/dump; until [ -e gate ]; do sleep 0.05; done";
    alice.ok(&format!(
        "folder add src --to one --to two --before '{before}' --after 'rm -f src/dump'"
    ));
    world.sh("mv two away");
    let mut first = alice.spawn("backup --to DISK");
    eventually("the dump is made", || world.at("src/dump").exists());
    let mut retry = alice.spawn("backup --to DISK-2");
    eventually("the retry fails", || retry.log().contains("target_missing"));
    world.write("gate", "");
    assert_eq!([first.wait(), retry.wait()], [Some(0), Some(1)]);
    alice.ok("cat latest dump --from DISK");
}

#[test]
fn a_backup_that_is_interrupted_still_runs_its_second_command() {
    let (world, alice) = World::with_files();
    alice.ok(&format!("folder add src --to disk {LOGGING_HOOKS}"));
    alice.ok("folder add src --before 'echo $$ >sleepers; exec sleep 600'");
    let mut backup = alice.spawn("backup");
    let sleeper = sleeper(&world);
    backup.signal(Signal::SIGTERM);
    assert_eq!(backup.wait(), None);
    wait_until_ended(&sleeper);
    assert_eq!(lines(&world, "hooks"), ["failed DISK=failed"]);
}

#[test]
fn the_second_command_runs_although_the_only_disk_of_the_run_was_swapped_during_the_first() {
    let (world, alice) = World::with_files();
    alice.ok("provider add usb");
    alice.ok("backup src");
    world.sh("mv usb first");
    alice.ok("provider add usb");
    alice.ok("backup src");
    world.write("src/new", "text");
    let swap = "[ -e second ] || { mv usb second; mv first usb; }";
    let _agent = alice.start(&format!(
        "agent src --ui off --before '{swap}' --after 'echo $LOOKBACK_RESULT >>hooks'"
    ));
    eventually("it hears of the failure", || {
        lines(&world, "hooks").contains(&"failed".to_owned())
    });
}

#[test]
fn a_backup_under_nohup_goes_on_after_a_hangup() {
    let (_world, alice) = World::with_files();
    alice.ok("folder add src --to disk --before 'kill -HUP $PPID; sleep 1' --after true");
    alice.under("nohup").ok("backup");
}
