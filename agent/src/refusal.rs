//! Turns an error into an HTTP reply, with the status that fits its code.

use axum::Json;
use axum::http::{HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use lookback_core::{Code, Error, Message};

/// An error on its way to the caller.
pub(crate) struct Refusal(pub Error);

impl Refusal {
    pub(crate) fn new(code: Code, message: &str) -> Self {
        Self(Error::new(code, message))
    }
}

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        Self(error)
    }
}

fn status_for(code: Code) -> StatusCode {
    match code {
        Code::AuthFailed => StatusCode::UNAUTHORIZED,
        Code::Forbidden | Code::RelationshipNotActive | Code::AppendOnly => StatusCode::FORBIDDEN,
        Code::NotFound | Code::SnapshotNotFound | Code::SourceMissing | Code::TargetMissing => {
            StatusCode::NOT_FOUND
        }
        Code::InvalidInput | Code::UnsupportedVersion | Code::AmbiguousSource => {
            StatusCode::BAD_REQUEST
        }
        Code::HashMismatch | Code::DecryptionFailed => StatusCode::UNPROCESSABLE_ENTITY,
        Code::Conflict | Code::CallsignTaken | Code::RolledBack => StatusCode::CONFLICT,
        Code::TooLarge => StatusCode::PAYLOAD_TOO_LARGE,
        Code::Busy => StatusCode::TOO_MANY_REQUESTS,
        Code::QuotaExceeded | Code::DiskFull => StatusCode::INSUFFICIENT_STORAGE,
        Code::ProviderOffline => StatusCode::BAD_GATEWAY,
        _ => StatusCode::INTERNAL_SERVER_ERROR,
    }
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        let Self(error) = self;
        let status = status_for(error.code());
        if status == StatusCode::INTERNAL_SERVER_ERROR {
            tracing::error!("a request failed: {error}");
        }
        let mut response = (status, Json(Message::refusal(&error))).into_response();
        if status == StatusCode::UNAUTHORIZED {
            let scheme = HeaderValue::from_static("Nostr");
            let headers = response.headers_mut();
            headers.insert(header::WWW_AUTHENTICATE, scheme);
        }
        response
    }
}
