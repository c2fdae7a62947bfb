//! What is known of an index page that does not load. The pages above it still say which positions
//! it covers, and between which keys its entries lie.

use std::ops::Range;

use crate::base::error::Error;
use crate::base::text;
use crate::model::entry::{Key, join};

/// The result of going for a leaf or an entry.
pub(crate) type OrGap<T> = Result<T, Box<Gap>>;

/// Says which leaf is wanted.
#[derive(Clone, Copy)]
pub(crate) enum Goal<'a> {
    /// The one that holds this position, which must be in the snapshot.
    Position(u64),
    /// The one in which this key is or would be.
    Key(Key<'a>),
}

/// The key of the first entry of a page. The default is the root's, which comes before all others.
#[derive(Clone, Default)]
pub(crate) struct Boundary {
    pub folder: Vec<u8>,
    pub name: Vec<u8>,
}

impl Boundary {
    pub(crate) fn key(&self) -> Key<'_> {
        Key(&self.folder, &self.name)
    }

    fn shown(&self) -> String {
        if self.name.is_empty() {
            return "the start".into();
        }
        text::escape(&join(&self.folder, &self.name))
    }
}

/// The entries below one page that does not load.
#[derive(Clone)]
pub(crate) struct Gap {
    pub positions: Range<u64>,
    /// The first entry in it.
    pub first: Boundary,
    /// The first entry after it, unless it reaches to the end of the index.
    pub next: Option<Boundary>,
    /// Why the page does not load. Unless that is damage, it may load later.
    pub cause: Error,
}

impl Gap {
    /// Whether an entry with this key would lie in it.
    pub(crate) fn covers(&self, key: Key) -> bool {
        self.first.key() <= key && self.ends_after(key)
    }

    pub(crate) fn ends_after(&self, key: Key) -> bool {
        self.next.as_ref().is_none_or(|next| key < next.key())
    }

    /// Shrinks it to what a twin lacks too. The two must overlap.
    pub(crate) fn narrow_to(&mut self, other: Self) {
        if other.positions.start > self.positions.start {
            self.positions.start = other.positions.start;
            self.first = other.first;
        }
        if other.positions.end < self.positions.end {
            self.positions.end = other.positions.end;
            self.next = other.next;
        }
    }

    /// The error to report. For damage it names the range of paths that is lost.
    pub(crate) fn error(&self) -> Error {
        let cause = self.cause.clone();
        if !cause.is_damage() {
            return cause;
        }
        cause.about(format_args!("an index page with {}", self.names()))
    }

    /// Says in words which names it holds.
    pub(crate) fn names(&self) -> String {
        let count = self.positions.end - self.positions.start;
        let first = self.first.shown();
        let end = match &self.next {
            Some(next) => format!("just before {}", next.shown()),
            None => "the end".into(),
        };
        format!("up to {count} names, from {first} to {end}")
    }
}

impl From<Box<Gap>> for Error {
    fn from(gap: Box<Gap>) -> Self {
        gap.error()
    }
}
