//! One task on an executor: what it reads, what it counts, and what it tells the client.

use std::io::{BufRead, BufReader};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use arrow::array::RecordBatch;
use arrowmill_formats::{Error, Result};
use async_trait::async_trait;
use datafusion::error::DataFusionError;
use datafusion::execution::SendableRecordBatchStream;
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio::sync::mpsc;
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

use super::flow::RowStream;
use super::wire::{End, Entry, Key, State, Tally, other_build, pack};
use super::{Stage, Worker};
use crate::failure::{Failure, Outcome};
use crate::operators::exec::Batches;
use crate::pass::guarded;
use crate::runtime::{joined, stopped};
use crate::{Context, Scan, Token, TransformContext};

/// How often a task reports. That is also how it finds out that it is to stop.
pub(super) const REPORT_EVERY: Duration = Duration::from_millis(500);
const REJECTS_AN_ENTRY: usize = 1 << 20;

type Shuffled = Result<RecordBatch, DataFusionError>;

/// A task's ways to the rest of the cluster.
#[async_trait]
pub trait Link: Send + Sync {
    /// This executor's worker for the task's briefing.
    async fn worker(&self) -> Result<Arc<Worker>>;

    /// The rows of one partition of an earlier stage.
    fn input(
        &self,
        stage: usize,
        partition: usize,
    ) -> Result<SendableRecordBatchStream, DataFusionError>;

    /// Leaves an entry for the client, and says whether that still wants the work. It fails once
    /// the client has gone.
    async fn post(&self, entry: Vec<u8>) -> Result<bool>;
}

/// One partition of a stage.
pub struct Assignment {
    /// The stage, as the client planned it.
    pub stage: Stage,
    /// Which of its partitions.
    pub partition: usize,
    /// The ways to the rest of the cluster.
    pub link: Arc<dyn Link>,
}

pub(super) struct Task {
    id: String,
    pub(super) assignment: Assignment,
    pub(super) stop: CancellationToken,
    /// The executor's own threads. Its connections outlive any one job's.
    io: Handle,
    worker: OnceLock<Arc<Worker>>,
    accounts: Mutex<Vec<Arc<Account>>>,
    /// How an input failed. The scheduler needs that very error, to compute the input again.
    lost_input: Mutex<Option<DataFusionError>>,
}

/// What a task has done for one share of a table or sink. Its context counts for nothing else.
pub(super) struct Account {
    key: Key,
    pub(super) context: Context,
    pub(super) tokens: Mutex<Vec<Token>>,
}

/// The rows of a partition. They end only when the client has the task's last entry, so that no
/// task succeeds unaccounted for. Dropping the stream stops the task, which then cleans up.
pub fn perform(assignment: Assignment) -> BoxStream<'static, Shuffled> {
    let (stop, (worker, accounts, lost_input)) = (CancellationToken::new(), Default::default());
    let (id, io) = (uuid::Uuid::new_v4().to_string(), Handle::current());
    let task = Task { id, assignment, stop: stop.clone(), io, worker, accounts, lost_input };
    let (sender, receiver) = mpsc::channel(2);
    let supervisor = tokio::spawn(Arc::new(task).supervise(sender));
    let stop_when_dropped = stop.drop_guard();
    let end = stream::once(async move {
        let outcome = joined(supervisor.await).map_err(Failure::from);
        stop_when_dropped.disarm();
        outcome.unwrap_or_else(|failure| Err(failure.into())).err().map(Err)
    });
    received(receiver).map(Ok).chain(end.flat_map(stream::iter)).boxed()
}

fn received<T: Send + 'static>(mut receiver: mpsc::Receiver<T>) -> BoxStream<'static, T> {
    stream::poll_fn(move |waker| receiver.poll_recv(waker)).boxed()
}

impl Task {
    async fn supervise(
        self: Arc<Self>,
        rows: mpsc::Sender<RecordBatch>,
    ) -> Result<(), DataFusionError> {
        let outcome = Arc::clone(&self).work_and_report(rows).await;
        let lost_input = outcome.is_err().then(|| self.lost_input.lock().take()).flatten();
        let end = match &outcome {
            Ok(()) => End::Done,
            Err(_) if lost_input.is_some() || self.stop.is_cancelled() => End::Interrupted,
            Err(failure) => End::Failed(failure.into()),
        };
        if outcome.is_err() {
            self.stop.cancel();
        }
        let reported = self.report_the_end(end).await;
        match lost_input {
            Some(error) => Err(error),
            None => Ok(outcome.and(reported.map_err(Failure::from))?),
        }
    }

