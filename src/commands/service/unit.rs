//! The text of the unit.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use anyhow::bail;
use lookback_core::text;

/// The packaged unit, whose command line is replaced.
const UNIT: &str = include_str!("../../lookback.service");

/// The packaged unit, with `command` in place of its own, and with the variables in `environment`.
pub(super) fn running(command: &[OsString], environment: &Path) -> anyhow::Result<String> {
    let words: Vec<String> = command.iter().map(quote).collect();
    let mut unit = String::new();
    for line in UNIT.lines() {
        if line.starts_with("ExecStart=") {
            unit += &format!("EnvironmentFile=-{}\n", file_pattern(environment)?);
            unit += &format!("ExecStart={}\n", words.join(" "));
        } else {
            unit += &format!("{line}\n");
        }
    }
    Ok(unit)
}

/// Whether the text of a unit names another data dir than this one.
pub(super) fn is_for_another(unit: &str, data_dir: &Path) -> bool {
    let flag = quote(&"--data-dir".into());
    let ours = format!("{flag} {}", quote(&data_dir.into()));
    unit.contains(&flag) && !unit.contains(&ours)
}

/// That setting takes a wildcard pattern, and no quotes.
fn file_pattern(path: &Path) -> anyhow::Result<String> {
    let Some(name) = path.to_str().filter(|it| !it.contains(char::is_control)) else {
        bail!(
            "a unit cannot name {}; choose a data dir with a plain name",
            text::escape_path(path)
        );
    };
    let mut pattern = String::new();
    for character in name.chars() {
        match character {
            '%' => pattern.push('%'),
            '*' | '?' | '[' | '\\' => pattern.push('\\'),
            _ => {}
        }
        pattern.push(character);
    }
    Ok(pattern)
}

/// Quotes one word of a command line, as systemd.service(5) reads them.
fn quote(word: &OsString) -> String {
    let escaped: String = word.as_bytes().iter().copied().map(escape).collect();
    format!("\"{escaped}\"")
}

fn escape(byte: u8) -> String {
    match byte {
        b'%' => "%%".into(),
        b'$' => "$$".into(),
        b'"' | b'\\' | ..b' ' | 0x7f.. => format!("\\x{byte:02x}"),
        plain => char::from(plain).to_string(),
    }
}
