//! One client's view of a provider. HTTP routes and folder targets both come through here.

use std::{
    collections::{BTreeMap, HashSet},
    ops::Range,
    sync::Arc,
};

use bytes::Bytes;

use crate::base::durable::{self, Lock};
use crate::base::error::{Code, Error, Result};
use crate::base::names::{BlobName, Callsign, PackId, SnapshotId};
use crate::host::Host;
use crate::host::client_folder::{ClientFolder, Record, if_readable};
use crate::host::relationship::{ClientRef, Relationship, Terms};
use crate::host::sweep::Urgency;
use crate::host::upload::Body;
use crate::keys::identity::Npub;
use crate::model::provider::{
    Begin, Begun, Class, Commit, Committed, Listed, Manifests, Object, Origin, Piece, Progress,
    Provider,
};
use crate::model::standing::Standing;
use crate::model::status::Status;

#[derive(Clone)]
pub struct Account {
    pub(super) host: Arc<Host>,
    pub(super) callsign: Callsign,
}

pub(super) fn no_snapshot(id: SnapshotId) -> Error {
    Error::new(
        Code::SnapshotNotFound,
        format!("there is no snapshot {id}; `lookback snapshots` lists them"),
    )
}

pub(super) fn stranger(npub: Npub) -> Error {
    let advice = "check that this is the key that made the backups (`lookback whoami`)";
    Error::new(
        Code::AuthFailed,
        format!("nothing is stored here for the key {npub}; {advice}"),
    )
}

impl Host {
    /// The account of a key that was accepted here, now or earlier.
    pub fn account(self: &Arc<Self>, npub: Npub) -> Result<Account> {
        let callsign = match self.find_key(npub) {
            Ok(Some(client)) if client.may_read() => client.client_callsign,
            Ok(Some(client)) => return client.require_active().and(Err(stranger(npub))),
            // Whoever holds the disk can read it anyway, so a lost or broken config must not stand in the way.
            _ if !self.served && self.is_unclaimed(&npub.callsign()) => npub.callsign(),
            Ok(None) => return Err(stranger(npub)),
            Err(error) => return Err(error),
        };
        Ok(Account {
            host: self.clone(),
            callsign,
        })
    }

    fn is_unclaimed(&self, callsign: &Callsign) -> bool {
        self.root.join(&callsign.0).is_dir() && !matches!(self.relationship(callsign), Ok(Some(_)))
    }

    /// Whoever can write to a folder needs no invite to back up to it.
    pub(crate) fn enrol_self(&self) -> Result<Relationship> {
        let npub = self.identity.npub();
        if let Some(client) = self.find_key(npub)?.filter(Relationship::may_read) {
            return Ok(client);
        }
        durable::create_folder(&self.root)?;
        let accept = |callsign| {
            self.accept(
                &ClientRef::Key(npub),
                &Terms {
                    callsign: Some(callsign),
                    ..Terms::default()
                },
            )
        };
        match accept(self.identity.callsign().clone()) {
            Err(error) if error.code() == Code::CallsignTaken => {
                accept(format!("X1{}", &npub.to_string()[5..19]).parse()?)
            }
            other => other,
        }
    }
}

impl Account {
    pub fn callsign(&self) -> &Callsign {
        &self.callsign
    }

