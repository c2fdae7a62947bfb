//! The provider's answer to each of the specification's messages.

use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::base::error::{Code, Result};
use crate::base::names::SnapshotId;
use crate::base::text;
use crate::host::Host;
use crate::host::account::stranger_error;
use crate::host::client_folder::ClientFolder;
use crate::host::relationship::{ClientRef, Relationship};
use crate::keys::crypto;
use crate::keys::identity::Npub;
use crate::model::event::{Signed, malformed};
use crate::model::keeping::Policies;
use crate::model::layout::Layout;
use crate::model::protocol::discovery::{self, Holding};
use crate::model::protocol::request::Caller;
use crate::model::protocol::{Attachments, Completion, Grant, Message, Receipt};
use crate::model::provider::{Begin, Commit, Committed, Manifests, Origin, decode_packs};
use crate::model::standing::{Party, Standing};
use crate::model::status::Status;

/// Looking at a store takes longer than finding no client, so every answer to a discovery takes at
/// least this.
const DISCOVERY_TIME: Duration = Duration::from_millis(60);

/// Why a client is told its terms. The message's type is `backup_` and the event's action.
#[derive(Clone, Copy)]
enum Occasion {
    InviteResponse,
    Status,
    StatusChange,
}

impl Occasion {
    fn action(self) -> &'static str {
        match self {
            Self::InviteResponse => "invite_response",
            Self::Status => "status",
            Self::StatusChange => "status_change",
        }
    }
}

fn snapshot_id(event: &Signed) -> Result<SnapshotId> {
    match event.tag("snapshot_id") {
        Some(id) => id.parse(),
        None => Err(malformed("it has no `snapshot_id` tag")),
    }
}

/// Whether the signed hashes are those of the manifest and the pack list that came beside them.
fn covers(completion: &Completion, attached: &Attachments) -> bool {
    // Only a format 1 client that follows the specification to the letter may leave the hashes out.
    let may_omit = attached.packs.is_empty() && completion.outcome.generation.is_none();
    let is_hash_of = |hash: &Option<String>, bytes: &[u8]| match hash {
        Some(hash) => *hash == crypto::sha256_hex(bytes),
        None => may_omit,
    };
    is_hash_of(&completion.manifest_sha256, &attached.manifest)
        && is_hash_of(&completion.packs_sha256, &attached.packs)
}

impl Host {
    /// Refuses a state-changing request that has been seen before. Call it once the caller is known
    /// to be allowed.
    pub fn spend(&self, caller: &Caller) -> Result<()> {
        self.spend_event(&caller.event)
    }

    /// Refuses an event that has been seen before.
    pub fn spend_event(&self, event: &Signed) -> Result<()> {
        self.seen.spend(event, &self.clock)
    }

