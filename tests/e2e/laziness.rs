//! What is downloaded and uploaded, in requests and bytes: read-ahead must be quick for copies and
//! lazy otherwise.

use std::fs;
use std::io::Read;

use crate::support::daemon::Daemon;
use crate::support::files::{self, noise};
use crate::support::friend::Friend;
use crate::support::world::World;

/// Backs `src` up, and mounts it on a machine with no cache.
fn mounted(world: &World) -> (Friend, Daemon) {
    let alice = world.device("alice");
    let bob = world.friend(&alice, "");
    alice.back_up(&bob.url);
    let mount = alice
        .replacement("laptop")
        .start(&format!("mount mnt --from {}", bob.url));
    bob.proxy.take();
    (bob, mount)
}

fn many_small_files(world: &World) {
    for number in 0..6000 {
        world.write(
            format!("src/part{}/folder{}/{number}.c", number / 2000, number / 50),
            noise(number, 6000),
        );
    }
}

#[test]
fn m1_a_large_file_read_in_small_pieces_is_fetched_once() {
    let content = noise(1, 48 << 20);
    let world = World::new();
    world.write("src/film", &content);
    let (bob, _mount) = mounted(&world);
    let mut file = fs::File::open(world.at("mnt/latest/film")).unwrap();
    let mut piece = [0; 4096];
    for expected in content.chunks(4096) {
        file.read_exact(&mut piece).unwrap();
        assert_eq!(piece, expected);
    }
    let traffic = bob.proxy.take();
    assert!(
        traffic.down_bytes < 49 << 20 && traffic.pack_reads < 60,
        "{traffic:?}"
    );
}

#[test]
fn m2_listing_fetches_no_content_and_the_top_folders_no_index() {
    let world = World::new();
    for n in 0..4 {
        world.write(format!("src/{n}"), noise(n, 8 << 20));
    }
    let (bob, _mount) = mounted(&world);
    world.sh("ls -l mnt mnt/snapshots mnt/sources mnt/sources/*");
    assert_eq!(bob.proxy.take().pack_reads, 0);
    assert_eq!(world.sh("ls -l mnt/latest/ | grep -c 8388608"), "4\n");
    assert!(bob.proxy.take().down_bytes < 20_000);
}

#[test]
fn m3_a_thumbnailer_costs_about_a_frame_a_photo() {
    const PHOTOS: u64 = 40;
    let world = World::new();
    for n in 0..PHOTOS {
        world.write(format!("src/{n:02}"), noise(n, 3 << 20));
    }
    let (bob, _mount) = mounted(&world);
    for number in 0..PHOTOS {
        let mut start = [0; 4096];
        fs::File::open(world.at(format!("mnt/latest/{number:02}")))
            .unwrap()
            .read_exact(&mut start)
            .unwrap();
        assert_eq!(start[..], noise(number, 4096));
    }
    let traffic = bob.proxy.take();
    assert!(
        traffic.pack_reads <= PHOTOS + 2 && traffic.down_bytes < PHOTOS * 800_000,
        "{traffic:?}"
    );
}

#[test]
fn one_small_file_costs_little_and_a_folder_of_them_few_requests() {
    let world = World::new();
    many_small_files(&world);
    let (bob, _mount) = mounted(&world);
    assert_eq!(
        world.read("mnt/latest/part2/folder110/5500.c"),
        noise(5500, 6000)
    );
    let one = bob.proxy.take();
    assert!(one.pack_reads <= 5 && one.down_bytes < 600_000, "{one:?}");

    world.sh("cp -r mnt/latest/part0 copy");
    world.assert_same_content("src/part0", "copy");
    let copy = bob.proxy.take();
    assert!(copy.pack_reads < 60, "2,000 files took {copy:?}");
}

#[test]
fn a_small_change_uploads_little_even_with_the_cache_lost() {
    let (world, alice) = World::with_files();
    many_small_files(&world);
    let mut film = noise(9, 40 << 20);
    world.write("src/film", &film);
    alice.back_up("disk");

    world.write("src/part1/folder60/3000.c", "changed");
    let second = alice.json("backup");
    assert!(
        second["read_files"] == 1 && second["uploaded_bytes"].as_u64().unwrap() < 200_000,
        "{second}"
    );

    film.insert(20 << 20, b'!');
    world.write("src/film", &film);
    fs::remove_dir_all(alice.cache_dir()).unwrap();
    assert!(alice.json("backup")["uploaded_bytes"].as_u64().unwrap() < 6 << 20);
    alice.assert_restores("latest", "disk", "src");
}

#[test]
fn what_was_read_once_reads_offline_and_the_cache_is_bounded_ciphertext() {
    let (world, alice) = World::with_files();
    world.write("src/film", noise(9, 30 << 20));
    let mut bob = world.friend(&alice, "");
    alice.back_up(&bob.url);
    world.sh(r#"cd alice/data/backup-config
           sed -i 's/"cache_bytes": [0-9]*/"cache_bytes": 12000000/' settings.json"#);
    let mount = alice.start("mount mnt");
    world.read("mnt/latest/film");
    alice.ok("unmount mnt");
    drop(mount);
    let mount = alice.start("mount mnt");
    world.read("mnt/latest/notes.txt");
    drop(mount);
    let cache = alice.cache_dir().join("downloads");
    assert!(files::bytes_in(&cache) <= 12_000_000);
    for path in files::files_in(&cache) {
        assert!(!files::contains(&fs::read(path).unwrap(), "first draft"));
    }

    bob.server.kill();
    let _mount = alice.start("mount mnt");
    assert_eq!(world.text("mnt/latest/notes.txt"), "first draft\n");
    assert!(fs::read(world.at("mnt/latest/film")).is_err());
}
