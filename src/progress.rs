//! The progress bar. It only reads the monitor, so the work knows nothing of terminals.

use std::{
    io::{self, IsTerminal, Write},
    sync::{Mutex, mpsc},
    time::Duration,
};

use indicatif::{ProgressBar, ProgressStyle};
use lookback_core::{Counter, Monitor};

static BAR: Mutex<Option<ProgressBar>> = Mutex::new(None);

const TEMPLATE: &str = "{prefix} {wide_bar} {binary_bytes}/{binary_total_bytes}  {binary_bytes_per_sec}  {eta} left  {msg}";

fn set_bar(bar: Option<ProgressBar>) {
    *BAR.lock().unwrap_or_else(|poisoned| poisoned.into_inner()) = bar;
}

/// Stderr, with the bar moved out of the way.
pub(crate) struct AboveBar;

impl Write for AboveBar {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let bar = BAR.lock().ok().and_then(|bar| bar.clone());
        // With nobody left to read the log, the work goes on all the same.
        let write = || drop(io::stderr().write_all(bytes));
        bar.map_or_else(write, |bar| bar.suspend(write));
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Runs `work`, with a bar if stderr is a terminal.
pub(crate) fn show<T>(
    verb: &'static str,
    monitor: &Monitor,
    quiet: bool,
    work: impl FnOnce() -> T,
) -> T {
    if quiet || !io::stderr().is_terminal() {
        return work();
    }
    let bar = ProgressBar::new(0)
        .with_prefix(verb)
        .with_style(ProgressStyle::with_template(TEMPLATE).expect("the template is valid"));
    set_bar(Some(bar.clone()));
    let (running, finished) = mpsc::channel::<()>();
    std::thread::scope(|scope| {
        scope.spawn(move || {
            while finished.recv_timeout(Duration::from_millis(100))
                == Err(mpsc::RecvTimeoutError::Timeout)
            {
                let done = monitor.get(Counter::DoneBytes);
                bar.set_length(monitor.get(Counter::TotalBytes).max(done));
                bar.set_position(done);
                bar.set_message(format!("{} files", monitor.get(Counter::DoneFiles)));
            }
            bar.finish_and_clear();
            set_bar(None);
        });
        let _running = running;
        work()
    })
}
