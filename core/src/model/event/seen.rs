//! Remembers state-changing events while they are fresh, across restarts, so that each is accepted
//! once.

use std::{
    collections::HashMap,
    fs::{self, File},
    io::Write,
    path::{Path, PathBuf},
};

use parking_lot::Mutex;

use crate::base::clock::Clock;
use crate::base::durable;
use crate::base::error::{Code, Result};
use crate::model::event::{FRESH_SECONDS, Signed};

/// This allows about 3,000 uploads a second for five minutes, and takes 50 MiB.
const MAX_REMEMBERED: usize = 900_000;
/// Compacting is not worth it for fewer events than this.
const MIN_COMPACT_AT: usize = 4096;
/// A record in the file is a [`ShortId`], then the event's time as a little-endian `i64`.
const RECORD_BYTES: usize = 24;

/// The first half of an event's id, which is enough to tell events apart.
type ShortId = [u8; 16];

/// The events that have been accepted lately, kept in memory and in a file.
pub(crate) struct SeenEvents {
    path: PathBuf,
    /// It is loaded at the first use.
    state: Mutex<Option<State>>,
}

struct State {
    created_at: HashMap<ShortId, i64>,
    /// The file is not synced, and nothing depends on it: on a full disk the memory alone serves.
    log: Option<File>,
    /// The number of events at which the stale ones are next dropped.
    compact_at: usize,
}

fn short_id(bytes: &[u8]) -> ShortId {
    let (halves, _) = bytes.as_chunks();
    halves[0]
}

fn encode_record(id: &ShortId, created_at: i64) -> Vec<u8> {
    [&id[..], &created_at.to_le_bytes()].concat()
}

fn decode_record(record: &[u8; RECORD_BYTES]) -> (ShortId, i64) {
    let (words, _) = record.as_chunks();
    (short_id(record), i64::from_le_bytes(words[2]))
}

impl State {
    fn load(path: &Path) -> Self {
        let bytes = fs::read(path).unwrap_or_default();
        let (records, _) = bytes.as_chunks();
        Self {
            created_at: records.iter().map(decode_record).collect(),
            log: None,
            compact_at: 0,
        }
    }

    /// Forgets the events that are too old to be accepted anyway, and writes the file anew.
    fn compact(&mut self, path: &Path, clock: &Clock) -> Result<()> {
        let oldest = clock.now().as_second() - FRESH_SECONDS;
        self.created_at
            .retain(|_, created_at| *created_at >= oldest);
        if self.created_at.len() >= MAX_REMEMBERED {
            return Code::Busy.fail("too many requests; try again in a few minutes");
        }
        self.compact_at = (2 * self.created_at.len()).clamp(MIN_COMPACT_AT, MAX_REMEMBERED);
        let records: Vec<u8> = self
            .created_at
            .iter()
            .flat_map(|(id, at)| encode_record(id, *at))
            .collect();
        let _ = durable::write(path, &records);
        self.log = File::options().append(true).open(path).ok();
        Ok(())
    }
}

impl SeenEvents {
    pub(crate) fn new(path: PathBuf) -> Self {
        Self {
            path,
            state: Mutex::new(None),
        }
    }

    /// Uses an event up. It fails if the event has been used before, or is no longer fresh.
    pub(crate) fn spend(&self, event: &Signed, clock: &Clock) -> Result<()> {
        let mut state = self.state.lock();
        let state = state.get_or_insert_with(|| State::load(&self.path));
        if state.created_at.len() >= state.compact_at {
            state.compact(&self.path, clock)?;
        }
        // The time is checked again, since the request's body may have taken so long that the
        // event's first use has been dropped from memory.
        event.check_fresh(clock)?;
        let id = short_id(event.0.id.as_bytes());
        let earlier_use = state.created_at.insert(id, event.created_at());
        if earlier_use.is_some() {
            return Code::AuthFailed.fail("this event has been used before; sign a new one");
        }
        if let Some(log) = &mut state.log {
            let _ = log.write_all(&encode_record(&id, event.created_at()));
        }
        Ok(())
    }
}
