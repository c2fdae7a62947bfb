//! Makes sure of the relationship with a provider: invites it at first contact, passes on a change
//! that it has not heard of, and records what it answers.

use std::path::Path;
use std::sync::Arc;

use crate::base::error::{Code, Result};
use crate::base::names::Callsign;
use crate::base::text;
use crate::client::connector::{Connection, Connector, Peer};
use crate::client::data_dir::DataDir;
use crate::client::disk_record::{DISK, LOCAL};
use crate::client::locator::Occupant;
use crate::client::provider_list::ProviderList;
use crate::client::providers::{ProviderConfig, ProviderId};
use crate::client::target::Target;
use crate::client::{disk_claim, turns};
use crate::host::Host;
use crate::host::relationship::{ClientRef, Terms};
use crate::model::protocol::Grant;
use crate::model::standing::{Party, Standing};
use crate::net::http::HttpProvider;
use crate::net::http::link::LinkOptions;

/// When an invite is sent.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Invite {
    /// At first contact, and for as long as the provider has not decided.
    IfNeeded,
    /// Also to a known provider, to start afresh. A change that is still unsent is given up.
    Always,
}

/// Why a provider is contacted.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Purpose {
    /// To store or change something there.
    Write,
    /// To learn how things stand. A disk gets no id, and the path that it is found at is not recorded.
    Ask,
}

/// How things stand with a provider that has just answered.
pub(super) struct Enrolment {
    /// Absent unless reading is allowed.
    pub connection: Option<Connection>,
    /// The provider's config, with the answer recorded in it.
    pub config: ProviderConfig,
    pub grant: Grant,
}

/// Contacts `target` in order to write to it, and adds it to the providers if it is new.
pub(super) fn enrol(
    connector: &Connector,
    target: &Target,
    options: &LinkOptions,
    invite: Invite,
) -> Result<Enrolment> {
    let dir = &connector.dir;
    if let Some(folder) = target.folder() {
        turns::add_if_newcomer(dir, folder)?;
    }
    let mut known = ProviderList::new(dir).find(target)?;
    if invite == Invite::Always && starts_new_store(dir, target)? {
        known = None;
    }
    let contact = Contact {
        dir,
        target,
        known,
        invite,
        purpose: Purpose::Write,
    };
    contact.make(connector, options)
}

/// Asks a known provider how things stand, and gives its config with the answer recorded in it.
pub(super) fn refresh(connector: &Connector, callsign: &Callsign) -> Result<ProviderConfig> {
    let target = Target::from(callsign.clone());
    let contact = Contact {
        dir: &connector.dir,
        target: &target,
        known: ProviderList::new(&connector.dir).find(&target)?,
        invite: Invite::IfNeeded,
        purpose: Purpose::Ask,
    };
    Ok(contact.make(connector, &LinkOptions::default())?.config)
}

/// Whether `target` is a disk with nothing of ours on it. That is a new provider, whichever disks have
/// been at its path.
fn starts_new_store(dir: &DataDir, target: &Target) -> Result<bool> {
    let Some(folder) = target.folder() else {
        return Ok(false);
    };
    let locator = ProviderList::new(dir).locator()?;
    Ok(folder != dir.path && matches!(locator.occupant(folder), Occupant::Nothing))
}

/// One exchange with a provider about the relationship.
struct Contact<'a> {
    dir: &'a DataDir,
    target: &'a Target,
    /// The provider's config as it was before the exchange. Absent at first contact.
    known: Option<ProviderConfig>,
    invite: Invite,
    purpose: Purpose,
}

/// What a provider has said, and who it turned out to be.
struct Answer {
    grant: Grant,
    id: ProviderId,
    /// What to call it, if it is new.
    callsign: Callsign,
}

