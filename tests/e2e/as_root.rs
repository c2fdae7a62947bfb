//! Tests that need root: hosts in network namespaces of their own, and disks that fill up.

use std::fs;
use std::path::PathBuf;
use std::process::Command;
use std::sync::{Arc, Once};

use crate::station::serve_through;
use crate::support::device::Device;
use crate::support::files::{self, noise};
use crate::support::json::string;
use crate::support::services::relay_at;
use crate::support::waiting::eventually;
use crate::support::world::{World, unique};

/// A network namespace with no route to anything but the hosts that it is wired to.
struct Host {
    world: World,
    name: String,
}

impl Host {
    fn new(world: &World) -> Self {
        let name = unique(&format!("lookback-{}", std::process::id()));
        world.sh(&format!("ip netns add {name}; ip -n {name} link set lo up"));
        Self {
            world: world.clone(),
            name,
        }
    }

    /// This host becomes 10.0.`net`.1, and the other 10.0.`net`.2.
    fn wire(&self, other: &Self, net: u8) {
        self.world.sh(&format!(
            "ip -n {} link add wire{net} type veth peer name wire{net} netns {}",
            self.name, other.name
        ));
        for (number, host) in [(1, &self.name), (2, &other.name)] {
            self.world.sh(&format!(
                "ip -n {host} addr add 10.0.{net}.{number}/24 dev wire{net}; \
                 ip -n {host} link set wire{net} up"
            ));
        }
    }

    /// Unlike `ip netns exec`, this leaves mounts visible to the test.
    fn prefix(&self) -> String {
        format!("nsenter --net=/run/netns/{}", self.name)
    }

    fn runs(&self, device: Device) -> Device {
        device.under(&self.prefix())
    }
}

impl Drop for Host {
    fn drop(&mut self) {
        let _ = Command::new("ip")
            .args(["netns", "delete", &self.name])
            .status();
    }
}

#[test]
#[ignore = "needs root, iproute2 and PyPI's nostr-relay"]
fn the_laptop_is_gone_and_one_command_brings_its_files_back_through_a_station() {
    let (world, alice) = World::with_files();
    world.write("src/film", noise(6, 40 << 20));
    let middle = Host::new(&world);
    let home = Host::new(&world);
    let away = Host::new(&world);
    middle.wire(&home, 1);
    middle.wire(&away, 2);
    let start_station = || {
        middle
            .runs(world.blank("station"))
            .start("station --listen 0.0.0.0:8752")
    };
    let mut station = start_station();
    let _relay = relay_at(&world, &middle.prefix(), "10.0.1.1:7777");
    let alice = home.runs(alice);
    let bob = away.runs(world.device("bob"));
    bob.ok(&format!("client accept {}", alice.npub()));
    let _server = serve_through(&bob, "--station http://10.0.2.1:8752 --listen 0.0.0.0:8750");
    alice.fails("snapshots --from http://10.0.2.2:8750", "provider_offline");
    alice.ok(&format!(
        "provider add {} --station http://10.0.1.1:8752",
        bob.npub()
    ));

    let mut backup = alice.spawn("backup src --limit-upload 12MiB");
    eventually("the upload is under way", || {
        let stored = world.sh("find bob -path '*objects*' -type f ! -name '.*' 2>/dev/null || :");
        stored.lines().count() > 3
    });
    station.kill();
    assert!(backup.child.try_wait().unwrap().is_none());
    let _station = start_station();
    assert_eq!(backup.wait(), Some(0));

    let published = alice.json("key publish --relay ws://10.0.1.1:7777");
    world.write("words", string(&published["passphrase"]));
    let npub = alice.npub();
    world.sh("rm -r alice");
    let _mount = alice.start(&format!(
        "recover {npub} --relay ws://10.0.1.1:7777 --passphrase-file words --mount mnt"
    ));
    world.assert_same("src", "mnt/latest");
    assert_eq!(alice.json("backup src")["provider"], bob.callsign());
}

#[test]
#[ignore = "needs root and iproute2"]
fn a_provider_is_found_on_the_lan_unless_it_listens_on_loopback_or_either_side_opts_out() {
    let (world, alice) = World::with_files();
    let home = Host::new(&world);
    let next_door = Host::new(&world);
    home.wire(&next_door, 1);
    let on_lan = |host: &Host, device| host.runs(device).with_env("LOOKBACK_NO_LAN", "0");
    let alice = on_lan(&home, alice);
    let friends = ["bob", "shy", "local"].map(|name| on_lan(&next_door, world.device(name)));
    let flags = [
        "--listen 0.0.0.0:0",
        "--listen 0.0.0.0:0 --no-lan",
        "--listen 127.0.0.1:0",
    ];
    let mut servers = Vec::new();
    for (device, flags) in friends.iter().zip(flags) {
        device.ok(&format!("client accept {}", alice.npub()));
        servers.push(device.start(&format!("serve {flags}")));
    }
    let line = format!("backup src --to {}", friends[0].callsign());
    eventually("it is found by its callsign", || alice.succeeds(&line));
    alice.fails(&format!("{line} --no-lan"), "provider_offline");
    let found = on_lan(&home, alice.replacement("laptop")).json("discover");
    assert_eq!(found["devices_queried"], 1);
    assert_eq!(found["providers_found"][0]["npub"], friends[0].npub());
}

