//! Lets a client in this process use an account as its provider, which is how a disk is a target.

use std::collections::BTreeMap;

use bytes::Bytes;

use crate::base::error::Result;
use crate::base::names::{BlobName, PackId, SnapshotId};
use crate::host::account::Account;
use crate::host::upload::Body;
use crate::model::keeping::{Keeping, Kept};
use crate::model::mending::{Findings, Mending};
use crate::model::provider::{Begin, Begun, Class, Commit, Committed, Piece, Progress, Provider};

impl Account {
    fn put(&self, upload: SnapshotId, body: Body, bytes: &[u8]) -> Result<()> {
        let mut incoming = self.receive(upload, body, Some(bytes.len() as u64))?;
        incoming.write(bytes)?;
        incoming.finish()
    }
}

impl Provider for Account {
    fn packs(&self) -> Result<BTreeMap<PackId, u64>> {
        Account::packs(self)
    }

    fn begin(&self, begin: &Begin) -> Result<Begun> {
        self.begin_upload(begin)
    }

    fn put_pack(&self, upload: SnapshotId, name: PackId, class: Class, bytes: Bytes) -> Result<()> {
        self.put(upload, Body::Pack(name, class), &bytes)
    }

    fn put_blob(
        &self,
        upload: SnapshotId,
        name: &BlobName,
        piece: Option<Piece>,
        bytes: Bytes,
    ) -> Result<()> {
        self.put(upload, Body::Blob(name.clone(), piece), &bytes)
    }

    fn progress(&self, upload: SnapshotId) -> Result<Progress> {
        Account::progress(self, upload)
    }

    fn commit(&self, commit: &Commit) -> Result<Committed> {
        self.commit_upload(commit)
    }

    fn delete(&self, id: SnapshotId) -> Result<()> {
        Account::delete(self, id)
    }

    fn report_damage(&self, packs: &[PackId]) -> Result<()> {
        Account::report_damage(self, packs)
    }

    fn mend(&self, mending: &Mending) -> Result<Option<Findings>> {
        Ok(Some(Account::mend(self, mending)?))
    }

    fn keep(&self, keeping: &Keeping) -> Result<Option<Kept>> {
        Ok(Some(Account::keep(self, keeping)?))
    }

    fn purge(&self) -> Result<()> {
        Account::purge(self)
    }

    fn documents(&self) -> Result<Vec<String>> {
        Account::documents(self)
    }

    fn delete_document(&self, id: &str) -> Result<()> {
        Account::delete_document(self, id)
    }
}