impl Contact<'_> {
    fn make(&self, connector: &Connector, options: &LinkOptions) -> Result<Enrolment> {
        let mut reached = connector.reach(self.target, self.known.as_ref(), options)?;
        let answer = match &reached.peer {
            Peer::Folder { host, path } => self.ask_folder(host, path)?,
            Peer::Http(provider) => self.ask_over_http(provider)?,
        };
        if let Some(key) = answer.id.npub {
            reached.scope = connector.scope(&key);
        }
        let mut config = self.record(&answer)?;
        if let Some(folder) = &answer.id.folder {
            if self.claims(folder) {
                config = disk_claim::record(self.dir, &config.provider_callsign, folder)?;
            }
            // The store may have got its id, and the provider its config, only now.
            reached = connector.reach_folder(folder, Some(&config));
        }
        Ok(Enrolment {
            connection: connector.open_account(reached, Some(config.clone())).ok(),
            config,
            grant: answer.grant,
        })
    }

    /// Whether `folder` is a disk that is about to be written to. The store in the data dir needs no id.
    fn claims(&self, folder: &Path) -> bool {
        self.purpose == Purpose::Write && folder != self.dir.path
    }

    /// The change of ours that this exchange passes on.
    fn change_to_send(&self) -> Option<Standing> {
        match self.invite {
            Invite::Always => None,
            Invite::IfNeeded => self.known.as_ref()?.unsent_status,
        }
    }

    fn ask_folder(&self, host: &Arc<Host>, folder: &Path) -> Result<Answer> {
        self.require_disk(host, folder)?;
        let me = ClientRef::Key(self.dir.identity.npub());
        let mut relationship = host.enrol_self()?;
        if let Some(to) = self.change_to_send() {
            relationship = host.change_standing(&me, Party::Client, to)?;
        } else if self.invite == Invite::Always && relationship.status == Standing::Terminated {
            relationship = host.accept(&me, &Terms::default())?;
        }
        if self.claims(folder) {
            disk_claim::give_id(self.dir, folder)?;
        }
        let grant = host.grant_for(&relationship);
        if folder == self.dir.path {
            return Ok(Answer {
                grant,
                id: ProviderId::of_folder(folder),
                callsign: Callsign(LOCAL.into()),
            });
        }
        Ok(Answer {
            grant,
            id: ProviderId::of_store_in(folder),
            callsign: Callsign(DISK.into()),
        })
    }

    /// Where a disk is not plugged in, its mount point is an ordinary empty folder on the wrong
    /// disk. No store must be started there by accident.
    fn require_disk(&self, host: &Arc<Host>, folder: &Path) -> Result<()> {
        let expects_store = self.known.is_some() && self.invite == Invite::IfNeeded;
        if expects_store && host.account(self.dir.identity.npub()).is_err() {
            let shown = text::escape_path(folder);
            return Code::TargetMissing.fail(format!(
                "the backups in {shown} are not there; is its disk plugged in? \
                 `lookback provider add {shown}` starts a new store in that place"
            ));
        }
        if let Some(parent) = folder.parent()
            && !parent.is_dir()
        {
            return Code::TargetMissing.fail(format!(
                "there is no folder {}; is its disk plugged in, and the path right?",
                text::escape_path(parent)
            ));
        }
        Ok(())
    }

    fn ask_over_http(&self, provider: &HttpProvider) -> Result<Answer> {
        let known = self.known.as_ref();
        let undecided = known.is_none_or(|config| config.status == Standing::Pending);
        let reply = match self.change_to_send() {
            Some(to) => provider.change_standing(to),
            None if self.invite == Invite::Always || undecided => provider.invite(),
            None => provider.standing(),
        };
        if let Some(config) = known
            && let Err(error) = &reply
            && error.code() != Code::ProviderOffline
        {
            // It was heard and refused, so sending it again would not help.
            ProviderList::new(self.dir).update(&config.provider_callsign, |config| {
                config.unsent_status = None;
            })?;
        }
        let grant = reply?;
        let Some(key) = provider.key() else {
            return Code::AuthFailed.fail("the provider did not prove its key");
        };
        Ok(Answer {
            callsign: grant.provider_callsign.clone().unwrap_or(key.callsign()),
            id: ProviderId::of_key(key),
            grant,
        })
    }

    /// Saves the answer in the provider's config, which is created at first contact.
    fn record(&self, answer: &Answer) -> Result<ProviderConfig> {
        let providers = ProviderList::new(self.dir);
        let apply = |config: &mut ProviderConfig| self.apply(answer, config);
        if let Some(known) = &self.known {
            return providers.update(&known.provider_callsign, apply);
        }
        let config = providers.remember(&answer.callsign, answer.id.clone(), apply)?;
        if let Some(npub) = config.provider_npub {
            tracing::info!(
                "first contact with {}, whose key is {npub}; check that with its owner",
                config.provider_callsign
            );
        }
        Ok(config)
    }

    fn apply(&self, answer: &Answer, config: &mut ProviderConfig) {
        if let Target::Url(url) = self.target {
            config.url = Some(url.clone());
        }
        config.provider_npub = answer.id.npub;
        // A change made while this request was under way has yet to be sent, and stands.
        if self.invite == Invite::Always || config.unsent_status == self.change_to_send() {
            config.unsent_status = None;
            config.adopt(&answer.grant);
        }
    }
}