    /// Checks that a message's event is genuine, fresh, for this provider and for `action`.
    fn admit<'a>(&self, message: &'a Message, action: &str) -> Result<&'a Signed> {
        let event = message.checked_event(action, &self.clock)?;
        event.is_addressed_to(self.identity.npub())?;
        Ok(event)
    }

    /// Does what a client's message asks, and gives the reply. It checks the signature itself.
    pub fn answer(self: &Arc<Self>, message: &Message) -> Result<Message> {
        match message.kind() {
            "backup_invite" => self.answer_invite(self.admit(message, "invite")?),
            "backup_status_query" => {
                let event = self.admit(message, "status_query")?;
                let client = self.author_of(event)?;
                self.note_contact(&client);
                self.grant(Occasion::Status, event, &client)
            }
            "backup_status_change" => self.answer_change(self.admit(message, "status_change")?),
            discovery::CHALLENGE => {
                let look = |event: &Signed| self.answer_challenge(event);
                discovery::answer(&self.identity, &self.clock, message, look)
            }
            "backup_did" => self.register_did(self.admit(message, "did")?),
            "backup_start" => self.answer_start(self.admit(message, "start")?),
            "backup_complete" => {
                let event = self.admit(message, "complete")?;
                self.answer_complete(event, message.fields_as()?)
            }
            other => {
                let kind = text::from_peer(other);
                Err(malformed(format_args!(
                    "\"{kind}\" is not a type that a provider takes"
                )))
            }
        }
    }

    /// It writes at most once a day, and the answer does not depend on that.
    fn note_contact(&self, client: &Relationship) {
        let is_recent = |then| (0..86_400).contains(&self.clock.since(then));
        if !client.may_read() || client.last_contact().is_some_and(is_recent) {
            return;
        }
        let who = ClientRef::Callsign(client.client_callsign.clone());
        let _ = self.update(&who, |client| {
            client.last_seen_at = Some(self.clock.now());
            Ok(())
        });
    }

    fn author_of(&self, event: &Signed) -> Result<Relationship> {
        let npub = event.author();
        self.find_key(npub)?.ok_or_else(|| stranger_error(npub))
    }

    fn answer_invite(&self, event: &Signed) -> Result<Message> {
        let callsign = match event.tag("callsign") {
            Some(callsign) => callsign.parse()?,
            None => event.author().callsign(),
        };
        // A stranger's events are remembered only once the cap on invites has let that stranger in.
        let is_known = self.find_key(event.author())?.is_some();
        if is_known {
            self.spend_event(event)?;
        }
        let client = self.invite(event.author(), callsign)?;
        if !is_known && client.status != Standing::Declined {
            self.spend_event(event)?;
        }
        self.grant(Occasion::InviteResponse, event, &client)
    }

    fn answer_change(&self, event: &Signed) -> Result<Message> {
        self.author_of(event)?;
        self.spend_event(event)?;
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
        let who = ClientRef::Key(event.author());
        let client = self.change_standing(&who, Party::Client, standing)?;
        self.grant(Occasion::StatusChange, event, &client)
    }

    fn answer_challenge(self: &Arc<Self>, asked: &Signed) -> Result<Holding> {
        // Strangers ask too, so this memory is a bounded one of its own.
        let earlier = self.challenges.lock().put(asked.0.id, ());
        if earlier.is_some() {
            return Code::AuthFailed.fail("this event has been used before; sign a new one");
        }
        let started = Instant::now();
        let holding = self.holding(asked.author()).unwrap_or_default();
        std::thread::sleep(DISCOVERY_TIME.saturating_sub(started.elapsed()));
        Ok(holding)
    }

    fn holding(self: &Arc<Self>, npub: Npub) -> Result<Holding> {
        let account = self.account(npub)?;
        let client = account.relationship()?;
        let mut list = account.list(Manifests::None)?;
        list.retain(|listed| listed.status.is_published());
        let latest = list.iter().find(|listed| listed.status == Status::Complete);
        Ok(Holding {
            is_provider: true,
            status: client.status,
            max_storage_bytes: client.max_storage_bytes,
            snapshot_count: list.len() as u64,
            latest_snapshot: latest.map(|listed| listed.snapshot_id),
        })
    }

    /// For a client that stays connected after `asked` was answered: the message that tells it of a
    /// change since `known`, which is updated.
    pub fn news(&self, asked: &Message, known: &mut Option<Standing>) -> Result<Option<Message>> {
        let Some(event) = &asked.event else {
            return Ok(None);
        };
        let Some(client) = self.find_key(event.author())? else {
            return Ok(None);
        };
        let before = known.replace(client.status);
        let occasion = match before {
            None => return Ok(None),
            Some(before) if before == client.status => return Ok(None),
            Some(Standing::Pending) => Occasion::InviteResponse,
            Some(_) => Occasion::StatusChange,
        };
        Ok(Some(self.grant(occasion, event, &client)?))
    }

    /// The terms of a relationship, as its client is told them.
    pub(crate) fn grant_for(&self, client: &Relationship) -> Grant {
        let refusal = client.require_active().err();
        let folder = ClientFolder {
            store: &*self.store,
            callsign: &client.client_callsign,
        };
        let mut damage = None;
        if client.may_read()
            && let Ok(ledger) = folder.ledger()
        {
            damage = Some(ledger.damage());
        }
        Grant {
            damage,
            policies: Some(Policies {
                count_is_default: client.count_is_default(),
                ..client.policies.clone()
            }),
            accepted: matches!(client.status, Standing::Active | Standing::Paused),
            max_storage_bytes: client.max_storage_bytes,
            max_snapshots: client.max_snapshots,
            status: Some(client.status),
            paused_by: client.paused_by.clone(),
            current_storage_bytes: client.current_storage_bytes,
            append_only: client.append_only_days.is_some(),
            provider_callsign: Some(self.identity.callsign().clone()),
            reason: refusal.map(|error| error.message().to_owned()),
        }
    }

    /// The `e` tag ties the answer to its question, which proves that whoever answers holds the
    /// provider's key.
    fn grant(&self, occasion: Occasion, asked: &Signed, client: &Relationship) -> Result<Message> {
        let action = occasion.action();
        let npub = asked.author().to_string();
        let question = asked.id();
        let standing = client.status.to_string();
        let tags = [
            ("client", &*npub),
            ("e", &*question),
            ("new_status", &*standing),
        ];
        let event = Signed::action(
            &self.identity,
            &self.clock,
            action,
            Some(asked.author()),
            &tags,
            &self.grant_for(client),
        )?;
        Ok(Message::new(&format!("backup_{action}"), Some(event)))
    }

    fn answer_start(self: &Arc<Self>, event: &Signed) -> Result<Message> {
        let account = self.account(event.author())?;
        self.spend_event(event)?;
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

    fn answer_complete(self: &Arc<Self>, event: &Signed, attached: Attachments) -> Result<Message> {
        let account = self.account(event.author())?;
        let completion: Completion = event.content()?;
        if !covers(&completion, &attached) {
            return Code::AuthFailed
                .fail("the event does not cover the manifest and pack list that came with it");
        }
        let is_rewrite = completion.outcome.generation.is_some();
        if is_rewrite && !event.is_addressed_to(self.identity.npub())? {
            return Code::AuthFailed.fail("a rewrite needs a `p` tag with the provider's key");
        }
        self.spend_event(event)?;
        let Some(packs) = decode_packs(&attached.packs) else {
            return Code::InvalidInput.fail("`packs` is cut short");
        };
        let commit = Commit {
            id: snapshot_id(event)?,
            outcome: completion.outcome,
            manifest: attached.manifest,
            packs,
        };
        match account.commit_upload(&commit)? {
            Committed::Done(receipt) => {
                let id = receipt.content::<Receipt>()?.snapshot_id;
                Ok(Message::new("backup_complete_ack", Some(*receipt))
                    .with("accepted", true)
                    .with("snapshot_id", id))
            }
            Committed::Missing(packs) => Ok(Message::new("backup_complete_ack", None)
                .with("accepted", false)
                .with("missing_packs", packs)),
        }
    }
}
