//! Sends requests to one peer, which may be slow, gone or dishonest: every reply has a deadline and a size limit.

use std::{
    any::Any,
    convert::Infallible,
    path::Path,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use bytes::Bytes;
use parking_lot::Mutex;
use reqwest::{Method, StatusCode, Url};
use serde::de::DeserializeOwned;

use crate::base::error::{Code, Error, Result};
use crate::base::monitor::Monitor;
use crate::base::runtime::runtime;
use crate::base::text;
use crate::keys::crypto;
use crate::model::protocol::{MAX_MESSAGE_BYTES, Message};

/// How long a peer may stay silent when all it has to do is read.
const READ_SILENCE: Duration = Duration::from_secs(12);
/// How long when it has to sync, or when our last bytes may still sit in the buffers of a slow link.
const WRITE_SILENCE: Duration = Duration::from_secs(120);
/// A reply that trickles in below this rate counts as stalled.
const MIN_BYTES_PER_SECOND: u64 = 2048;
/// The kernel repeats a failed read at once; this keeps it from waiting out the deadline again.
const REST_AFTER_STALL: Duration = Duration::from_secs(2);
const UPLOAD_STEP_BYTES: usize = 256 << 10;
const MAX_ERROR_BYTES: u64 = 16 << 10;

#[derive(Clone, Default)]
pub(crate) struct LinkOptions {
    /// For how long a request is tried again, once the peer has been reached at least once.
    pub patience: Duration,
    pub upload_bytes_per_second: Option<u64>,
    /// Cancelling it ends requests that are under way.
    pub monitor: Monitor,
}

impl LinkOptions {
    /// For backups and restores, which should outlast a restart of the provider.
    pub(crate) fn patient(monitor: &Monitor) -> Self {
        Self {
            patience: Duration::from_secs(60),
            upload_bytes_per_second: None,
            monitor: monitor.clone(),
        }
    }
}

#[derive(Clone)]
pub(crate) struct Request {
    pub method: Method,
    pub path: String,
    pub body: Bytes,
    headers: Vec<(&'static str, String)>,
    limit_bytes: u64,
    silence: Duration,
}

impl Request {
    /// `limit_bytes` bounds the reply.
    pub(crate) fn new(method: Method, path: String, limit_bytes: u64) -> Self {
        Self {
            method,
            path,
            body: Bytes::new(),
            headers: Vec::new(),
            limit_bytes,
            silence: READ_SILENCE,
        }
    }

    pub(crate) fn message(message: &Message) -> Self {
        Self::new(
            Method::POST,
            "/api/backup/message".into(),
            MAX_MESSAGE_BYTES as u64,
        )
        .header("content-type", "application/json".into())
        .body(
            serde_json::to_vec(message)
                .expect("a message has string keys only")
                .into(),
        )
    }

    pub(crate) fn header(mut self, name: &'static str, value: String) -> Self {
        self.headers.push((name, value));
        self
    }

    pub(crate) fn body(self, body: Bytes) -> Self {
        Self { body, ..self }
    }

    pub(crate) fn within(self, silence: Duration) -> Self {
        Self { silence, ..self }
    }

    /// The peer has real work to do before it answers.
    pub(crate) fn slow(self) -> Self {
        Self {
            silence: WRITE_SILENCE,
            ..self
        }
    }
}

pub(crate) struct Link {
    client: reqwest::Client,
    /// Scheme and authority.
    base: String,
    /// What messages call the peer.
    name: String,
    options: LinkOptions,
    reached: AtomicBool,
    stalled_at: Mutex<Option<Instant>>,
    /// When the upload limit lets the next bytes go.
    next_upload: Arc<Mutex<Instant>>,
    /// Whatever must live for as long as the link does.
    _tunnel: Option<Box<dyn Any + Send + Sync>>,
}

/// Reads an address as typed, and gives it back with no path.
pub(crate) fn base_url(text: &str) -> Result<Url> {
    let url = Url::parse(text.trim()).ok().filter(|url| {
        matches!(url.scheme(), "http" | "https")
            && url.path() == "/"
            && url.query().is_none()
            && url.username().is_empty()
    });
    url.ok_or_else(|| {
        Error::new(
            Code::InvalidInput,
            format!("{text:?} is not an address like http://host:8750"),
        )
    })
}

fn deepest_cause(error: &dyn std::error::Error) -> String {
    error
        .source()
        .map_or_else(|| error.to_string(), deepest_cause)
}

impl Link {
    pub(crate) fn direct(url: &str, options: LinkOptions) -> Result<Self> {
        let url = base_url(url)?;
        let base = url.origin().ascii_serialization();
        let mut builder = Self::builder();
        if url.scheme() == "http" {
            // Loading the system's certificates takes longer than opening a snapshot, and a proxy has no business
            // on the LAN.
            builder = builder.tls_certs_only([]).no_proxy();
        }
        Self::new(builder, base.clone(), base, options, None)
    }

    /// A link whose connections go to `socket`, where `tunnel` picks them up.
    pub(crate) fn through(
        socket: &Path,
        tunnel: Box<dyn Any + Send + Sync>,
        name: String,
        options: LinkOptions,
    ) -> Result<Self> {
        let builder = Self::builder()
            .tls_certs_only([])
            .no_proxy()
            .unix_socket(socket);
        Self::new(builder, "http://tunnel".into(), name, options, Some(tunnel))
    }

    fn builder() -> reqwest::ClientBuilder {
        // A redirect would take a signed request to an address that nobody chose.
        reqwest::Client::builder()
            .redirect(reqwest::redirect::Policy::none())
            .connect_timeout(READ_SILENCE)
            .pool_idle_timeout(Duration::from_secs(20))
    }

    fn new(
        builder: reqwest::ClientBuilder,
        base: String,
        name: String,
        options: LinkOptions,
        tunnel: Option<Box<dyn Any + Send + Sync>>,
    ) -> Result<Self> {
        let _inside = runtime().enter();
        let client = builder
            .build()
            .map_err(|error| Error::new(Code::Io, deepest_cause(&error)).about(&name))?;
        Ok(Self {
            client,
            base,
            name,
            options,
            reached: AtomicBool::new(false),
            stalled_at: Mutex::new(None),
            next_upload: Arc::new(Mutex::new(Instant::now())),
            _tunnel: tunnel,
        })
    }

    pub(crate) fn url(&self, path: &str) -> String {
        format!("{}{path}", self.base)
    }

    fn offline(&self, cause: impl std::fmt::Display) -> Error {
        let advice = "check the address, the network, and that it is running";
        Error::new(
            Code::ProviderOffline,
            format!("cannot reach {}: {cause}; {advice}", self.name),
        )
    }

    pub(crate) fn parse<T: DeserializeOwned>(&self, reply: &[u8]) -> Result<T> {
        serde_json::from_slice(reply).map_err(|error| {
            let cause = text::from_peer(&error.to_string());
            Error::new(
                Code::InvalidInput,
                format!("{} does not answer as lookback does: {cause}", self.name),
            )
        })
    }

    /// Sends what `build` makes, and again with growing pauses while the link is at fault.
    pub(crate) fn send(&self, mut build: impl FnMut() -> Result<Request>) -> Result<Bytes> {
        let (mut pause, mut failing_since) = (Duration::from_millis(100), None);
        loop {
            let started = Instant::now();
            let error = match runtime().block_on(self.attempt(build()?)) {
                Ok(reply) => return Ok(reply),
                Err(error) => error,
            };
            // A pooled connection that the peer has closed fails at once, and deserves one more try in any case.
            let first_and_quick =
                failing_since.is_none() && started.elapsed() < Duration::from_secs(1);
            let patient = failing_since.get_or_insert(Instant::now()).elapsed() + pause
                < self.options.patience;
            if error.code() != Code::ProviderOffline
                || !self.reached.load(Relaxed)
                || !(first_and_quick || patient)
            {
                return Err(error);
            }
            // The random part keeps parallel requests from all coming back at once.
            let until = Instant::now() + pause + pause * u32::from(crypto::random::<1>()[0]) / 512;
            while let Some(left) = until.checked_duration_since(Instant::now()) {
                self.options.monitor.check_cancelled()?;
                std::thread::sleep(left.min(Duration::from_millis(200)));
            }
            pause = (pause * 2).min(Duration::from_secs(8));
        }
    }

    async fn attempt(&self, request: Request) -> Result<Bytes> {
        if self
            .stalled_at
            .lock()
            .is_some_and(|then| then.elapsed() < REST_AFTER_STALL)
        {
            return Err(self.offline("it has stopped answering"));
        }
        let (silence, progress) = (request.silence, Arc::new(Mutex::new(Instant::now())));
        let watchdog = async {
            while progress.lock().elapsed() < silence {
                self.options.monitor.check_cancelled()?;
                tokio::time::sleep(Duration::from_millis(250)).await;
            }
            *self.stalled_at.lock() = Some(Instant::now());
            Err(self.offline(format_args!("no answer for {} seconds", silence.as_secs())))
        };
        tokio::select! {
            reply = self.exchange(request, &progress) => reply,
            stalled = watchdog => stalled,
        }
    }

    /// The body in steps, each of which waits for the upload limit and counts as progress.
    fn paced(&self, body: Bytes, progress: Arc<Mutex<Instant>>) -> reqwest::Body {
        let (rate, next_upload) = (
            self.options.upload_bytes_per_second,
            self.next_upload.clone(),
        );
        let step = rate.map_or(UPLOAD_STEP_BYTES, |rate| {
            (rate as usize / 10).clamp(512, UPLOAD_STEP_BYTES)
        });
        reqwest::Body::wrap_stream(futures_util::stream::unfold(body, move |mut rest| {
            let bytes = rest.split_to(step.min(rest.len()));
            let due = rate.map(|rate| {
                let mut next = next_upload.lock();
                let due = Instant::now().max(*next);
                *next = due + Duration::from_secs_f64(bytes.len() as f64 / rate.max(1) as f64);
                due
            });
            *progress.lock() = due.unwrap_or_else(Instant::now);
            async move {
                if let Some(due) = due {
                    tokio::time::sleep_until(due.into()).await;
                }
                (!bytes.is_empty()).then_some((Ok::<_, Infallible>(bytes), rest))
            }
        }))
    }

    async fn exchange(&self, request: Request, progress: &Arc<Mutex<Instant>>) -> Result<Bytes> {
        let mut builder = self.client.request(request.method, self.url(&request.path));
        for (name, value) in request.headers {
            builder = builder.header(name, value);
        }
        if !request.body.is_empty() {
            builder = builder
                .header("content-length", request.body.len())
                .body(self.paced(request.body, progress.clone()));
        }
        let mut response = builder
            .send()
            .await
            .map_err(|error| self.offline(deepest_cause(&error)))?;
        let (status, started) = (response.status(), Instant::now());
        let limit_bytes = if status.is_success() {
            request.limit_bytes
        } else {
            MAX_ERROR_BYTES
        };
        let expected = response
            .content_length()
            .unwrap_or(0)
            .min(limit_bytes)
            .min(32 << 20);
        let mut body = Vec::with_capacity(expected as usize);
        while let Some(chunk) = response
            .chunk()
            .await
            .map_err(|error| self.offline(deepest_cause(&error)))?
        {
            if (body.len() + chunk.len()) as u64 > limit_bytes {
                if status.is_success() {
                    return Code::TooLarge
                        .fail(format!("{} sent more than was asked for", self.name));
                }
                break;
            }
            body.extend_from_slice(&chunk);
            let earned = Duration::from_secs(body.len() as u64 / MIN_BYTES_PER_SECOND);
            *progress.lock() = Instant::now().min(started + earned);
        }
        let reply = self.interpret(status, body);
        if !matches!(&reply, Err(error) if error.code() == Code::ProviderOffline) {
            self.reached.store(true, Relaxed);
        }
        reply
    }

    fn interpret(&self, status: StatusCode, body: Vec<u8>) -> Result<Bytes> {
        if status.is_success() {
            return Ok(body.into());
        }
        match (status, serde_json::from_slice::<Error>(&body)) {
            (StatusCode::RANGE_NOT_SATISFIABLE, _) => Ok(Bytes::new()),
            (StatusCode::TOO_MANY_REQUESTS, _) => Err(self.offline("it has too many requests")),
            (_, Ok(error)) => {
                // Codes that steer this process are not a peer's to send.
                let local = matches!(
                    error.code(),
                    Code::WouldBlock | Code::Cancelled | Code::CacheDamaged
                );
                let code = if local { Code::Io } else { error.code() };
                Err(Error::new(code, text::from_peer(error.message())).about(&self.name))
            }
            _ if status.is_server_error() => Err(self.offline(format_args!("HTTP {status}"))),
            _ if status.is_redirection() => Code::InvalidInput.fail(format!(
                "{} redirects, which is not followed; use the final address",
                self.name
            )),
            _ => Code::InvalidInput.fail(format!(
                "{} does not answer as lookback does: HTTP {status}",
                self.name
            )),
        }
    }
}
