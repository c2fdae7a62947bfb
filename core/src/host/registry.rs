//! Finds, reads and writes the relationships, each in its client's `config.json`.

use std::collections::HashMap;
use std::fs;
use std::path::PathBuf;

use crate::base::checked_json::{self, Copy, Provenance};
use crate::base::durable::{self, Lock};
use crate::base::error::{Code, Result};
use crate::base::json_file;
use crate::base::names::Callsign;
use crate::host::Host;
use crate::host::client_folder::ClientFolder;
use crate::host::relationship::{ClientRef, Relationship};
use crate::keys::identity::Npub;
use crate::model::standing::Standing;
use crate::model::status::Status;

const INVITE_LIFETIME_SECONDS: i64 = 14 * 86_400;

impl Host {
    fn config_path(&self, callsign: &Callsign) -> PathBuf {
        self.root.join(&callsign.0).join("config.json")
    }

    /// Guards settings and relationships. It is taken after a client's own lock, never before.
    pub(super) fn lock_registry(&self) -> Result<Lock> {
        Lock::wait(&self.root.join(".lock"))
    }

    /// The folders whose names are exactly those of callsigns.
    pub(super) fn callsigns_on_disk(&self) -> Result<Vec<Callsign>> {
        let mut callsigns = Vec::new();
        for name in durable::folders_in(&self.root)? {
            if let Ok(callsign) = name.parse::<Callsign>()
                && callsign.0 == name
            {
                callsigns.push(callsign);
            }
        }
        Ok(callsigns)
    }

    /// An invite that nobody accepted expires, and so does an acceptance that no invite followed.
    fn has_expired(&self, client: &Relationship) -> bool {
        let is_waiting = !client.may_read() || client.client_npub.is_none();
        let is_old = |then| self.clock.since(then) > INVITE_LIFETIME_SECONDS;
        is_waiting && client.created_at.is_some_and(is_old)
    }

    fn read_config(&self, callsign: &Callsign) -> Result<Option<Relationship>> {
        let stored = checked_json::read::<Relationship>(&self.config_path(callsign))?;
        let Some((mut client, provenance)) = stored else {
            return Ok(None);
        };
        client.provenance = provenance;
        client.terms_in_doubt |= provenance == Provenance::Doubtful;
        Ok(Some(client))
    }

    pub(super) fn spare_config(&self, callsign: &Callsign) -> Copy<Relationship> {
        Copy::read(&checked_json::spare_path(&self.config_path(callsign)))
    }

    pub(super) fn relationship(&self, callsign: &Callsign) -> Result<Option<Relationship>> {
        let Some(mut client) = self.read_config(callsign)? else {
            return Ok(None);
        };
        if self.has_expired(&client) {
            return Ok(None);
        }
        client.client_callsign = callsign.clone();
        Ok(Some(client))
    }

    /// Every relationship. Fails on a file that cannot be read, so that its owner hears of it.
    pub fn clients(&self) -> Result<Vec<Relationship>> {
        self.each_client()?.into_iter().collect()
    }

    /// Every relationship, or why its file cannot be read.
    #[doc(hidden)]
    pub fn each_client(&self) -> Result<Vec<Result<Relationship>>> {
        let mut clients = Vec::new();
        for callsign in self.callsigns_on_disk()? {
            clients.extend(self.relationship(&callsign).transpose());
        }
        Ok(clients)
    }

    /// Whether the clients' data is in a bucket, so that a look at it may wait for a network.
    #[doc(hidden)]
    pub fn has_remote_store(&self) -> bool {
        self.store.is_remote()
    }

    /// The first relationship that is `wanted`. One client's broken file does not lock the others
    /// out.
    pub(super) fn search(
        &self,
        wanted: impl Fn(&Relationship) -> bool,
    ) -> Result<Option<Relationship>> {
        for callsign in self.callsigns_on_disk()? {
            if let Ok(Some(client)) = self.relationship(&callsign)
                && wanted(&client)
            {
                return Ok(Some(client));
            }
        }
        Ok(None)
    }

