//! Sends requests to one peer, which may be slow, gone or dishonest: every reply has a deadline and
//! a size limit.

mod pacing;

use std::{
    any::Any,
    path::Path,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    time::{Duration, Instant},
};

use bytes::Bytes;
use parking_lot::Mutex;
use reqwest::{Method, Response, StatusCode, Url};
use serde::de::DeserializeOwned;

use crate::base::error::{Code, Error, Result};
use crate::base::monitor::Monitor;
use crate::base::runtime::runtime;
use crate::base::text;
use crate::model::protocol::{MAX_MESSAGE_BYTES, Message};
use crate::net::backoff::with_jitter;
use crate::net::http::link::pacing::{LastProgress, Throttle};

/// How long a peer may stay silent when all it has to do is read.
const READ_SILENCE: Duration = Duration::from_secs(12);
/// How long a peer may stay silent when it has to sync, or when our last bytes may still sit in the
/// buffers of a slow link.
const WRITE_SILENCE: Duration = Duration::from_secs(120);
/// A reply that trickles in below this rate counts as stalled.
const MIN_BYTES_PER_SECOND: u64 = 2048;
/// For this long after a stall, requests fail at once. The kernel repeats a failed read straight
/// away, and would otherwise wait out the deadline again.
const REST_AFTER_STALL: Duration = Duration::from_secs(2);
/// The pause before a request is sent again starts at this, and doubles up to [`MAX_PAUSE`].
const FIRST_PAUSE: Duration = Duration::from_millis(100);
const MAX_PAUSE: Duration = Duration::from_secs(8);
/// The most memory that is set aside for a reply on the word of its `Content-Length`.
const MAX_RESERVED_BYTES: u64 = 32 << 20;
/// The body of a refusal is read no further than this.
const MAX_ERROR_BYTES: u64 = 16 << 10;

/// How a [`Link`] retries, limits and cancels its requests.
#[derive(Clone, Default)]
pub(crate) struct LinkOptions {
    /// For how long a request is tried again, once the peer has been reached at least once.
    pub patience: Duration,
    pub upload_bytes_per_second: Option<u64>,
    /// Cancelling it ends requests that are under way.
    pub monitor: Monitor,
}

impl LinkOptions {
    /// The options for backups and restores, which should survive a restart of the provider.
    pub(crate) fn patient(monitor: &Monitor) -> Self {
        Self {
            patience: Duration::from_secs(60),
            upload_bytes_per_second: None,
            monitor: monitor.clone(),
        }
    }
}

/// An HTTP request, with the limits that its reply must keep.
#[derive(Clone)]
pub(crate) struct Request {
    pub method: Method,
    pub path: String,
    pub body: Bytes,
    headers: Vec<(&'static str, String)>,
    limit_bytes: u64,
    /// How long the peer may go without progress.
    silence: Duration,
}

impl Request {
    /// Makes a request with no body, whose reply may hold up to `limit_bytes`.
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

    /// Makes the request that delivers a protocol message.
    pub(crate) fn message(message: &Message) -> Self {
        let json = serde_json::to_vec(message).expect("a message has string keys only");
        let path = "/api/backup/message".into();
        Self::new(Method::POST, path, MAX_MESSAGE_BYTES as u64)
            .header("content-type", "application/json".into())
            .body(json.into())
    }

    pub(crate) fn header(mut self, name: &'static str, value: String) -> Self {
        self.headers.push((name, value));
        self
    }

    pub(crate) fn body(self, body: Bytes) -> Self {
        Self { body, ..self }
    }

    /// Sets how long the peer may stay silent.
    pub(crate) fn within(self, silence: Duration) -> Self {
        Self { silence, ..self }
    }