    async fn work_and_report(self: Arc<Self>, rows: mpsc::Sender<RecordBatch>) -> Outcome<()> {
        self.report(None).await?;
        if self.stop.is_cancelled() {
            return Err(stopped().into());
        }
        let worker = self.assignment.link.worker().await?;
        let worker = Arc::clone(self.worker.get_or_init(|| worker));
        // Planning recurses deeply, and the compute threads have the stack for it.
        let mut work = worker.compute().clone().spawn(guarded(worker.work(self.clone(), rows)));
        loop {
            match tokio::time::timeout(REPORT_EVERY, &mut work).await {
                Ok(outcome) => return joined(outcome)?,
                Err(_) if self.report(None).await.is_err() => self.stop.cancel(),
                Err(_) => {}
            }
        }
    }

    async fn report(&self, end: Option<End>) -> Result<()> {
        let tally = |account: &Arc<Account>| {
            let Context { attempt, counters, .. } = &account.context;
            let (warnings, tokens) = match end {
                Some(_) => (attempt.monitor.notices(), account.tokens.lock().clone()),
                None => Default::default(),
            };
            Tally {
                key: account.key.clone(),
                rows: counters.rows.load(Relaxed),
                bytes: counters.bytes.load(Relaxed),
                warnings: warnings.into_iter().map(Into::into).collect(),
                tokens,
            }
        };
        let tallies = self.accounts.lock().iter().map(tally).collect();
        let Assignment { stage, partition, link } = &self.assignment;
        let duty = [stage.sink, stage.number, *partition];
        let entry = Entry::State(State { task: self.id.clone(), duty, tallies, end });
        if !link.post(pack(&entry)?).await? {
            self.stop.cancel();
        }
        Ok(())
    }

    async fn report_the_end(&self, end: End) -> Result<()> {
        let accounts = self.accounts.lock().clone();
        for (tally, account) in accounts.iter().enumerate() {
            let Some(file) = account.context.attempt.rejects.take_lines()? else { continue };
            let mut file = BufReader::new(file);
            while !file.fill_buf()?.is_empty() {
                let mut lines = String::new();
                while lines.len() < REJECTS_AN_ENTRY && file.read_line(&mut lines)? > 0 {}
                let entry = Entry::Rejects { task: self.id.clone(), tally, lines };
                self.assignment.link.post(pack(&entry)?).await?;
            }
        }
        self.report(Some(end)).await
    }

    fn worker(&self) -> Result<&Arc<Worker>> {
        self.worker.get().ok_or_else(other_build)
    }

    pub(super) fn open_account(&self, key: Key) -> Result<Arc<Account>> {
        let context = self.worker()?.context_apart(&key, &self.stop)?;
        let account = Arc::new(Account { key, context, tokens: Mutex::default() });
        self.accounts.lock().push(Arc::clone(&account));
        Ok(account)
    }

    pub(super) fn transform_context(&self, key: Key) -> Result<TransformContext> {
        Ok(TransformContext { context: self.open_account(key)?.context.clone() })
    }

    /// One share of the briefing's source number `source`.
    pub(super) fn read(&self, source: usize, share: usize, scan: Scan) -> Outcome<RowStream> {
        Arc::clone(self.worker()?).read(self, source, share, scan)
    }

    pub(super) fn input(self: Arc<Self>, stage: usize, partition: usize) -> Batches {
        let (sender, receiver) = mpsc::channel(1);
        let fetching = AbortOnDropHandle::new(self.io.clone().spawn(async move {
            let fetch = async {
                let mut batches = self.assignment.link.input(stage, partition)?;
                while let Some(batch) = batches.try_next().await? {
                    _ = sender.send(batch).await;
                }
                Ok(())
            };
            fetch.await.map_err(|error: DataFusionError| {
                self.lost_input.lock().get_or_insert(error);
                Error::failed("the rows of an earlier stage could not be fetched")
            })
        }));
        let end = stream::once(async { joined(fetching.await).flatten().err() });
        let end = end.flat_map(stream::iter).map(|error| Err(error.into()));
        received(receiver).map(Ok).chain(end).boxed()
    }

    /// Drops `work` if the task is stopped first.
    pub(super) async fn unless_stopped<T>(
        &self,
        work: impl Future<Output = Outcome<T>>,
    ) -> Outcome<T> {
        self.stop.run_until_cancelled(work).await.unwrap_or_else(|| Err(stopped().into()))
    }
}
