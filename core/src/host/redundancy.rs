//! How much parity a provider keeps.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::base::error::{Code, Error, Result};

const MAX_PERCENT: u8 = 50;

/// How much parity a provider keeps beside each pack, as a share of the pack. It is written as `off`
/// or as a percentage, and is a number in JSON. Unless it is off, small files are kept twice too.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "u8", into = "u8")]
pub struct Parity(u8);

impl Parity {
    pub(super) const OFF: Self = Self(0);

    pub(super) fn percent(self) -> u8 {
        self.0
    }
}

/// It is the least that mends a run of 64 KiB in a full pack.
impl Default for Parity {
    fn default() -> Self {
        Self(2)
    }
}

fn invalid_error() -> Error {
    let message = format!("parity is `off`, or a whole percentage from 2% to {MAX_PERCENT}%");
    Error::new(Code::InvalidInput, message)
}

impl TryFrom<u8> for Parity {
    type Error = Error;

    fn try_from(percent: u8) -> Result<Self> {
        match percent {
            0 | 2..=MAX_PERCENT => Ok(Self(percent)),
            _ => Err(invalid_error()),
        }
    }
}

impl From<Parity> for u8 {
    fn from(parity: Parity) -> Self {
        parity.0
    }
}

impl FromStr for Parity {
    type Err = Error;

    fn from_str(typed: &str) -> Result<Self> {
        match typed.trim().to_lowercase().as_str() {
            "off" => Ok(Self::OFF),
            "on" => Ok(Self::default()),
            share => match share.trim_end_matches('%').trim().parse::<u8>() {
                Ok(percent) => percent.try_into(),
                Err(_) => Err(invalid_error()),
            },
        }
    }
}

impl fmt::Display for Parity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::OFF => f.write_str("off"),
            Self(percent) => write!(f, "{percent}%"),
        }
    }
}
