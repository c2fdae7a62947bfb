//! Reads the whole body of a request, within limits of size and time.

use std::time::Duration;

use axum::body::{Body, HttpBody, to_bytes};
use bytes::Bytes;
use lookback_core::{Code, Result, text};

const USUAL_TIMEOUT: Duration = Duration::from_secs(60);

pub(super) async fn read_body(body: Body, limit_bytes: usize) -> Result<Bytes> {
    read_body_within(body, limit_bytes, USUAL_TIMEOUT).await
}

pub(super) async fn read_body_within(
    body: Body,
    limit_bytes: usize,
    timeout: Duration,
) -> Result<Bytes> {
    if body.size_hint().lower() > limit_bytes as u64 {
        return too_large(limit_bytes);
    }
    match tokio::time::timeout(timeout, to_bytes(body, limit_bytes)).await {
        Ok(Ok(bytes)) => Ok(bytes),
        Ok(Err(_)) => too_large(limit_bytes),
        Err(_) => Code::InvalidInput.fail("the body took too long"),
    }
}

fn too_large(limit_bytes: usize) -> Result<Bytes> {
    let limit = text::size(limit_bytes as u64);
    Code::TooLarge.fail(format!("the body is cut short, or over {limit}"))
}
