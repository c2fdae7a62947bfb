//! Servers that others wrote: a Nostr relay and an S3 server.

use std::net::{TcpListener, TcpStream};
use std::process::Command;

use crate::support::daemon::Daemon;
use crate::support::waiting::eventually;
use crate::support::world::{World, unique};

/// A server that runs until this is dropped.
pub(crate) struct Service {
    pub url: String,
    _process: Daemon,
}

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
    let name = unique("relay");
    let host = address.split(':').next().unwrap();
    let config = format!(
        "storage:
  sqlalchemy.url: sqlite+aiosqlite:///{name}.sqlite3
  validators: [nostr_relay.validators.is_signed]
gunicorn:
  bind: {address}
  host: {host}
  loglevel: info
authentication:
  enabled: false
"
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

/// PyPI's nostr-relay, on loopback.
pub(crate) fn relay(world: &World) -> Service {
    let address = free_address();
    Service {
        url: format!("ws://{address}"),
        _process: relay_at(world, "", &address),
    }
}

/// PyPI's moto, on loopback.
pub(crate) fn s3(world: &World) -> Service {
    let address = free_address();
    let port = address.rsplit(':').next().unwrap();
    let server = start(world, &format!("moto_server -H 127.0.0.1 -p {port}"));
    eventually("moto starts", || {
        TcpStream::connect(&address).is_ok() || server.log().contains("not found")
    });
    Service {
        url: format!("http://{address}"),
        _process: server,
    }
}
