//! JSON files that people may edit by hand.

use std::{fs, path::Path};

use serde::{Serialize, de::DeserializeOwned};

use crate::base::durable;
use crate::base::error::{Code, Error, IoContext, Result};
use crate::base::text;

/// The fields of a stored file that this build does not know, kept so that writing it back loses none.
pub(crate) type Unknown = serde_json::Map<String, serde_json::Value>;

/// `None` where there is no such file. An error names the file and the line.
pub fn read<T: DeserializeOwned>(path: &Path) -> Result<Option<T>> {
    durable::optional(fs::read(path))
        .at("read", path)?
        .map(|bytes| parse(&bytes, path))
        .transpose()
}

pub(crate) fn parse<T: DeserializeOwned>(bytes: &[u8], path: &Path) -> Result<T> {
    serde_json::from_str(&text::decode(bytes, path)?).map_err(|error| {
        let full = error.to_string();
        let cause = text::from_peer(
            full.rsplit_once(" at line ")
                .map_or(&full, |(cause, _)| cause),
        );
        let place = format!("{}, line {}", text::escape_path(path), error.line().max(1));
        Error::new(
            Code::InvalidSettings,
            format!("{place}: {cause}; correct that file"),
        )
    })
}

pub(crate) fn to_bytes(value: &impl Serialize) -> Vec<u8> {
    let mut bytes = serde_json::to_vec_pretty(value).expect("our records have string keys only");
    bytes.push(b'\n');
    bytes
}

pub fn write(path: &Path, value: &impl Serialize) -> Result<()> {
    durable::write(path, &to_bytes(value))
}

/// For `with`: bytes as Base64.
pub(crate) mod base64_bytes {
    use base64::{Engine, engine::general_purpose::STANDARD};
    use serde::{Deserialize, Deserializer, Serializer, de::Error};

    pub(crate) fn serialize<S: Serializer>(bytes: &[u8], output: S) -> Result<S::Ok, S::Error> {
        output.serialize_str(&STANDARD.encode(bytes))
    }

    pub(crate) fn deserialize<'de, D: Deserializer<'de>>(input: D) -> Result<Vec<u8>, D::Error> {
        STANDARD
            .decode(String::deserialize(input)?)
            .map_err(D::Error::custom)
    }
}

/// For `with`: a path as a string where it is UTF-8, else as an array of bytes.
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
