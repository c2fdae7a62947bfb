//! Takes in the messages by which a provider says that the relationship has changed.

use crate::base::error::Result;
use crate::client::data_dir::DataDir;
use crate::client::provider_list::ProviderList;
use crate::client::providers::ProviderConfig;
use crate::client::target::Target;
use crate::host::relationship::ClientRef;
use crate::keys::identity::Npub;
use crate::model::event::Signed;
use crate::model::protocol::{Grant, Message};
use crate::model::standing::{Party, Standing};

/// Applies `message` and gives the reply, or `None` if it is no notice from one of our providers.
/// `spend` sees the event before anything is changed, and may refuse it.
pub(super) fn hear(
    dir: &DataDir,
    message: &Message,
    spend: impl FnOnce(&Signed) -> Result<()>,
) -> Result<Option<Message>> {
    let action = match message.kind() {
        "backup_invite_response" => "invite_response",
        "backup_status_change" => "status_change",
        _ => return Ok(None),
    };
    let event = message.checked_event(action, &dir.clock)?;
    let providers = ProviderList::new(dir);
    let sender = Target::Named(ClientRef::Key(event.author()));
    let Some(config) = providers.find(&sender)? else {
        return Ok(None);
    };
    // Two friends can each be the other's provider. Then it is the `client` tag that says which way
    // this goes.
    let client: Option<Npub> = event.tag("client").and_then(|npub| npub.parse().ok());
    if client != Some(dir.identity.npub()) {
        return Ok(None);
    }
    event.is_addressed_to(dir.identity.npub())?;
    spend(event)?;
    providers.update(&config.provider_callsign, |config| apply(event, config))?;
    let reply = Message::new("backup_ack", None).with("accepted", true);
    Ok(Some(reply))
}

/// A notice holds a whole grant, or else only the new status in a tag. Neither undoes the user's
/// own decision to stop.
fn apply(event: &Signed, config: &mut ProviderConfig) {
    if config.is_stopped_by_user() {
        return;
    }
    if let Ok(grant) = event.content::<Grant>() {
        config.adopt(&grant);
        return;
    }
    match event.tag("new_status") {
        Some("paused") => {
            config.status = Standing::Paused;
            config.paused_by = vec![Party::Provider];
        }
        Some("active") => {
            config.status = Standing::Active;
            config.paused_by = Vec::new();
        }
        Some("terminated") => config.status = Standing::Terminated,
        _ => {}
    }
}
