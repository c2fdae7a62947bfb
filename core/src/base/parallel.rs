//! Runs jobs on several threads, with a bounded queue, and hands back the results in order.

use std::{collections::VecDeque, thread};

use crossbeam_channel::{Receiver, Sender, bounded, unbounded};

use crate::base::error::{Code, Result};

/// Threads for work that computes. Each holds buffers of some megabytes, so memory sets the upper bound.
pub(crate) fn cores() -> usize {
    thread::available_parallelism()
        .map_or(2, usize::from)
        .clamp(2, 4)
}

/// Gives each job to `work` and each result to `take`, in the order of `jobs`. At most `window` jobs are taken
/// from `jobs` and not yet finished with. The first error ends it all.
pub(crate) fn ordered<J: Send, R: Send>(
    threads: usize,
    window: usize,
    jobs: impl Iterator<Item = Result<J>>,
    work: impl Fn(J) -> Result<R> + Sync,
    mut take: impl FnMut(R) -> Result<()>,
) -> Result<()> {
    thread::scope(|scope| {
        let (submit, queue) = unbounded::<(J, Sender<Result<R>>)>();
        let mut waiting = VecDeque::new();
        let mut finish = |result: Receiver<Result<R>>| match result.recv() {
            Ok(result) => take(result?),
            Err(_) => Code::Io.fail("a worker thread died"),
        };
        let outcome = jobs.enumerate().try_for_each(|(number, job)| {
            if number < threads {
                let (queue, work) = (queue.clone(), &work);
                scope.spawn(move || {
                    queue
                        .iter()
                        .for_each(|(job, reply)| drop(reply.send(work(job))))
                });
            }
            let (reply, result) = bounded(1);
            let _ = submit.send((job?, reply));
            waiting.push_back(result);
            if waiting.len() >= window {
                waiting.pop_front().map_or(Ok(()), &mut finish)
            } else {
                Ok(())
            }
        });
        drop(submit);
        let outcome = outcome.and_then(|()| waiting.into_iter().try_for_each(finish));
        // After an error, jobs that have not started are dropped.
        queue.try_iter().for_each(drop);
        outcome
    })
}

/// `work` on every item, a few at a time: for requests, which mostly wait.
pub(crate) fn map<J: Send, R: Send>(
    items: impl IntoIterator<Item = J>,
    work: impl Fn(J) -> Result<R> + Sync,
) -> Result<Vec<R>> {
    let mut results = Vec::new();
    ordered(16, 64, items.into_iter().map(Ok), work, |result| {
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
        let (mut batch, mut total) = (Vec::new(), 0u64);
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
        (!batch.is_empty()).then_some(Ok(batch))
    })
}
