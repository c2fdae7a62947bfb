//! The agent under systemd. No systemd runs where tests do, so its side is played here.

use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixDatagram;
use std::time::Duration;

use crate::silence::{lines, with_program};
use crate::support::world::World;

#[test]
fn the_agent_says_that_it_is_ready_and_keeps_feeding_the_watchdog() {
    let (world, alice) = World::with_files();
    let socket = UnixDatagram::bind(world.at("notify")).unwrap();
    socket
        .set_read_timeout(Some(Duration::from_secs(30)))
        .unwrap();
    // Without the watchdog's time, an agent with no folder would sleep for a minute.
    world.write("start", "WATCHDOG_PID=$$ exec \"$@\"");
    let alice = alice
        .under("sh start")
        .with_env("NOTIFY_SOCKET", world.at("notify").to_str().unwrap())
        .with_env("WATCHDOG_USEC", "900000");
    let _agent = alice.start("agent --ui off");
    for _ in 0..6 {
        let mut message = [0; 64];
        let len = socket.recv(&mut message).unwrap();
        assert_eq!(&message[..len], b"READY=1\nWATCHDOG=1\n");
    }
}

#[test]
fn install_starts_the_service_and_keeps_a_buckets_keys_in_a_private_file() {
    let (world, alice) = World::with_files();
    let alice = with_program(alice, "systemctl", "echo $* >>orders; [ ! -e no-bus ]");
    let with_keys = alice
        .clone()
        .with_env("AWS_SECRET_ACCESS_KEY", "se\"cr$et")
        .with_env("ALL_PROXY", "socks5://127.0.0.1:1");
    assert_eq!(with_keys.json("service install")["started"], true);
    let expected = [
        "--user daemon-reload",
        "--user enable lookback.service",
        "--user restart lookback.service",
    ];
    assert_eq!(lines(&world, "orders"), expected);

    world.write("no-bus", "");
    assert!(alice.ok("service install").contains("NOT running"));
    let file = alice.data_dir().join("service.env");
    assert_eq!(file.metadata().unwrap().permissions().mode() & 0o777, 0o600);
    assert!(
        world
            .text(&file)
            .contains(r#"AWS_SECRET_ACCESS_KEY="se\"cr\$et""#)
    );
    assert!(!world.text(&file).contains("PROXY"));
    let unit = world.text("alice/.config/systemd/user/lookback.service");
    assert!(unit.contains(&format!("EnvironmentFile=-{}\n", file.display())));
    assert!(unit.contains("WatchdogSec=") && !unit.contains("AWS_"));

    alice.ok("--data-dir other init");
    let replaced = alice.exits(0, "--data-dir other service install").stderr;
    assert!(replaced.contains("another data dir"), "{replaced}");
    assert_eq!(alice.json("service uninstall")["stopped"], false);
    assert!(!file.exists());
}
