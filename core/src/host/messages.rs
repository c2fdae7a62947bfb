//! The provider's answer to each of the specification's messages.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use crate::base::error::{Code, Error, Result};
use crate::base::names::SnapshotId;
use crate::base::text;
use crate::host::Host;
use crate::host::account::stranger;
use crate::host::relationship::{ClientRef, Relationship};
use crate::keys::crypto;
use crate::model::event::Signed;
use crate::model::event::malformed;
use crate::model::layout::Layout;
use crate::model::protocol::discovery::{self, Holding};
use crate::model::protocol::request::Caller;
use crate::model::protocol::{Attachments, Completion, Grant, Message, Receipt};
use crate::model::provider::{Begin, Commit, Committed, Manifests, Origin, decode_packs};
use crate::model::standing::{Party, Standing};
use crate::model::status::Status;

/// Looking at a store takes longer than finding no client, so every answer to a discovery takes at least this.
const DISCOVERY_TIME: Duration = Duration::from_millis(60);

fn snapshot_id(event: &Signed) -> Result<SnapshotId> {
    event
        .tag("snapshot_id")
        .ok_or_else(|| malformed("it has no `snapshot_id` tag"))?
        .parse()
}

impl Host {
    /// Refuses a state-changing request that has been seen before. Call it once the caller is known to be allowed.
    pub fn spend(&self, caller: &Caller) -> Result<()> {
        self.seen.spend(&caller.event, &self.clock)
    }

    /// Refuses an event that has been seen before.
    pub fn spend_event(&self, event: &Signed) -> Result<()> {
        self.seen.spend(event, &self.clock)
    }

