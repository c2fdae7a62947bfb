//! What is over a limit is refused before it is read, and the provider goes on serving in little memory.

use std::{
    io::{BufReader, Read},
    net::TcpStream,
};

use crate::support::{
    wire::{Http, Signer},
    world::{World, eventually},
};

#[test]
fn oversized_and_overnested_requests_are_refused() {
    let (world, alice) = World::with_files();
    let bob = world.friend(&alice, "--quota 90GiB");
    let (url, me) = (bob.server.url(), Signer::of(&alice));
    let id = me
        .message(&url, "backup_start", &[], r#"{"format":2}"#)
        .send()
        .json()["snapshot_id"]
        .clone();
    let own = format!("/api/backup/clients/{}", alice.callsign());
    let snapshot = format!("{own}/snapshots/{}", id.as_str().unwrap());
    for (method, path, limit) in [
        ("POST", "/api/backup/message".to_owned(), 16u64 << 20),
        ("POST", format!("{own}/damage"), 1 << 20),
        (
            "PUT",
            format!("{snapshot}/packs/{}", "0".repeat(64)),
            64 << 20,
        ),
        ("PUT", snapshot.clone(), 256 << 20),
    ] {
        // No body is sent, so an answer shows that none was waited for.
        let request = me
            .sign(Http::request(method, &url, &path))
            .with("content-length", &(limit + 1).to_string());
        assert_eq!(request.send().status(), 413, "{path}");
    }
    let message = |body: String| {
        Http::request("POST", &url, "/api/backup/message")
            .body(body)
            .send()
            .status()
    };
    assert_eq!(
        message(format!(r#"{{"type":"x","a":{}"#, "[".repeat(50_000))),
        400
    );
    assert_eq!(
        message(format!(
            r#"{{"type":"x","a":[{}0]}}"#,
            "0,".repeat(7_000_000)
        )),
        413
    );
    let huge_header =
        Http::request("GET", &url, "/api/openapi.json").with("x", &"x".repeat(1 << 20));
    assert!(
        huge_header
            .try_send(&url)
            .ok()
            .is_none_or(|reply| reply.status() == 431)
    );
    std::thread::scope(|scope| {
        for _ in 0..16 {
            scope.spawn(|| assert_eq!(message(" ".repeat(15 << 20)), 400));
        }
    });
    alice.back_up(&bob.url);
    assert!(bob.server.peak_mib() < 128, "{} MiB", bob.server.peak_mib());
}

#[test]
fn one_address_gets_only_so_many_connections_and_refused_requests() {
    let (world, alice) = World::with_files();
    let bob = world.friend(&alice, "");
    let url = bob.server.url();
    let connect = || TcpStream::connect(url.trim_start_matches("http://")).unwrap();
    let mut held: Vec<TcpStream> = (0..256).map(|_| connect()).collect();
    assert_eq!(connect().read(&mut [0]).unwrap_or(0), 0);

    let (mut stream, request) = (
        held.pop().unwrap(),
        Http::request("GET", &url, "/api/backup/clients"),
    );
    let mut input = BufReader::new(stream.try_clone().unwrap());
    let mut status = || {
        request
            .write(&mut stream)
            .and_then(|()| Http::read(&mut input, false))
            .unwrap()
            .status()
    };
    assert!((0..350).all(|_| status() == 401));
    assert!((0..100_000).any(|_| status() == 429));
    drop(held);
    eventually("it serves again", || {
        alice
            .command(&format!("backup src --to {url}"))
            .output()
            .unwrap()
            .status
            .success()
    });
}
