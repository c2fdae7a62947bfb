//! Every route of the OpenAPI document, tried by everyone who should not get in.

use serde_json::Value;

use crate::support::{
    files,
    wire::{Http, Signer},
    world::World,
};

/// Whose event a route wants, and whether it changes anything.
struct Route {
    method: String,
    path: String,
    callers: Vec<String>,
}

fn routes(url: &str, fill: impl Fn(&str) -> String) -> Vec<Route> {
    let (document, mut routes) = (
        Http::request("GET", url, "/api/openapi.json").send().json(),
        Vec::new(),
    );
    for (path, item) in document["paths"].as_object().unwrap() {
        for (method, operation) in item
            .as_object()
            .unwrap()
            .iter()
            .filter(|(method, _)| *method != "parameters")
        {
            let schemes = operation["security"].as_array().unwrap().iter();
            let callers = schemes
                .flat_map(|scheme| scheme.as_object().unwrap().keys().cloned())
                .collect();
            routes.push(Route {
                method: method.to_uppercase(),
                path: fill(path),
                callers,
            });
        }
    }
    routes
}

#[test]
fn every_route_refuses_everyone_else() {
    let (world, alice) = World::with_files();
    let (bob, other, paused, stranger) = (
        world.device("bob"),
        world.device("other"),
        world.device("paused"),
        world.device("stranger"),
    );
    [&alice, &other, &paused]
        .iter()
        .for_each(|client| drop(bob.ok(&format!("client accept {}", client.npub()))));
    let agent = bob.start("agent --listen 127.0.0.1:0 --ui off");
    let (url, id) = (agent.url(), alice.back_up(&agent.url()));
    paused.back_up(&url);
    bob.ok(&format!("client pause {}", paused.npub()));
    let pack = files::packs_in(&bob.data_dir().join("backups").join(alice.callsign())).remove(0);
    let of = |callsign: String| {
        routes(&url, |path| {
            let path = path
                .replace("{callsign}", &callsign)
                .replace("{date}", &id)
                .replace("{name}", "a.enc");
            path.replace("{pack}", pack.file_name().unwrap().to_str().unwrap())
                .replace("{id}", "0")
                .replace("{discovery_id}", "0")
        })
    };
    let stored = || {
        files::describe(
            &bob.data_dir().join("backups").join(alice.callsign()),
            false,
        )
    };
    let (before, signer) = (stored(), |device| Signer::of(device).addressing(&bob));

    let (open, guarded): (Vec<Route>, Vec<Route>) = of(alice.callsign())
        .into_iter()
        .partition(|route| route.callers.is_empty());
    assert_eq!(
        open.iter().map(|route| &*route.path).collect::<Vec<_>>(),
        ["/api/openapi.json", "/api/backup/message", "/api/backup/ws"]
    );
    assert!(guarded.len() >= 25);
    for Route {
        method,
        path,
        callers,
    } in &guarded
    {
        let request =
            || Http::request(method, &url, path).body(if method == "GET" { "" } else { "{}" });
        let allowed = signer(if callers.iter().any(|caller| caller == "client") {
            &alice
        } else {
            &bob
        });
        let altered = |change: &dyn Fn(&mut Signer)| {
            let mut signer = allowed.clone();
            change(&mut signer);
            signer.sign(request())
        };
        let borrowed = |other: Http| {
            request().with(
                "authorization",
                allowed.sign(other).header("authorization").unwrap(),
            )
        };
        let mut attempts = vec![
            ("nobody", request()),
            ("a stranger", signer(&stranger).sign(request())),
            ("another client", signer(&other).sign(request())),
            ("a paused client", signer(&paused).sign(request())),
            (
                "a stale event",
                altered(&|signer| signer.skew_seconds = -400),
            ),
            (
                "an early event",
                altered(&|signer| signer.skew_seconds = 400),
            ),
            (
                "another provider's event",
                altered(&|signer| signer.provider = Some(other.identity().npub().to_hex())),
            ),
            (
                "another path's event",
                borrowed(Http::request(method, &url, "/api/backup/other").body(request().body)),
            ),
            (
                "another host's event",
                borrowed(request().with("host", "elsewhere.example")),
            ),
            (
                "another method's event",
                borrowed(Http::request("PATCH", &url, path).body(request().body)),
            ),
        ];
        if !callers.iter().any(|caller| caller == "client") {
            attempts.push(("a client", signer(&alice).sign(request())));
        } else if !callers.iter().any(|caller| caller == "owner") {
            attempts.push(("the owner", signer(&bob).sign(request())));
        }
        if method == "DELETE" || path.ends_with("purge") {
            attempts.push((
                "an event with no p tag",
                altered(&|signer| signer.provider = None),
            ));
        }
        // An upload's body is checked in the test below, where an upload is open.
        if !(method == "PUT" && path.contains("/snapshots/")) {
            attempts.push(("another body", allowed.sign(request()).body("{ }")));
        }
        for (who, attempt) in attempts {
            let reply = attempt.send();
            assert!(
                [401, 403].contains(&reply.status()),
                "{method} {path} by {who}: {}",
                reply.line
            );
            assert!(reply.json()["error"].is_string() && reply.json()["message"].is_string());
        }
    }
    files::assert_same(&before, &stored());

    for Route {
        method,
        path,
        callers,
    } in of(paused.callsign())
        .iter()
        .filter(|route| route.callers == ["client"])
    {
        let reply = signer(&paused).call(method, &url, path, "");
        let refused = reply.status() == 403 && reply.json()["error"] == "relationship_not_active";
        assert_eq!(
            refused,
            method != "GET" && !path.ends_with("damage"),
            "{method} {path} by paused {callers:?}: {}",
            reply.line
        );
    }

    // Last, since the first of each pair is carried out.
    let mut changing: Vec<&Route> = guarded
        .iter()
        .filter(|route| route.method != "GET" && route.callers != ["did"])
        .collect();
    changing.sort_by_key(|route| (route.method == "DELETE", route.callers != ["client"]));
    for Route {
        method,
        path,
        callers,
    } in changing
    {
        let request = signer(if callers == &["client"] { &alice } else { &bob })
            .sign(Http::request(method, &url, path).body("{}"));
        assert_ne!(request.send().status(), 401, "{method} {path}");
        assert!(
            request.send().json()["message"]
                .as_str()
                .unwrap()
                .contains("used before"),
            "{method} {path} replayed"
        );
    }
}

