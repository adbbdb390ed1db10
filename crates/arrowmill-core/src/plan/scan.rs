//! The one leaf operator through which DataFusion reads every source and transform.

use std::fmt;
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use datafusion::common::Statistics;
use datafusion::common::stats::Precision;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::error::Result;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::{EquivalenceProperties, PhysicalExpr};
use datafusion::physical_plan::coop::cooperative;
use datafusion::physical_plan::execution_plan::{Boundedness, EmissionType, SchedulingType};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, Partitioning, PlanProperties, StatisticsArgs,
};
use futures::StreamExt;
use futures::stream::BoxStream;

use crate::Profile;
use crate::failure::Outcome;
use crate::rows::relabel;

/// About how large a table is.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Estimate {
    pub(super) rows: Option<u64>,
    pub(super) bytes: Option<u64>,
}

impl Estimate {
    pub(crate) fn of(profile: &Profile) -> Self {
        Self { rows: profile.rows, bytes: profile.bytes }
    }

    pub(super) fn sum(parts: impl Iterator<Item = Self>) -> Self {
        let add = |a: Option<u64>, b: Option<u64>| Some(a?.saturating_add(b?));
        let nothing = Self { rows: Some(0), bytes: Some(0) };
        parts.fold(nothing, |a, b| Self { rows: add(a.rows, b.rows), bytes: add(a.bytes, b.bytes) })
    }

    pub(crate) fn row_bytes(self) -> u64 {
        const UNKNOWN: u64 = 256;
        self.bytes
            .zip(self.rows)
            .and_then(|(bytes, rows)| bytes.checked_div(rows))
            .unwrap_or(UNKNOWN)
    }

    /// The size of `columns` columns out of `all`.
    pub(crate) fn share(self, columns: usize, all: usize) -> Self {
        let bytes = self.bytes.map(|bytes| bytes / all.max(1) as u64 * columns as u64);
        Self { bytes, ..self }
    }
}

type Open = dyn Fn(usize) -> Result<BoxStream<'static, Outcome<RecordBatch>>> + Send + Sync;

pub(crate) struct ScanExec {
    properties: Arc<PlanProperties>,
    estimate: Estimate,
    open: Box<Open>,
}

impl ScanExec {
    /// `open` gives the batches of one partition.
    pub(crate) fn plan(
        schema: SchemaRef,
        partitions: usize,
        estimate: Estimate,
        open: impl Fn(usize) -> Result<BoxStream<'static, Outcome<RecordBatch>>> + Send + Sync + 'static,
    ) -> Arc<dyn ExecutionPlan> {
        let properties = PlanProperties::new(
            EquivalenceProperties::new(schema),
            Partitioning::UnknownPartitioning(partitions),
            EmissionType::Incremental,
            Boundedness::Bounded,
        );
        Self::with(properties, estimate, Box::new(open))
    }

    /// A leaf that takes the place of an operator which has these properties.
    pub(crate) fn like(
        properties: &PlanProperties,
        open: impl Fn(usize) -> Result<BoxStream<'static, Outcome<RecordBatch>>> + Send + Sync + 'static,
    ) -> Arc<dyn ExecutionPlan> {
        Self::with(properties.clone(), Estimate::default(), Box::new(open))
    }

    fn with(
        properties: PlanProperties,
        estimate: Estimate,
        open: Box<Open>,
    ) -> Arc<dyn ExecutionPlan> {
        let properties = Arc::new(properties.with_scheduling_type(SchedulingType::Cooperative));
        Arc::new(Self { properties, estimate, open })
    }
}

impl fmt::Debug for ScanExec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "ArrowmillScan: partitions={}", self.properties.partitioning.partition_count())
    }
}

impl DisplayAs for ScanExec {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{self:?}")
    }
}

impl ExecutionPlan for ScanExec {
    fn name(&self) -> &str {
        "ArrowmillScan"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&Arc<dyn ExecutionPlan>> {
        Vec::new()
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn with_new_children(
        self: Arc<Self>,
        _: Vec<Arc<dyn ExecutionPlan>>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        Ok(self)
    }

    fn execute(&self, partition: usize, _: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let schema = self.schema();
        let batches = (self.open)(partition)?.map(move |batch| Ok(relabel(&batch?, &schema)?));
        Ok(Box::pin(cooperative(RecordBatchStreamAdapter::new(self.schema(), batches))))
    }

    /// A table of unknown size counts as huge, so that a join streams it rather than holds it.
    fn statistics_from_inputs(
        &self,
        _: &[Arc<Statistics>],
        _: &StatisticsArgs,
    ) -> Result<Arc<Statistics>> {
        const HUGE: u64 = u32::MAX as u64;
        let about = |amount: u64| Precision::Inexact(usize::try_from(amount).unwrap_or(usize::MAX));
        let bytes = self.estimate.bytes.unwrap_or(HUGE);
        let rows =
            self.estimate.rows.unwrap_or(bytes / (8 * self.schema().fields().len().max(1) as u64));
        let statistics = Statistics::new_unknown(&self.schema());
        Ok(Arc::new(statistics.with_num_rows(about(rows)).with_total_byte_size(about(bytes))))
    }
}
