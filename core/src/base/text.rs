//! Sizes, durations and file names as people type and read them.

use std::{fmt::Write, os::unix::ffi::OsStrExt, path::Path, time::Duration};

use crate::base::error::{Code, Error, Result};

/// How much of a peer's text is shown.
const MAX_PEER_CHARS: usize = 600;

/// Makes a name safe to print: backslashes, controls, direction marks and bytes that are not UTF-8
/// become escapes.
pub fn escape(bytes: &[u8]) -> String {
    let mut text = String::with_capacity(bytes.len());
    for chunk in bytes.utf8_chunks() {
        for c in chunk.valid().chars() {
            if c == '\\' || is_unprintable(c) {
                text.extend(c.escape_default());
            } else {
                text.push(c);
            }
        }
        for byte in chunk.invalid() {
            let _ = write!(text, "\\x{byte:02x}");
        }
    }
    text
}

/// The reverse of [`escape`]. A backslash that starts no escape stands for itself.
pub fn unescape(text: &str) -> Vec<u8> {
    let mut bytes = Vec::new();
    let mut rest = text;
    while let Some(first) = rest.chars().next() {
        if let Some((unescaped, after)) = split_escape(rest) {
            bytes.extend(unescaped);
            rest = after;
        } else {
            let (literal, after) = rest.split_at(first.len_utf8());
            bytes.extend(literal.as_bytes());
            rest = after;
        }
    }
    bytes
}

/// If `text` starts with an escape, gives the bytes that it stands for and the text after it.
fn split_escape(text: &str) -> Option<(Vec<u8>, &str)> {
    let (kind, rest) = text.strip_prefix('\\')?.split_at_checked(1)?;
    match kind {
        "\\" => Some((vec![b'\\'], rest)),
        "n" => Some((vec![b'\n'], rest)),
        "r" => Some((vec![b'\r'], rest)),
        "t" => Some((vec![b'\t'], rest)),
        "x" => {
            let (digits, rest) = rest.split_at_checked(2)?;
            let byte = hex::decode(digits).ok()?;
            Some((byte, rest))
        }
        "u" => {
            let (digits, rest) = rest.strip_prefix('{')?.split_once('}')?;
            let code_point = u32::from_str_radix(digits, 16).ok()?;
            let character = char::from_u32(code_point)?;
            Some((character.to_string().into_bytes(), rest))
        }
        _ => None,
    }
}

/// Makes a path safe to print, as [`escape`] does for a name.
pub fn escape_path(path: &Path) -> String {
    escape(path.as_os_str().as_bytes())
}

/// `word` as it is typed in a command that a message suggests.
pub(crate) fn shell_word(word: &str) -> String {
    if word
        .chars()
        .all(|c| c.is_alphanumeric() || "/._-=".contains(c))
    {
        return word.to_owned();
    }
    format!("'{}'", word.replace('\'', r"'\''"))
}

