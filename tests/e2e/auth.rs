//! Every route of the OpenAPI document, tried by everyone who should not get in.

use serde_json::Value;

use crate::support::device::Device;
use crate::support::files::{self, Detail};
use crate::support::json::string;
use crate::support::wire::{Http, Signer};
use crate::support::world::World;

/// One operation of the document, with its parameters filled in.
struct Route {
    method: String,
    path: String,
    /// Whose event it wants. There is no one here if it is open to all.
    callers: Vec<String>,
}

impl Route {
    fn admits(&self, caller: &str) -> bool {
        self.callers.iter().any(|other| other == caller)
    }
}

fn routes(url: &str, fill: impl Fn(&str) -> String) -> Vec<Route> {
    let document = Http::request("GET", url, "/api/openapi.json").send().json();
    let mut routes = Vec::new();
    for (path, item) in document["paths"].as_object().unwrap() {
        for (method, operation) in item.as_object().unwrap() {
            if method == "parameters" {
                continue;
            }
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

/// A provider, and each kind of caller that it can meet.
struct Cast {
    url: String,
    /// The provider.
    bob: Device,
    /// The client whose data the routes name.
    alice: Device,
    /// Another active client.
    other: Device,
    paused: Device,
    stranger: Device,
}

impl Cast {
    fn signer(&self, device: &Device) -> Signer {
        Signer::of(device).addressing(&self.bob)
    }

    /// Every request for this route that must be refused, each with a description.
    fn intrusions(&self, route: &Route) -> Vec<(&'static str, Http)> {
        let Route { method, path, .. } = route;
        let url = &self.url;
        let body = if method == "GET" { "" } else { "{}" };
        let request = || Http::request(method, url, path).body(body);
        let by = |device: &Device| self.signer(device).sign(request());
        let allowed = self.signer(if route.admits("client") {
            &self.alice
        } else {
            &self.bob
        });
        let skewed = |seconds: i64| {
            let mut signer = allowed.clone();
            signer.skew_seconds = seconds;
            signer.sign(request())
        };
        let borrowed = |other: Http| {
            let signed = allowed.sign(other);
            request().with("authorization", signed.header("authorization").unwrap())
        };
        let misaddressed = allowed.clone().addressing(&self.other).sign(request());
        let other_path = Http::request(method, url, "/api/backup/other").body(body);
        let other_host = request().with("host", "elsewhere.example");
        let other_method = Http::request("PATCH", url, path).body(body);
        let mut attempts = vec![
            ("nobody", request()),
            ("a stranger", by(&self.stranger)),
            ("another client", by(&self.other)),
            ("a paused client", by(&self.paused)),
            ("a stale event", skewed(-400)),
            ("an early event", skewed(400)),
            ("another provider's event", misaddressed),
            ("another path's event", borrowed(other_path)),
            ("another host's event", borrowed(other_host)),
            ("another method's event", borrowed(other_method)),
        ];
        if !route.admits("client") {
            attempts.push(("a client", by(&self.alice)));
        } else if !route.admits("owner") {
            attempts.push(("the owner", by(&self.bob)));
        }
        if method == "DELETE"
            || ["purge", "mend", "keep"]
                .iter()
                .any(|end| path.ends_with(end))
        {
            let mut unaddressed = allowed.clone();
            unaddressed.provider = None;
            attempts.push(("an event with no p tag", unaddressed.sign(request())));
        }
        // An upload's body is checked in the test below, where an upload is open.
        if !(method == "PUT" && path.contains("/snapshots/")) {
            attempts.push(("another body", allowed.sign(request()).body("{ }")));
        }
        attempts
    }

    fn assert_refuses_intrusions(&self, route: &Route) {
        let Route { method, path, .. } = route;
        for (who, attempt) in self.intrusions(route) {
            let reply = attempt.send();
            assert!(
                [401, 403].contains(&reply.status()),
                "{method} {path} by {who}: {}",
                reply.line
            );
            assert!(reply.json()["error"].is_string() && reply.json()["message"].is_string());
        }
    }

    /// A paused client may read, report damage and have it mended, and do nothing else.
    fn assert_limits_the_paused(&self, route: &Route) {
        let Route { method, path, .. } = route;
        let reply = self.signer(&self.paused).call(method, &self.url, path, "");
        let refused = reply.status() == 403 && reply.json()["error"] == "relationship_not_active";
        assert_eq!(
            refused,
            method != "GET" && !path.ends_with("damage") && !path.ends_with("mend"),
            "{method} {path} by a paused client: {}",
            reply.line
        );
    }

    fn assert_refuses_a_replay(&self, route: &Route) {
        let Route { method, path, .. } = route;
        let caller = if route.callers == ["client"] {
            &self.alice
        } else {
            &self.bob
        };
        let request = Http::request(method, &self.url, path).body("{}");
        let request = self.signer(caller).sign(request);
        assert_ne!(request.send().status(), 401, "{method} {path}");
        let message = string(&request.send().json()["message"]);
        assert!(message.contains("used before"), "{method} {path} replayed");
    }
}

#[test]
fn every_route_refuses_everyone_else() {
    let (world, alice) = World::with_files();
    let bob = world.device("bob");
    let other = world.device("other");
    let paused = world.device("paused");
    for client in [&alice, &other, &paused] {
        bob.ok(&format!("client accept {}", client.npub()));
    }
    let agent = bob.start("agent --listen 127.0.0.1:0 --ui off");
    let url = agent.url();
    let id = alice.back_up(&url);
    paused.back_up(&url);
    bob.ok(&format!("client pause {}", paused.npub()));
    let stored = bob.data_dir().join("backups").join(alice.callsign());
    let stranger = world.device("stranger");
    let cast = Cast {
        url,
        bob,
        alice,
        other,
        paused,
        stranger,
    };

    let pack = files::packs_in(&stored).remove(0);
    let routes_of = |client: &Device| {
        let callsign = client.callsign();
        routes(&cast.url, |path| {
            path.replace("{callsign}", &callsign)
                .replace("{date}", &id)
                .replace("{name}", "a.enc")
                .replace("{pack}", pack.file_name().unwrap().to_str().unwrap())
                .replace("{id}", "0")
                .replace("{discovery_id}", "0")
        })
    };
    let before = files::describe(&stored, Detail::Content);
    let (open, guarded): (Vec<Route>, Vec<Route>) = routes_of(&cast.alice)
        .into_iter()
        .partition(|route| route.callers.is_empty());
    assert_eq!(
        open.iter().map(|route| &*route.path).collect::<Vec<_>>(),
        ["/api/openapi.json", "/api/backup/message", "/api/backup/ws"]
    );
    assert!(guarded.len() >= 25);
    for route in &guarded {
        cast.assert_refuses_intrusions(route);
    }
    files::assert_same(&before, &files::describe(&stored, Detail::Content));

    for route in routes_of(&cast.paused) {
        if route.callers == ["client"] {
            cast.assert_limits_the_paused(&route);
        }
    }

    // These come last, since the first request of each pair is carried out.
    let mut changing = guarded;
    changing.retain(|route| route.method != "GET" && route.callers != ["did"]);
    changing.sort_by_key(|route| (route.method == "DELETE", route.callers != ["client"]));
    for route in &changing {
        cast.assert_refuses_a_replay(route);
    }
}

#[track_caller]
fn assert_unauthorized(request: &Http, reason: &str) {
    let reply = request.send();
    assert_eq!(reply.status(), 401);
    let message = string(&reply.json()["message"]);
    assert!(message.contains(reason), "{message}");
}

#[test]
fn messages_and_uploads_are_bound_to_their_time_provider_and_body() {
    let (world, alice) = World::with_files();
    let mut bob = world.friend(&alice, "");
    let url = bob.url.clone();
    let me = Signer::of(&alice);
    let start = |signer: &Signer| {
        signer.message(&url, "backup_start", &[("snapshot_id", "2026-01-02")], "{}")
    };

    let mut late = me.clone();
    late.skew_seconds = -3600;
    assert_unauthorized(&start(&late), "60 minutes behind");
    assert_eq!(start(&me.clone().addressing(&alice)).send().status(), 401);
    let stranger = Signer::of(&world.device("stranger"));
    assert_eq!(start(&stranger).send().status(), 401);
    let mut forged: Value = start(&me).json();
    forged["event"]["content"] = r#"{"total_files":1}"#.into();
    assert_eq!(start(&me).body(forged.to_string()).send().status(), 401);

    let genuine = start(&me);
    assert_eq!(genuine.send().json()["accepted"], true);
    bob.restart();
    assert_unauthorized(&genuine, "used before");

    let snapshots = format!("/api/backup/clients/{}/snapshots", alice.callsign());
    let upload = |name: &str| Http::request("PUT", &url, &format!("{snapshots}/2026-01-02{name}"));
    for name in ["", "/files/a.enc"] {
        let swapped = me.sign(upload(name).body("signed")).body("swapped");
        assert_eq!(swapped.send().status(), 401);
    }
    for name in [
        "/files/..%2f..%2fconfig.json",
        "/files/%2e%2e",
        "/files/.hidden",
        "%2f..%2f..%2fx/files/a",
    ] {
        let reply = me.sign(upload(name).body("x")).send();
        assert_eq!(reply.status(), 400, "{name}");
    }
    let stored = bob.device.data_dir().join("backups").join(alice.callsign());
    assert_eq!(
        files::files_in(&stored.join("2026-01-02")),
        [stored.join("2026-01-02/status.json")]
    );

    let start = me.message(&url, "backup_start", &[], r#"{"format":2}"#);
    let id = string(&start.send().json()["snapshot_id"]);
    let path = format!("{snapshots}/{id}/packs/{}", "0".repeat(64));
    let reply = me.call("PUT", &url, &path, "not what the name says");
    assert_eq!(reply.json()["error"], "hash_mismatch");
}
