//! Filters and projections on all threads, with the rows kept in order.
//!
//! DataFusion spreads such work by dealing batches out to partitions, which loses their order, and
//! its filter holds rows back until it has a full batch. This operator does neither.

use std::fmt;
use std::sync::Arc;

use arrow::array::{RecordBatch, RecordBatchOptions};
use arrow::datatypes::SchemaRef;
use datafusion::common::runtime::SpawnedTask;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode, TreeNodeRecursion};
use datafusion::error::{DataFusionError, Result};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_plan::filter::{FilterExec, batch_filter};
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, ExecutionPlanProperties, PlanProperties,
};
use futures::{StreamExt, TryStreamExt, future};

use super::ScanExec;

/// Replaces the filters and projections that stand right above an ordered scan.
pub(super) fn parallelise(
    plan: Arc<dyn ExecutionPlan>,
    threads: usize,
) -> Result<Arc<dyn ExecutionPlan>> {
    let fuse = |node: Arc<dyn ExecutionPlan>| {
        let (Some(step), [child]) = (Step::of(&node), &node.children()[..]) else { return None };
        let (input, mut steps) = match child.downcast_ref::<RowWiseExec>() {
            Some(fused) => (Arc::clone(&fused.input), fused.steps.to_vec()),
            None if child.is::<ScanExec>()
                && child.output_partitioning().partition_count() == 1 =>
            {
                (Arc::clone(child), Vec::new())
            }
            None => return None,
        };
        steps.push(step);
        Some(RowWiseExec {
            input,
            steps: steps.into(),
            properties: Arc::clone(node.properties()),
            threads,
        })
    };
    plan.transform_up(|node| {
        Ok(match fuse(Arc::clone(&node)) {
            Some(fused) => Transformed::yes(Arc::new(fused) as Arc<dyn ExecutionPlan>),
            None => Transformed::no(node),
        })
    })
    .data()
}

#[derive(Debug, Clone)]
enum Step {
    Filter { predicate: Arc<dyn PhysicalExpr>, columns: Option<Vec<usize>> },
    Project { expressions: Vec<Arc<dyn PhysicalExpr>>, schema: SchemaRef },
}

impl Step {
    fn of(node: &Arc<dyn ExecutionPlan>) -> Option<Self> {
        if let Some(filter) =
            node.downcast_ref::<FilterExec>().filter(|filter| filter.fetch().is_none())
        {
            let columns = filter.projection().as_ref().map(|columns| columns.to_vec());
            return Some(Self::Filter { predicate: Arc::clone(filter.predicate()), columns });
        }
        let projection = node.downcast_ref::<ProjectionExec>()?;
        let expressions = projection.expr().iter().map(|output| Arc::clone(&output.expr)).collect();
        Some(Self::Project { expressions, schema: projection.schema() })
    }

    fn expressions(&self) -> &[Arc<dyn PhysicalExpr>] {
        match self {
            Self::Filter { predicate, .. } => std::slice::from_ref(predicate),
            Self::Project { expressions, .. } => expressions,
        }
    }

    fn apply(&self, batch: RecordBatch) -> Result<RecordBatch> {
        match self {
            Self::Filter { predicate, columns: None } => batch_filter(&batch, predicate),
            Self::Filter { predicate, columns: Some(columns) } => {
                Ok(batch_filter(&batch, predicate)?.project(columns)?)
            }
            Self::Project { expressions, schema } => {
                let rows = batch.num_rows();
                let columns = expressions
                    .iter()
                    .map(|expression| expression.evaluate(&batch)?.into_array_of_size(rows));
                let count = RecordBatchOptions::new().with_row_count(Some(rows));
                Ok(RecordBatch::try_new_with_options(
                    schema.clone(),
                    columns.collect::<Result<_>>()?,
                    &count,
                )?)
            }
        }
    }
}

#[derive(Debug, Clone)]
struct RowWiseExec {
    input: Arc<dyn ExecutionPlan>,
    steps: Arc<[Step]>,
    properties: Arc<PlanProperties>,
    threads: usize,
}

/// Runs `steps` until they leave no row.
fn apply_all(steps: &[Step], mut batch: RecordBatch) -> Result<Option<RecordBatch>> {
    for step in steps {
        batch = step.apply(batch)?;
        if batch.num_rows() == 0 {
            return Ok(None);
        }
    }
    Ok(Some(batch))
}

impl DisplayAs for RowWiseExec {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "ArrowmillRowWise: steps={}", self.steps.len())
    }
}

impl ExecutionPlan for RowWiseExec {
    fn name(&self) -> &str {
        "ArrowmillRowWise"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&Arc<dyn ExecutionPlan>> {
        vec![&self.input]
    }

    fn apply_expressions(
        &self,
        visit: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        use datafusion::common::tree_node::TreeNodeIterator;
        self.steps.iter().flat_map(Step::expressions).apply_until_stop(visit)
    }

    fn with_new_children(
        self: Arc<Self>,
        mut children: Vec<Arc<dyn ExecutionPlan>>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let input = children.pop().unwrap_or_else(|| Arc::clone(&self.input));
        Ok(Arc::new(Self { input, ..Self::clone(&self) }))
    }

    fn execute(
        &self,
        partition: usize,
        context: Arc<TaskContext>,
    ) -> Result<SendableRecordBatchStream> {
        let steps = Arc::clone(&self.steps);
        let tasks = self.input.execute(partition, context)?.map(move |batch| {
            let steps = Arc::clone(&steps);
            let task = SpawnedTask::spawn(async move { apply_all(&steps, batch?) });
            async {
                task.join_unwind()
                    .await
                    .map_err(|error| DataFusionError::ExecutionJoin(Box::new(error)))?
            }
        });
        let batches = tasks.buffered(self.threads).try_filter_map(future::ok);
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), batches)))
    }
}
