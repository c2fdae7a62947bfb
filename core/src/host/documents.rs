//! Keeps clients' backup@1 documents, each as a header and a blob, within their quotas.

use std::sync::Arc;

use base64::{Engine, engine::general_purpose::STANDARD};
use bytes::Bytes;

use crate::base::error::{Code, Error, Result};
use crate::base::json_file::Unknown;
use crate::base::names::Callsign;
use crate::format::backup1::document::Document;
use crate::format::backup1::keys::Did;
use crate::host::Host;
use crate::host::account::Account;
use crate::host::quota::Reservation;
use crate::host::relationship::ClientRef;
use crate::host::upload::disk_full;
use crate::model::event::Signed;
use crate::model::protocol::Message;
use crate::model::provider::Class;
use crate::net::did_request::DidCaller;

impl Host {
    fn holder_of(&self, did: &Did) -> Result<Option<crate::host::relationship::Relationship>> {
        let clients = self.callsigns_on_disk()?;
        Ok(clients
            .iter()
            .filter_map(|callsign| self.relationship(callsign).ok()?)
            .find(|client| client.did.as_ref() == Some(did)))
    }

    pub(super) fn check_did_is_free(&self, did: &Did, claimant: &Callsign) -> Result<()> {
        match self.holder_of(did)? {
            Some(holder) if holder.client_callsign != *claimant => {
                Code::Conflict.fail(format!("{did} belongs to another client here"))
            }
            _ => Ok(()),
        }
    }

    /// A client names its DID. The event proves the client, and the `proof` tag the DID.
    pub(super) fn register_did(self: &Arc<Self>, event: &Signed) -> Result<Message> {
        let (account, did) = (
            self.account(event.author())?,
            event.tag("did").unwrap_or_default().parse::<Did>()?,
        );
        if !did.claims(event.author(), event.tag("proof").unwrap_or_default()) {
            return Code::AuthFailed.fail("the `proof` tag is not that DID's signature");
        }
        self.spend_event(event)?;
        self.update(&ClientRef::Callsign(account.callsign), |client| {
            self.check_did_is_free(&did, &client.client_callsign)
                .map(|()| client.did = Some(did))
        })?;
        Ok(Message::new("backup_ack", None).with("accepted", true))
    }

    /// The account of the accepted client whose DID signed a request.
    pub fn account_of(self: &Arc<Self>, caller: &DidCaller) -> Result<Account> {
        match self
            .holder_of(&caller.did)?
            .filter(|client| client.may_read())
        {
            Some(client) => Ok(Account {
                host: self.clone(),
                callsign: client.client_callsign,
            }),
            None => Code::AuthFailed.fail(format!("{} is not a client here", caller.did)),
        }
    }
}

fn no_document() -> Error {
    Error::new(
        Code::NotFound,
        "there is no backup@1 document with that id here",
    )
}

impl Account {
    fn document_key(&self, id: &str, extension: &str) -> String {
        self.shelf().key(format_args!(
            "documents/{}.{extension}",
            blake3::hash(id.as_bytes())
        ))
    }

    /// Whether an upload could be taken at all, so that a large body need not be read to be refused.
    pub fn check_active(&self) -> Result<()> {
        self.relationship()?.require_active()
    }

    /// Sending the same document again changes nothing; another under the same id is refused.
    pub fn store_document(&self, caller: &DidCaller, document: &Document) -> Result<()> {
        self.check_active()?;
        caller.check_body(&document.to_bytes())?;
        if *document.owner() != caller.did {
            return Code::Forbidden.fail("a client can store only documents that it owns");
        }
        let (header, store) = (document.header_bytes(), &self.host.store);
        let bytes = (header.len() + document.ciphertext.len()) as u64;
        let mut room = Reservation::new(self, Class::Data)?;
        room.grow_to(bytes)?;
        let _lock = self.lock()?;
        match store.read_all(&self.document_key(document.id(), "json"))? {
            Some(stored) if stored == header => return Ok(()),
            Some(_) => {
                return Code::Conflict.fail(
                    "another document has this id, which is its time in seconds; export again",
                );
            }
            None => {}
        }
        // The header says that the document exists, so it comes last.
        let write =
            |extension, bytes| store.write(&self.document_key(document.id(), extension), bytes);
        room.settle(bytes, 0, || {
            write("blob", &document.ciphertext).and_then(|()| write("json", &header))
        })
        .map_err(disk_full)
    }

    pub fn document_blob(&self, id: &str) -> Result<Bytes> {
        self.host
            .store
            .read_all(&self.document_key(id, "blob"))?
            .ok_or_else(no_document)
    }

    /// A document's JSON, with or without its ciphertext.
    pub fn document(&self, id: &str, with_payload: bool) -> Result<Bytes> {
        let header = self
            .host
            .store
            .read_all(&self.document_key(id, "json"))?
            .ok_or_else(no_document)?;
        if !with_payload {
            return Ok(header);
        }
        let mut whole = String::from("{\"ciphertext\":\"");
        STANDARD.encode_string(self.document_blob(id)?, &mut whole);
        Ok([
            whole.as_bytes(),
            b"\",",
            header.get(1..).unwrap_or_default(),
        ]
        .concat()
        .into())
    }

    pub fn documents(&self) -> Result<Vec<String>> {
        let (store, folder, mut ids) =
            (&self.host.store, self.shelf().key("documents"), Vec::new());
        for (name, _) in store
            .list(&folder)?
            .iter()
            .filter(|(name, _)| name.ends_with(".json"))
        {
            let header = store
                .read_all(&format!("{folder}/{name}"))?
                .and_then(|json| serde_json::from_slice::<Unknown>(&json).ok());
            ids.extend(header.and_then(|header| header.get("id")?.as_str().map(String::from)));
        }
        ids.sort();
        Ok(ids)
    }

    pub fn delete_document(&self, id: &str) -> Result<()> {
        self.require_erasable()?;
        let (_lock, keys) = (
            self.lock()?,
            ["blob", "json"].map(|extension| self.document_key(id, extension)),
        );
        self.host.store.size(&keys[1])?.ok_or_else(no_document)?;
        self.host
            .store
            .remove(&keys)
            .inspect(|()| self.host.usage.invalidate(&self.callsign))
    }
}
