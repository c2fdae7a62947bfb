//! Keeps the provider's settings and relationships on disk: invite, accept, pause, end.

use std::path::PathBuf;

use crate::base::durable::{self, Lock};
use crate::base::error::{Code, Error, Result};
use crate::base::json_file;
use crate::base::names::Callsign;
use crate::host::Host;
use crate::host::relationship::{ClientRef, HostSettings, Relationship, Terms};
use crate::host::store::folder::FolderStore;
use crate::host::store::{self, Store};
use crate::keys::identity::Npub;
use crate::model::standing::{Party, Standing};

/// Anyone can send an invite, and each takes a folder.
const MAX_PENDING_INVITES: usize = 32;
const INVITE_LIFETIME_SECONDS: i64 = 14 * 86_400;
const DEFAULT_APPEND_ONLY_DAYS: u32 = 30;

impl Host {
    fn config_path(&self, callsign: &Callsign) -> PathBuf {
        self.root.join(&callsign.0).join("config.json")
    }

    /// Guards settings and relationships. It is taken after a client's own lock, never before.
    fn lock_registry(&self) -> Result<Lock> {
        Lock::wait(&self.root.join(".lock"))
    }

    pub fn settings(&self) -> Result<HostSettings> {
        let unlimited = || HostSettings {
            max_total_storage_bytes: u64::MAX,
            ..HostSettings::default()
        };
        let stored = json_file::read(&self.root.join("settings.json"))?;
        Ok(stored.unwrap_or_else(|| {
            if self.served {
                HostSettings::default()
            } else {
                unlimited()
            }
        }))
    }

    pub fn update_settings(
        &self,
        change: impl FnOnce(&mut HostSettings) -> Result<()>,
    ) -> Result<HostSettings> {
        let _lock = self.lock_registry()?;
        let mut settings = self.settings()?;
        change(&mut settings)?;
        if settings.default_max_snapshots == 0 {
            return Code::InvalidInput.fail("default_max_snapshots must be at least 1");
        }
        settings.updated_at = Some(self.clock.now());
        json_file::write(&self.root.join("settings.json"), &settings).map(|()| settings)
    }

    /// Makes this the one server of its data dir and its store. Checks the settings, and writes the defaults where
    /// there are none, for the owner to edit.
    pub fn prepare(&self) -> Result<()> {
        let mut serving = self.serving.lock();
        if serving.is_none() {
            *serving = Lock::try_take(&self.root.join(".serving"))?;
        }
        if serving.is_none() {
            return Code::Conflict
                .fail("another process is serving this data dir, and two would each grant the whole quota");
        }
        if self.root.join("settings.json").exists() {
            self.settings()
        } else {
            self.update_settings(|_| Ok(()))
        }?;
        self.store.claim(false)
    }

    /// Keeps clients' data under `s3://bucket/prefix` from now on. With `take_over`, even if another server has it.
    pub fn move_to_bucket(&mut self, url: &str, take_over: bool) -> Result<()> {
        let bucket = store::bucket::Bucket::new(url, &self.root)?;
        if !bucket.is_chosen() {
            for callsign in self.callsigns_on_disk()? {
                if !self.store.folders(&callsign.0)?.is_empty() {
                    return Code::Conflict.fail(format!(
                        "{callsign} has backups in the present store, which a new one would hide; use another data dir"
                    ));
                }
            }
        }
        bucket.claim(take_over).and_then(|()| bucket.choose())?;
        self.store = std::sync::Arc::new(bucket);
        Ok(())
    }

    pub(super) fn callsigns_on_disk(&self) -> Result<Vec<Callsign>> {
        let exact = |name: String| {
            name.parse::<Callsign>()
                .ok()
                .filter(|callsign| callsign.0 == name)
        };
        Ok(durable::folders_in(&self.root)?
            .into_iter()
            .filter_map(exact)
            .collect())
    }

    fn has_expired(&self, client: &Relationship) -> bool {
        (!client.may_read() || client.client_npub.is_none())
            && client
                .created_at
                .is_some_and(|then| self.clock.since(then) > INVITE_LIFETIME_SECONDS)
    }

    pub(super) fn relationship(&self, callsign: &Callsign) -> Result<Option<Relationship>> {
        let stored = json_file::read::<Relationship>(&self.config_path(callsign))?;
        let named = stored.map(|client| Relationship {
            client_callsign: callsign.clone(),
            ..client
        });
        Ok(named.filter(|client| !self.has_expired(client)))
    }

    /// Fails on a file that cannot be read, so that its owner hears of it.
    pub fn clients(&self) -> Result<Vec<Relationship>> {
        self.callsigns_on_disk()?
            .iter()
            .filter_map(|callsign| self.relationship(callsign).transpose())
            .collect()
    }

    /// One client's broken file does not lock the others out.
    pub(super) fn find_key(&self, npub: Npub) -> Result<Option<Relationship>> {
        let owned = |client: &Relationship| client.client_npub == Some(npub);
        let likely = self
            .callsigns
            .lock()
            .get(&npub)
            .cloned()
            .unwrap_or_else(|| npub.callsign());
        let first = self.relationship(&likely).map(|found| found.filter(owned));
        if let Ok(Some(_)) = first {
            return first;
        }
        let others = self.callsigns_on_disk()?;
        let Some(found) = others
            .iter()
            .filter_map(|callsign| self.relationship(callsign).ok()?)
            .find(owned)
        else {
            return first;
        };
        self.callsigns
            .lock()
            .insert(npub, found.client_callsign.clone());
        Ok(Some(found))
    }

