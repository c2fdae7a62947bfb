//! The checks of each provider and each folder.

use lookback_core::{
    Client, Code, Error, FolderConfig, Manifests, Monitor, ProviderConfig, Reading, Result,
    Standing, Target, text,
};

use crate::commands::doctor::finding::Finding;
use crate::output::storage_used;

/// Asks the provider how things stand, and whether it still has what it last signed for.
pub(super) fn provider(client: &Client, provider: &ProviderConfig) -> Finding {
    let callsign = &provider.provider_callsign;
    if provider.is_stopped_by_user() {
        let advice = format!("`lookback provider resume {callsign}` lifts a pause");
        return Finding::warning("you have paused or removed it", advice);
    }
    match ask(client, provider) {
        Ok(finding) => finding,
        Err(error) if error.code() == Code::TargetMissing && has_stand_in(client, provider) => {
            Finding::warning(
                "it is away, while another disk takes its turn",
                "Run this again when it is plugged in",
            )
        }
        Err(error) => Finding::failed(error.message(), advice_for(&error)),
    }
}

fn has_stand_in(client: &Client, disk: &ProviderConfig) -> bool {
    let present = client.look_for_disks().unwrap_or_default();
    let providers = client.providers().unwrap_or_default();
    let stands_in = |other: &ProviderConfig| {
        present.contains(&other.provider_callsign) && client.stands_in_for(other, disk)
    };
    providers.iter().any(stands_in)
}

fn ask(client: &Client, provider: &ProviderConfig) -> Result<Finding> {
    let callsign = &provider.provider_callsign;
    let current = client.refresh_provider(callsign)?;
    if current.status != Standing::Active {
        let message = format!("the relationship is {}", current.status);
        let advice = match current.status {
            Standing::Paused => "Ask its owner to run `lookback client resume`",
            Standing::Pending => "Ask its owner to run `lookback client accept`",
            _ => "Ask its owner why. `lookback provider add` sends a new invite",
        };
        return Ok(Finding::failed(message, advice));
    }
    let target = Target::from(callsign.clone());
    let archive = client.archive(Some(&target), Reading::Check, &Monitor::default())?;
    let list = archive.published(Manifests::Newest)?;
    if let Err(error) = archive.check_receipts(&list, |_| true) {
        client.record_lost_snapshots(&archive)?;
        return Err(error);
    }
    if let Some(damage) = current.open_damage() {
        return Ok(Finding::failed(
            format!("it has {damage}"),
            "Run `lookback repair`",
        ));
    }
    let snapshots = text::count(list.len() as u64, "snapshot");
    let used = storage_used(current.current_storage_bytes, current.max_storage_bytes);
    let message = format!(
        "it answers at {}, and has {snapshots} in {used}",
        current.place()
    );
    if current.folder.as_deref() == Some(client.data_dir()) {
        let advice = "That is this machine's own disk. Add another, or a friend, with `lookback provider add`";
        return Ok(Finding::warning(message, advice));
    }
    Ok(Finding::ok(message))
}

fn advice_for(error: &Error) -> &'static str {
    match error.code() {
        Code::TargetMissing => "Plug its disk in, and mount it",
        Code::ProviderOffline => "Check the network, and ask its owner whether lookback is running",
        Code::AuthFailed => "Compare the clocks of both machines, and check its key with its owner",
        Code::RolledBack => "Find out why, and then run `lookback backup` and `lookback verify`",
        _ => "`lookback verify` and `lookback repair` look into its store",
    }
}

/// Sees that the folder is there and can be listed. How its backups stand is a matter of health.
pub(super) fn folder(client: &Client, folder: &FolderConfig) -> Finding {
    let advice = "Mount its disk, or give yourself the right to read it. If it has moved, use `lookback folder move`";
    if let Err(error) = client.check_folder(folder) {
        if folder.before_command.is_some() {
            return Finding::warning(
                error.message(),
                "That is in order if its --before command mounts it",
            );
        }
        return Finding::failed(error.message(), advice);
    }
    if !folder.scheduled {
        return Finding::warning(
            "it is backed up only by hand",
            "`lookback folder add` puts it on the schedule",
        );
    }
    Finding::ok("it can be listed, and is on the schedule")
}
