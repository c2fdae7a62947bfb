//! What is over a limit is refused before it is read, and the provider goes on serving in little
//! memory.

use std::io::{BufReader, Read};
use std::net::TcpStream;

use crate::support::json::string;
use crate::support::waiting::eventually;
use crate::support::wire::{Body, Http, Signer};
use crate::support::world::World;

#[test]
fn oversized_and_overnested_requests_are_refused() {
    let (world, alice) = World::with_files();
    let bob = world.friend(&alice, "--quota 90GiB");
    let url = bob.server.url();
    let me = Signer::of(&alice);
    let start = me.message(&url, "backup_start", &[], r#"{"format":2}"#);
    let id = string(&start.send().json()["snapshot_id"]);
    let own = format!("/api/backup/clients/{}", alice.callsign());
    let snapshot = format!("{own}/snapshots/{id}");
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
    let overnested = format!(r#"{{"type":"x","a":{}"#, "[".repeat(50_000));
    assert_eq!(message(overnested), 400);
    let many_values = format!(r#"{{"type":"x","a":[{}0]}}"#, "0,".repeat(7_000_000));
    assert_eq!(message(many_values), 413);
    let huge_header =
        Http::request("GET", &url, "/api/openapi.json").with("x", &"x".repeat(1 << 20));
    // The provider may also hang up before its answer can be read.
    if let Ok(reply) = huge_header.try_send(&url) {
        assert_eq!(reply.status(), 431);
    }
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

    let mut stream = held.pop().unwrap();
    let request = Http::request("GET", &url, "/api/backup/clients");
    let mut input = BufReader::new(stream.try_clone().unwrap());
    let mut status = || {
        request.write(&mut stream).unwrap();
        Http::read(&mut input, Body::Follows).unwrap().status()
    };
    for _ in 0..350 {
        assert_eq!(status(), 401);
    }
    assert!((0..100_000).any(|_| status() == 429));
    drop(held);
    eventually("it serves again", || {
        alice.succeeds(&format!("backup src --to {url}"))
    });
}
