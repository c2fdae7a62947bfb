//! The pauses between attempts to reach a peer.

use std::time::Duration;

use crate::keys::crypto;

/// Lengthens `pause` at random by up to a half, so that many who failed together do not all try
/// again together.
pub(super) fn with_jitter(pause: Duration) -> Duration {
    let [random] = crypto::random();
    pause + pause * u32::from(random) / 512
}
