//! The one operator that Arrowmill adds to Ballista: a whole stage, which the scheduler cannot look
//! into. Ballista plans each stage anew, and would drop a sort that only row order depends on.

use std::fmt;
use std::sync::Arc;

use arrowmill_core::remote::{Assignment, Stage, perform};
use datafusion::arrow::array::AsArray;
use datafusion::arrow::datatypes::UInt64Type;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{internal_datafusion_err, internal_err};
use datafusion::error::Result;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::{EquivalenceProperties, PhysicalExpr};
use datafusion::physical_plan::coalesce_partitions::CoalescePartitionsExec;
use datafusion::physical_plan::execution_plan::{Boundedness, EmissionType};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, Distribution, ExecutionPlan, ExecutionPlanProperties,
    InputDistributionRequirements, Partitioning, PlanProperties,
};
use futures::TryStreamExt;
use serde::{Deserialize, Serialize};

use crate::link::{TaskLink, Workers};

/// All that travels of a stage.
#[derive(Serialize, Deserialize)]
pub(crate) struct Label {
    /// The id of its briefing on the board.
    pub(crate) run: String,
    pub(crate) stage: Stage,
}

/// Its first child gives the numbers of its partitions, and the others are its stage's inputs.
#[derive(Clone)]
pub(crate) struct StageExec {
    pub(crate) label: Arc<Label>,
    children: Vec<Arc<dyn ExecutionPlan>>,
    properties: Arc<PlanProperties>,
    /// Only an executor has them.
    workers: Option<Arc<Workers>>,
}

impl StageExec {
    pub(crate) fn new(
        label: Arc<Label>,
        children: Vec<Arc<dyn ExecutionPlan>>,
        workers: Option<Arc<Workers>>,
    ) -> Result<Self> {
        if children.len() != label.stage.inputs.len() + 1 {
            return internal_err!("a stage has lost some of its inputs");
        }
        let properties = PlanProperties::new(
            EquivalenceProperties::new(Arc::clone(&label.stage.schema)),
            Partitioning::UnknownPartitioning(partitions(&children[0])),
            EmissionType::Incremental,
            Boundedness::Bounded,
        );
        Ok(Self { label, children, properties: Arc::new(properties), workers })
    }

    /// The rows that `stage` has for `partition`. The task's own partition is the plan's `slot`.
    pub(crate) fn input(
        &self,
        (stage, partition): (usize, usize),
        (own, slot): (usize, usize),
        context: Arc<TaskContext>,
    ) -> Result<SendableRecordBatchStream> {
        let mut inputs = self.label.stage.inputs.iter().zip(&self.children[1..]);
        let Some((input, mut reader)) = inputs.find(|(input, _)| input.stage == stage) else {
            return internal_err!("stage {stage} is no input of this task");
        };
        // It only marks the end of a stage, and would mix the partitions.
        if let Some(coalesce) = reader.downcast_ref::<CoalescePartitionsExec>() {
            reader = coalesce.input();
        }
        let is_narrowed_alike = partitions(reader) == partitions(&self.children[0]);
        match input.is_whole {
            true if partition < partitions(reader) => reader.execute(partition, context),
            false if partition == own && is_narrowed_alike => reader.execute(slot, context),
            _ => internal_err!("this task was not given partition {partition} of stage {stage}"),
        }
    }
}

fn partitions(plan: &Arc<dyn ExecutionPlan>) -> usize {
    plan.output_partitioning().partition_count()
}

impl ExecutionPlan for StageExec {
    fn name(&self) -> &str {
        "ArrowmillStage"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&Arc<dyn ExecutionPlan>> {
        self.children.iter().collect()
    }

    /// Ballista leaves an input that must be a single partition whole, and narrows the others.
    fn input_distribution_requirements(&self) -> InputDistributionRequirements {
        let are_whole =
            [false].into_iter().chain(self.label.stage.inputs.iter().map(|it| it.is_whole));
        let requirement = |is_whole| match is_whole {
            true => Distribution::SinglePartition,
            false => Distribution::UnspecifiedDistribution,
        };
        InputDistributionRequirements::new(are_whole.map(requirement).collect())
    }

    fn benefits_from_input_partitioning(&self) -> Vec<bool> {
        vec![false; self.children.len()]
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn with_new_children(
        self: Arc<Self>,
        children: Vec<Arc<dyn ExecutionPlan>>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        Ok(Arc::new(Self::new(Arc::clone(&self.label), children, self.workers.clone())?))
    }

    fn execute(&self, slot: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let Some(workers) = self.workers.clone() else {
            return internal_err!("only an executor runs a stage");
        };
        let (plan, tickets) = (self.clone(), self.children[0].execute(slot, Arc::clone(&context))?);
        let rows = tickets.and_then(move |ticket| {
            let numbers =
                ticket.columns().first().and_then(|it| it.as_primitive_opt::<UInt64Type>());
            let number = numbers.and_then(|numbers| numbers.values().first());
            let number = number.ok_or_else(|| internal_datafusion_err!("a task has no number"));
            std::future::ready(number.map(|number| {
                let (partition, stage) = (*number as usize, plan.label.stage.clone());
                let link = TaskLink::new(&workers, plan.clone(), partition, slot, context.clone());
                perform(Assignment { stage, partition, link: Arc::new(link) })
            }))
        });
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), rows.try_flatten())))
    }
}

impl fmt::Debug for StageExec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Stage { sink, number, .. } = &self.label.stage;
        write!(f, "{}: sink={sink}, stage={number}", self.name())
    }
}

impl DisplayAs for StageExec {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{self:?}")
    }
}
