//! The [`Origin`] and [`Provider`] operations of an [`HttpProvider`], each as its HTTP requests.

use std::{collections::BTreeMap, ops::Range};

use bytes::Bytes;
use reqwest::Method;
use serde::Deserialize;

use crate::base::error::{Code, Error, Result};
use crate::base::names::{BlobName, PackId, SnapshotId};
use crate::base::text;
use crate::format::backup1::document::checked_id;
use crate::keys::crypto;
use crate::model::keeping::{Keeping, Kept};
use crate::model::mending::{Findings, Mending};
use crate::model::protocol::{Completion, MAX_MESSAGE_BYTES, Message};
use crate::model::provider::{
    Begin, Begun, Class, Commit, Committed, Listed, MAX_MANIFEST_BYTES, Manifests, Object, Origin,
    Piece, Progress, Provider, encode_packs,
};
use crate::net::http::{BodyBinding, COMPLETE, HttpProvider, MAX_LIST_BYTES, START};

impl Origin for HttpProvider {
    fn list(&self, manifests: Manifests) -> Result<Vec<Listed>> {
        #[derive(Deserialize)]
        struct Reply {
            snapshots: Vec<Listed>,
        }
        let path = match manifests {
            Manifests::None => "snapshots",
            Manifests::Newest => "snapshots?manifests=newest",
            Manifests::All => "snapshots?manifests=all",
        };
        let reply: Reply = self.get_json(path).map_err(Error::of_stored_data)?;
        Ok(reply.snapshots)
    }

    fn manifest(&self, id: SnapshotId) -> Result<Bytes> {
        let request = self.request(Method::GET, &format!("snapshots/{id}"), MAX_MANIFEST_BYTES);
        self.call(request).map_err(Error::of_stored_data)
    }

    fn read(&self, object: &Object, range: Range<u64>) -> Result<Bytes> {
        if range.is_empty() {
            return Ok(Bytes::new());
        }
        let path = match object {
            Object::Pack(name) => format!("packs/{name}"),
            Object::Blob(id, name) => format!("snapshots/{id}/files/{name}"),
        };
        let request = self
            .request(Method::GET, &path, range.end - range.start)
            .header("range", format!("bytes={}-{}", range.start, range.end - 1));
        self.call(request).map_err(Error::of_stored_data)
    }
}

impl Provider for HttpProvider {
    fn packs(&self) -> Result<BTreeMap<PackId, u64>> {
        #[derive(Deserialize)]
        struct Reply {
            packs: BTreeMap<PackId, u64>,
        }
        let request = self.request(Method::GET, "packs", MAX_LIST_BYTES).slow();
        let body = self.call(request)?;
        let reply: Reply = self.link.parse(&body)?;
        Ok(reply.packs)
    }

    fn begin(&self, begin: &Begin) -> Result<Begun> {
        let wanted = begin.wanted.map(|id| id.to_string());
        let mut tags = Vec::new();
        if let Some(id) = &wanted {
            tags.push(("snapshot_id", id.as_str()));
        }
        let answer = self.exchange(START, &tags, begin, &[])?;
        answer.message.fields_as()
    }

    fn put_pack(&self, upload: SnapshotId, name: PackId, class: Class, bytes: Bytes) -> Result<()> {
        let query = match class {
            Class::Data => "",
            Class::Index => "?class=index",
        };
        let path = format!("snapshots/{upload}/packs/{name}{query}");
        let request = self.write_request(Method::PUT, &path).body(bytes);
        self.call_bound(request, BodyBinding::Url)?;
        Ok(())
    }

    fn put_blob(
        &self,
        upload: SnapshotId,
        name: &BlobName,
        piece: Option<Piece>,
        bytes: Bytes,
    ) -> Result<()> {
        let query = match piece {
            Some(Piece { offset, total }) => format!("?offset={offset}&total={total}"),
            None => String::new(),
        };
        let path = format!("snapshots/{upload}/files/{name}{query}");
        self.call(self.write_request(Method::PUT, &path).body(bytes))?;
        Ok(())
    }

    fn progress(&self, upload: SnapshotId) -> Result<Progress> {
        self.get_json(&format!("snapshots/{upload}/status"))
    }