    /// Allows a long silence, for a peer that has real work to do before it answers.
    pub(crate) fn slow(self) -> Self {
        self.within(WRITE_SILENCE)
    }
}

/// The HTTP connections to one peer. Many threads may send on it at once.
pub(crate) struct Link {
    client: reqwest::Client,
    /// The scheme and authority that every URL starts with.
    base: String,
    /// What messages call the peer.
    name: String,
    options: LinkOptions,
    /// Whether the peer has ever answered. Until it has, no request is tried again.
    reached: AtomicBool,
    /// When a request last ran into its deadline.
    stalled_at: Mutex<Option<Instant>>,
    throttle: Throttle,
    /// Whatever must live for as long as the link does.
    _tunnel: Option<Box<dyn Any + Send + Sync>>,
}

/// Reads an address as typed, and gives it back with no path.
pub(crate) fn base_url(text: &str) -> Result<Url> {
    if let Ok(url) = Url::parse(text.trim())
        && matches!(url.scheme(), "http" | "https")
        && url.path() == "/"
        && url.query().is_none()
        && url.username().is_empty()
    {
        return Ok(url);
    }
    Code::InvalidInput.fail(format!("{text:?} is not an address like http://host:8750"))
}

fn deepest_cause(error: &dyn std::error::Error) -> String {
    match error.source() {
        Some(source) => deepest_cause(source),
        None => error.to_string(),
    }
}

impl Link {
    /// Makes a link to the address `url`. Nothing is sent yet.
    pub(crate) fn direct(url: &str, options: LinkOptions) -> Result<Self> {
        let url = base_url(url)?;
        let base = url.origin().ascii_serialization();
        let mut builder = Self::builder();
        if url.scheme() == "http" {
            // Loading the system's certificates takes longer than opening a snapshot, and a proxy
            // has no business on the LAN.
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
            throttle: Throttle::new(options.upload_bytes_per_second),
            options,
            reached: AtomicBool::new(false),
            stalled_at: Mutex::new(None),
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

    fn broken(&self, error: &reqwest::Error) -> Error {
        self.offline(deepest_cause(error))
    }

    /// Parses a reply as JSON. An error names the peer.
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
        let mut pause = FIRST_PAUSE;
        let mut first_failure = None;
        loop {
            let started = Instant::now();
            let request = build()?;
            let error = match runtime().block_on(self.attempt(request)) {
                Ok(reply) => return Ok(reply),
                Err(error) => error,
            };
            if error.code() != Code::ProviderOffline || !self.reached.load(Relaxed) {
                return Err(error);
            }
            // A pooled connection that the peer has closed fails at once, and deserves one more try
            // in any case.
            let first_and_quick =
                first_failure.is_none() && started.elapsed() < Duration::from_secs(1);
            let failing_since = *first_failure.get_or_insert_with(Instant::now);
            let has_patience = failing_since.elapsed() + pause < self.options.patience;
            if !first_and_quick && !has_patience {
                return Err(error);
            }
            // The jitter keeps parallel requests from all coming back at once.
            self.sleep_unless_cancelled(with_jitter(pause))?;
            pause = (pause * 2).min(MAX_PAUSE);
        }
    }

    fn sleep_unless_cancelled(&self, duration: Duration) -> Result<()> {
        let until = Instant::now() + duration;
        while let Some(left) = until.checked_duration_since(Instant::now()) {
            self.options.monitor.check_cancelled()?;
            std::thread::sleep(left.min(Duration::from_millis(200)));
        }
        Ok(())
    }

    /// Sends a request once, and gives up if the peer falls silent or the work is cancelled.
    async fn attempt(&self, request: Request) -> Result<Bytes> {
        let stalled_at = *self.stalled_at.lock();
        if stalled_at.is_some_and(|then| then.elapsed() < REST_AFTER_STALL) {
            return Err(self.offline("it has stopped answering"));
        }
        let silence = request.silence;
        let progress = LastProgress::now();
        tokio::select! {
            reply = self.exchange(request, &progress) => reply,
            error = self.watch(&progress, silence) => Err(error),
        }
    }

    /// Waits until there has been no progress for `silence` or the work is cancelled, and says
    /// which it was.
    async fn watch(&self, progress: &LastProgress, silence: Duration) -> Error {
        while progress.elapsed() < silence {
            if let Err(cancelled) = self.options.monitor.check_cancelled() {
                return cancelled;
            }
            tokio::time::sleep(Duration::from_millis(250)).await;
        }
        *self.stalled_at.lock() = Some(Instant::now());
        self.offline(format_args!("no answer for {} seconds", silence.as_secs()))
    }

    async fn exchange(&self, request: Request, progress: &LastProgress) -> Result<Bytes> {
        let mut builder = self.client.request(request.method, self.url(&request.path));
        for (name, value) in request.headers {
            builder = builder.header(name, value);
        }
        if !request.body.is_empty() {
            builder = builder
                .header("content-length", request.body.len())
                .body(self.throttle.pace(request.body, progress.clone()));
        }
        let response = builder.send().await.map_err(|error| self.broken(&error))?;
        let status = response.status();
        let body = self
            .read_body(response, request.limit_bytes, progress)
            .await?;
        let reply = self.interpret(status, body);
        let is_offline = matches!(&reply, Err(error) if error.code() == Code::ProviderOffline);
        if !is_offline {
            self.reached.store(true, Relaxed);
        }
        reply
    }

    /// Reads a reply. A successful one that passes `limit_bytes` is an error, whereas a refusal
    /// that is too long is only cut short.
    async fn read_body(
        &self,
        mut response: Response,
        limit_bytes: u64,
        progress: &LastProgress,
    ) -> Result<Vec<u8>> {
        let started = Instant::now();
        let is_success = response.status().is_success();
        let limit_bytes = if is_success {
            limit_bytes
        } else {
            MAX_ERROR_BYTES
        };
        let stated_bytes = response.content_length().unwrap_or(0);
        let capacity = stated_bytes.min(limit_bytes).min(MAX_RESERVED_BYTES);
        let mut body = Vec::with_capacity(capacity as usize);
        while let Some(chunk) = response.chunk().await.map_err(|e| self.broken(&e))? {
            if (body.len() + chunk.len()) as u64 > limit_bytes {
                if is_success {
                    return Code::TooLarge
                        .fail(format!("{} sent more than was asked for", self.name));
                }
                break;
            }
            body.extend_from_slice(&chunk);
            // Bytes buy time at the lowest allowed rate, so a trickle runs into the deadline.
            let earned = Duration::from_secs(body.len() as u64 / MIN_BYTES_PER_SECOND);
            progress.set(Instant::now().min(started + earned));
        }
        Ok(body)
    }

    /// Turns a reply into its body, or into the error that its status and body stand for.
    fn interpret(&self, status: StatusCode, body: Vec<u8>) -> Result<Bytes> {
        if status.is_success() {
            return Ok(body.into());
        }
        if status == StatusCode::RANGE_NOT_SATISFIABLE {
            return Ok(Bytes::new());
        }
        if status == StatusCode::TOO_MANY_REQUESTS {
            return Err(self.offline("it has too many requests"));
        }
        let name = &self.name;
        if let Ok(error) = serde_json::from_slice::<Error>(&body) {
            let code = match error.code() {
                // Codes that steer this process are not a peer's to send.
                Code::WouldBlock | Code::Cancelled | Code::CacheDamaged => Code::Io,
                code => code,
            };
            return Err(Error::new(code, text::from_peer(error.message())).about(name));
        }
        if status.is_server_error() {
            return Err(self.offline(format_args!("HTTP {status}")));
        }
        if status.is_redirection() {
            return Code::InvalidInput.fail(format!(
                "{name} redirects, which is not followed; use the final address"
            ));
        }
        Code::InvalidInput.fail(format!(
            "{name} does not answer as lookback does: HTTP {status}"
        ))
    }
}
