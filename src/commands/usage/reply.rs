//! The result of `usage`: what the indexes show, joined with what the provider says of the account.

use lookback_core::{ProviderConfig, Usage};
use serde::Serialize;

#[derive(Serialize)]
pub(super) struct UsageReply {
    pub provider: String,
    /// What the provider counts against the quota. It is unknown where the provider is not set up on
    /// this device.
    pub stored_bytes: Option<u64>,
    pub quota_bytes: Option<u64>,
    /// The part of `stored_bytes` that is neither needed nor dead: parity, spare copies, manifests,
    /// records, backup@1 documents and unfinished uploads.
    pub overhead_bytes: Option<u64>,
    /// Whether the provider is known to keep this key from freeing anything.
    pub append_only: bool,
    #[serde(flatten)]
    pub usage: Usage,
}

impl UsageReply {
    pub(super) fn new(
        provider: String,
        config: Option<ProviderConfig>,
        append_only: bool,
        usage: Usage,
    ) -> Self {
        let stored_bytes = config.as_ref().map(|config| config.current_storage_bytes);
        Self {
            provider,
            stored_bytes,
            quota_bytes: config.and_then(|config| config.max_storage_bytes),
            overhead_bytes: overhead_bytes(stored_bytes, &usage),
            append_only,
            usage,
        }
    }
}

/// It is what remains of the total, so it is known only if all the other parts are.
fn overhead_bytes(stored_bytes: Option<u64>, usage: &Usage) -> Option<u64> {
    if !usage.damage.is_none() {
        return None;
    }
    let rest = stored_bytes?.checked_sub(usage.needed_bytes)?;
    rest.checked_sub(usage.dead_bytes?)
}
