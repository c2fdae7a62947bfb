//! Asks the user's systemd about the service, and gives it orders.

use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context as _, bail};
use lookback_core::text;
use nix::unistd::{User, getuid};

use crate::context::xdg_dir;

pub(crate) const UNIT_NAME: &str = "lookback.service";

pub(crate) const LINGER_ADVICE: &str = "The service runs only while you are logged in. On a machine that should \
     work unattended, as a provider does, run `loginctl enable-linger` once";

/// Where `service install` writes the unit.
pub(crate) fn unit_path() -> anyhow::Result<PathBuf> {
    let config = xdg_dir("XDG_CONFIG_HOME", ".config").context("there is no home folder")?;
    Ok(config.join("systemd/user").join(UNIT_NAME))
}

/// Runs `systemctl --user`. The error is the first line of what that has said.
pub(crate) fn systemctl(arguments: &[&str]) -> anyhow::Result<()> {
    let output = Command::new("systemctl")
        .arg("--user")
        .args(arguments)
        .stdin(Stdio::null())
        .output()
        .context("cannot run systemctl")?;
    if output.status.success() {
        return Ok(());
    }
    let said = [output.stderr, output.stdout].concat();
    let first_line = said.split(|byte| *byte == b'\n').next().unwrap_or_default();
    bail!("systemctl says: {}", text::escape(first_line))
}

/// Whether this user's services start at boot, and go on after a logout.
pub(crate) fn lingers() -> bool {
    let Ok(Some(user)) = User::from_uid(getuid()) else {
        return false;
    };
    Path::new("/var/lib/systemd/linger")
        .join(user.name)
        .exists()
}
