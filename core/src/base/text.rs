//! Sizes, durations and file names as people type and read them.

use std::{fmt::Write, os::unix::ffi::OsStrExt, path::Path, time::Duration};

use crate::base::error::{Code, Error, Result};

/// Makes a name safe to print: backslashes, controls, direction marks and bytes that are not UTF-8 become escapes.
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
    fn escaped(text: &str) -> Option<(Vec<u8>, &str)> {
        let (kind, rest) = text.strip_prefix('\\')?.split_at_checked(1)?;
        Some(match kind {
            "\\" => (vec![b'\\'], rest),
            "n" => (vec![b'\n'], rest),
            "r" => (vec![b'\r'], rest),
            "t" => (vec![b'\t'], rest),
            "x" => (hex::decode(rest.get(..2)?).ok()?, &rest[2..]),
            "u" => {
                let (digits, rest) = rest.strip_prefix('{')?.split_once('}')?;
                (
                    char::from_u32(u32::from_str_radix(digits, 16).ok()?)?
                        .to_string()
                        .into_bytes(),
                    rest,
                )
            }
            _ => return None,
        })
    }
    let (mut bytes, mut rest) = (Vec::new(), text);
    while let Some(first) = rest.chars().next() {
        let (next, after) = escaped(rest)
            .unwrap_or_else(|| (first.to_string().into_bytes(), &rest[first.len_utf8()..]));
        bytes.extend(next);
        rest = after;
    }
    bytes
}

pub fn escape_path(path: &Path) -> String {
    escape(path.as_os_str().as_bytes())
}

fn is_unprintable(c: char) -> bool {
    c.is_control() || matches!(c, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// Shortens a peer's text and drops what a terminal would act on.
pub(crate) fn from_peer(text: &str) -> String {
    text.chars()
        .filter(|c| !is_unprintable(*c))
        .take(600)
        .collect()
}

/// `1.5 GiB`, `12 B`.
pub fn size(bytes: u64) -> String {
    const UNITS: [&str; 7] = ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"];
    match bytes.max(1).ilog2() / 10 {
        0 => format!("{bytes} B"),
        power => format!(
            "{:.1} {}",
            bytes as f64 / (1u64 << (10 * power)) as f64,
            UNITS[power as usize]
        ),
    }
}

/// `1 file`, `2 files`.
pub fn count(number: u64, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

/// A rough length of time, such as `3 hours`.
pub fn duration(seconds: u64) -> String {
    match seconds {
        0..120 => count(seconds, "second"),
        120..7200 => count(seconds / 60, "minute"),
        7200..172_800 => count(seconds / 3600, "hour"),
        _ => count(seconds / 86_400, "day"),
    }
}

fn number_and_unit(text: &str) -> Option<(f64, String)> {
    let text = text.trim();
    let split = text
        .find(|c: char| !c.is_ascii_digit() && c != '.')
        .unwrap_or(text.len());
    Some((
        text[..split].parse().ok()?,
        text[split..].trim().to_ascii_lowercase(),
    ))
}

/// Reads `50GiB`, `1.5 TB` or `4096`. A bare `K`, `M`, `G` or `T` is binary.
pub fn parse_size(text: &str) -> Result<u64> {
    let parse = || {
        let (number, unit) = number_and_unit(text)?;
        let power = unit
            .chars()
            .next()
            .and_then(|first| "kmgt".find(first))
            .map_or(0, |at| at + 1);
        let base: f64 = match &unit[power.min(1)..] {
            "b" => 1000.0,
            "" | "ib" => 1024.0,
            _ => return None,
        };
        Some(number * base.powi(power as i32))
            .filter(|bytes| *bytes < 9e18)
            .map(|bytes| bytes as u64)
    };
    parse().ok_or_else(|| {
        Error::new(
            Code::InvalidInput,
            format!("{text:?} is not a size; write it like 50GiB"),
        )
    })
}

/// Reads `90s`, `15m`, `6h`, `3d` or `2 weeks`: at least a second, at most a century.
pub fn parse_duration(text: &str) -> Result<Duration> {
    let parse = || {
        let (number, unit) = number_and_unit(text)?;
        let unit = match unit.as_str() {
            "s" | "sec" | "second" | "seconds" => 1.0,
            "m" | "min" | "minute" | "minutes" => 60.0,
            "h" | "hour" | "hours" => 3600.0,
            "d" | "day" | "days" => 86_400.0,
            "w" | "week" | "weeks" => 604_800.0,
            _ => return None,
        };
        Some(number * unit)
            .filter(|seconds| (1.0..3.2e9).contains(seconds))
            .map(|s| Duration::from_secs(s as u64))
    };
    parse().ok_or_else(|| {
        Error::new(
            Code::InvalidInput,
            format!("{text:?} is not a length of time; write it like 30m, 6h or 3d"),
        )
    })
}

/// Decodes a file that a person saved: UTF-8, or UTF-16 with its byte-order mark.
pub(crate) fn decode(bytes: &[u8], path: &Path) -> Result<String> {
    let utf16 = |rest: &[u8], unit: fn([u8; 2]) -> u16| {
        String::from_utf16(
            &rest
                .as_chunks()
                .0
                .iter()
                .copied()
                .map(unit)
                .collect::<Vec<_>>(),
        )
        .map_err(|_| 1)
    };
    let decoded = match bytes {
        [0xff, 0xfe, rest @ ..] => utf16(rest, u16::from_le_bytes),
        [0xfe, 0xff, rest @ ..] => utf16(rest, u16::from_be_bytes),
        [0xef, 0xbb, 0xbf, rest @ ..] | rest => {
            str::from_utf8(rest).map(str::to_owned).map_err(|error| {
                1 + rest[..error.valid_up_to()]
                    .iter()
                    .filter(|byte| **byte == b'\n')
                    .count()
            })
        }
    };
    decoded
        .and_then(|text| {
            if text.contains('\0') {
                Err(1)
            } else {
                Ok(text)
            }
        })
        .map_err(|line| {
            Error::new(
                Code::InvalidSettings,
                format!(
                    "{}, line {line}: not UTF-8; save it as UTF-8",
                    escape_path(path)
                ),
            )
        })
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
        assert!(parse_duration("0s").is_err() && parse_duration("6").is_err());
    }
}