    pub(super) fn shelf(&self) -> ClientFolder<'_> {
        ClientFolder {
            store: &*self.host.store,
            callsign: &self.callsign,
        }
    }

    /// Read afresh each time: the owner may change it from another process.
    pub(crate) fn relationship(&self) -> Result<Relationship> {
        match self.host.relationship(&self.callsign)? {
            Some(client) => Ok(client),
            None if self.host.root.join(&self.callsign.0).is_dir() || self.host.served => {
                Code::RelationshipNotActive.fail("the provider has removed this client")
            }
            None => Code::TargetMissing.fail("the store is gone; is its disk plugged in?"),
        }
    }

    /// Serialises all that publishes or frees. Readers never take it.
    pub(super) fn lock(&self) -> Result<Lock> {
        self.relationship()?;
        Lock::wait(&self.host.root.join(&self.callsign.0).join(".lock"))
    }

    pub(super) fn require_erasable(&self) -> Result<()> {
        let client = self.relationship()?;
        if client.append_only_days.is_some() {
            return Code::AppendOnly
                .fail("this provider is append-only: a client can delete or rewrite nothing");
        }
        if client.status == Standing::Paused {
            client.require_active()
        } else {
            Ok(())
        }
    }

    pub(super) fn published(&self, id: SnapshotId) -> Result<Record> {
        self.shelf()
            .current(id)?
            .filter(|record| record.status.is_published())
            .ok_or_else(|| no_snapshot(id))
    }

    fn key_of(&self, object: &Object) -> Result<String> {
        Ok(match object {
            Object::Pack(name) => self.shelf().pack_key(*name),
            Object::Blob(id, name) => {
                let record = self.shelf().current(*id)?.ok_or_else(|| no_snapshot(*id))?;
                self.shelf().key_in(&record, format_args!("files/{name}"))
            }
        })
    }

    pub fn size(&self, object: &Object) -> Result<u64> {
        self.host
            .store
            .size(&self.key_of(object)?)?
            .ok_or_else(lost)
    }

    /// Every sound pack, with its size.
    pub fn packs(&self) -> Result<BTreeMap<PackId, u64>> {
        let (mut packs, ledger) = (self.shelf().packs()?, self.shelf().ledger()?);
        packs.retain(|name, _| !ledger.damaged.contains(name));
        Ok(packs)
    }

    pub fn delete(&self, id: SnapshotId) -> Result<()> {
        self.require_erasable()?;
        let _lock = self.lock()?;
        let records = self.settled_records()?;
        let doomed: Vec<&Record> = records
            .iter()
            .filter(|record| record.snapshot_id == id)
            .collect();
        if doomed.is_empty() {
            return Err(no_snapshot(id));
        }
        self.drop_and_sweep(&records, &doomed, Urgency::Routine)
    }

    /// Makes these packs count as missing. They stay readable, for what is still sound in them.
    pub fn report_damage(&self, packs: &[PackId]) -> Result<()> {
        let _lock = self.lock()?;
        let (mut ledger, stored) = (self.shelf().ledger()?, self.shelf().packs()?);
        ledger
            .damaged
            .extend(packs.iter().filter(|name| stored.contains_key(name)));
        self.shelf().save_ledger(&ledger)
    }

    /// Drops every unfinished upload and every pack that no snapshot needs, at once.
    pub fn purge(&self) -> Result<()> {
        self.require_erasable()?;
        let _lock = self.lock()?;
        let records = self.settled_records()?;
        for record in records.iter().filter(|record| record.generation > 0) {
            self.remove_other_generations(record)?;
        }
        let unfinished: Vec<&Record> = records
            .iter()
            .filter(|record| !record.status.is_published())
            .collect();
        self.drop_and_sweep(&records, &unfinished, Urgency::Erase)
    }

    fn put(&self, upload: SnapshotId, body: Body, bytes: &[u8]) -> Result<()> {
        let mut incoming = self.receive(upload, body, Some(bytes.len() as u64))?;
        incoming.write(bytes)?;
        incoming.finish()
    }
}

fn lost() -> Error {
    Error::missing("the provider no longer has it; the snapshot may have expired")
}

impl Origin for Account {
    fn list(&self, manifests: Manifests) -> Result<Vec<Listed>> {
        let shelf = self.shelf();
        let mut records = shelf.records()?;
        records.reverse();
        // Where two folders share an id, a published staged one wins, and an unfinished one never does.
        let rank = |record: &Record| (record.status.is_published(), record.is_staged());
        let staged: Vec<_> = records
            .iter()
            .filter(|r| r.is_staged())
            .map(|record| record.snapshot_id)
            .collect();
        let outranked = |record: &Record| {
            staged.contains(&record.snapshot_id)
                && records.iter().any(|other| {
                    other.snapshot_id == record.snapshot_id && rank(other) > rank(record)
                })
        };
        let (mut shown, mut sources) = (Vec::new(), HashSet::new());
        for record in records.iter().filter(|record| !outranked(record)) {
            let newest = record.status == Status::Complete && sources.insert(record.source);
            let wanted = manifests == Manifests::All
                || (manifests == Manifests::Newest && (newest || record.guessed));
            shown.push((
                record,
                wanted && record.format.uses_packs() && record.status.is_published(),
            ));
        }
        shelf.each(shown, |(record, with_manifest)| {
            let read = || if_readable(shelf.store.read_all(&shelf.manifest_key(record)));
            let manifest = if with_manifest {
                read()?.flatten()
            } else {
                None
            };
            Ok(Listed {
                manifest: manifest.unwrap_or_default().into(),
                ..record.listed()
            })
        })
    }

    fn manifest(&self, id: SnapshotId) -> Result<Bytes> {
        let manifest = self
            .host
            .store
            .read_all(&self.shelf().manifest_key(&self.published(id)?))?;
        manifest
            .ok_or_else(|| Error::missing(format!("the provider has lost the manifest of {id}")))
    }

    fn read(&self, object: &Object, range: Range<u64>) -> Result<Bytes> {
        self.host
            .store
            .read(&self.key_of(object)?, range)?
            .ok_or_else(lost)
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