/// A file system in memory, which is mounted until this is dropped.
struct SmallDisk {
    path: PathBuf,
}

impl SmallDisk {
    fn at(world: &World, path: &str, size: &str) -> Self {
        world.sh(&format!(
            "mkdir -p '{path}'; mount -t tmpfs -o size={size} tmpfs '{path}'"
        ));
        Self {
            path: world.at(path),
        }
    }

    /// Leaves no byte free.
    fn fill(&self) {
        assert!(fs::write(self.path.join("filler"), vec![1; 64 << 20]).is_err());
    }

    fn free(&self) {
        fs::remove_file(self.path.join("filler")).unwrap();
    }
}

impl Drop for SmallDisk {
    fn drop(&mut self) {
        let _ = nix::mount::umount2(&self.path, nix::mount::MntFlags::MNT_DETACH);
    }
}

#[test]
#[ignore = "needs root"]
fn b6_on_a_providers_full_disk_list_mount_restore_and_delete_still_work() {
    let (world, alice) = World::with_files();
    let disk = SmallDisk::at(&world, "bob", "12m");
    let mut bob = world.friend(&alice, "");
    let first = alice.back_up(&bob.url);
    world.sh("cp -a src first");
    world.write("src/film", noise(5, 6 << 20));
    let second = alice.back_up(&bob.url);
    world.write("src/film", noise(6, 8 << 20));
    let ran = alice.run("backup");
    assert_ne!(ran.code, 0);
    assert!(ran.stderr.contains("disk is full") && ran.stderr.contains("lookback delete"));

    disk.fill();
    bob.restart();
    alice.fails("backup", "quota_exceeded");
    alice.assert_restores(&first, &bob.url, "first");
    let _mount = alice.start("mount mnt");
    assert!(world.read("mnt/latest/film") == noise(5, 6 << 20));
    assert!(alice.ids(&bob.url).contains(&second));
    for id in alice.ids(&bob.url).iter().filter(|id| **id != first) {
        alice.ok(&format!("delete {id}"));
    }
    disk.free();
    alice.back_up(&bob.url);
    alice.assert_restores("latest", &bob.url, "src");
}

#[test]
#[ignore = "needs root"]
fn a_full_cache_disk_fails_a_backup_cleanly_and_hinders_no_reading() {
    let (world, alice) = World::with_files();
    let cache = SmallDisk::at(&world, "alice/cache", "1m");
    let bob = world.friend(&alice, "");
    alice.back_up(&bob.url);
    cache.fill();
    let _mount = alice.start("mount mnt");
    world.assert_same("src", "mnt/latest");
    world.write("src/notes.txt", "second draft");
    alice.fails("backup", "disk_full");
    cache.free();
    alice.back_up(&bob.url);
    alice.assert_restores("latest", &bob.url, "src");
}

#[test]
#[ignore = "needs root"]
fn a_restore_checks_for_room_first_and_a_disk_that_fills_leaves_no_short_file() {
    let (world, alice) = World::with_files();
    let bob = world.friend(&alice, "");
    alice.back_up(&bob.url);
    let _small = SmallDisk::at(&world, "small", "512k");
    alice.fails_saying("restore latest --into small", "disk_full", "this needs");
    assert!(world.names("small").is_empty());

    let disk = Arc::new(SmallDisk::at(&world, "out", "2m"));
    let filled = disk.clone();
    let once = Once::new();
    bob.proxy.rule(move |request, pass| {
        if request.is_pack_read() && filled.path.join("photos").exists() {
            once.call_once(|| filled.fill());
        }
        pass(request)
    });
    alice.fails("restore latest --into out", "disk_full");
    assert_eq!(files::files_in(&disk.path), [disk.path.join("filler")]);
    bob.proxy.behave();
    disk.free();
    alice.ok("restore latest --into out");
    world.assert_same("src", "out");
}

#[test]
#[ignore = "needs root"]
fn b2_a_disk_below_the_folder_that_is_not_mounted_keeps_its_files_in_the_backup() {
    let (world, alice) = World::with_files();
    let disk = SmallDisk::at(&world, "src/second disk", "1m");
    world.write("src/second disk/song", "la la");
    alice.back_up("disk");
    drop(disk);
    for _ in 0..2 {
        let stderr = alice.exits(3, "backup").stderr;
        assert!(stderr.contains("second disk: its disk is not mounted"));
        assert_eq!(alice.ok("cat latest 'second disk/song'"), "la la");
        fs::remove_dir_all(alice.cache_dir()).unwrap();
    }
    fs::remove_dir(world.at("src/second disk")).unwrap();
    alice.back_up("disk");
    alice.assert_restores("latest", "disk", "src");
}
