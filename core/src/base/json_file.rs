//! JSON files that people may edit by hand.

use std::{fs, path::Path};

use serde::{Serialize, de::DeserializeOwned};

use crate::base::durable;
use crate::base::error::{Code, Error, IoContext, Result};
use crate::base::text;

/// The fields of a stored file that this build does not know, kept so that writing it back loses
/// none.
pub(crate) type Unknown = serde_json::Map<String, serde_json::Value>;

/// Reads a JSON file, or gives `None` if there is none. An error names the file and the line.
pub fn read<T: DeserializeOwned>(path: &Path) -> Result<Option<T>> {
    let Some(bytes) = durable::optional(fs::read(path)).at("read", path)? else {
        return Ok(None);
    };
    parse(&bytes, path).map(Some)
}

/// Parses the content of a file. `path` serves only to name it in an error.
pub(crate) fn parse<T: DeserializeOwned>(bytes: &[u8], path: &Path) -> Result<T> {
    let json = text::decode(bytes, path)?;
    serde_json::from_str(&json).map_err(|error| invalid_file(&error, path))
}

fn invalid_file(error: &serde_json::Error, path: &Path) -> Error {
    // serde_json ends its message with the position, which we put in front.
    let message = error.to_string();
    let cause = match message.rsplit_once(" at line ") {
        Some((cause, _position)) => cause,
        None => &message,
    };
    let cause = text::from_peer(cause);
    let path = text::escape_path(path);
    let line = error.line().max(1);
    Error::new(
        Code::InvalidSettings,
        format!("{path}, line {line}: {cause}; correct that file"),
    )
}

/// Lays out a value as our files have it: indented, with a line break at the end.
pub(crate) fn to_bytes(value: &impl Serialize) -> Vec<u8> {
    let mut bytes = serde_json::to_vec_pretty(value).expect("our records have string keys only");
    bytes.push(b'\n');
    bytes
}

/// Creates or replaces a JSON file, so that a crash leaves either the old or the new content.
pub fn write(path: &Path, value: &impl Serialize) -> Result<()> {
    durable::write(path, &to_bytes(value))
}

/// Stores bytes as Base64. It is meant for serde's `with`.
pub(crate) mod base64_bytes {
    use base64::{Engine, engine::general_purpose::STANDARD};
    use serde::{Deserialize, Deserializer, Serializer, de::Error};

    pub(crate) fn serialize<S: Serializer>(bytes: &[u8], output: S) -> Result<S::Ok, S::Error> {
        output.serialize_str(&STANDARD.encode(bytes))
    }

    pub(crate) fn deserialize<'de, D: Deserializer<'de>>(input: D) -> Result<Vec<u8>, D::Error> {
        let encoded = String::deserialize(input)?;
        STANDARD.decode(encoded).map_err(D::Error::custom)
    }
}

/// Stores a path as a string where it is UTF-8, and otherwise as an array of bytes. It is meant for
/// serde's `with`.
pub(crate) mod raw_path {
    use std::{
        ffi::OsString,
        os::unix::ffi::{OsStrExt, OsStringExt},
        path::{Path, PathBuf},
    };

    use serde::{Deserialize, Deserializer, Serializer};

    pub(crate) fn serialize<S: Serializer>(path: &Path, output: S) -> Result<S::Ok, S::Error> {
        match path.to_str() {
            Some(text) => output.serialize_str(text),
            None => output.collect_seq(path.as_os_str().as_bytes()),
        }
    }

    pub(crate) fn deserialize<'de, D: Deserializer<'de>>(input: D) -> Result<PathBuf, D::Error> {
        #[derive(Deserialize)]
        #[serde(untagged, expecting = "expected a path")]
        enum Either {
            Text(String),
            Bytes(Vec<u8>),
        }
        Ok(match Either::deserialize(input)? {
            Either::Text(text) => text.into(),
            Either::Bytes(bytes) => OsString::from_vec(bytes).into(),
        })
    }
}
