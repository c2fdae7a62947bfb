//! Plain HTTP/1.1 and signed events, with none of the product's own protocol code.

use std::io::{self, BufRead, BufReader, Write};
use std::net::TcpStream;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use nostr::prelude::{EventBuilder, FinalizeEvent, Keys, Kind, Tag, Timestamp};
use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use crate::support::device::Device;

/// Whether a body comes after the head of a message.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Body {
    Follows,
    /// As in the answer to `HEAD`. The length is then kept as a header.
    Absent,
}

/// A request or a reply.
#[derive(Clone, Debug)]
pub(crate) struct Http {
    pub line: String,
    headers: Vec<(String, String)>,
    pub body: Vec<u8>,
}

impl Http {
    pub(crate) fn request(method: &str, url: &str, path: &str) -> Self {
        let request = Self {
            line: format!("{method} {path} HTTP/1.1"),
            headers: Vec::new(),
            body: Vec::new(),
        };
        request.with("host", url.trim_start_matches("http://"))
    }

    pub(crate) fn reply(status: u16) -> Self {
        Self {
            line: format!("HTTP/1.1 {status} Status"),
            headers: Vec::new(),
            body: Vec::new(),
        }
    }

    pub(crate) fn with(mut self, name: &str, value: &str) -> Self {
        self.headers.retain(|(other, _)| other != name);
        self.headers.push((name.to_owned(), value.to_owned()));
        self
    }

    pub(crate) fn body(self, body: impl Into<Vec<u8>>) -> Self {
        Self {
            body: body.into(),
            ..self
        }
    }

    pub(crate) fn header(&self, name: &str) -> Option<&str> {
        self.headers
            .iter()
            .find(|(other, _)| other == name)
            .map(|(_, value)| &**value)
    }

    pub(crate) fn path(&self) -> &str {
        self.line.split(' ').nth(1).unwrap()
    }

    pub(crate) fn status(&self) -> u16 {
        self.path().parse().unwrap()
    }

    #[track_caller]
    pub(crate) fn json(&self) -> Value {
        serde_json::from_slice(&self.body)
            .unwrap_or_else(|_| panic!("{}: {}", self.line, String::from_utf8_lossy(&self.body)))
    }

    pub(crate) fn is_pack_read(&self) -> bool {
        self.line.starts_with("GET") && self.path().contains("/packs/")
    }

    pub(crate) fn is_upload(&self) -> bool {
        self.line.starts_with("PUT")
    }

    pub(crate) fn is_commit(&self) -> bool {
        self.body.starts_with(br#"{"type":"backup_complete""#)
    }

    pub(crate) fn len(&self) -> u64 {
        (self.head().len() + self.body.len()) as u64
    }

    /// The first line and the headers, less the length and the empty line.
    pub(crate) fn head(&self) -> String {
        let mut head = format!("{}\r\n", self.line);
        for (name, value) in &self.headers {
            head += &format!("{name}: {value}\r\n");
        }
        head
    }

    pub(crate) fn write(&self, output: &mut impl Write) -> io::Result<()> {
        let mut head = self.head();
        if self.header("content-length").is_none() {
            head += &format!("content-length: {}\r\n", self.body.len());
        }
        head += "\r\n";
        output.write_all(&[head.as_bytes(), &self.body].concat())
    }

    pub(crate) fn read(input: &mut impl BufRead, body: Body) -> io::Result<Self> {
        let mut lines = input.lines();
        let mut next = || {
            lines
                .next()
                .unwrap_or(Err(io::ErrorKind::UnexpectedEof.into()))
        };
        let mut message = Self {
            line: next()?,
            headers: Vec::new(),
            body: Vec::new(),
        };
        while let Some((name, value)) = next()?.split_once(':') {
            match name.to_lowercase().as_str() {
                "content-length" if body == Body::Follows => {
                    message.body = vec![0; value.trim().parse().unwrap()]
                }
                name => message
                    .headers
                    .push((name.to_owned(), value.trim().to_owned())),
            }
        }
        input.read_exact(&mut message.body)?;
        Ok(message)
    }

    pub(crate) fn try_send(&self, url: &str) -> io::Result<Self> {
        let mut stream = TcpStream::connect(url.trim_start_matches("http://"))?;
        // A refusal may come before the whole body has been taken.
        let _ = self.write(&mut stream);
        let body = if self.line.starts_with("HEAD") {
            Body::Absent
        } else {
            Body::Follows
        };
        Self::read(&mut BufReader::new(stream), body)
    }

    /// Sends it to the address in its `Host` header.
    #[track_caller]
    pub(crate) fn send(&self) -> Self {
        self.try_send(self.header("host").unwrap()).unwrap()
    }
}

/// Someone who signs events.
#[derive(Clone)]
pub(crate) struct Signer {
    keys: Keys,
    /// Added to the time of each event.
    pub skew_seconds: i64,
    /// The `p` tag.
    pub provider: Option<String>,
}

impl Signer {
    pub(crate) fn of(device: &Device) -> Self {
        Self {
            keys: Keys::parse(&device.identity().nsec()).unwrap(),
            skew_seconds: 0,
            provider: None,
        }
    }

    pub(crate) fn addressing(self, provider: &Device) -> Self {
        Self {
            provider: Some(provider.identity().npub().to_hex()),
            ..self
        }
    }

    pub(crate) fn event(&self, kind: u16, tags: &[(&str, &str)], content: &str) -> Value {
        let nonce = lookback_core::random_token();
        let mut tags = tags.to_vec();
        tags.push(("nonce", &nonce));
        if let Some(provider) = &self.provider {
            tags.push(("p", provider));
        }
        let now = Timestamp::now().as_secs();
        let time = Timestamp::from_secs(now.saturating_add_signed(self.skew_seconds));
        let tags = tags
            .into_iter()
            .map(|(name, value)| Tag::custom(name, [value]));
        let event = EventBuilder::new(Kind::from_u16(kind), content).tags(tags);
        json!(event.custom_created_at(time).finalize(&self.keys).unwrap())
    }

    /// Adds a NIP-98 header for the request as it is now.
    pub(crate) fn sign(&self, request: Http) -> Http {
        let url = format!(
            "http://{}{}",
            request.header("host").unwrap(),
            request.path()
        );
        let payload = hex::encode(Sha256::digest(&request.body));
        let tags = [
            ("u", &*url),
            ("method", request.line.split(' ').next().unwrap()),
            ("payload", &*payload),
        ];
        let event = self.event(27235, &tags, "");
        let header = format!("Nostr {}", STANDARD.encode(event.to_string()));
        request.with("authorization", &header)
    }

    #[track_caller]
    pub(crate) fn call(&self, method: &str, url: &str, path: &str, body: &str) -> Http {
        self.sign(Http::request(method, url, path).body(body))
            .send()
    }

    /// The request for one of the specification's messages, such as `backup_start`.
    pub(crate) fn message(
        &self,
        url: &str,
        kind: &str,
        tags: &[(&str, &str)],
        content: &str,
    ) -> Http {
        let action = kind.trim_start_matches("backup_");
        let tags = [&[("t", "backup"), ("action", action)], tags].concat();
        let message = json!({ "type": kind, "event": self.event(30000, &tags, content) });
        Http::request("POST", url, "/api/backup/message").body(message.to_string())
    }
}
