//! Ties a task on an executor to its job, its inputs and its client.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use arrowmill::{Error, Result};
use arrowmill_core::remote::{Link, Machine, Worker};
use async_trait::async_trait;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use parking_lot::Mutex;
use tokio::sync::OnceCell;

use crate::board::{Board, Notice};
use crate::stage::StageExec;

/// How long a job, and its secrets, stay in memory after its last task.
const LINGER: Duration = Duration::from_secs(5);

type Slot = Arc<OnceCell<Arc<Worker>>>;

/// The jobs that this executor works on, by the ids of their briefings.
pub(crate) struct Workers {
    board: Board,
    machine: Machine,
    known: Mutex<HashMap<String, (Slot, Instant)>>,
}

impl Workers {
    pub(crate) fn start(board: Board, machine: Machine) -> Arc<Self> {
        let workers = Arc::new(Self { board, machine, known: Mutex::default() });
        let swept = Arc::clone(&workers);
        tokio::spawn(async move {
            loop {
                tokio::time::sleep(LINGER / 5).await;
                swept.known.lock().retain(|_, (slot, last_used)| {
                    if Arc::strong_count(slot) > 1 {
                        *last_used = Instant::now();
                    }
                    last_used.elapsed() < LINGER
                });
            }
        });
        workers
    }

    fn slot(&self, run: &str) -> Slot {
        let mut known = self.known.lock();
        let entry =
            known.entry(run.to_owned()).or_insert_with(|| (Slot::default(), Instant::now()));
        entry.1 = Instant::now();
        Arc::clone(&entry.0)
    }
}

pub(crate) struct TaskLink {
    notice: Notice,
    machine: Machine,
    worker: Slot,
    plan: StageExec,
    /// The task's partition, in its stage and in the narrowed plan.
    place: (usize, usize),
    context: Arc<TaskContext>,
}

impl TaskLink {
    pub(crate) fn new(
        workers: &Workers,
        plan: StageExec,
        partition: usize,
        slot: usize,
        context: Arc<TaskContext>,
    ) -> Self {
        let run = &plan.label.run;
        let (notice, worker) = (workers.board.notice(run.clone()), workers.slot(run));
        let machine = workers.machine.clone();
        Self { notice, machine, worker, plan, place: (partition, slot), context }
    }

    async fn build_worker(&self) -> Result<Arc<Worker>> {
        let (briefing, machine) = (self.notice.briefing().await?, self.machine.clone());
        let built = tokio::task::spawn_blocking(move || Worker::new(&briefing, &machine)).await;
        built.map_err(|error| Error::failed(error.to_string()))?.map(Arc::new)
    }
}

#[async_trait]
impl Link for TaskLink {
    async fn worker(&self) -> Result<Arc<Worker>> {
        let worker = self.worker.get_or_try_init(|| self.build_worker()).await?;
        let stage = &self.plan.label.stage;
        log::info!(
            "Job `{}`, sink {}, stage {}: task {} of {}.",
            worker.job_name(),
            stage.sink + 1,
            stage.number + 1,
            self.place.0 + 1,
            stage.partitions
        );
        Ok(Arc::clone(worker))
    }

    fn input(
        &self,
        stage: usize,
        partition: usize,
    ) -> datafusion::error::Result<SendableRecordBatchStream> {
        self.plan.input((stage, partition), self.place, Arc::clone(&self.context))
    }

    async fn post(&self, entry: Vec<u8>) -> Result<bool> {
        self.notice.leave(entry).await
    }
}
