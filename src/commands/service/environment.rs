//! Carries over the variables that the agent needs, since a service does not start from the user's shell.
//!
//! Some are secrets, so they go into a private file in the data dir, and not into the unit.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::{env, fs};

use lookback_core::{Result, durable};

/// Beside these, every variable that starts with `AWS_` is taken.
const NAMES: [&str; 10] = [
    "PATH",
    "XDG_CACHE_HOME",
    "SSL_CERT_FILE",
    "SSL_CERT_DIR",
    "HTTPS_PROXY",
    "https_proxy",
    "ALL_PROXY",
    "all_proxy",
    "NO_PROXY",
    "no_proxy",
];

pub(super) const SECRET_KEY: &str = "AWS_SECRET_ACCESS_KEY";

pub(super) fn path(data_dir: &Path) -> PathBuf {
    data_dir.join("service.env")
}

/// Writes the file, and gives the names in it. A shell that lacks the bucket's keys must not make the
/// service lose them, so then its `AWS_` variables stay.
pub(super) fn save(data_dir: &Path) -> Result<Vec<String>> {
    let path = path(data_dir);
    let mut quoted_values = BTreeMap::new();
    for line in fs::read_to_string(&path).unwrap_or_default().lines() {
        if let Some((name, quoted)) = line.split_once('=')
            && name.starts_with("AWS_")
            && env::var_os(SECRET_KEY).is_none()
        {
            quoted_values.insert(name.to_owned(), quoted.to_owned());
        }
    }
    for (name, value) in env::vars_os() {
        let Some(name) = name.to_str().filter(|name| is_wanted(name)) else {
            continue;
        };
        match value.to_str() {
            Some(value) if !value.contains(char::is_control) => {
                quoted_values.insert(name.to_owned(), quote(value));
            }
            _ => tracing::warn!("{name} is not carried over, since it is not one line of text"),
        }
    }
    let mut content = String::new();
    for (name, quoted) in &quoted_values {
        content += &format!("{name}={quoted}\n");
    }
    durable::write(&path, content.as_bytes())?;
    Ok(quoted_values.into_keys().collect())
}

fn is_wanted(name: &str) -> bool {
    name.starts_with("AWS_") || NAMES.contains(&name)
}

/// Quotes a value as systemd.exec(5) reads it in an `EnvironmentFile`.
fn quote(value: &str) -> String {
    let mut quoted = String::from('"');
    for character in value.chars() {
        if matches!(character, '"' | '\\' | '$' | '`') {
            quoted.push('\\');
        }
        quoted.push(character);
    }
    quoted.push('"');
    quoted
}
