//! Nostr relays that behave as the one in `services` does not.

use std::collections::BTreeMap;
use std::net::TcpListener;
use std::sync::{Arc, Mutex};

use serde_json::{Value, json};

const CHALLENGE: &str = "who goes there";

/// Answers each message with what `respond` gives. That may note who has signed in on the
/// connection.
fn serve(respond: impl Fn(&Value, &mut Value) -> Vec<Value> + Send + 'static) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("ws://{}", listener.local_addr().unwrap());
    std::thread::spawn(move || {
        for mut socket in listener.incoming().flatten().flat_map(tungstenite::accept) {
            let mut signed_in = Value::Null;
            while let Ok(message) = socket.read()
                && let Ok(asked) = serde_json::from_slice(&message.into_data())
            {
                for reply in respond(&asked, &mut signed_in) {
                    let _ = socket.send(reply.to_string().into());
                }
            }
        }
    });
    url
}

fn give<'a>(asked: &Value, events: impl Iterator<Item = &'a Value>) -> Vec<Value> {
    let of_kind = events.filter(|event| event["kind"] == asked[2]["kinds"][0]);
    of_kind
        .map(|event| json!(["EVENT", asked[1], event]))
        .chain([json!(["EOSE", asked[1]])])
        .collect()
}

/// Says yes to everything, stores nothing, and always gives out `events`.
pub(crate) fn lying_relay(events: Vec<Value>) -> String {
    serve(move |asked, _| {
        if asked[0] == "EVENT" {
            vec![json!(["OK", asked[1]["id"], true, ""])]
        } else {
            give(asked, events.iter())
        }
    })
}

#[derive(Default)]
struct Held {
    /// By kind and `d` tag.
    events: BTreeMap<(u64, String), Value>,
    is_full: bool,
}

impl Held {
    fn respond(&mut self, asked: &Value, signed_in: &mut Value) -> Vec<Value> {
        let event = &asked[1];
        let filter = &asked[2];
        match asked[0].as_str().unwrap() {
            "AUTH" => {
                check_sign_in(event);
                *signed_in = event["pubkey"].clone();
                vec![acceptance(event)]
            }
            _ if signed_in.is_null() => vec![
                json!(["AUTH", CHALLENGE]),
                refusal(asked, "auth-required: sign in"),
            ],
            "REQ" if filter["kinds"][0] == 30078 && filter["authors"][0] != *signed_in => {
                vec![refusal(asked, "restricted: that is private")]
            }
            "REQ" => {
                let is_wanted = |event: &&Value| event["tags"][0][1] == filter["#d"][0];
                give(asked, self.events.values().filter(is_wanted))
            }
            _ if self.is_full || event["pubkey"] != *signed_in => {
                vec![refusal(asked, "blocked: not now")]
            }
            _ => {
                let kind = event["kind"].as_u64().unwrap();
                let tag = event["tags"][0].to_string();
                self.events.insert((kind, tag), event.clone());
                vec![acceptance(event)]
            }
        }
    }
}

fn check_sign_in(event: &Value) {
    let parsed: nostr::prelude::Event = serde_json::from_value(event.clone()).unwrap();
    parsed.verify().unwrap();
    assert!(event["kind"] == 22242 && event["tags"][0][0] == "relay");
    assert_eq!(event["tags"][1], json!(["challenge", CHALLENGE]));
}

fn acceptance(event: &Value) -> Value {
    json!(["OK", event["id"], true, ""])
}

fn refusal(asked: &Value, reason: &str) -> Value {
    if asked[0] == "REQ" {
        json!(["CLOSED", asked[1], reason])
    } else {
        json!(["OK", asked[1]["id"], false, reason])
    }
}

/// Wants everyone to sign in (NIP-42), takes only their own events, and as NIP-78 advises gives
/// kind 30078 to its author alone.
pub(crate) struct StrictRelay {
    pub url: String,
    held: Arc<Mutex<Held>>,
}

impl StrictRelay {
    pub(crate) fn start() -> Self {
        let held = Arc::new(Mutex::new(Held::default()));
        let shared = held.clone();
        let url = serve(move |asked, signed_in| shared.lock().unwrap().respond(asked, signed_in));
        Self { url, held }
    }

    pub(crate) fn stop_taking_events(&self) {
        self.held.lock().unwrap().is_full = true;
    }

    pub(crate) fn events(&self) -> Vec<Value> {
        self.held.lock().unwrap().events.values().cloned().collect()
    }

    pub(crate) fn kinds_with_content(&self) -> Vec<u64> {
        let held = self.held.lock().unwrap();
        held.events
            .iter()
            .filter(|(_, event)| event["content"] != "")
            .map(|((kind, _), _)| *kind)
            .collect()
    }
}