#[test]
fn messages_and_uploads_are_bound_to_their_time_provider_and_body() {
    let (world, alice) = World::with_files();
    let mut bob = world.friend(&alice, "");
    let (url, me) = (bob.url.clone(), Signer::of(&alice));
    let start = |signer: &Signer| {
        signer.message(&url, "backup_start", &[("snapshot_id", "2026-01-02")], "{}")
    };
    let refusal = |reply: Http| {
        (
            reply.status(),
            reply.json()["message"]
                .as_str()
                .map(String::from)
                .unwrap_or_default(),
        )
    };

    let mut late = me.clone();
    late.skew_seconds = -3600;
    assert!(
        matches!(refusal(start(&late).send()), (401, message) if message.contains("60 minutes behind"))
    );
    assert_eq!(start(&me.clone().addressing(&alice)).send().status(), 401);
    assert_eq!(
        start(&Signer::of(&world.device("stranger")))
            .send()
            .status(),
        401
    );
    let mut forged: Value = start(&me).json();
    forged["event"]["content"] = r#"{"total_files":1}"#.into();
    assert_eq!(start(&me).body(forged.to_string()).send().status(), 401);

    let genuine = start(&me);
    assert_eq!(genuine.send().json()["accepted"], true);
    bob.restart();
    assert!(matches!(refusal(genuine.send()), (401, message) if message.contains("used before")));

    let upload = |name: &str| {
        Http::request(
            "PUT",
            &url,
            &format!(
                "/api/backup/clients/{}/snapshots/2026-01-02{name}",
                alice.callsign()
            ),
        )
    };
    for name in ["", "/files/a.enc"] {
        assert_eq!(
            me.sign(upload(name).body("signed"))
                .body("swapped")
                .send()
                .status(),
            401
        );
    }
    for name in [
        "/files/..%2f..%2fconfig.json",
        "/files/%2e%2e",
        "/files/.hidden",
        "%2f..%2f..%2fx/files/a",
    ] {
        assert_eq!(
            me.sign(upload(name).body("x")).send().status(),
            400,
            "{name}"
        );
    }
    let shelf = bob.device.data_dir().join("backups").join(alice.callsign());
    assert_eq!(
        files::files_in(&shelf.join("2026-01-02")),
        [shelf.join("2026-01-02/status.json")]
    );

    let id = me
        .message(&url, "backup_start", &[], r#"{"format":2}"#)
        .send()
        .json()["snapshot_id"]
        .clone();
    let path = format!(
        "/api/backup/clients/{}/snapshots/{}/packs/{}",
        alice.callsign(),
        id.as_str().unwrap(),
        "0".repeat(64)
    );
    assert_eq!(
        me.call("PUT", &url, &path, "not what the name says").json()["error"],
        "hash_mismatch"
    );
}
