//! Keeps clients' backup@1 documents, each as a header and a blob, within their quotas.

use std::sync::Arc;

use base64::{Engine, engine::general_purpose::STANDARD};
use bytes::Bytes;
use serde::Deserialize;

use crate::base::error::{Code, Error, Result};
use crate::base::names::Callsign;
use crate::format::backup1::document::Document;
use crate::format::backup1::keys::Did;
use crate::host::Host;
use crate::host::account::Account;
use crate::host::quota::{Reservation, disk_full_as_quota};
use crate::host::relationship::Relationship;
use crate::model::event::Signed;
use crate::model::protocol::Message;
use crate::model::provider::Class;
use crate::net::did_request::DidCaller;

impl Host {
    fn holder_of(&self, did: &Did) -> Result<Option<Relationship>> {
        self.search(|client| client.did.as_ref() == Some(did))
    }

    pub(super) fn check_did_is_free(&self, did: &Did, claimant: &Callsign) -> Result<()> {
        if let Some(holder) = self.holder_of(did)?
            && holder.client_callsign != *claimant
        {
            return Code::Conflict.fail(format!("{did} belongs to another client here"));
        }
        Ok(())
    }

    /// A client names its DID. The event proves the client, and the `proof` tag the DID.
    pub(super) fn register_did(self: &Arc<Self>, event: &Signed) -> Result<Message> {
        let account = self.account(event.author())?;
        let did: Did = event.tag("did").unwrap_or_default().parse()?;
        let proof = event.tag("proof").unwrap_or_default();
        if !did.claims(event.author(), proof) {
            return Code::AuthFailed.fail("the `proof` tag is not that DID's signature");
        }
        self.spend_event(event)?;
        account.update_relationship(|client| {
            self.check_did_is_free(&did, &client.client_callsign)?;
            client.did = Some(did);
            Ok(())
        })?;
        Ok(Message::new("backup_ack", None).with("accepted", true))
    }

    /// The account of the accepted client whose DID signed a request.
    pub fn account_of(self: &Arc<Self>, caller: &DidCaller) -> Result<Account> {
        match self.holder_of(&caller.did)? {
            Some(client) if client.may_read() => Ok(self.account_named(client.client_callsign)),
            _ => Code::AuthFailed.fail(format!("{} is not a client here", caller.did)),
        }
    }
}

fn no_document_error() -> Error {
    let message = "there is no backup@1 document with that id here";
    Error::new(Code::NotFound, message)
}

/// As much of a stored header as a list needs.
#[derive(Deserialize)]
struct Named {
    id: String,
}

impl Account {
    /// An id is the client's own text, so a file is named by its hash.
    fn document_key(&self, id: &str, extension: &str) -> String {
        let name = blake3::hash(id.as_bytes());
        self.folder()
            .key(format_args!("documents/{name}.{extension}"))
    }

    /// Stores a document that `caller` owns. Sending the same one again changes nothing; another
    /// under the same id is refused.
    pub fn store_document(&self, caller: &DidCaller, document: &Document) -> Result<()> {
        self.check_active()?;
        caller.check_body(&document.to_bytes())?;
        if *document.owner() != caller.did {
            return Code::Forbidden.fail("a client can store only documents that it owns");
        }
        let store = &self.host.store;
        let header = document.header_bytes();
        let header_key = self.document_key(document.id(), "json");
        let blob_key = self.document_key(document.id(), "blob");
        let bytes = (header.len() + document.ciphertext.len()) as u64;
        let mut reservation = Reservation::new(self, Class::Data)?;
        reservation.grow_to(bytes)?;

        let _lock = self.lock()?;
        if let Some(stored) = store.read_all(&header_key)? {
            if stored == header {
                return Ok(());
            }
            return Code::Conflict
                .fail("another document has this id, which is its time in seconds; export again");
        }
        let write = || {
            store.write(&blob_key, &document.ciphertext)?;
            // The header says that the document exists, so it comes last.
            store.write(&header_key, &header)
        };
        reservation
            .settle(bytes, 0, write)
            .map_err(disk_full_as_quota)
    }

    /// A document's ciphertext alone.
    pub fn document_blob(&self, id: &str) -> Result<Bytes> {
        let blob = self.host.store.read_all(&self.document_key(id, "blob"))?;
        blob.ok_or_else(no_document_error)
    }

    /// A document's JSON, with or without its ciphertext.
    pub fn document(&self, id: &str, with_payload: bool) -> Result<Bytes> {
        let header = self.host.store.read_all(&self.document_key(id, "json"))?;
        let header = header.ok_or_else(no_document_error)?;
        if !with_payload {
            return Ok(header);
        }
        // The ciphertext is put in as the first field, so that neither part is parsed.
        let mut start = String::from("{\"ciphertext\":\"");
        STANDARD.encode_string(self.document_blob(id)?, &mut start);
        start.push_str("\",");
        let other_fields = header.get(1..).unwrap_or_default();
        Ok([start.as_bytes(), other_fields].concat().into())
    }

    /// The ids of this client's documents, sorted.
    pub fn documents(&self) -> Result<Vec<String>> {
        let store = &self.host.store;
        let folder = self.folder().key("documents");
        let mut ids = Vec::new();
        for file in store.list(&folder)? {
            if file.path.ends_with(".json")
                && let Some(header) = store.read_all(&format!("{folder}/{}", file.path))?
                && let Ok(named) = serde_json::from_slice::<Named>(&header)
            {
                ids.push(named.id);
            }
        }
        ids.sort();
        Ok(ids)
    }

    /// Removes a document, unless the provider is append-only.
    pub fn delete_document(&self, id: &str) -> Result<()> {
        self.require_erasable()?;
        let _lock = self.lock()?;
        let header_key = self.document_key(id, "json");
        let blob_key = self.document_key(id, "blob");
        if self.host.store.size(&header_key)?.is_none() {
            return Err(no_document_error());
        }
        self.host.store.remove(&[blob_key, header_key])?;
        self.host.usage.invalidate(&self.callsign);
        Ok(())
    }
}