    /// Checks that a message's event is genuine, fresh, for this provider and for `action`.
    fn admit<'a>(&self, message: &'a Message, action: &str) -> Result<&'a Signed> {
        let event = message.checked_event(action, &self.clock)?;
        event.is_addressed_to(self.identity.npub()).map(|_| event)
    }

    pub fn answer(self: &Arc<Self>, message: &Message) -> Result<Message> {
        match message.kind() {
            "backup_invite" => {
                let event = self.admit(message, "invite")?;
                let callsign = event
                    .tag("callsign")
                    .map_or(Ok(event.author().callsign()), str::parse)?;
                // A stranger's events are remembered only once the cap on invites has let that stranger in.
                let known = self.find_key(event.author())?.is_some();
                if known {
                    self.seen.spend(event, &self.clock)?;
                }
                let client = self.invite(event.author(), callsign)?;
                if !known && client.status != Standing::Declined {
                    self.seen.spend(event, &self.clock)?;
                }
                self.grant("backup_invite_response", "invite_response", event, &client)
            }
            "backup_status_query" => {
                let event = self.admit(message, "status_query")?;
                let client = self
                    .find_key(event.author())?
                    .ok_or_else(|| stranger(event.author()))?;
                self.grant("backup_status", "status", event, &client)
            }
            "backup_status_change" => {
                let event = self.admit(message, "status_change")?;
                self.find_key(event.author())?
                    .ok_or_else(|| stranger(event.author()))?;
                self.seen.spend(event, &self.clock)?;
                let standing = match event.tag("new_status") {
                    Some("paused") => Standing::Paused,
                    Some("active") => Standing::Active,
                    Some("terminated") => Standing::Terminated,
                    _ => {
                        return Err(malformed(
                            "`new_status` must be paused, active or terminated",
                        ));
                    }
                };
                let client =
                    self.change_standing(&ClientRef::Key(event.author()), Party::Client, standing)?;
                self.grant("backup_status_change", "status_change", event, &client)
            }
            discovery::CHALLENGE => {
                discovery::answer(&self.identity, &self.clock, message, |event| {
                    self.holding(event)
                })
            }
            "backup_did" => self.register_did(self.admit(message, "did")?),
            "backup_start" => self.start(self.admit(message, "start")?),
            "backup_complete" => {
                self.complete(self.admit(message, "complete")?, message.fields_as()?)
            }
            other => Err(malformed(format_args!(
                "\"{}\" is not a type that a provider takes",
                text::from_peer(other)
            ))),
        }
    }

    fn holding(self: &Arc<Self>, asked: &Signed) -> Result<Holding> {
        // Strangers ask too, so this memory is a bounded one of its own.
        if self.challenges.lock().put(asked.0.id, ()).is_some() {
            return Code::AuthFailed.fail("this event has been used before; sign a new one");
        }
        let look = || {
            let account = self.account(asked.author())?;
            let (client, mut list) = (account.relationship()?, account.list(Manifests::None)?);
            list.retain(|listed| listed.status.is_published());
            Ok::<_, Error>(Holding {
                is_provider: true,
                status: client.status,
                max_storage_bytes: client.max_storage_bytes,
                snapshot_count: list.len() as u64,
                latest_snapshot: list
                    .iter()
                    .find(|listed| listed.status == Status::Complete)
                    .map(|listed| listed.snapshot_id),
            })
        };
        let (started, holding) = (Instant::now(), look().unwrap_or_default());
        std::thread::sleep(DISCOVERY_TIME.saturating_sub(started.elapsed()));
        Ok(holding)
    }

    /// For a client that stays connected after `asked` was answered: the message that tells it of a change since
    /// `known`, which is updated.
    pub fn news(&self, asked: &Message, known: &mut Option<Standing>) -> Result<Option<Message>> {
        let Some(event) = &asked.event else {
            return Ok(None);
        };
        let Some(client) = self.find_key(event.author())? else {
            return Ok(None);
        };
        match known
            .replace(client.status)
            .filter(|before| *before != client.status)
        {
            Some(Standing::Pending) => self
                .grant("backup_invite_response", "invite_response", event, &client)
                .map(Some),
            Some(_) => self
                .grant("backup_status_change", "status_change", event, &client)
                .map(Some),
            None => Ok(None),
        }
    }

    pub(crate) fn grant_for(&self, client: &Relationship) -> Grant {
        Grant {
            accepted: matches!(client.status, Standing::Active | Standing::Paused),
            max_storage_bytes: client.max_storage_bytes,
            max_snapshots: client.max_snapshots,
            status: Some(client.status),
            paused_by: client.paused_by.clone(),
            current_storage_bytes: client.current_storage_bytes,
            append_only: client.append_only_days.is_some(),
            provider_callsign: Some(self.identity.callsign().clone()),
            reason: client
                .require_active()
                .err()
                .map(|error| error.message().to_owned()),
        }
    }

    /// The `e` tag ties the answer to its question, which proves that whoever answers holds the provider's key.
    fn grant(
        &self,
        kind: &str,
        action: &str,
        asked: &Signed,
        client: &Relationship,
    ) -> Result<Message> {
        let (npub, id, standing) = (
            asked.author().to_string(),
            asked.id(),
            client.status.to_string(),
        );
        let tags = [("client", &*npub), ("e", &*id), ("new_status", &*standing)];
        let event = Signed::action(
            &self.identity,
            &self.clock,
            action,
            Some(asked.author()),
            &tags,
            &self.grant_for(client),
        )?;
        Ok(Message::new(kind, Some(event)))
    }

    fn start(self: &Arc<Self>, event: &Signed) -> Result<Message> {
        let account = self.account(event.author())?;
        self.seen.spend(event, &self.clock)?;
        let mut begin: Begin = event.content()?;
        if begin.format == Layout::Geogram {
            begin.wanted = Some(snapshot_id(event)?);
        }
        let begun = account.begin_upload(&begin)?;
        let upload_url = format!(
            "/api/backup/clients/{}/snapshots/{}/files",
            account.callsign, begun.snapshot_id
        );
        Ok(Message::new("backup_start_ack", None)
            .with("accepted", true)
            .with("snapshot_id", begun.snapshot_id)
            .with("upload_url", upload_url)
            .with("available_bytes", begun.available_bytes)
            .with("headroom_bytes", begun.headroom_bytes))
    }

    fn complete(self: &Arc<Self>, event: &Signed, attached: Attachments) -> Result<Message> {
        let account = self.account(event.author())?;
        let Completion {
            outcome,
            manifest_sha256,
            packs_sha256,
        } = event.content()?;
        let binds = |hash: &Option<String>, bytes: &[u8]| {
            hash.as_ref().map(|hash| *hash == crypto::sha256_hex(bytes))
        };
        let bound = [
            binds(&manifest_sha256, &attached.manifest),
            binds(&packs_sha256, &attached.packs),
        ];
        // Only a format 1 client that follows the specification to the letter may leave the hashes out.
        let plain = attached.packs.is_empty() && outcome.generation.is_none();
        if !bound.iter().all(|binds| binds.unwrap_or(plain)) {
            return Code::AuthFailed
                .fail("the event does not cover the manifest and pack list that came with it");
        }
        if outcome.generation.is_some() && !event.is_addressed_to(self.identity.npub())? {
            return Code::AuthFailed.fail("a rewrite needs a `p` tag with the provider's key");
        }
        self.seen.spend(event, &self.clock)?;
        let packs = decode_packs(&attached.packs)
            .ok_or_else(|| Error::new(Code::InvalidInput, "`packs` is cut short"))?;
        let commit = Commit {
            id: snapshot_id(event)?,
            outcome,
            manifest: attached.manifest,
            packs,
        };
        Ok(match account.commit_upload(&commit)? {
            Committed::Done(receipt) => {
                let id = receipt.content::<Receipt>()?.snapshot_id;
                Message::new("backup_complete_ack", Some(*receipt))
                    .with("accepted", true)
                    .with("snapshot_id", id)
            }
            Committed::Missing(packs) => Message::new("backup_complete_ack", None)
                .with("accepted", false)
                .with("missing_packs", packs),
        })
    }
}
