//! Works on several files at once. These threads wait for the workers, so they cannot be workers.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use arrowmill_core::SinkContext;
use arrowmill_formats::{Result, panicked};

/// What reading one file and writing another takes at full speed.
const LANE_BYTES: usize = 128 << 20;

/// How many of `tasks` tasks can run at once.
pub(super) fn count(tasks: usize, context: &SinkContext) -> usize {
    tasks.min(context.workers().threads()).min(context.memory() / LANE_BYTES).max(1)
}

/// Calls `lane` on `lanes` threads, which share out `tasks`. A failure stops the others early.
pub(super) fn run<T: Sync, R: Send>(
    tasks: &[T],
    lanes: usize,
    lane: impl Fn(&mut dyn Iterator<Item = &T>) -> Result<R> + Sync,
) -> Result<Vec<R>> {
    let next = AtomicUsize::new(0);
    let work = || {
        lane(&mut std::iter::from_fn(|| tasks.get(next.fetch_add(1, Relaxed))))
            .inspect_err(|_| next.store(tasks.len(), Relaxed))
    };
    std::thread::scope(|scope| {
        let others: Vec<_> =
            (1..lanes).map(|_| std::thread::Builder::new().spawn_scoped(scope, work)).collect();
        let mut outcomes = vec![work()];
        // A thread that could not start has left its share to the rest.
        for other in others.into_iter().flatten() {
            outcomes.push(other.join().unwrap_or_else(|panic| Err(panicked(&*panic))));
        }
        outcomes.into_iter().collect()
    })
}
