//! How a relationship begins and ends: invite, accept, pause, remove.

use crate::base::error::{Code, Result};
use crate::base::names::Callsign;
use crate::host::relationship::{
    ClientRef, DEFAULT_MAX_SNAPSHOTS, HostSettings, Relationship, Terms,
};
use crate::host::store::Store;
use crate::host::store::folder::FolderStore;
use crate::host::{Host, Role};
use crate::keys::identity::Npub;
use crate::model::standing::{Party, Standing};

/// Anyone can send an invite, and each takes a folder.
const MAX_PENDING_INVITES: usize = 32;
const DEFAULT_APPEND_ONLY_DAYS: u32 = 30;

impl Host {
    /// Handles an invite. Sending one again changes nothing, except that it reopens an ended
    /// relationship.
    pub(super) fn invite(&self, npub: Npub, callsign: Callsign) -> Result<Relationship> {
        let _lock = self.lock_registry()?;
        let settings = self.settings()?;
        let Some(mut client) = self.find_key(npub)? else {
            return self.first_invite(npub, callsign, &settings);
        };
        if client.status == Standing::Terminated {
            // The owner ended it or saw it end, so a contact is not taken back unasked.
            client.status = Standing::Pending;
            client.was_accepted = true;
            return self.save(client);
        }
        if client.status != Standing::Pending || client.was_accepted {
            return Ok(client);
        }
        self.save_invite(client, npub, &settings)
    }

    fn first_invite(
        &self,
        npub: Npub,
        callsign: Callsign,
        settings: &HostSettings,
    ) -> Result<Relationship> {
        if let Some(mut awaited) = self.relationship(&callsign)?
            && awaited.client_npub.is_none()
        {
            awaited.client_npub = Some(npub);
            return self.save(awaited);
        }
        if !settings.enabled {
            let mut declined = Relationship::new(Some(npub), callsign, self.clock.now());
            declined.status = Standing::Declined;
            return Ok(declined);
        }
        let waiting = self.drop_expired_invites()?;
        if waiting >= MAX_PENDING_INVITES && !settings.contacts.contains(&npub) {
            return Code::Busy.fail(format!(
                "too many invites are waiting; ask the provider to run \
                 `lookback client accept {npub}`"
            ));
        }
        let client = self.new_relationship(Some(npub), callsign)?;
        self.save_invite(client, npub, settings)
    }

    /// Saves an invite as pending, or as accepted where it is from a contact who needs no asking.
    fn save_invite(
        &self,
        mut client: Relationship,
        npub: Npub,
        settings: &HostSettings,
    ) -> Result<Relationship> {
        let is_contact = settings.contacts.contains(&npub);
        if settings.enabled && settings.auto_accept_from_contacts && is_contact {
            self.activate(&mut client, &Terms::default())?;
        }
        self.save(client)
    }

    /// Fails if the callsign is taken.
    fn new_relationship(&self, npub: Option<Npub>, callsign: Callsign) -> Result<Relationship> {
        if self.is_free_for(&callsign, npub)? {
            return Ok(Relationship::new(npub, callsign, self.clock.now()));
        }
        let key = match npub {
            Some(npub) => npub.to_string(),
            None => "NPUB".into(),
        };
        Code::CallsignTaken.fail(format!(
            "another key has the callsign {callsign} here; the provider can give yours a different \
             one with `lookback client accept {key} --callsign NAME`"
        ))
    }

    fn is_free_for(&self, callsign: &Callsign, npub: Option<Npub>) -> Result<bool> {
        if self.relationship(callsign)?.is_some() {
            return Ok(false);
        }
        // Data with no config is adopted only by the key that the callsign derives from.
        if npub.is_some_and(|npub| npub.callsign() == *callsign) {
            return Ok(true);
        }
        Ok(self.store.folders(&callsign.0)?.is_empty())
    }

    fn activate(&self, client: &mut Relationship, terms: &Terms) -> Result<()> {
        if terms.max_snapshots == Some(0) {
            return Code::InvalidInput.fail("a client must be allowed at least 1 snapshot");
        }
        if self.role == Role::Server && !client.may_read() {
            let settings = self.settings()?;
            client.max_storage_bytes = Some(settings.default_max_client_storage_bytes);
            client.max_snapshots = Some(settings.default_max_snapshots);
            client.policies.count_is_default =
                settings.default_max_snapshots == DEFAULT_MAX_SNAPSHOTS;
        }
        client.max_storage_bytes = terms.max_storage_bytes.or(client.max_storage_bytes);
        client.parity_percent = terms.parity_percent.or(client.parity_percent);
        if let Some(count) = terms.max_snapshots {
            client.set_count(count);
        }
        if let Some(did) = &terms.did {
            self.check_did_is_free(did, &client.client_callsign)?;
            client.did = Some(did.clone());
        }
        let days = terms.append_only_days.or(client.append_only_days);
        client.append_only_days = match terms.append_only {
            Some(true) => days.or(Some(DEFAULT_APPEND_ONLY_DAYS)),
            Some(false) => None,
            None => days,
        };
        client.was_accepted = true;
        if client.status != Standing::Paused {
            client.status = Standing::Active;
        }
        Ok(())
    }

    /// Accepts a client, before or after its invite, or changes its terms.
    pub fn accept(&self, who: &ClientRef, terms: &Terms) -> Result<Relationship> {
        let _lock = self.lock_registry()?;
        let mut client = match (self.find(who)?, who) {
            (Some(client), _) => client,
            (None, ClientRef::Key(npub)) => {
                let callsign = terms.callsign.clone().unwrap_or(npub.callsign());
                self.new_relationship(Some(*npub), callsign)?
            }
            (None, ClientRef::Callsign(callsign)) => {
                self.new_relationship(None, callsign.clone())?
            }
        };
        self.activate(&mut client, terms)?;
        self.save(client)
    }

    /// Pauses, resumes, declines or terminates a relationship, on behalf of the side `by`.
    pub fn change_standing(
        &self,
        who: &ClientRef,
        by: Party,
        to: Standing,
    ) -> Result<Relationship> {
        self.update(who, |client| client.change(by, to))
    }

    /// Ends a relationship. Its data stays, and can be restored, unless `delete_data` is set.
    pub fn remove(&self, who: &ClientRef, delete_data: bool) -> Result<Relationship> {
        let client = self.change_standing(who, Party::Provider, Standing::Terminated)?;
        if delete_data || !client.may_read() {
            self.erase(&client.client_callsign)?;
        }
        Ok(client)
    }

    /// The store may be a bucket, and then the config is in a folder apart from it.
    fn erase(&self, callsign: &Callsign) -> Result<()> {
        self.store.remove_folder(&callsign.0)?;
        self.usage.invalidate(callsign);
        FolderStore::new(self.root.clone()).remove_folder(&callsign.0)
    }
}