fn is_unprintable(c: char) -> bool {
    c.is_control() || matches!(c, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// Shortens a peer's text and drops what a terminal would act on.
pub(crate) fn from_peer(text: &str) -> String {
    text.chars()
        .filter(|c| !is_unprintable(*c))
        .take(MAX_PEER_CHARS)
        .collect()
}

/// Writes a number of bytes in the largest binary unit that fits, such as `1.5 GiB` or `12 B`.
pub fn size(bytes: u64) -> String {
    const UNITS: [&str; 7] = ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"];
    let power = bytes.max(1).ilog2() / 10;
    if power == 0 {
        return format!("{bytes} B");
    }
    let unit_bytes = 1u64 << (10 * power);
    let amount = bytes as f64 / unit_bytes as f64;
    format!("{amount:.1} {}", UNITS[power as usize])
}

/// Writes a number with its noun, which gains an `s` in the plural: `1 file`, `2 files`.
pub fn count(number: u64, noun: &str) -> String {
    let ending = if number == 1 { "" } else { "s" };
    format!("{number} {noun}{ending}")
}

/// Says how many packs and snapshots are damaged, leaving out a count of none.
#[doc(hidden)]
pub fn damage(packs: u64, snapshots: u64) -> String {
    let damaged_packs = count(packs, "damaged pack");
    let lost_snapshots = count(snapshots, "lost or broken snapshot");
    match (packs, snapshots) {
        (_, 0) => damaged_packs,
        (0, _) => lost_snapshots,
        _ => format!("{damaged_packs} and {lost_snapshots}"),
    }
}

/// Writes a rough length of time, such as `3 hours`.
pub fn duration(seconds: u64) -> String {
    match seconds {
        0..120 => count(seconds, "second"),
        120..7200 => count(seconds / 60, "minute"),
        7200..172_800 => count(seconds / 3600, "hour"),
        _ => count(seconds / 86_400, "day"),
    }
}

/// Splits text such as `1.5 GiB` into its number and its unit, which is put in lower case.
fn number_and_unit(text: &str) -> Option<(f64, String)> {
    let text = text.trim();
    let split = text
        .find(|c: char| !c.is_ascii_digit() && c != '.')
        .unwrap_or(text.len());
    let number = text[..split].parse().ok()?;
    let unit = text[split..].trim().to_ascii_lowercase();
    Some((number, unit))
}

/// Reads `50GiB`, `1.5 TB` or `4096`. A bare `K`, `M`, `G` or `T` is binary.
pub fn parse_size(text: &str) -> Result<u64> {
    match size_in_bytes(text) {
        Some(bytes) if bytes < 9e18 => Ok(bytes as u64),
        _ => Code::InvalidInput.fail(format!("{text:?} is not a size; write it like 50GiB")),
    }
}

fn size_in_bytes(text: &str) -> Option<f64> {
    let (number, unit) = number_and_unit(text)?;
    let power = match unit.chars().next() {
        Some('k') => 1,
        Some('m') => 2,
        Some('g') => 3,
        Some('t') => 4,
        _ => 0,
    };
    let after_prefix = if power == 0 { &unit[..] } else { &unit[1..] };
    let base: f64 = match after_prefix {
        "b" => 1000.0,
        "" | "ib" => 1024.0,
        _ => return None,
    };
    Some(number * base.powi(power))
}

/// Reads `90s`, `15m`, `6h`, `3d` or `2 weeks`: at least a second, at most a century.
pub fn parse_duration(text: &str) -> Result<Duration> {
    match duration_in_seconds(text) {
        Some(seconds) if (1.0..3.2e9).contains(&seconds) => Ok(Duration::from_secs(seconds as u64)),
        _ => Code::InvalidInput.fail(format!(
            "{text:?} is not a length of time; write it like 30m, 6h or 3d"
        )),
    }
}

fn duration_in_seconds(text: &str) -> Option<f64> {
    let (number, unit) = number_and_unit(text)?;
    let unit_seconds = match unit.as_str() {
        "s" | "sec" | "second" | "seconds" => 1.0,
        "m" | "min" | "minute" | "minutes" => 60.0,
        "h" | "hour" | "hours" => 3600.0,
        "d" | "day" | "days" => 86_400.0,
        "w" | "week" | "weeks" => 604_800.0,
        _ => return None,
    };
    Some(number * unit_seconds)
}

/// Decodes a file that a person saved: UTF-8, or UTF-16 with its byte-order mark.
pub(crate) fn decode(bytes: &[u8], path: &Path) -> Result<String> {
    let text = match bytes {
        [0xff, 0xfe, rest @ ..] => decode_utf16(rest, u16::from_le_bytes, path)?,
        [0xfe, 0xff, rest @ ..] => decode_utf16(rest, u16::from_be_bytes, path)?,
        [0xef, 0xbb, 0xbf, rest @ ..] | rest => decode_utf8(rest, path)?,
    };
    // UTF-16 without its mark passes for UTF-8 that is full of zero bytes.
    if text.contains('\0') {
        return Err(not_utf8(path, 1));
    }
    Ok(text)
}

fn decode_utf16(bytes: &[u8], read_unit: fn([u8; 2]) -> u16, path: &Path) -> Result<String> {
    let (pairs, _) = bytes.as_chunks();
    let units: Vec<u16> = pairs.iter().copied().map(read_unit).collect();
    String::from_utf16(&units).map_err(|_| not_utf8(path, 1))
}

fn decode_utf8(bytes: &[u8], path: &Path) -> Result<String> {
    match str::from_utf8(bytes) {
        Ok(text) => Ok(text.to_owned()),
        Err(error) => {
            let valid = &bytes[..error.valid_up_to()];
            let line_breaks = valid.iter().filter(|byte| **byte == b'\n').count();
            Err(not_utf8(path, line_breaks + 1))
        }
    }
}

fn not_utf8(path: &Path, line: usize) -> Error {
    let path = escape_path(path);
    Error::new(
        Code::InvalidSettings,
        format!("{path}, line {line}: not UTF-8; save it as UTF-8"),
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_cannot_drive_a_terminal() {
        assert_eq!(
            escape(b"a\n\x1b[2J\xff\\\xc3\xa3"),
            "a\\n\\u{1b}[2J\\xff\\\\ã"
        );
    }

    #[test]
    fn any_name_survives_escaping() {
        let every_byte: Vec<u8> = (0..=255).collect();
        for name in [&every_byte[..], b"\\x41\\u{41}\\", "a\u{202e}é".as_bytes()] {
            assert_eq!(unescape(&escape(name)), name);
        }
    }

    #[test]
    fn sizes_and_durations_as_typed() {
        for (text, bytes) in [
            ("50GiB", 50 << 30),
            ("1.5 kb", 1500),
            ("2M", 2 << 20),
            ("7", 7),
            ("7B", 7),
        ] {
            assert_eq!(parse_size(text).unwrap(), bytes, "{text}");
        }
        for bad in ["", "-1", "1,5G", "5 parsecs", "5é", "99999999999T"] {
            assert!(parse_size(bad).is_err(), "{bad}");
        }
        assert_eq!(parse_duration("1.5 Hours").unwrap().as_secs(), 5400);
        assert!(parse_duration("0s").is_err());
        assert!(parse_duration("6").is_err());
    }
}
