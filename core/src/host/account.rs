//! One client's view of a provider. HTTP routes and folder targets both come through here.

use std::sync::Arc;

use crate::base::durable::{self, Lock};
use crate::base::error::{Code, Error, Result};
use crate::base::names::{Callsign, SnapshotId};
use crate::host::client_folder::ClientFolder;
use crate::host::record::Record;
use crate::host::relationship::{ClientRef, Relationship, Terms};
use crate::host::store_id::IdFile;
use crate::host::{Host, Role};
use crate::keys::crypto;
use crate::keys::identity::Npub;
use crate::model::event::Signed;
use crate::model::protocol::Receipt;
use crate::model::standing::Standing;

/// All that one client has at a provider, and all that it may do there.
///
/// Whoever holds one has already proved to be that client. Each call checks afresh that the
/// relationship still allows it.
#[derive(Clone)]
pub struct Account {
    pub(super) host: Arc<Host>,
    pub(super) callsign: Callsign,
}

pub(super) fn no_snapshot_error(id: SnapshotId) -> Error {
    let message = format!("there is no snapshot {id}; `lookback snapshots` lists them");
    Error::new(Code::SnapshotNotFound, message)
}

pub(super) fn stranger_error(npub: Npub) -> Error {
    let advice = "check that this is the key that made the backups (`lookback whoami`)";
    let message = format!("nothing is stored here for the key {npub}; {advice}");
    Error::new(Code::AuthFailed, message)
}

impl Host {
    /// The account of a key that was accepted here, now or earlier.
    pub fn account(self: &Arc<Self>, npub: Npub) -> Result<Account> {
        let callsign = match self.find_key(npub) {
            Ok(Some(client)) if client.may_read() => client.client_callsign,
            Ok(Some(client)) => {
                client.require_active()?;
                return Err(stranger_error(npub));
            }
            // Whoever holds the disk can read it anyway, so a lost or broken config must not stand
            // in the way.
            _ if self.role == Role::Folder && self.is_unclaimed(&npub.callsign()) => {
                npub.callsign()
            }
            Ok(None) => return Err(stranger_error(npub)),
            Err(error) => return Err(error),
        };
        Ok(self.account_named(callsign))
    }

    pub(super) fn account_named(self: &Arc<Self>, callsign: Callsign) -> Account {
        Account {
            host: self.clone(),
            callsign,
        }
    }

    /// The accounts of all clients that were ever accepted, less those whose config is broken.
    pub(super) fn accounts(self: &Arc<Self>) -> Result<Vec<Account>> {
        let mut accounts = Vec::new();
        for callsign in self.callsigns_on_disk()? {
            if let Ok(Some(client)) = self.relationship(&callsign)
                && client.may_read()
            {
                accounts.push(self.account_named(callsign));
            }
        }
        Ok(accounts)
    }

    /// Whether the callsign has a folder, but no config that says whose it is.
    fn is_unclaimed(&self, callsign: &Callsign) -> bool {
        let names_a_key = match self.relationship(callsign) {
            Ok(Some(client)) => client.client_npub.is_some(),
            Ok(None) | Err(_) => false,
        };
        self.root.join(&callsign.0).is_dir() && !names_a_key
    }

    /// Whoever can write to a folder needs no invite to back up to it.
    pub(crate) fn enrol_self(&self) -> Result<Relationship> {
        let npub = self.identity.npub();
        if let Some(client) = self.find_key(npub)?
            && client.may_read()
        {
            return Ok(client);
        }
        durable::create_folder(&self.root)?;
        let own = ClientRef::Callsign(npub.callsign());
        if let Ok(Some(client)) = self.find(&own)
            && client.client_npub.is_none()
        {
            // A config with no checksum has lost its key. A second folder would hide the snapshots.
            return self.update(&own, |client| {
                client.client_npub = Some(npub);
                client.terms_in_doubt = true;
                Ok(())
            });
        }
        let accept_as = |callsign| {
            let terms = Terms {
                callsign: Some(callsign),
                ..Terms::default()
            };
            self.accept(&ClientRef::Key(npub), &terms)
        };
        match accept_as(self.identity.callsign().clone()) {
            Err(error) if error.code() == Code::CallsignTaken => {
                let longer = format!("X1{}", &npub.to_string()[5..19]);
                accept_as(longer.parse()?)
            }
            other => other,
        }
    }
}

