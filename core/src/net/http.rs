//! A provider at the other end of an HTTP link.

pub(crate) mod link;

use std::{collections::BTreeMap, ops::Range};

use bytes::Bytes;
use parking_lot::Mutex;
use reqwest::Method;
use serde::{Deserialize, Serialize, de::DeserializeOwned};

use crate::net::http::link::{Link, Request};

use crate::base::clock::Clock;
use crate::base::error::{Code, Error, Result};
use crate::base::names::{BlobName, PackId, SnapshotId};
use crate::format::backup1;
use crate::format::backup1::document::Document;
use crate::keys::crypto;
use crate::keys::identity::{Identity, Npub};
use crate::model::event::Signed;
use crate::model::protocol::{self, Completion, Grant, MAX_MESSAGE_BYTES, Message};
use crate::model::provider::{
    Begin, Begun, Class, Commit, Committed, Listed, MAX_MANIFEST_BYTES, Manifests, Object, Origin,
    Piece, Progress, Provider, encode_packs,
};
use crate::model::standing::Standing;

/// The most that a list of snapshots, packs or blobs may take: about 800,000 packs.
const MAX_LIST_BYTES: u64 = 64 << 20;
const MAX_ACK_BYTES: u64 = 4096;

pub(crate) struct HttpProvider {
    link: Link,
    identity: Identity,
    clock: Clock,
    /// The provider's key: pinned, or learnt from its first signed answer.
    key: Mutex<Option<Npub>>,
}

impl HttpProvider {
    pub(crate) fn new(link: Link, identity: Identity, clock: Clock, key: Option<Npub>) -> Self {
        Self {
            link,
            identity,
            clock,
            key: Mutex::new(key),
        }
    }

    pub(crate) fn key(&self) -> Option<Npub> {
        *self.key.lock()
    }

    /// A request below our own folder. It is named by key, since the callsign there may not be the one we know.
    fn request(&self, method: Method, path: impl std::fmt::Display, limit_bytes: u64) -> Request {
        Request::new(
            method,
            format!("/api/backup/clients/{}/{path}", self.identity.npub()),
            limit_bytes,
        )
    }

    /// Signs afresh for each attempt, since an event is accepted once.
    fn call(&self, request: Request, bind_body: bool) -> Result<Bytes> {
        let url = self.link.url(&request.path);
        let body = Some(&request.body[..]).filter(|body| bind_body && !body.is_empty());
        self.link.send(|| {
            let line = (request.method.as_str(), &*url);
            let header = protocol::request::authorization(
                &self.identity,
                &self.clock,
                self.key(),
                line,
                body,
            )?;
            Ok(request.clone().header("authorization", header))
        })
    }

    fn get_json<T: DeserializeOwned>(&self, path: impl std::fmt::Display) -> Result<T> {
        self.link
            .parse(&self.call(self.request(Method::GET, path, MAX_LIST_BYTES), true)?)
    }

    /// Sends a message, and returns the answer with the id of the event that it answers.
    fn exchange(
        &self,
        (kind, action): (&str, &str),
        tags: &[(&str, &str)],
        content: &impl Serialize,
        attach: impl Fn(Message) -> Message,
    ) -> Result<(Message, String)> {
        let mut asked = String::new();
        let reply = self.link.send(|| {
            let event = Signed::action(
                &self.identity,
                &self.clock,
                action,
                self.key(),
                tags,
                content,
            )?;
            asked = event.id();
            let request = Request::message(&attach(Message::new(kind, Some(event))));
            Ok(if matches!(action, "start" | "complete") {
                request.slow()
            } else {
                request
            })
        })?;
        Ok((self.link.parse(&reply)?, asked))
    }

    /// Checks that the provider whose key we know signed this.
    fn check_signer(&self, event: &Signed) -> Result<()> {
        let mut key = self.key.lock();
        if *key.get_or_insert(event.author()) == event.author() {
            return Ok(());
        }
        Code::AuthFailed.fail(format!(
            "another key than the provider's answered: {}",
            event.author()
        ))
    }

