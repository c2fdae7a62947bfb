//! Asks the system whether this is a bad time for a backup. What it does not say is no reason to wait.

use std::cell::OnceCell;
use std::fs;
use std::path::Path;
use std::process::{Command, Stdio};

use lookback_core::{ClientSettings, ProviderConfig};

const POWER_SUPPLIES: &str = "/sys/class/power_supply";

/// The system's answers during one round. Each is asked for only if it matters.
#[derive(Default)]
pub(super) struct PutOff {
    is_on_battery: OnceCell<bool>,
    is_metered: OnceCell<bool>,
}

impl PutOff {
    /// What work at `provider` has to wait for, if anything.
    pub(super) fn reason(
        &self,
        settings: &ClientSettings,
        provider: &ProviderConfig,
    ) -> Option<&'static str> {
        let ask_for_battery = || is_on_battery(Path::new(POWER_SUPPLIES));
        if settings.wait_on_battery && *self.is_on_battery.get_or_init(ask_for_battery) {
            return Some("mains power");
        }
        let is_on_network = provider.folder.is_none();
        if settings.wait_on_metered && is_on_network && *self.is_metered.get_or_init(is_metered) {
            return Some("a connection that is not metered");
        }
        None
    }
}

/// Whether a battery of the machine itself is discharging, and no charger is plugged in.
fn is_on_battery(supplies: &Path) -> bool {
    let mut is_discharging = false;
    for supply in fs::read_dir(supplies).into_iter().flatten().flatten() {
        let says = |name: &str, value: &str| {
            let content = fs::read_to_string(supply.path().join(name));
            content.is_ok_and(|content| content.trim() == value)
        };
        // That of a mouse or a headset.
        if says("scope", "Device") {
            continue;
        }
        if says("type", "Battery") {
            is_discharging |= says("status", "Discharging");
        } else if says("online", "1") {
            return false;
        }
    }
    is_discharging
}

/// Asks NetworkManager, to which 1 means metered and 3 probably so, as for a phone's hotspot.
fn is_metered() -> bool {
    const SERVICE: &str = "org.freedesktop.NetworkManager";
    const OBJECT: &str = "/org/freedesktop/NetworkManager";
    let answer = Command::new("busctl")
        .args(["--timeout=2", "--auto-start=no", "get-property"])
        .args([SERVICE, OBJECT, SERVICE, "Metered"])
        .stdin(Stdio::null())
        .output();
    answer.is_ok_and(|answer| matches!(answer.stdout.trim_ascii(), b"u 1" | b"u 3"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_machines_own_battery_counts_and_only_without_a_charger() {
        let supplies = tempfile::tempdir().unwrap();
        let add = |name: &str, files: &[(&str, &str)]| {
            let folder = supplies.path().join(name);
            fs::create_dir_all(&folder).unwrap();
            for (file, value) in files {
                fs::write(folder.join(file), format!("{value}\n")).unwrap();
            }
            is_on_battery(supplies.path())
        };
        let discharging = [("type", "Battery"), ("status", "Discharging")];
        assert!(!add("mouse", &[("scope", "Device")]));
        assert!(!add("mouse", &discharging));
        assert!(!add("AC", &[("type", "Mains"), ("online", "0")]));
        assert!(add("BAT0", &discharging));
        assert!(!add("AC", &[("online", "1")]));
    }
}
