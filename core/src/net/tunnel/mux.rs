//! Many streams over one line, each with its own window, so that a slow reader holds up only itself.

use std::{future::poll_fn, task::Poll};

use tokio::{
    io::{AsyncRead, AsyncWrite, DuplexStream},
    sync::{mpsc, oneshot},
};
use tokio_util::compat::{FuturesAsyncReadCompatExt, TokioAsyncReadCompatExt};
use yamux::{Config, Connection, Mode};

/// yamux ends a line that has more, so a station lets fewer through.
const MAX_STREAMS: usize = 128;
/// The most that one line's streams may have in flight: 256 KiB each, and the rest for those that keep up.
const WINDOW_BYTES: usize = 48 << 20;

pub trait Duplex: AsyncRead + AsyncWrite + Send + Unpin {}
impl<T: AsyncRead + AsyncWrite + Send + Unpin> Duplex for T {}

pub type Stream = Box<dyn Duplex>;

/// Opens streams. The line ends when the last clone is dropped.
#[derive(Clone)]
pub struct Mux(mpsc::Sender<oneshot::Sender<Stream>>);

impl Mux {
    /// Also gives the streams that the other end opens. They end when the line does.
    pub fn start(line: DuplexStream, is_station: bool) -> (Self, mpsc::Receiver<Stream>) {
        let mut config = Config::default();
        config
            .set_max_num_streams(MAX_STREAMS)
            .set_max_connection_receive_window(Some(WINDOW_BYTES))
            .set_split_send_size(64 << 10);
        let mut connection = Connection::new(
            line.compat(),
            config,
            if is_station {
                Mode::Server
            } else {
                Mode::Client
            },
        );
        let ((ask, mut asked), (arrive, arrived)) =
            (mpsc::channel(1), mpsc::channel::<Stream>(MAX_STREAMS));
        let mut waiting = None::<oneshot::Sender<Stream>>;
        tokio::spawn(poll_fn(move |context| {
            loop {
                if waiting.is_none() {
                    match asked.poll_recv(context) {
                        Poll::Ready(None) => return Poll::Ready(()),
                        Poll::Ready(next) => waiting = next,
                        Poll::Pending => {}
                    }
                }
                if waiting.is_some()
                    && let Poll::Ready(opened) = connection.poll_new_outbound(context)
                {
                    let (Ok(stream), Some(reply)) = (opened, waiting.take()) else {
                        return Poll::Ready(());
                    };
                    let _ = reply.send(Box::new(stream.compat()));
                    continue;
                }
                let Some(Ok(stream)) = std::task::ready!(connection.poll_next_inbound(context))
                else {
                    return Poll::Ready(());
                };
                let _ = arrive.try_send(Box::new(stream.compat()));
            }
        }));
        (Self(ask), arrived)
    }

    /// `None` once the line has ended.
    pub async fn open(&self) -> Option<Stream> {
        let (reply, stream) = oneshot::channel();
        self.0.send(reply).await.ok()?;
        stream.await.ok()
    }

    pub async fn ended(&self) {
        self.0.closed().await
    }

    pub fn has_ended(&self) -> bool {
        self.0.is_closed()
    }
}
