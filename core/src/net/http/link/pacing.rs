//! Holds uploads to the user's limit, and notes when a request last made progress.

use std::{
    convert::Infallible,
    sync::Arc,
    time::{Duration, Instant},
};

use bytes::Bytes;
use parking_lot::Mutex;

const MIN_STEP_BYTES: usize = 512;
const MAX_STEP_BYTES: usize = 256 << 10;

/// When a request last made progress. Clones share that time.
#[derive(Clone)]
pub(super) struct LastProgress(Arc<Mutex<Instant>>);

impl LastProgress {
    pub(super) fn now() -> Self {
        Self(Arc::new(Mutex::new(Instant::now())))
    }

    /// `time` may lie ahead, so that waiting for the upload limit does not count as silence.
    pub(super) fn set(&self, time: Instant) {
        *self.0.lock() = time;
    }

    pub(super) fn elapsed(&self) -> Duration {
        self.0.lock().elapsed()
    }
}

/// The upload limit that all requests on one link share.
#[derive(Clone)]
pub(super) struct Throttle {
    bytes_per_second: Option<u64>,
    /// When the limit lets the next bytes go.
    next_upload: Arc<Mutex<Instant>>,
}

impl Throttle {
    pub(super) fn new(bytes_per_second: Option<u64>) -> Self {
        Self {
            bytes_per_second,
            next_upload: Arc::new(Mutex::new(Instant::now())),
        }
    }

    /// Sends `body` in steps, each of which waits for the limit and counts as progress.
    pub(super) fn pace(&self, body: Bytes, progress: LastProgress) -> reqwest::Body {
        let throttle = self.clone();
        let step_bytes = self.step_bytes();
        let steps = futures_util::stream::unfold(body, move |mut rest| {
            let step = rest.split_to(step_bytes.min(rest.len()));
            let due = throttle.reserve(step.len());
            progress.set(due.unwrap_or_else(Instant::now));
            async move {
                if let Some(due) = due {
                    tokio::time::sleep_until(due.into()).await;
                }
                if step.is_empty() {
                    return None;
                }
                Some((Ok::<_, Infallible>(step), rest))
            }
        });
        reqwest::Body::wrap_stream(steps)
    }

    /// Under a limit, a step is what may be sent in about a tenth of a second.
    fn step_bytes(&self) -> usize {
        match self.bytes_per_second {
            Some(rate) => (rate as usize / 10).clamp(MIN_STEP_BYTES, MAX_STEP_BYTES),
            None => MAX_STEP_BYTES,
        }
    }

    /// Books the time for sending `bytes`, and says when they may go. Without a limit it gives
    /// `None`.
    fn reserve(&self, bytes: usize) -> Option<Instant> {
        let rate = self.bytes_per_second?;
        let mut next_upload = self.next_upload.lock();
        let due = Instant::now().max(*next_upload);
        *next_upload = due + Duration::from_secs_f64(bytes as f64 / rate.max(1) as f64);
        Some(due)
    }
}
