//! Stands between a client and a provider: counts what passes, and on request misbehaves.

use std::io::{self, BufReader, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::{Arc, Mutex};

use crate::support::wire::{Body, Http};

/// What becomes of one request.
pub(crate) enum Fate {
    Answer(Http),
    /// The connection is closed.
    Drop,
    /// The connection stays open and silent.
    Stall,
    /// The answer's body never ends.
    Endless,
}

/// Gets a request and a way to pass it on.
type Rule = Arc<dyn Fn(&Http, &dyn Fn(&Http) -> Fate) -> Fate + Send + Sync>;

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Traffic {
    pub requests: u64,
    /// Reads of packs.
    pub pack_reads: u64,
    pub up_bytes: u64,
    pub down_bytes: u64,
}

#[derive(Default)]
struct State {
    upstream: String,
    traffic: Traffic,
    rule: Option<Rule>,
}

#[derive(Clone)]
pub(crate) struct Proxy {
    port: u16,
    state: Arc<Mutex<State>>,
}

impl Proxy {
    pub(crate) fn to(url: &str) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let proxy = Self {
            port: listener.local_addr().unwrap().port(),
            state: Arc::default(),
        };
        proxy.retarget(url);
        let serving = proxy.clone();
        std::thread::spawn(move || {
            for stream in listener.incoming().flatten() {
                let proxy = serving.clone();
                std::thread::spawn(move || proxy.serve(stream));
            }
        });
        proxy
    }

    pub(crate) fn url(&self) -> String {
        format!("http://127.0.0.1:{}", self.port)
    }

    pub(crate) fn retarget(&self, url: &str) {
        self.state.lock().unwrap().upstream = url.to_owned();
    }

    /// What has passed since the last call.
    pub(crate) fn take(&self) -> Traffic {
        std::mem::take(&mut self.state.lock().unwrap().traffic)
    }

    pub(crate) fn rule(
        &self,
        rule: impl Fn(&Http, &dyn Fn(&Http) -> Fate) -> Fate + Send + Sync + 'static,
    ) {
        self.state.lock().unwrap().rule = Some(Arc::new(rule));
    }

    pub(crate) fn behave(&self) {
        self.state.lock().unwrap().rule = None;
    }

    fn serve(&self, mut stream: TcpStream) -> io::Result<()> {
        stream.set_nodelay(true)?;
        let mut input = BufReader::new(stream.try_clone()?);
        loop {
            let request = Http::read(&mut input, Body::Follows)?;
            let mut state = self.state.lock().unwrap();
            state.traffic.requests += 1;
            state.traffic.pack_reads += u64::from(request.is_pack_read());
            state.traffic.up_bytes += request.len();
            let upstream = state.upstream.clone();
            let rule = state.rule.clone();
            drop(state);

            let pass = |request: &Http| match request.try_send(&upstream) {
                Ok(reply) => Fate::Answer(reply),
                Err(_) => Fate::Drop,
            };
            let fate = match rule {
                Some(rule) => rule(&request, &pass),
                None => pass(&request),
            };
            match fate {
                Fate::Answer(reply) => {
                    self.state.lock().unwrap().traffic.down_bytes += reply.len();
                    reply.write(&mut stream)?;
                }
                Fate::Drop => return Ok(()),
                Fate::Stall => {
                    io::copy(&mut input, &mut io::sink())?;
                    return Ok(());
                }
                Fate::Endless => {
                    stream.write_all(b"HTTP/1.1 200 OK\r\n\r\n")?;
                    io::copy(&mut io::repeat(b' '), &mut stream)?;
                    return Ok(());
                }
            }
        }
    }
}
