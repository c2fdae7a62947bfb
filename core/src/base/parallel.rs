//! Runs jobs on several threads, with a bounded queue, and hands back the results in order.

use std::collections::VecDeque;
use std::thread::{self, Scope, ScopedJoinHandle};

use crossbeam_channel::{Receiver, Sender, bounded, unbounded};

use crate::base::error::{Code, Error, Result};

/// How many requests [`map`] has under way at once.
const REQUEST_THREADS: usize = 16;
/// How far [`map`] may run ahead of its oldest unfinished request.
const REQUEST_WINDOW: usize = 64;

/// A job in the queue, with the channel on which its result is awaited.
struct Task<J, R> {
    job: J,
    reply: Sender<Result<R>>,
}

/// How many threads to use for work that computes. Each holds buffers of some megabytes, so memory
/// sets the upper bound.
pub(crate) fn cores() -> usize {
    thread::available_parallelism()
        .map_or(2, usize::from)
        .clamp(2, 4)
}

/// Starts a thread in `scope`. A system that has none to give is an error here, and no panic.
pub(crate) fn spawn<'scope, T: Send + 'scope>(
    scope: &'scope Scope<'scope, '_>,
    work: impl FnOnce() -> T + Send + 'scope,
) -> Result<ScopedJoinHandle<'scope, T>> {
    let spawned = thread::Builder::new().spawn_scoped(scope, work);
    spawned.map_err(|error| Error::new(Code::Io, format!("cannot start a thread: {error}")))
}

/// Gives each job to `work` and each result to `take`, in the order of `jobs`.
///
/// At any time, at most `window` jobs have been taken from `jobs` and not yet been finished with.
/// The first error ends it all.
pub(crate) fn ordered<J: Send, R: Send>(
    threads: usize,
    window: usize,
    jobs: impl Iterator<Item = Result<J>>,
    work: impl Fn(J) -> Result<R> + Sync,
    mut take: impl FnMut(R) -> Result<()>,
) -> Result<()> {
    thread::scope(|scope| {
        let (submit, queue) = unbounded::<Task<J, R>>();
        let start_worker = || {
            let queue = queue.clone();
            let work = &work;
            spawn(scope, move || {
                for task in queue {
                    let _ = task.reply.send(work(task.job));
                }
            })?;
            Ok(())
        };
        let outcome = submit_and_collect(threads, window, jobs, submit, start_worker, &mut take);
        // After an error, jobs that have not started are dropped.
        while queue.try_recv().is_ok() {}
        outcome
    })
}

/// The calling thread's part of [`ordered`]. It owns `submit`, so the workers see the queue close
/// however it returns.
fn submit_and_collect<J, R>(
    threads: usize,
    window: usize,
    jobs: impl Iterator<Item = Result<J>>,
    submit: Sender<Task<J, R>>,
    start_worker: impl Fn() -> Result<()>,
    mut take: impl FnMut(R) -> Result<()>,
) -> Result<()> {
    let mut waiting = VecDeque::new();
    for (number, job) in jobs.enumerate() {
        // Workers start one by one, so that there are never more of them than jobs.
        if number < threads {
            start_worker()?;
        }
        let (reply, result) = bounded(1);
        let _ = submit.send(Task { job: job?, reply });
        waiting.push_back(result);
        if waiting.len() >= window
            && let Some(oldest) = waiting.pop_front()
        {
            take(wait_for(oldest)?)?;
        }
    }
    drop(submit);
    for result in waiting {
        take(wait_for(result)?)?;
    }
    Ok(())
}

fn wait_for<R>(result: Receiver<Result<R>>) -> Result<R> {
    match result.recv() {
        Ok(result) => result,
        Err(_) => Code::Io.fail("a worker thread died"),
    }
}

/// Runs `work` on every item, several at a time, and gives the results in order. It is meant for
/// requests, which mostly wait.
pub(crate) fn map<J: Send, R: Send>(
    items: impl IntoIterator<Item = J>,
    work: impl Fn(J) -> Result<R> + Sync,
) -> Result<Vec<R>> {
    let mut results = Vec::new();
    let jobs = items.into_iter().map(Ok);
    ordered(REQUEST_THREADS, REQUEST_WINDOW, jobs, work, |result| {
        results.push(result);
        Ok(())
    })?;
    Ok(results)
}

/// Groups items into batches that weigh about `limit`.
pub(crate) fn batches<T>(
    mut items: impl Iterator<Item = Result<T>>,
    limit: u64,
    weight: impl Fn(&T) -> u64,
) -> impl Iterator<Item = Result<Vec<T>>> {
    std::iter::from_fn(move || {
        let mut batch = Vec::new();
        let mut total = 0u64;
        while total < limit {
            match items.next() {
                Some(Ok(item)) => {
                    total = total.saturating_add(weight(&item));
                    batch.push(item);
                }
                Some(Err(error)) => return Some(Err(error)),
                None => break,
            }
        }
        if batch.is_empty() {
            None
        } else {
            Some(Ok(batch))
        }
    })
}