    fn find(&self, who: &ClientRef) -> Result<Option<Relationship>> {
        match who {
            ClientRef::Key(npub) => self.find_key(*npub),
            ClientRef::Callsign(callsign) => self.relationship(callsign),
        }
    }

    pub fn client(&self, who: &ClientRef) -> Result<Relationship> {
        let unknown = || format!("there is no client {who}; `lookback client list` shows them");
        self.find(who)?
            .ok_or_else(|| Error::new(Code::NotFound, unknown()))
    }

    fn save(&self, client: Relationship) -> Result<Relationship> {
        json_file::write(&self.config_path(&client.client_callsign), &client).map(|()| client)
    }

    pub(super) fn update(
        &self,
        who: &ClientRef,
        change: impl FnOnce(&mut Relationship) -> Result<()>,
    ) -> Result<Relationship> {
        let _lock = self.lock_registry()?;
        let mut client = self.client(who)?;
        client.was_accepted = client.may_read();
        change(&mut client)?;
        self.save(client)
    }

    /// A new relationship under a callsign that nobody holds.
    fn claim(&self, npub: Option<Npub>, callsign: Callsign) -> Result<Relationship> {
        let holds_data = || {
            self.store
                .folders(&callsign.0)
                .map(|folders| !folders.is_empty())
        };
        // Data with no config is adopted only by the key that the callsign derives from.
        let derived = npub.is_some_and(|npub| npub.callsign() == callsign);
        if self.relationship(&callsign)?.is_some() || (!derived && holds_data()?) {
            let key = npub.map_or("NPUB".into(), |npub| npub.to_string());
            return Code::CallsignTaken.fail(format!(
                "another key has the callsign {callsign} here; the provider can give yours a different one \
                 with `lookback client accept {key} --callsign NAME`"
            ));
        }
        Ok(Relationship::new(npub, callsign, self.clock.now()))
    }

    fn activate(&self, client: &mut Relationship, terms: &Terms) -> Result<()> {
        if terms.max_snapshots == Some(0) {
            return Code::InvalidInput.fail("a client must be allowed at least 1 snapshot");
        }
        if self.served && !client.may_read() {
            let settings = self.settings()?;
            client.max_storage_bytes = Some(settings.default_max_client_storage_bytes);
            client.max_snapshots = Some(settings.default_max_snapshots);
        }
        client.max_storage_bytes = terms.max_storage_bytes.or(client.max_storage_bytes);
        client.max_snapshots = terms.max_snapshots.or(client.max_snapshots);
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
            (None, ClientRef::Key(npub)) => self.claim(
                Some(*npub),
                terms.callsign.clone().unwrap_or(npub.callsign()),
            )?,
            (None, ClientRef::Callsign(callsign)) => self.claim(None, callsign.clone())?,
        };
        self.activate(&mut client, terms)?;
        self.save(client)
    }

    /// Pauses, resumes, declines or terminates.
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

    fn erase(&self, callsign: &Callsign) -> Result<()> {
        self.store.remove_folder(&callsign.0)?;
        self.usage.invalidate(callsign);
        FolderStore::new(self.root.clone()).remove_folder(&callsign.0)
    }

    /// Handles an invite. Sending one again changes nothing, except that it reopens an ended relationship.
    pub(super) fn invite(&self, npub: Npub, callsign: Callsign) -> Result<Relationship> {
        let _lock = self.lock_registry()?;
        let settings = self.settings()?;
        let mut client = match self.find_key(npub)? {
            Some(client) if client.status == Standing::Terminated => {
                // The owner ended it or saw it end, so a contact is not taken back unasked.
                return self.save(Relationship {
                    status: Standing::Pending,
                    was_accepted: true,
                    ..client
                });
            }
            Some(client) if client.status != Standing::Pending || client.was_accepted => {
                return Ok(client);
            }
            Some(client) => client,
            None => match self.relationship(&callsign)? {
                Some(awaited) if awaited.client_npub.is_none() => {
                    return self.save(Relationship {
                        client_npub: Some(npub),
                        ..awaited
                    });
                }
                _ if !settings.enabled => {
                    let declined = Relationship::new(Some(npub), callsign, self.clock.now());
                    return Ok(Relationship {
                        status: Standing::Declined,
                        ..declined
                    });
                }
                _ => {
                    if self.drop_expired_invites()? >= MAX_PENDING_INVITES
                        && !settings.contacts.contains(&npub)
                    {
                        return Code::Busy.fail(format!(
                            "too many invites are waiting; ask the provider to run `lookback client accept {npub}`"
                        ));
                    }
                    self.claim(Some(npub), callsign)?
                }
            },
        };
        if settings.enabled
            && settings.auto_accept_from_contacts
            && settings.contacts.contains(&npub)
        {
            self.activate(&mut client, &Terms::default())?;
        }
        self.save(client)
    }

    /// Returns how many are still waiting. Only the config goes: data is never deleted unasked.
    fn drop_expired_invites(&self) -> Result<usize> {
        let mut waiting = 0;
        for callsign in self.callsigns_on_disk()? {
            let path = self.config_path(&callsign);
            match json_file::read::<Relationship>(&path) {
                Ok(Some(client)) if self.has_expired(&client) => {
                    let _ = std::fs::remove_file(path)
                        .and_then(|()| std::fs::remove_dir(self.root.join(&callsign.0)));
                }
                Ok(Some(client)) => waiting += usize::from(client.status == Standing::Pending),
                _ => {}
            }
        }
        Ok(waiting)
    }
}
