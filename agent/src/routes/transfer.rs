//! Streams packs, blobs and manifests in and out. No body is ever held whole.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use axum::Json;
use axum::body::{Body, BodyDataStream, HttpBody};
use axum::extract::{Request, State};
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use futures_util::{StreamExt, stream};
use lookback_core::{Account, Body as Upload, Code, Object, Origin, Piece, Result, runtime};
use tokio::time::timeout;

use crate::agent::Agent;
use crate::refusal::Refusal;
use crate::replies::Done;
use crate::routes::call::{Call, Who, blocking, header_text};

/// How long a sender may pause.
const MAX_SILENCE: Duration = Duration::from_secs(60);
const DOWNLOAD_STEP_BYTES: u64 = 1 << 20;
/// A refused body is read this far, since many clients do not look at the answer until they have
/// sent it all.
const MAX_DRAINED_BYTES: usize = 64 << 20;

pub(super) async fn upload(
    State(agent): State<Arc<Agent>>,
    request: Request,
) -> Result<Json<Done>, Refusal> {
    let (parts, body) = request.into_parts();
    let mut call = Call::authenticate(agent, parts).await?;
    let len = body.size_hint().exact();
    let mut body = body.into_data_stream();
    blocking(move || {
        let received = receive(&mut call, len, &mut body);
        if let Err(error) = &received
            && !matches!(error.code(), Code::TooLarge | Code::InvalidInput)
        {
            drain(&mut body);
        }
        received
    })
    .await?;
    Ok(Json(Done::SUCCESS))
}

/// Checks that the caller may upload, and stores the body as it arrives.
fn receive(call: &mut Call, len: Option<u64>, body: &mut BodyDataStream) -> Result<()> {
    call.authorize(Who::Client)?;
    let upload = upload_named_by(call)?;
    let signed_hash = signed_hash(call, &upload)?;
    let account = call.account()?;
    let mut incoming = account.receive(call.param("date")?, upload, len)?;
    if let Some(hash) = signed_hash {
        incoming.expect_sha256(hash);
    }
    while let Some(bytes) = next_bytes(body)? {
        incoming.write(&bytes)?;
    }
    incoming.finish()
}

fn upload_named_by(call: &Call) -> Result<Upload> {
    if call.has_param("pack") {
        return Ok(Upload::Pack(call.param("pack")?, call.choice("class")?));
    }
    if !call.has_param("name") {
        return Ok(Upload::Manifest);
    }
    let offset = call.query("offset")?;
    let total = call.query("total")?;
    let piece = match (offset, total) {
        (Some(offset), Some(total)) => Some(Piece { offset, total }),
        (None, None) => None,
        _ => return Code::InvalidInput.fail("a piece needs both `offset` and `total`"),
    };
    Ok(Upload::Blob(call.param("name")?, piece))
}

/// The SHA-256 of the body that the caller has signed. Only a pack may come without one.
fn signed_hash(call: &Call, upload: &Upload) -> Result<Option<String>> {
    let Some(caller) = &call.caller else {
        return Ok(None);
    };
    match caller.payload() {
        Ok(hash) => Ok(Some(hash)),
        // A pack is bound by its name in the signed URL.
        Err(_) if matches!(upload, Upload::Pack(..)) => Ok(None),
        Err(error) => Err(error),
    }
}

/// Blocks until more of the body has come. Returns `None` at its end.
fn next_bytes(body: &mut BodyDataStream) -> Result<Option<Bytes>> {
    let next = runtime().block_on(async { timeout(MAX_SILENCE, body.next()).await });
    match next {
        Ok(Some(Ok(bytes))) => Ok(Some(bytes)),
        Ok(None) => Ok(None),
        Ok(Some(Err(_))) | Err(_) => Code::InvalidInput.fail("the upload broke off"),
    }
}

/// Reads and discards the rest of a refused body, up to [`MAX_DRAINED_BYTES`].
fn drain(body: &mut BodyDataStream) {
    let mut drained = 0;
    while drained < MAX_DRAINED_BYTES
        && let Ok(Some(bytes)) = next_bytes(body)
    {
        drained += bytes.len();
    }
}

/// Sends a pack or a blob, or the part of it that a Range header asks for.
pub(super) fn download(call: Call) -> Result<Response> {
    let object = if call.has_param("pack") {
        Object::Pack(call.param("pack")?)
    } else {
        Object::Blob(call.param("date")?, call.param("name")?)
    };
    let account = call.account()?;
    let size = account.size(&object)?;
    let range_header = header_text(&call.headers, header::RANGE.as_str());
    let Some(range) = range_header.and_then(|text| parse_range(text, size)) else {
        return stream_range(account, object, 0..size);
    };
    if range.is_empty() {
        let headers = [(header::CONTENT_RANGE, format!("bytes */{size}"))];
        let refusal = Refusal::new(Code::InvalidInput, "the range lies beyond the end");
        return Ok((StatusCode::RANGE_NOT_SATISFIABLE, headers, refusal).into_response());
    }
    let content_range = format!("bytes {}-{}/{size}", range.start, range.end - 1);
    let headers = [(header::CONTENT_RANGE, content_range)];
    let content = stream_range(account, object, range)?;
    Ok((StatusCode::PARTIAL_CONTENT, headers, content).into_response())
}

/// A reply that reads `range` a step at a time, as it is sent. The first step is read at once, so
/// that its failure can still be a refusal.
fn stream_range(account: Account, object: Object, range: Range<u64>) -> Result<Response> {
    let Range { start, end } = range;
    let read_step =
        move |from: u64| account.read(&object, from..end.min(from + DOWNLOAD_STEP_BYTES));
    let first = read_step(start)?;
    let later_starts = (start..end).step_by(DOWNLOAD_STEP_BYTES as usize).skip(1);
    let rest = stream::iter(later_starts).then(move |from| {
        let read_step = read_step.clone();
        blocking(move || read_step(from))
    });
    let headers = [
        (header::CONTENT_TYPE, "application/octet-stream".to_owned()),
        (header::CONTENT_LENGTH, (end - start).to_string()),
        (header::ACCEPT_RANGES, "bytes".to_owned()),
    ];
    let body = Body::from_stream(stream::iter([Ok(first)]).chain(rest));
    Ok((headers, body).into_response())
}

/// Parses one range of RFC 9110, and cuts it to `size`, which may leave it empty. Returns `None`
/// for a header that is to be ignored.
fn parse_range(header: &str, size: u64) -> Option<Range<u64>> {
    let bounds = header.trim().strip_prefix("bytes=")?;
    let (first, last) = bounds.split_once('-')?;
    if first.is_empty() {
        let suffix_len = last.parse().ok()?;
        return Some(size.saturating_sub(suffix_len)..size);
    }
    let first: u64 = first.parse().ok()?;
    if last.is_empty() {
        return Some(first..size);
    }
    let last: u64 = last.parse().ok()?;
    if first > last {
        return None;
    }
    Some(first..last.saturating_add(1).min(size))
}

#[cfg(test)]
mod tests {
    use super::parse_range;

    #[test]
    fn ranges() {
        let cases = [
            ("bytes=2-4", Some(2..5)),
            ("bytes=2-", Some(2..10)),
            ("bytes=-3", Some(7..10)),
            ("bytes=8-18446744073709551615", Some(8..10)),
            ("bytes=4-2", None),
            ("bytes=0-1,4-5", None),
            ("lines=1-2", None),
        ];
        for (header, range) in cases {
            assert_eq!(parse_range(header, 10), range, "{header}");
        }
    }
}