impl Account {
    /// The client's name at this provider, which is also the name of its folder.
    pub fn callsign(&self) -> &Callsign {
        &self.callsign
    }

    pub(super) fn folder(&self) -> ClientFolder<'_> {
        ClientFolder {
            store: &*self.host.store,
            callsign: &self.callsign,
        }
    }

    /// Read afresh each time: the owner may change it from another process.
    pub(crate) fn relationship(&self) -> Result<Relationship> {
        if let Some(client) = self.host.relationship(&self.callsign)? {
            return Ok(client);
        }
        if self.host.root.join(&self.callsign.0).is_dir() || self.host.role == Role::Server {
            return Code::RelationshipNotActive.fail("the provider has removed this client");
        }
        Code::TargetMissing.fail("the store is gone; is its disk plugged in?")
    }

    pub(super) fn update_relationship(
        &self,
        change: impl FnOnce(&mut Relationship) -> Result<()>,
    ) -> Result<Relationship> {
        let who = ClientRef::Callsign(self.callsign.clone());
        self.host.update(&who, change)
    }

    /// Serialises all that publishes or frees. Readers never take it.
    pub(super) fn lock(&self) -> Result<Lock> {
        self.relationship()?;
        self.require_same_disk()?;
        Lock::wait(&self.host.root.join(&self.callsign.0).join(".lock"))
    }

    /// What was worked out from one disk must never be done to another that has taken its place.
    fn require_same_disk(&self) -> Result<()> {
        let opened_id = &self.host.opened_id;
        if opened_id.is_some() && IdFile::in_root(&self.host.root).read() != *opened_id {
            return Code::TargetMissing.fail("the disk was swapped for another; try again");
        }
        Ok(())
    }

    /// Whether the very snapshot that `receipt` was given for is here.
    pub(crate) fn holds(&self, receipt: &Signed) -> bool {
        let Ok(receipt) = receipt.content::<Receipt>() else {
            return false;
        };
        let Ok(record) = self.published(receipt.snapshot_id) else {
            return false;
        };
        let manifest = self.folder().manifest(&record);
        manifest.is_ok_and(|bytes| crypto::sha256_hex(&bytes) == receipt.manifest_sha256)
    }

    /// Whether the snapshot that `receipt` names is here in a rewritten form, which no receipt covers.
    pub(crate) fn has_rewritten(&self, receipt: &Signed) -> bool {
        let Ok(receipt) = receipt.content::<Receipt>() else {
            return false;
        };
        let record = self.published(receipt.snapshot_id);
        record.is_ok_and(|record| record.generation > 0)
    }

    /// Whether an upload could be taken at all, so that a large body need not be read to be
    /// refused.
    pub fn check_active(&self) -> Result<()> {
        self.relationship()?.require_active()
    }

    /// Fails unless the client may delete and rewrite now.
    pub(super) fn require_erasable(&self) -> Result<()> {
        let client = self.relationship()?;
        if client.append_only_days.is_some() {
            return Code::AppendOnly
                .fail("this provider is append-only: a client can delete or rewrite nothing");
        }
        if client.status == Standing::Paused {
            client.require_active()?;
        }
        Ok(())
    }

    /// The record of a snapshot that can be read.
    pub(super) fn published(&self, id: SnapshotId) -> Result<Record> {
        match self.folder().current(id)? {
            Some(record) if record.is_published() => Ok(record),
            _ => Err(no_snapshot_error(id)),
        }
    }

    /// The record of an upload that can take more bytes.
    pub(super) fn open_upload(&self, id: SnapshotId) -> Result<Record> {
        self.check_active()?;
        match self.folder().upload(id)? {
            Some(record) => Ok(record),
            None => Code::SnapshotNotFound.fail(format!(
                "no upload of {id} is open: it was never started, is finished or has expired"
            )),
        }
    }
}
