//! Nostr relays that behave as the one in `services` does not.

use std::{
    collections::BTreeMap,
    net::TcpListener,
    sync::{Arc, Mutex},
};

use serde_json::{Value, json};

const CHALLENGE: &str = "who goes there";

/// Answers each message with what `respond` gives. That may note who has signed in on the connection.
fn serve(respond: impl Fn(&Value, &mut Value) -> Vec<Value> + Send + 'static) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("ws://{}", listener.local_addr().unwrap());
    std::thread::spawn(move || {
        for mut socket in listener.incoming().flatten().flat_map(tungstenite::accept) {
            let mut signed_in = Value::Null;
            while let Ok(Ok(asked)) = socket
                .read()
                .map(|message| serde_json::from_slice(&message.into_data()))
            {
                respond(&asked, &mut signed_in)
                    .iter()
                    .for_each(|reply| drop(socket.send(reply.to_string().into())));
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
    serve(move |asked, _| match asked[0] == "EVENT" {
        true => vec![json!(["OK", asked[1]["id"], true, ""])],
        false => give(asked, events.iter()),
    })
}

#[derive(Default)]
struct Held {
    /// By kind and `d` tag.
    events: BTreeMap<(u64, String), Value>,
    is_full: bool,
}

/// Wants everyone to sign in (NIP-42), takes only their own events, and as NIP-78 advises gives kind 30078 to its
/// author alone.
pub(crate) struct StrictRelay {
    pub url: String,
    held: Arc<Mutex<Held>>,
}

impl StrictRelay {
    pub(crate) fn start() -> Self {
        let held = Arc::new(Mutex::new(Held::default()));
        let shared = held.clone();
        let url = serve(move |asked, signed_in| {
            let (mut held, event) = (shared.lock().unwrap(), &asked[1]);
            let verdict = |ok: bool, reason: &str| match asked[0] == "REQ" {
                true => json!(["CLOSED", asked[1], reason]),
                false => json!(["OK", event["id"], ok, reason]),
            };
            match asked[0].as_str().unwrap() {
                "AUTH" => {
                    serde_json::from_value::<nostr::prelude::Event>(event.clone())
                        .unwrap()
                        .verify()
                        .unwrap();
                    assert!(event["kind"] == 22242 && event["tags"][0][0] == "relay");
                    assert_eq!(event["tags"][1], json!(["challenge", CHALLENGE]));
                    *signed_in = event["pubkey"].clone();
                    vec![verdict(true, "")]
                }
                _ if signed_in.is_null() => vec![
                    json!(["AUTH", CHALLENGE]),
                    verdict(false, "auth-required: sign in"),
                ],
                "REQ" if asked[2]["kinds"][0] == 30078 && asked[2]["authors"][0] != *signed_in => {
                    vec![verdict(false, "restricted: that is private")]
                }
                "REQ" => give(
                    asked,
                    held.events
                        .values()
                        .filter(|event| event["tags"][0][1] == asked[2]["#d"][0]),
                ),
                _ if held.is_full || event["pubkey"] != *signed_in => {
                    vec![verdict(false, "blocked: not now")]
                }
                _ => {
                    held.events.insert(
                        (
                            event["kind"].as_u64().unwrap(),
                            event["tags"][0].to_string(),
                        ),
                        event.clone(),
                    );
                    vec![verdict(true, "")]
                }
            }
        });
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
