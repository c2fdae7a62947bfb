//! Many streams over one line, each with its own window, so that a slow reader holds up only
//! itself.

use std::{
    future::poll_fn,
    task::{Context, Poll, ready},
};

use tokio::{
    io::{AsyncRead, AsyncWrite, DuplexStream},
    sync::{mpsc, oneshot},
};
use tokio_util::compat::{Compat, FuturesAsyncReadCompatExt, TokioAsyncReadCompatExt};
use yamux::{Config, Connection, Mode};

/// The most streams on one line. yamux ends a line that has more, so a station lets fewer through.
const MAX_STREAMS: usize = 128;
/// The most that one line's streams may have in flight: 256 KiB each, and the rest for those that
/// keep up.
const WINDOW_BYTES: usize = 48 << 20;

/// Anything that can be both read and written asynchronously.
pub trait Duplex: AsyncRead + AsyncWrite + Send + Unpin {}
impl<T: AsyncRead + AsyncWrite + Send + Unpin> Duplex for T {}

/// One two-way stream of bytes on a line, which carries one call.
pub type Stream = Box<dyn Duplex>;

/// A handle on a line, with which to open streams. The line ends when the last clone is dropped.
#[derive(Clone)]
pub struct Mux(mpsc::Sender<oneshot::Sender<Stream>>);

impl Mux {
    /// Runs yamux over `line`, on a task of the current runtime. Exactly one of the two ends must
    /// pass `is_station`.
    ///
    /// It also gives the streams that the other end opens. They end when the line does.
    pub fn start(line: DuplexStream, is_station: bool) -> (Self, mpsc::Receiver<Stream>) {
        let mut config = Config::default();
        config
            .set_max_num_streams(MAX_STREAMS)
            .set_max_connection_receive_window(Some(WINDOW_BYTES))
            .set_split_send_size(64 << 10);
        let mode = if is_station {
            Mode::Server
        } else {
            Mode::Client
        };
        let (request_sender, requests) = mpsc::channel(1);
        let (inbound, inbound_receiver) = mpsc::channel(MAX_STREAMS);
        let mut driver = Driver {
            connection: Connection::new(line.compat(), config, mode),
            requests,
            waiting: None,
            inbound,
        };
        tokio::spawn(poll_fn(move |context| driver.poll(context)));
        (Self(request_sender), inbound_receiver)
    }

    /// Opens a stream to the other end, or gives `None` once the line has ended.
    pub async fn open(&self) -> Option<Stream> {
        let (reply, stream) = oneshot::channel();
        self.0.send(reply).await.ok()?;
        stream.await.ok()
    }

    /// Waits until the line has ended.
    pub async fn ended(&self) {
        self.0.closed().await
    }

    /// Whether the line has ended, so that no stream can be opened on it any more.
    pub fn has_ended(&self) -> bool {
        self.0.is_closed()
    }
}

/// The task that owns a line. yamux moves data only while its connection is being polled.
struct Driver {
    connection: Connection<Compat<DuplexStream>>,
    /// Each call of [`Mux::open`] sends the channel on which it waits for its stream.
    requests: mpsc::Receiver<oneshot::Sender<Stream>>,
    /// The request that has been taken, and has no stream yet.
    waiting: Option<oneshot::Sender<Stream>>,
    /// Takes the streams that the other end opens. Those that find no room are dropped.
    inbound: mpsc::Sender<Stream>,
}

impl Driver {
    /// It is ready once the connection has ended, or every [`Mux`] has been dropped.
    fn poll(&mut self, context: &mut Context<'_>) -> Poll<()> {
        loop {
            if self.waiting.is_none() {
                match self.requests.poll_recv(context) {
                    Poll::Ready(Some(request)) => self.waiting = Some(request),
                    Poll::Ready(None) => return Poll::Ready(()),
                    Poll::Pending => {}
                }
            }
            if self.waiting.is_some()
                && let Poll::Ready(opened) = self.connection.poll_new_outbound(context)
            {
                let Ok(stream) = opened else {
                    return Poll::Ready(());
                };
                if let Some(reply) = self.waiting.take() {
                    let _ = reply.send(Box::new(stream.compat()));
                }
                continue;
            }
            let Some(Ok(stream)) = ready!(self.connection.poll_next_inbound(context)) else {
                return Poll::Ready(());
            };
            let _ = self.inbound.try_send(Box::new(stream.compat()));
        }
    }
}
