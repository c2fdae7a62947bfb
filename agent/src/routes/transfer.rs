//! Streams packs, blobs and manifests in and out. No body is ever held whole.

use std::{ops::Range, sync::Arc, time::Duration};

use axum::{
    body::{Body, BodyDataStream, HttpBody},
    extract::{Request, State},
    http::{StatusCode, header},
    response::{IntoResponse, Response},
};
use bytes::Bytes;
use futures_util::{StreamExt, stream};
use lookback_core::{Body as Upload, Code, Error, Object, Origin, Piece, Result, runtime};

use super::{Call, Refusal, Who, blocking, provider::done};
use crate::Agent;

/// How long a sender may pause.
const SILENCE: Duration = Duration::from_secs(60);
const DOWNLOAD_STEP_BYTES: u64 = 1 << 20;
/// A refused body is read this far, since many clients do not look at the answer until they have sent it all.
const MAX_DRAINED_BYTES: usize = 64 << 20;

async fn next_bytes(body: &mut BodyDataStream) -> Result<Option<Bytes>> {
    let broken = || Error::new(Code::InvalidInput, "the upload broke off");
    tokio::time::timeout(SILENCE, body.next())
        .await
        .map_err(|_| broken())?
        .transpose()
        .map_err(|_| broken())
}

pub(super) async fn upload(
    State(agent): State<Arc<Agent>>,
    request: Request,
) -> Result<Response, Refusal> {
    let (parts, body) = request.into_parts();
    let (mut call, len) = (
        Call::authenticate(agent, parts).await?,
        body.size_hint().exact(),
    );
    let mut body = body.into_data_stream();
    let work = move || {
        let received = call
            .authorize(Who::Client)
            .and_then(|()| receive(&call, len, &mut body));
        let mut drained = 0;
        if received
            .as_ref()
            .is_err_and(|error| !matches!(error.code(), Code::TooLarge | Code::InvalidInput))
        {
            while drained < MAX_DRAINED_BYTES
                && let Ok(Some(bytes)) = runtime().block_on(next_bytes(&mut body))
            {
                drained += bytes.len();
            }
        }
        received.and_then(|()| done())
    };
    Ok(blocking(work).await?)
}

fn receive(call: &Call, len: Option<u64>, body: &mut BodyDataStream) -> Result<()> {
    let what = if call.has_param("pack") {
        Upload::Pack(call.param("pack")?, call.choice("class")?)
    } else if call.has_param("name") {
        let piece = match (call.query("offset")?, call.query("total")?) {
            (Some(offset), Some(total)) => Some(Piece { offset, total }),
            (None, None) => None,
            _ => return Code::InvalidInput.fail("a piece needs both `offset` and `total`"),
        };
        Upload::Blob(call.param("name")?, piece)
    } else {
        Upload::Manifest
    };
    let payload = match call.caller.as_ref().map(|caller| caller.payload()) {
        // A pack is bound by its name in the signed URL.
        Some(Err(_)) if matches!(what, Upload::Pack(..)) => None,
        payload => payload.transpose()?,
    };
    let mut incoming = call.account()?.receive(call.param("date")?, what, len)?;
    payload
        .into_iter()
        .for_each(|hash| incoming.expect_sha256(hash));
    while let Some(bytes) = runtime().block_on(next_bytes(body))? {
        incoming.write(&bytes)?;
    }
    incoming.finish()
}

/// One range of RFC 9110, cut to `size`; it may be empty. `None` for a header that is to be ignored.
fn parse_range(header: &str, size: u64) -> Option<Range<u64>> {
    match header.trim().strip_prefix("bytes=")?.split_once('-')? {
        ("", suffix) => Some(size.saturating_sub(suffix.parse().ok()?)..size),
        (first, "") => Some(first.parse().ok()?..size),
        (first, last) => {
            let (first, last): (u64, u64) = (first.parse().ok()?, last.parse().ok()?);
            (first <= last).then(|| first..last.saturating_add(1).min(size))
        }
    }
}

pub(super) fn download(call: Call) -> Result<Response> {
    let object = match call.has_param("pack") {
        true => Object::Pack(call.param("pack")?),
        false => Object::Blob(call.param("date")?, call.param("name")?),
    };
    let account = call.account()?;
    let size = account.size(&object)?;
    let asked = call
        .headers
        .get(header::RANGE)
        .and_then(|value| parse_range(value.to_str().ok()?, size));
    if asked.as_ref().is_some_and(Range::is_empty) {
        let refusal = Refusal(Error::new(
            Code::InvalidInput,
            "the range lies beyond the end",
        ));
        return Ok((
            StatusCode::RANGE_NOT_SATISFIABLE,
            [(header::CONTENT_RANGE, format!("bytes */{size}"))],
            refusal,
        )
            .into_response());
    }
    let Range { start, end } = asked.clone().unwrap_or(0..size);
    let read = move |from: u64| account.read(&object, from..end.min(from + DOWNLOAD_STEP_BYTES));
    let first = read(start)?;
    let rest = stream::iter((start..end).step_by(DOWNLOAD_STEP_BYTES as usize).skip(1)).then(
        move |from| {
            let read = read.clone();
            blocking(move || read(from))
        },
    );
    let headers = [
        (header::CONTENT_TYPE, "application/octet-stream".to_owned()),
        (header::CONTENT_LENGTH, (end - start).to_string()),
        (header::ACCEPT_RANGES, "bytes".to_owned()),
    ];
    let part = asked.map(|_| {
        [(
            header::CONTENT_RANGE,
            format!("bytes {start}-{}/{size}", end - 1),
        )]
    });
    let status = if part.is_some() {
        StatusCode::PARTIAL_CONTENT
    } else {
        StatusCode::OK
    };
    Ok((
        status,
        headers,
        part,
        Body::from_stream(stream::iter([Ok(first)]).chain(rest)),
    )
        .into_response())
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