    /// The relationship with a key. It looks first where that is likely to be.
    pub(super) fn find_key(&self, npub: Npub) -> Result<Option<Relationship>> {
        let has_the_key = |client: &Relationship| client.client_npub == Some(npub);
        let remembered = self.callsigns.lock().get(&npub).cloned();
        let likely = remembered.unwrap_or_else(|| npub.callsign());
        let failure = match self.relationship(&likely) {
            Ok(Some(client)) if has_the_key(&client) => return Ok(Some(client)),
            Ok(_) => None,
            Err(error) => Some(error),
        };
        if let Some(client) = self.search(has_the_key)? {
            let callsign = client.client_callsign.clone();
            self.callsigns.lock().insert(npub, callsign);
            return Ok(Some(client));
        }
        // The file that could not be read may well be this key's.
        match failure {
            Some(error) => Err(error),
            None => Ok(None),
        }
    }

    pub(super) fn find(&self, who: &ClientRef) -> Result<Option<Relationship>> {
        match who {
            ClientRef::Key(npub) => self.find_key(*npub),
            ClientRef::Callsign(callsign) => self.relationship(callsign),
        }
    }

    /// The relationship with one client, which must exist.
    pub fn client(&self, who: &ClientRef) -> Result<Relationship> {
        match self.find(who)? {
            Some(client) => Ok(client),
            None => Code::NotFound.fail(format!(
                "there is no client {who}; `lookback client list` shows them"
            )),
        }
    }

    /// Needs the registry's lock.
    pub(super) fn save(&self, client: Relationship) -> Result<Relationship> {
        let path = self.config_path(&client.client_callsign);
        if client.provenance == Provenance::Spare {
            checked_json::warn_of_spare(&path);
        }
        if client.may_read() {
            checked_json::write(&path, &client)?;
        } else {
            // An invite has nothing to protect, and anyone can send one.
            json_file::write(&path, &client)?;
        }
        Ok(client)
    }

    /// Whether some source has more complete snapshots than retention would have left. A config with
    /// no checksum that says so may have a wrong digit, and is not believed.
    fn holds_more_than_allowed(&self, client: &Relationship) -> bool {
        if client.append_only_days.is_some() {
            return false;
        }
        let folder = ClientFolder {
            store: &*self.store,
            callsign: &client.client_callsign,
        };
        let mut counts = HashMap::new();
        for record in folder.records().unwrap_or_default() {
            if record.status == Status::Complete && !record.is_untrusted() {
                *counts.entry(record.source).or_insert(0) += 1;
            }
        }
        counts.into_iter().any(|(source, count)| {
            let limit = client.rule_for(source).count;
            limit.is_some_and(|limit| count > limit)
        })
    }

    pub(super) fn update(
        &self,
        who: &ClientRef,
        change: impl FnOnce(&mut Relationship) -> Result<()>,
    ) -> Result<Relationship> {
        let _lock = self.lock_registry()?;
        let mut client = self.client(who)?;
        if client.provenance == Provenance::Unchecked {
            client.terms_in_doubt |= self.holds_more_than_allowed(&client);
        }
        client.was_accepted = client.may_read();
        change(&mut client)?;
        self.save(client)
    }

    /// Returns how many are still waiting. Only the config goes: data is never deleted unasked.
    pub(super) fn drop_expired_invites(&self) -> Result<usize> {
        let mut waiting = 0;
        for callsign in self.callsigns_on_disk()? {
            let path = self.config_path(&callsign);
            let Ok(Some(client)) = self.read_config(&callsign) else {
                continue;
            };
            if self.has_expired(&client) {
                let _ = fs::remove_file(checked_json::spare_path(&path));
                if fs::remove_file(path).is_ok() {
                    let _ = fs::remove_dir(self.root.join(&callsign.0));
                }
            } else if client.status == Standing::Pending {
                waiting += 1;
            }
        }
        Ok(waiting)
    }
}
