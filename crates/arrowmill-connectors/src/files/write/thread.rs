//! The thread on which a file's writer blocks.
//!
//! It is a thread of its own, with a short queue, for two reasons. The writer goes from one batch
//! to the next without waiting for a task to be woken. And a write to a full pipe cannot be called
//! off, so nothing may have to wait for it.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::time::{Duration, Instant};

use arrow::record_batch::RecordBatch;
use arrowmill_formats::{FileWriter, Result, Workers};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, oneshot};

use super::output::Signals;
use crate::files::stopped;

/// One that is being written, and one that waits.
const HELD_BATCHES: usize = 2;
/// How long an abort waits for a stream's last whole rows to go out.
const GRACE: Duration = Duration::from_millis(500);
/// Encoders of nested values recurse.
const STACK_BYTES: usize = 16 << 20;

enum Order {
    Write(RecordBatch, OwnedSemaphorePermit),
    Finish,
}

/// The async end of a [`FileWriter`].
pub(super) struct WriterThread {
    orders: Option<Sender<Order>>,
    room: Arc<Semaphore>,
    outcome: Option<oneshot::Receiver<Result<()>>>,
    signals: Arc<Signals>,
    flushes: bool,
}

impl WriterThread {
    /// `open` runs on the thread too, since a named pipe opens only once it has a reader. With
    /// `linger`, rows are flushed that long after they came, if no more are waiting.
    pub(super) fn start(
        linger: Option<Duration>,
        open: impl FnOnce(Arc<Signals>) -> Result<FileWriter> + Send + 'static,
    ) -> Result<Self> {
        let (orders, inbox) = mpsc::channel();
        let (report, outcome) = oneshot::channel();
        let signals = Arc::<Signals>::default();
        let shared = Arc::clone(&signals);
        let work = move || {
            // A run that starts over must not have opened a named pipe: its reader would see the end.
            let first = inbox.recv().map_err(|_| stopped())?;
            let mut writer = open(Arc::clone(&shared))?;
            match serve(&mut writer, first, &inbox, linger) {
                Ok(()) => writer.finish().map(drop),
                Err(error) => {
                    shared.is_cut_off.store(true, Relaxed);
                    Err(error)
                }
            }
        };
        std::thread::Builder::new()
            .name("arrowmill-write".into())
            .stack_size(STACK_BYTES)
            .spawn(|| Workers::inline().run(work, |result| drop(report.send(result))))?;
        let room = Arc::new(Semaphore::new(HELD_BATCHES));
        Ok(Self {
            orders: Some(orders),
            room,
            outcome: Some(outcome),
            signals,
            flushes: linger.is_some(),
        })
    }

    /// Queues a batch. A failure to write it shows in a later call.
    pub(super) async fn write(&mut self, batch: RecordBatch) -> Result<()> {
        let permit = Arc::clone(&self.room).acquire_owned().await.map_err(|_| stopped())?;
        if self.send(Order::Write(batch, permit)) { Ok(()) } else { self.outcome().await }
    }

    pub(super) async fn finish(&mut self) -> Result<()> {
        self.send(Order::Finish);
        self.outcome().await
    }

    /// Ends the writing without finishing the file.
    pub(super) async fn abort(&mut self) {
        self.orders = None;
        if !self.flushes {
            self.signals.is_cut_off.store(true, Relaxed);
        }
        drop(tokio::time::timeout(GRACE, self.outcome()).await);
    }

    /// Whether the reader of a pipe has gone.
    pub(super) fn is_closed(&self) -> bool {
        self.signals.is_closed.load(Relaxed)
    }

    fn send(&self, order: Order) -> bool {
        self.orders.as_ref().is_some_and(|orders| orders.send(order).is_ok())
    }

    async fn outcome(&mut self) -> Result<()> {
        let result = match &mut self.outcome {
            Some(outcome) => outcome.await.ok(),
            None => None,
        };
        self.outcome = None;
        if self.is_closed() { Ok(()) } else { result.unwrap_or_else(|| Err(stopped())) }
    }
}

impl Drop for WriterThread {
    fn drop(&mut self) {
        self.signals.is_cut_off.store(true, Relaxed);
    }
}

/// Writes batches until it is told to finish.
fn serve(
    writer: &mut FileWriter,
    first: Order,
    inbox: &Receiver<Order>,
    linger: Option<Duration>,
) -> Result<()> {
    let mut flush_at: Option<Instant> = None;
    let mut order = Ok(first);
    loop {
        match order {
            Ok(Order::Write(batch, _permit)) => {
                writer.write(&batch)?;
                flush_at = flush_at.or_else(|| Some(Instant::now() + linger?));
            }
            Ok(Order::Finish) => return Ok(()),
            Err(RecvTimeoutError::Timeout) => {
                writer.flush()?;
                flush_at = None;
            }
            Err(RecvTimeoutError::Disconnected) => {
                if flush_at.is_some() {
                    writer.flush()?;
                }
                return Err(stopped());
            }
        }
        order = match flush_at {
            Some(at) => inbox.recv_timeout(at.saturating_duration_since(Instant::now())),
            None => inbox.recv().map_err(RecvTimeoutError::from),
        };
    }
}
