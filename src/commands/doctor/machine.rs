//! The checks of this machine: FUSE, the service, notifications, the key, the clock and our folders.

use std::fs::File;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::Command;
use std::{env, fs, io};

use lookback_core::{Client, Code, Result, durable, text};
use nix::unistd::geteuid;

use crate::commands::doctor::finding::Finding;
use crate::commands::service;
use crate::systemd::{self, LINGER_ADVICE, UNIT_NAME, systemctl};

/// As much as a provider lets a signed request be off.
const MAX_SKEW_SECONDS: i64 = 300;

/// Backups and restores need no FUSE, so its lack is only a warning.
pub(super) fn fuse() -> Finding {
    match File::options().read(true).write(true).open("/dev/fuse") {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Finding::warning(
            "there is no /dev/fuse, so snapshots cannot be mounted",
            "Install fuse3 and run `modprobe fuse`. A container needs `--device /dev/fuse`",
        ),
        Err(error) => Finding::warning(
            format!("/dev/fuse cannot be opened, so snapshots cannot be mounted: {error}"),
            "Install fuse3, which gives it mode 0666",
        ),
        Ok(_) if geteuid().is_root() || is_on_path("fusermount3") || is_on_path("fusermount") => {
            Finding::ok("/dev/fuse opens, and you have the means to mount")
        }
        Ok(_) => Finding::warning(
            "there is no fusermount3, so snapshots cannot be mounted",
            "Install fuse3",
        ),
    }
}

fn is_on_path(program: &str) -> bool {
    let path = env::var_os("PATH").unwrap_or_default();
    env::split_paths(&path).any(|folder| folder.join(program).is_file())
}

pub(super) fn service(client: &Client) -> Result<Finding> {
    let is_running = lookback_agent::is_running(client.data_dir())?;
    let is_ours = !service::is_for_another(client.data_dir());
    let is_enabled = is_ours && systemctl(&["is-enabled", UNIT_NAME]).is_ok();
    let settings = client.settings()?;
    let has_schedule = settings.folders.iter().any(|folder| folder.scheduled);
    let install = "`lookback service install` runs it from every login on";
    Ok(match (is_running, is_enabled) {
        (false, true) => Finding::failed(
            "the service is enabled, but no agent is running",
            "`systemctl --user start lookback` starts it, and `journalctl --user -u lookback` says why it stopped",
        ),
        (false, false) if has_schedule => Finding::failed(
            "no agent is running, so no scheduled backup is made",
            install,
        ),
        (false, false) => Finding::warning(
            "no agent is running, so backups are made only by hand",
            install,
        ),
        (true, _) if has_schedule && !settings.enabled => Finding::failed(
            "the agent is running, but its schedule is turned off",
            "Set `enabled` to true in backup-config/settings.json",
        ),
        (true, false) => Finding::warning(
            "an agent is running, but no service of yours starts it",
            install,
        ),
        (true, true) if systemctl(&["is-active", UNIT_NAME]).is_err() => Finding::warning(
            "the service is enabled, but the agent that is running was started by hand",
            "Stop that one, and run `systemctl --user start lookback`",
        ),
        (true, true) if !systemd::lingers() => {
            Finding::warning("the service is running", LINGER_ADVICE)
        }
        (true, true) => Finding::ok("the service is running, and starts at boot"),
    })
}

pub(super) fn notifications(client: &Client) -> Finding {
    let advice = "On a desktop, install notify-send. Elsewhere give the agent `--notify COMMAND` or `--heartbeat URL`";
    let has_own_command = client
        .settings()
        .is_ok_and(|it| it.notify_command.is_some());
    match lookback_agent::send_test_alert(client) {
        Ok(()) => Finding::ok("a test alert was sent; make sure that it has reached you"),
        Err(error) if error.code() == Code::NotFound => Finding::warning(error.message(), advice),
        Err(error) if has_own_command => Finding::failed(
            error.message(),
            "Correct `notify_command` in backup-config/settings.json. It must exit with 0",
        ),
        Err(error) => Finding::failed(error.message(), advice),
    }
}

pub(super) fn key(client: &Client) -> Result<Finding> {
    let path = client.data_dir().join("identity.json");
    let is_open_to_others = path
        .metadata()
        .is_ok_and(|it| it.permissions().mode() & 0o077 != 0);
    if is_open_to_others {
        let shown = text::escape_path(&path);
        let message = format!("the mode of {shown} does not keep other users out");
        return Ok(Finding::failed(message, "Run `chmod 600` on that file"));
    }
    if client.settings()?.key_saved_at.is_none() {
        return Ok(Finding::failed(
            "no copy of the key is known, and without it the backups are lost",
            "Run `lookback key export`, and keep the sheet away from this machine",
        ));
    }
    Ok(Finding::ok("it is private, and a copy has been made"))
}

/// A provider on the network checks its own clock against ours.
pub(super) fn clock(client: &Client) -> Finding {
    let advice = "Set the clock, best with `timedatectl set-ntp true`";
    let providers = client.providers().unwrap_or_default();
    let last_backup = providers
        .iter()
        .filter_map(|it| it.last_successful_backup)
        .max();
    if let Some(then) = last_backup
        && client.clock().since(then) < -MAX_SKEW_SECONDS
    {
        let message = format!("the last backup is dated {then}, so the clock is wrong or was then");
        return Finding::failed(message, advice);
    }
    let question = ["show", "--property=NTPSynchronized", "--value"];
    match Command::new("timedatectl").args(question).output() {
        Ok(answer) if answer.stdout.trim_ascii() == b"yes" => {
            Finding::ok("it is set from the network")
        }
        _ => Finding::warning(
            "the system does not say that it is set from the network",
            advice,
        ),
    }
}

/// Writes a file into one of lookback's own folders, and removes it again.
pub(super) fn own_folder(folder: &Path) -> Finding {
    let shown = text::escape_path(folder);
    let probe = folder.join(".doctor");
    let written = durable::write(&probe, &[0; 64 << 10]);
    let _ = fs::remove_file(probe);
    match written {
        Ok(()) => Finding::ok(format!("{shown} can be written to")),
        Err(error) => Finding::failed(
            error.message(),
            format!("Make room for {shown}, and see that it is yours"),
        ),
    }
}