    fn ask_standing(
        &self,
        message: (&str, &str),
        answer: &str,
        tags: &[(&str, &str)],
        note: &str,
    ) -> Result<Grant> {
        let (reply, asked) = self.exchange(message, tags, &note, |message| message)?;
        let event = reply.checked_event(answer, &self.clock)?;
        if event.tag("e") != Some(&asked) {
            return Code::AuthFailed.fail("the provider's answer belongs to another request");
        }
        self.check_signer(event)?;
        event.content()
    }

    pub(crate) fn invite(&self) -> Result<Grant> {
        let tags = [("callsign", &*self.identity.callsign().0)];
        self.ask_standing(
            ("backup_invite", "invite"),
            "invite_response",
            &tags,
            "Asking for backup space",
        )
    }

    pub(crate) fn standing(&self) -> Result<Grant> {
        self.ask_standing(("backup_status_query", "status_query"), "status", &[], "")
    }

    pub(crate) fn change_standing(&self, to: Standing) -> Result<Grant> {
        let tags = [("new_status", &*to.to_string())];
        self.ask_standing(
            ("backup_status_change", "status_change"),
            "status_change",
            &tags,
            "",
        )
    }

    /// Tells the provider that our DID is this client, then sends a backup@1 document.
    pub(crate) fn push(&self, document: &Document) -> Result<()> {
        let keys = backup1::keys::Keys::of(&self.identity);
        let (did, proof) = (keys.did().to_string(), keys.claim(self.identity.npub()));
        self.learn_key()?;
        self.exchange(
            ("backup_did", "did"),
            &[("did", &did), ("proof", &proof)],
            &"",
            |message| message,
        )?;
        let request = Request::new(Method::POST, "/backup".into(), MAX_ACK_BYTES)
            .body(document.to_bytes().into())
            .slow();
        self.link
            .send(|| Ok(keys.sign_request(request.clone(), &self.clock)))
            .map(drop)
    }

    /// Deleting and rewriting must name the provider's key.
    fn learn_key(&self) -> Result<()> {
        if self.key().is_none() {
            self.standing().map(drop)
        } else {
            Ok(())
        }
    }
}

impl Origin for HttpProvider {
    fn list(&self, manifests: Manifests) -> Result<Vec<Listed>> {
        #[derive(Deserialize)]
        struct Reply {
            snapshots: Vec<Listed>,
        }
        let query = match manifests {
            Manifests::None => "",
            Manifests::Newest => "?manifests=newest",
            Manifests::All => "?manifests=all",
        };
        self.get_json(format_args!("snapshots{query}"))
            .map(|reply: Reply| reply.snapshots)
            .map_err(Error::of_stored_data)
    }

    fn manifest(&self, id: SnapshotId) -> Result<Bytes> {
        self.call(
            self.request(
                Method::GET,
                format_args!("snapshots/{id}"),
                MAX_MANIFEST_BYTES,
            ),
            true,
        )
        .map_err(Error::of_stored_data)
    }

    fn read(&self, object: &Object, range: Range<u64>) -> Result<Bytes> {
        if range.is_empty() {
            return Ok(Bytes::new());
        }
        let path = match object {
            Object::Pack(name) => format!("packs/{name}"),
            Object::Blob(id, name) => format!("snapshots/{id}/files/{name}"),
        };
        let request = self.request(Method::GET, path, range.end - range.start);
        self.call(
            request.header("range", format!("bytes={}-{}", range.start, range.end - 1)),
            true,
        )
        .map_err(Error::of_stored_data)
    }
}

impl Provider for HttpProvider {
    fn packs(&self) -> Result<BTreeMap<PackId, u64>> {
        #[derive(Deserialize)]
        struct Reply {
            packs: BTreeMap<PackId, u64>,
        }
        let reply = self.call(
            self.request(Method::GET, "packs", MAX_LIST_BYTES).slow(),
            true,
        )?;
        self.link.parse(&reply).map(|reply: Reply| reply.packs)
    }

    fn begin(&self, begin: &Begin) -> Result<Begun> {
        let wanted = begin.wanted.map(|id| id.to_string());
        let tags: Vec<_> = wanted.iter().map(|id| ("snapshot_id", &**id)).collect();
        self.exchange(("backup_start", "start"), &tags, begin, |message| message)?
            .0
            .fields_as()
    }

