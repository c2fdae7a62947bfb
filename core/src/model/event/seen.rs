//! Remembers state-changing events while they are fresh, across restarts, so that each is accepted once.

use std::{
    collections::HashMap,
    fs::{self, File},
    io::Write,
    path::PathBuf,
};

use parking_lot::Mutex;

use crate::base::clock::Clock;
use crate::base::durable;
use crate::base::error::{Code, Result};
use crate::model::event::{FRESH_SECONDS, Signed};

/// About 3,000 uploads a second for five minutes, in 50 MiB.
const MAX_REMEMBERED: usize = 900_000;

/// Half of an id tells events apart.
type ShortId = [u8; 16];

pub(crate) struct SeenEvents {
    path: PathBuf,
    state: Mutex<Option<State>>,
}

struct State {
    created_at: HashMap<ShortId, i64>,
    /// Not synced, and not needed for anything to work: on a full disk the memory alone serves.
    log: Option<File>,
    compact_at: usize,
}

fn record(id: &ShortId, created_at: i64) -> Vec<u8> {
    [&id[..], &created_at.to_le_bytes()].concat()
}

impl SeenEvents {
    pub(crate) fn new(path: PathBuf) -> Self {
        Self {
            path,
            state: Mutex::new(None),
        }
    }

    fn load(&self) -> State {
        let bytes = fs::read(&self.path).unwrap_or_default();
        let parse = |record: &[u8; 24]| {
            (
                record.as_chunks().0[0],
                i64::from_le_bytes(record.as_chunks().0[2]),
            )
        };
        State {
            created_at: bytes.as_chunks().0.iter().map(parse).collect(),
            log: None,
            compact_at: 0,
        }
    }

    pub(crate) fn spend(&self, event: &Signed, clock: &Clock) -> Result<()> {
        let mut state = self.state.lock();
        let state = state.get_or_insert_with(|| self.load());
        if state.created_at.len() >= state.compact_at {
            let oldest = clock.now().as_second() - FRESH_SECONDS;
            state
                .created_at
                .retain(|_, created_at| *created_at >= oldest);
            if state.created_at.len() >= MAX_REMEMBERED {
                return Code::Busy.fail("too many requests; try again in a few minutes");
            }
            state.compact_at = (2 * state.created_at.len()).clamp(4096, MAX_REMEMBERED);
            let records: Vec<u8> = state
                .created_at
                .iter()
                .flat_map(|(id, at)| record(id, *at))
                .collect();
            let _ = durable::write(&self.path, &records);
            state.log = File::options().append(true).open(&self.path).ok();
        }
        // Its body may have taken so long that its first use has been dropped from memory.
        event.check_fresh(clock)?;
        let id = event.0.id.as_bytes().as_chunks().0[0];
        if state.created_at.insert(id, event.created_at()).is_some() {
            return Code::AuthFailed.fail("this event has been used before; sign a new one");
        }
        if let Some(log) = &mut state.log {
            let _ = log.write_all(&record(&id, event.created_at()));
        }
        Ok(())
    }
}
