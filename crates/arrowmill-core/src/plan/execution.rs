//! Runs one transform's physical plan into its feed.

use std::sync::Arc;

use arrowmill_formats::{Error, ErrorKind};
use datafusion::common::tree_node::TreeNode;
use datafusion::error::{DataFusionError, Result};
use datafusion::execution::{SessionState, TaskContext};
use datafusion::physical_plan::repartition::RepartitionExec;
use datafusion::physical_plan::union::UnionExec;
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties, execute_stream};
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};

use super::reads::Reads;
use crate::events::Span;
use crate::failure::Outcome;
use crate::feed::Feed;
use crate::rows::relabel;
use crate::sql::failure_of;
use crate::{Context, EventKind};

pub(crate) struct Execution {
    plan: Arc<dyn ExecutionPlan>,
    context: Arc<TaskContext>,
    /// Which of the table's columns the plan gives.
    pub(super) columns: Vec<usize>,
    reads: Reads,
}

impl Execution {
    pub(super) fn new(
        plan: Arc<dyn ExecutionPlan>,
        state: &SessionState,
        columns: Vec<usize>,
        reads: Reads,
    ) -> Self {
        Self { plan, context: state.task_ctx(), columns, reads }
    }

    pub(crate) async fn run(self, feed: &Feed, context: &Context) -> Outcome<()> {
        let mut span = Span::start(
            context,
            |transform| EventKind::TransformStarted { transform },
            |transform, error| EventKind::TransformFailed { transform, error },
        );
        let (tap, mut rows) = (self.reads.tap().open(context), 0);
        let outcome = tokio::select! {
            biased;
            () = feed.abandoned() => Ok(()),
            outcome = self.send_all(feed, context, &mut rows) => outcome,
        };
        drop(tap);
        let error = outcome.as_ref().err().map(|failure| &failure.error);
        span.end(error, |transform| EventKind::TransformEnded { transform, rows });
        // A limit or an empty join can leave inputs unread, and their producers must not wait.
        self.reads.close();
        outcome
    }

    async fn send_all(&self, feed: &Feed, context: &Context, rows: &mut u64) -> Outcome<()> {
        context.events().heard().await;
        let failed = |error: DataFusionError| failure_of(&error, ErrorKind::Failed);
        let schema = Arc::new(feed.schema().project(&self.columns).map_err(Error::from)?);
        let mut batches =
            batches_of(Arc::clone(&self.plan), Arc::clone(&self.context)).map_err(failed)?;
        while let Some(batch) = batches.try_next().await.map_err(failed)? {
            let batch = relabel(&batch, &schema).map_err(Error::from)?;
            *rows += batch.num_rows() as u64;
            if batch.num_rows() > 0 {
                let made = || EventKind::BatchTransformed {
                    transform: Arc::clone(&context.stage),
                    batch: batch.clone(),
                };
                context.events().emit_batch(made).await;
            }
            feed.send(batch.into(), &self.columns).await?;
            // A plan that makes up its rows is always ready, and would never let go of the thread.
            tokio::task::consume_budget().await;
        }
        Ok(())
    }
}

/// The branches of a `UNION ALL` come one after another, so that their order is kept. Shuffled
/// partitions cannot: each waits for the others to be read.
pub(crate) fn batches_of(
    plan: Arc<dyn ExecutionPlan>,
    context: Arc<TaskContext>,
) -> Result<BoxStream<'static, Result<arrow::array::RecordBatch>>> {
    let is_shuffled = plan.exists(|node| Ok(node.is::<RepartitionExec>()))?;
    if is_shuffled || !plan.exists(|node| Ok(node.is::<UnionExec>()))? {
        return Ok(execute_stream(plan, context)?.boxed());
    }
    let partitions = stream::iter(0..plan.output_partitioning().partition_count());
    Ok(partitions
        .map(move |partition| plan.execute(partition, context.clone()))
        .try_flatten()
        .boxed())
}