    fn put_pack(&self, upload: SnapshotId, name: PackId, class: Class, bytes: Bytes) -> Result<()> {
        let query = if class == Class::Index {
            "?class=index"
        } else {
            ""
        };
        let request = self.request(
            Method::PUT,
            format_args!("snapshots/{upload}/packs/{name}{query}"),
            MAX_ACK_BYTES,
        );
        self.call(request.body(bytes).slow(), false).map(drop)
    }

    fn put_blob(
        &self,
        upload: SnapshotId,
        name: &BlobName,
        piece: Option<Piece>,
        bytes: Bytes,
    ) -> Result<()> {
        let query = piece.map_or(String::new(), |Piece { offset, total }| {
            format!("?offset={offset}&total={total}")
        });
        let request = self.request(
            Method::PUT,
            format_args!("snapshots/{upload}/files/{name}{query}"),
            MAX_ACK_BYTES,
        );
        self.call(request.body(bytes).slow(), true).map(drop)
    }

    fn progress(&self, upload: SnapshotId) -> Result<Progress> {
        self.get_json(format_args!("snapshots/{upload}/status"))
    }

    fn commit(&self, commit: &Commit) -> Result<Committed> {
        use base64::{Engine, engine::general_purpose::STANDARD};
        #[derive(Deserialize)]
        struct Refusal {
            missing_packs: Vec<PackId>,
        }
        self.learn_key()?;
        let (id, mut manifest, packs) = (
            commit.id.to_string(),
            &commit.manifest[..],
            encode_packs(&commit.packs),
        );
        if manifest.len() > MAX_MESSAGE_BYTES / 2 && commit.outcome.generation.is_none() {
            let request = self.request(Method::PUT, format_args!("snapshots/{id}"), MAX_ACK_BYTES);
            self.call(request.body(Bytes::copy_from_slice(manifest)).slow(), true)?;
            manifest = &[];
        }
        let content = Completion {
            outcome: commit.outcome.clone(),
            manifest_sha256: Some(crypto::sha256_hex(manifest)),
            packs_sha256: Some(crypto::sha256_hex(&packs)),
        };
        let attach = |message: Message| {
            message
                .with("manifest", STANDARD.encode(manifest))
                .with("packs", STANDARD.encode(&packs))
        };
        let (reply, _) = self.exchange(
            ("backup_complete", "complete"),
            &[("snapshot_id", &id)],
            &content,
            attach,
        )?;
        if let Ok(Refusal { missing_packs }) = reply.fields_as() {
            return Ok(Committed::Missing(missing_packs));
        }
        let receipt = reply
            .event
            .ok_or_else(|| Error::new(Code::AuthFailed, "the provider gave no receipt"))?;
        receipt.check_genuine("receipt")?;
        self.check_signer(&receipt)?;
        Ok(Committed::Done(Box::new(receipt)))
    }

    fn delete(&self, id: SnapshotId) -> Result<()> {
        self.learn_key()?;
        self.call(
            self.request(
                Method::DELETE,
                format_args!("snapshots/{id}"),
                MAX_ACK_BYTES,
            )
            .slow(),
            true,
        )
        .map(drop)
    }

    fn report_damage(&self, packs: &[PackId]) -> Result<()> {
        let body = serde_json::json!({ "packs": packs }).to_string();
        self.call(
            self.request(Method::POST, "damage", MAX_ACK_BYTES)
                .body(body.into())
                .slow(),
            true,
        )
        .map(drop)
    }

    fn purge(&self) -> Result<()> {
        self.learn_key()?;
        self.call(
            self.request(Method::POST, "purge", MAX_ACK_BYTES).slow(),
            true,
        )
        .map(drop)
    }

    fn documents(&self) -> Result<Vec<String>> {
        #[derive(Deserialize)]
        struct Reply {
            documents: Vec<String>,
        }
        self.get_json("documents").map(|reply: Reply| {
            reply
                .documents
                .iter()
                .map(|id| crate::base::text::from_peer(id))
                .collect()
        })
    }

    fn delete_document(&self, id: &str) -> Result<()> {
        self.learn_key()?;
        let path = format!("documents/{}", backup1::document::checked_id(id)?);
        self.call(
            self.request(Method::DELETE, path, MAX_ACK_BYTES).slow(),
            true,
        )
        .map(drop)
    }
}
