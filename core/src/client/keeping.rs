//! Asks providers to keep what the user wants kept: policies, and holds.

use crate::base::error::{Code, Error, Result};
use crate::base::names::{SnapshotId, SourceTag};
use crate::base::text;
use crate::client::connector::Connector;
use crate::client::data_dir::DataDir;
use crate::client::enrol::{Invite, enrol};
use crate::client::jobs::JobRecords;
use crate::client::provider_list::ProviderList;
use crate::client::providers::ProviderConfig;
use crate::client::settings::{FolderConfig, SettingsFile};
use crate::client::target::Target;
use crate::model::keep::Keep;
use crate::model::keeping::{Consent, Keeping, Kept, Request};
use crate::model::provider::Provider;
use crate::model::standing::Standing;
use crate::net::http::link::LinkOptions;

/// A change to what one provider keeps.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct KeepChange {
    /// The folder that it is for. With none, it is for all that have no policy of their own.
    pub source: Option<SourceTag>,
    /// The new policy. With none, the present one is removed.
    pub keep: Option<Keep>,
    /// The change is made only if it drops no more than so many snapshots.
    pub may_drop: u64,
    /// Finds out what it would drop, and changes nothing.
    pub dry_run: bool,
    /// A dry run goes by this limit on the count, in place of the present one.
    pub max_snapshots: Option<u32>,
}

fn too_old_error(what: &str) -> Error {
    let message = format!(
        "that provider's lookback is too old for {what}, and keeps only a count of snapshots; ask \
         its owner to upgrade"
    );
    Error::new(Code::UnsupportedVersion, message)
}

fn ask_for_policy(
    provider: &dyn Provider,
    source: Option<SourceTag>,
    keep: Option<Keep>,
    consent: Consent,
) -> Result<Kept> {
    let request = Request::Policy {
        source,
        keep,
        consent,
        count: None,
    };
    send_policy(provider, request)
}

fn send_policy(provider: &dyn Provider, request: Request) -> Result<Kept> {
    let answer = provider.keep(&Keeping(request))?;
    answer.ok_or_else(|| too_old_error("a policy"))
}

/// A provider that has not accepted the invite yet is asked once it has.
pub(super) fn change(connector: &Connector, target: &Target, change: &KeepChange) -> Result<Kept> {
    let providers = ProviderList::new(&connector.dir);
    providers.require(target)?;
    let options = LinkOptions::default();
    let enrolment = enrol(connector, target, &options, Invite::IfNeeded)?;
    let config = enrolment.config;
    let callsign = &config.provider_callsign;
    let is_for_all = change.source.is_none() && !change.dry_run;
    let (Some(connection), false) = (enrolment.connection, config.status == Standing::Pending)
    else {
        if is_for_all {
            providers.update(callsign, |config| config.first_keep = change.keep)?;
        }
        return Ok(Kept {
            applied: !change.dry_run,
            ..Kept::default()
        });
    };
    let consent = if change.dry_run {
        Consent::Preview
    } else {
        Consent::ToDrop(change.may_drop)
    };
    let request = Request::Policy {
        source: change.source,
        keep: change.keep,
        consent,
        count: change.max_snapshots,
    };
    let kept = send_policy(&*connection.provider, request)?;
    if kept.applied {
        if is_for_all {
            providers.update(callsign, |config| config.first_keep = None)?;
        }
        enrol(connector, target, &options, Invite::IfNeeded)?;
    }
    Ok(kept)
}

/// Asks an active provider for the policies that it has not heard of: the first one of a new
/// relationship, and that of `folder`. Nothing is dropped on the strength of either.
pub(super) fn catch_up(
    dir: &DataDir,
    provider: &dyn Provider,
    config: &ProviderConfig,
    folder: &FolderConfig,
) -> Result<()> {
    let callsign = &config.provider_callsign;
    let providers = ProviderList::new(dir);
    let mut policies = config.policies.clone();
    if let Some(keep) = config.first_keep {
        match &mut policies {
            Some(policies) => {
                if ask_for_policy(provider, None, Some(keep), Consent::IfNew)?.applied {
                    policies.all_sources = Some(keep);
                }
            }
            None => tracing::warn!("{callsign}: {}", too_old_error("a policy").message()),
        }
        providers.update(callsign, |config| {
            config.first_keep = None;
            config.policies.clone_from(&policies);
        })?;
    }
    let in_force = policies.and_then(|it| it.by_source.get(&folder.source).copied());
    if in_force == folder.keep || (folder.keep.is_none() && !folder.keep_is_removed) {
        return Ok(());
    }
    let shown = text::escape_path(&folder.path);
    let subject = format!("the policy that you chose for {shown} is not in force at {callsign}");
    match ask_for_policy(
        provider,
        Some(folder.source),
        folder.keep,
        Consent::ToDrop(0),
    ) {
        Ok(kept) if kept.applied => {
            providers.update(callsign, |config| {
                let by_source = &mut config.policies.get_or_insert_default().by_source;
                by_source.remove(&folder.source);
                by_source.extend(folder.keep.map(|keep| (folder.source, keep)));
            })?;
        }
        Ok(_) => tracing::warn!(
            "{subject}, since it would drop snapshots; give `lookback folder add` that --keep \
             again to see which"
        ),
        Err(error) if matches!(error.code(), Code::AppendOnly | Code::UnsupportedVersion) => {
            tracing::warn!("{subject}: {error}");
        }
        Err(error) => return Err(error),
    }
    Ok(())
}

/// Holds a snapshot for good.
pub(super) fn hold(connector: &Connector, target: &Target, id: SnapshotId) -> Result<Kept> {
    ask_about_hold(connector, target, id, Request::Hold { snapshot_id: id })
}

pub(super) fn release(connector: &Connector, target: &Target, id: SnapshotId) -> Result<Kept> {
    ask_about_hold(connector, target, id, Request::Release { snapshot_id: id })
}

/// The user has plainly seen any alarm about the snapshot, so that ends even if the provider refuses.
fn ask_about_hold(
    connector: &Connector,
    target: &Target,
    id: SnapshotId,
    request: Request,
) -> Result<Kept> {
    let connection = connector.connect(target, &LinkOptions::default())?;
    if let Some(config) = &connection.config {
        let callsign = &config.provider_callsign;
        let records = JobRecords::new(&connector.dir);
        for folder in SettingsFile::new(&connector.dir).read()?.folders {
            let alarm = records.read(folder.source, callsign).alarm;
            if alarm.is_some_and(|alarm| alarm.snapshot_id == id) {
                records.update(folder.source, callsign, |state| state.alarm = None)?;
            }
        }
    }
    let answer = connection.provider.keep(&Keeping(request))?;
    answer.ok_or_else(|| too_old_error("holds"))
}
