//! Servers that others wrote: a Nostr relay and an S3 server.

use std::{
    net::{TcpListener, TcpStream},
    process::Command,
};

use super::world::{Daemon, World, eventually, unique};

pub(crate) fn free_address() -> String {
    TcpListener::bind("127.0.0.1:0")
        .unwrap()
        .local_addr()
        .unwrap()
        .to_string()
}

fn start(world: &World, script: &str) -> Daemon {
    let mut command = Command::new("sh");
    command
        .args(["-c", &format!("exec {script} >&2")])
        .current_dir(world.at(""));
    Daemon::spawn(world, command)
}

/// PyPI's nostr-relay, started under `prefix`.
pub(crate) fn relay_at(world: &World, prefix: &str, address: &str) -> Daemon {
    let (name, host) = (unique("relay"), address.split(':').next().unwrap());
    let config = format!(
        "storage:\n  sqlalchemy.url: sqlite+aiosqlite:///{name}.sqlite3\n  validators: [nostr_relay.validators.is_signed]\n\
         gunicorn:\n  bind: {address}\n  host: {host}\n  loglevel: info\nauthentication:\n  enabled: false\n"
    );
    world.write(format!("{name}.yaml"), config);
    let relay = start(
        world,
        &format!("{prefix} nostr-relay -c {name}.yaml serve --use-uvicorn"),
    );
    eventually("the relay starts", || {
        relay.log().contains("running on") || relay.log().contains("not found")
    });
    assert!(relay.log().contains("running on"));
    relay
}

/// Also gives the relay's URL.
pub(crate) fn relay(world: &World) -> (Daemon, String) {
    let address = free_address();
    (relay_at(world, "", &address), format!("ws://{address}"))
}

/// PyPI's moto, and its URL.
pub(crate) fn s3(world: &World) -> (Daemon, String) {
    let address = free_address();
    let server = start(
        world,
        &format!(
            "moto_server -H 127.0.0.1 -p {}",
            address.rsplit(':').next().unwrap()
        ),
    );
    eventually("moto starts", || {
        TcpStream::connect(&address).is_ok() || server.log().contains("not found")
    });
    (server, format!("http://{address}"))
}