    fn commit(&self, commit: &Commit) -> Result<Committed> {
        self.learn_key()?;
        let id = commit.id.to_string();
        let packs = encode_packs(&commit.packs);
        let mut manifest = &commit.manifest[..];
        let is_rewrite = commit.outcome.generation.is_some();
        if manifest.len() > MAX_MESSAGE_BYTES / 2 && !is_rewrite {
            // It may not fit into the message, so it is uploaded beforehand.
            let request = self.write_request(Method::PUT, &format!("snapshots/{id}"));
            self.call(request.body(Bytes::copy_from_slice(manifest)))?;
            manifest = &[];
        }
        let content = Completion {
            outcome: commit.outcome.clone(),
            manifest_sha256: Some(crypto::sha256_hex(manifest)),
            packs_sha256: Some(crypto::sha256_hex(&packs)),
        };
        let attachments = [("manifest", manifest), ("packs", &packs)];
        let answer = self.exchange(COMPLETE, &[("snapshot_id", &id)], &content, &attachments)?;
        self.read_commit_answer(answer.message)
    }

    fn delete(&self, id: SnapshotId) -> Result<()> {
        self.learn_key()?;
        self.call(self.write_request(Method::DELETE, &format!("snapshots/{id}")))?;
        Ok(())
    }

    fn report_damage(&self, packs: &[PackId]) -> Result<()> {
        let body = serde_json::json!({ "packs": packs }).to_string();
        self.call(self.write_request(Method::POST, "damage").body(body.into()))?;
        Ok(())
    }

    fn mend(&self, mending: &Mending) -> Result<Option<Findings>> {
        self.learn_key()?;
        let body = serde_json::to_vec(mending).expect("a request has only strings for keys");
        let request = self.request(Method::POST, "mend", MAX_LIST_BYTES).slow();
        let mut findings: Findings = match self.call(request.body(body.into())) {
            Ok(reply) => self.link.parse(&reply)?,
            // The first release has no such route.
            Err(error) if error.code() == Code::NotFound => return Ok(None),
            Err(error) => return Err(error),
        };
        for file in findings.repaired.iter_mut().chain(&mut findings.repairable) {
            *file = text::from_peer(file);
        }
        Ok(Some(findings))
    }

    fn keep(&self, keeping: &Keeping) -> Result<Option<Kept>> {
        self.learn_key()?;
        let body = serde_json::to_vec(keeping).expect("a request has only strings for keys");
        let request = self.request(Method::POST, "keep", MAX_LIST_BYTES).slow();
        match self.call(request.body(body.into())) {
            Ok(reply) => Ok(Some(self.link.parse(&reply)?)),
            // The first release has no such route.
            Err(error) if error.code() == Code::NotFound => Ok(None),
            Err(error) => Err(error),
        }
    }

    fn purge(&self) -> Result<()> {
        self.learn_key()?;
        self.call(self.write_request(Method::POST, "purge"))?;
        Ok(())
    }

    fn documents(&self) -> Result<Vec<String>> {
        #[derive(Deserialize)]
        struct Reply {
            documents: Vec<String>,
        }
        let reply: Reply = self.get_json("documents")?;
        let printable = reply.documents.iter().map(|id| text::from_peer(id));
        Ok(printable.collect())
    }

    fn delete_document(&self, id: &str) -> Result<()> {
        self.learn_key()?;
        let path = format!("documents/{}", checked_id(id)?);
        self.call(self.write_request(Method::DELETE, &path))?;
        Ok(())
    }
}

impl HttpProvider {
    /// A provider answers a commit either with the packs that it lacks, or with a signed receipt.
    fn read_commit_answer(&self, answer: Message) -> Result<Committed> {
        #[derive(Deserialize)]
        struct Refusal {
            missing_packs: Vec<PackId>,
        }
        if let Ok(Refusal { missing_packs }) = answer.fields_as() {
            return Ok(Committed::Missing(missing_packs));
        }
        let Some(receipt) = answer.event else {
            return Code::AuthFailed.fail("the provider gave no receipt");
        };
        receipt.check_genuine("receipt")?;
        self.check_signer(&receipt)?;
        Ok(Committed::Done(Box::new(receipt)))
    }
}
