//! The client's part while executors work: it collects their entries, and so shows that it lives.

use std::sync::Arc;
use std::time::Duration;

use arrow::array::RecordBatch;
use arrowmill_formats::Result;
use futures::future::{try_join, try_join_all};
use futures::stream::BoxStream;
use parking_lot::Mutex;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;

use super::ledger::Ledger;
use super::wire::{Briefing, Work, other_build, pack};
use super::{Engagement, Shuffling, Stage};
use crate::attempt::Attempt;
use crate::failure::Outcome;

const ASK_EVERY: Duration = Duration::from_millis(100);
/// How long stopped tasks get to clean up.
const PATIENCE: Duration = Duration::from_secs(5);

pub(super) struct Attendance {
    engagement: Arc<dyn Engagement>,
    attempt: Arc<Attempt>,
    pub(super) ledger: Mutex<Ledger>,
    /// Whether the tasks' counts are the job's.
    is_load: bool,
    /// Whether tasks may be at work.
    is_busy: Mutex<bool>,
}

impl Attendance {
    pub(super) async fn start(attempt: &Arc<Attempt>, work: Work) -> Result<Self> {
        let placement = attempt.settings.placement.as_ref().ok_or_else(other_build)?;
        let is_load = matches!(work, Work::Load(_));
        let engagement = placement.cluster.engage(pack(&Briefing::new(attempt, work))?).await?;
        let (attempt, (ledger, is_busy)) = (Arc::clone(attempt), Default::default());
        Ok(Self { engagement, attempt, ledger, is_load, is_busy })
    }

    /// Runs each list of stages to its end. A task's own failure is a better answer than the
    /// scheduler's account of it.
    pub(super) async fn execute(
        &self,
        jobs: &[Vec<Stage>],
        shuffling: Shuffling,
    ) -> Outcome<Vec<BoxStream<'static, Result<RecordBatch>>>> {
        *self.is_busy.lock() = true;
        let running = jobs.iter().map(|stages| self.engagement.execute(stages, shuffling));
        let outcome = self.during(try_join_all(running)).await?;
        // Also after a success: a task that the scheduler has given up on may still be at work.
        self.stop_tasks().await;
        outcome.map_err(|error| self.ledger.lock().take_failure().unwrap_or_else(|| error.into()))
    }

    /// Does `work`, and afterwards has every entry that was posted before it ended.
    pub(super) async fn during<T>(&self, work: impl Future<Output = T>) -> Result<T> {
        let done = CancellationToken::new();
        let work = async {
            let _say_done = done.drop_guard_ref();
            Ok(work.await)
        };
        let collecting = async {
            while !done.is_cancelled() {
                self.collect().await?;
                _ = timeout(ASK_EVERY, done.cancelled()).await;
            }
            self.collect().await
        };
        try_join(work, collecting).await.map(|(outcome, ())| outcome)
    }

    async fn collect(&self) -> Result<()> {
        loop {
            let entries = self.engagement.entries().await?;
            let mut ledger = self.ledger.lock();
            entries.iter().try_for_each(|it| ledger.enter(it, &self.attempt, self.is_load))?;
            if entries.is_empty() {
                return Ok(());
            }
        }
    }

    /// Waits a little, so that no task still writes when the sinks remove what is not published.
    async fn stop_tasks(&self) {
        if !std::mem::take(&mut *self.is_busy.lock()) {
            return;
        }
        let stopping = async {
            self.engagement.cancel().await;
            while self.collect().await.is_ok() && self.ledger.lock().has_running_tasks() {
                sleep(ASK_EVERY / 4).await;
            }
        };
        _ = timeout(PATIENCE, stopping).await;
    }

    pub(super) async fn close(&self) {
        self.stop_tasks().await;
        _ = timeout(PATIENCE, self.engagement.close()).await;
    }
}
