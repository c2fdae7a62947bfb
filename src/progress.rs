//! The progress bar. It only reads the monitor, so the work knows nothing of terminals.

use std::{
    io::{self, IsTerminal, Write},
    sync::{
        Mutex, PoisonError,
        mpsc::{self, Receiver, RecvTimeoutError},
    },
    thread,
    time::Duration,
};

use indicatif::{ProgressBar, ProgressStyle};
use lookback_core::{Counter, Monitor};

const TEMPLATE: &str = "{prefix} {wide_bar} {binary_bytes}/{binary_total_bytes}  \
                        {binary_bytes_per_sec}  {eta} left  {msg}";

const UPDATE_INTERVAL: Duration = Duration::from_millis(100);

/// The bar that is on the screen, if any, which the log must not write over.
static BAR: Mutex<Option<ProgressBar>> = Mutex::new(None);

fn set_bar(bar: Option<ProgressBar>) {
    *BAR.lock().unwrap_or_else(PoisonError::into_inner) = bar;
}

fn current_bar() -> Option<ProgressBar> {
    BAR.lock().ok()?.clone()
}

/// Writes to stderr, with the bar moved out of the way.
pub(crate) struct AboveBar;

impl Write for AboveBar {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let write = || io::stderr().write_all(bytes);
        // With nobody left to read the log, the work goes on all the same.
        let _ = match current_bar() {
            Some(bar) => bar.suspend(write),
            None => write(),
        };
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Runs `work`, with a bar that starts with `verb` if stderr is a terminal and `quiet` is not set.
pub(crate) fn show<T>(
    verb: &'static str,
    monitor: &Monitor,
    quiet: bool,
    work: impl FnOnce() -> T,
) -> T {
    if quiet || !io::stderr().is_terminal() {
        return work();
    }
    let style = ProgressStyle::with_template(TEMPLATE).expect("the template is valid");
    let bar = ProgressBar::new(0).with_prefix(verb).with_style(style);
    set_bar(Some(bar.clone()));
    let (running, finished) = mpsc::channel();
    thread::scope(|scope| {
        scope.spawn(move || draw_until(&finished, &bar, monitor));
        // It is dropped when `work` returns or panics, and that ends the drawing.
        let _running = running;
        work()
    })
}

/// Keeps the bar up to date until the sender of `finished` is dropped, and then removes it.
fn draw_until(finished: &Receiver<()>, bar: &ProgressBar, monitor: &Monitor) {
    while finished.recv_timeout(UPDATE_INTERVAL) == Err(RecvTimeoutError::Timeout) {
        let done = monitor.get(Counter::DoneBytes);
        bar.set_length(monitor.get(Counter::TotalBytes).max(done));
        bar.set_position(done);
        bar.set_message(format!("{} files", monitor.get(Counter::DoneFiles)));
    }
    bar.finish_and_clear();
    set_bar(None);
}
