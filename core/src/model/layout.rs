//! The storage format of a snapshot, which providers record as a number.

use std::fmt;

use serde::{Deserialize, Serialize};

/// How a snapshot lies at a provider. In JSON it is the number of its format.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "u32", into = "u32")]
pub(crate) enum Layout {
    /// Format 1: a flat manifest, and one blob for each file. It is the default because the
    /// Geogram app, which knows no other, writes no number.
    #[default]
    Geogram,
    /// Format 2: chunks in packs, under a paged index.
    Packed,
    /// A number that this build does not know. It is kept as it is.
    Unknown(u32),
}

impl Layout {
    /// The number that stands for it in JSON and in the docs.
    pub(crate) fn number(self) -> u32 {
        match self {
            Self::Geogram => 1,
            Self::Packed => 2,
            Self::Unknown(number) => number,
        }
    }

    /// Whether such a snapshot refers to packs. Later formats are taken to, so that nothing that
    /// they need is freed.
    pub(crate) fn uses_packs(self) -> bool {
        self.number() >= Self::Packed.number()
    }
}

impl From<u32> for Layout {
    fn from(number: u32) -> Self {
        match number {
            1 => Self::Geogram,
            2 => Self::Packed,
            other => Self::Unknown(other),
        }
    }
}

impl From<Layout> for u32 {
    fn from(layout: Layout) -> Self {
        layout.number()
    }
}

impl fmt::Display for Layout {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.number().fmt(f)
    }
}
