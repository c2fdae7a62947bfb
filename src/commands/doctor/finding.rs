//! What one check of `doctor` has found.

use serde::Serialize;

/// The variants go from best to worst.
#[derive(Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Verdict {
    Ok,
    /// Backups work, but something is weaker than it could be, or could not be checked.
    Warning,
    Failed,
}

/// The outcome of one check.
#[derive(Serialize)]
pub(super) struct Finding {
    pub result: Verdict,
    pub message: String,
    /// What to do about it.
    pub advice: Option<String>,
}

impl Finding {
    pub(super) fn ok(message: impl Into<String>) -> Self {
        Self {
            result: Verdict::Ok,
            message: message.into(),
            advice: None,
        }
    }

    pub(super) fn warning(message: impl Into<String>, advice: impl Into<String>) -> Self {
        Self {
            result: Verdict::Warning,
            message: message.into(),
            advice: Some(advice.into()),
        }
    }

    pub(super) fn failed(message: impl Into<String>, advice: impl Into<String>) -> Self {
        Self {
            result: Verdict::Failed,
            ..Self::warning(message, advice)
        }
    }
}
