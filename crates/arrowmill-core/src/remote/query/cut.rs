//! Cuts a physical plan wherever a partition needs the rows of another.
//!
//! Operators that are not known to keep to their own partition are not guessed at: the query then
//! runs in one task.

use std::sync::Arc;

use datafusion::common::JoinType;
use datafusion::error::Result;
use datafusion::execution::TaskContext;
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_plan::coalesce_partitions::CoalescePartitionsExec;
use datafusion::physical_plan::joins::{
    CrossJoinExec, HashJoinExec, NestedLoopJoinExec, PartitionMode,
};
use datafusion::physical_plan::limit::GlobalLimitExec;
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::repartition::RepartitionExec;
use datafusion::physical_plan::sorts::sort::SortExec;
use datafusion::physical_plan::sorts::sort_preserving_merge::SortPreservingMergeExec;
use datafusion::physical_plan::union::UnionExec;
use datafusion::physical_plan::{
    ExecutionPlan, ExecutionPlanProperties, Partitioning, PlanProperties,
    replace_children_if_necessary,
};

use super::{Leaves, failed, rows_of};
use crate::failure::Failure;
use crate::plan::ScanExec;
use crate::remote::flow::{Flow, whole};
use crate::remote::staging::Staging;
use crate::remote::{Hashing, Input};

type Plan = Arc<dyn ExecutionPlan>;

/// Each partition of these reads only the same partition of its inputs.
const ALIGNED: &[&str] = &[
    "AggregateExec",
    "BoundedWindowAggExec",
    "CooperativeExec",
    "FilterExec",
    "InterleaveExec",
    "LocalLimitExec",
    "PartitionedTopKExec",
    "ProjectionExec",
    "SortExec",
    "SortExec(TopK)",
    "SortMergeJoinExec",
    "UnnestExec",
    "WindowAggExec",
];

/// These share state with operators anywhere beneath them.
const INDIVISIBLE: &[&str] = &["RecursiveQueryExec", "ScalarSubqueryExec"];

pub(super) struct Cutter<'a, 'b> {
    pub(super) staging: &'a mut Staging<'b>,
    pub(super) leaves: &'a Leaves,
    pub(super) context: Arc<TaskContext>,
}

/// The top of a plan, whose leaves read sources or these stages.
struct Piece {
    plan: Plan,
    inputs: Vec<Input>,
}

impl Cutter<'_, '_> {
    pub(super) fn flow(&mut self, plan: &Plan) -> Result<Option<Flow>> {
        Ok(self.cut(plan)?.map(|piece| self.flow_of(piece)))
    }

    fn cut(&mut self, plan: &Plan) -> Result<Option<Piece>> {
        if plan.is::<ScanExec>() {
            let inputs = self.leaves.inputs_of(plan);
            return Ok(inputs.map(|inputs| Piece { plan: Arc::clone(plan), inputs }));
        }
        if INDIVISIBLE.contains(&plan.name()) {
            return Ok(None);
        }
        let children = plan.children().into_iter().map(|child| self.cut(child));
        let Some(mut children) = children.collect::<Result<Option<Vec<_>>>>()? else {
            return Ok(None);
        };
        let count = partitions(plan);
        let are_aligned = children.iter().all(|child| partitions(&child.plan) == count);
        match plan.downcast_ref::<HashJoinExec>() {
            _ if are_aligned && count == 1 => {}
            _ if are_aligned && ALIGNED.contains(&plan.name()) => {}
            Some(join) if join.null_aware => return Ok(None),
            Some(join) if are_aligned && *join.partition_mode() == PartitionMode::Partitioned => {}
            _ if plan.is::<UnionExec>() => {
                children.iter_mut().for_each(|child| child.inputs = whole(&child.inputs));
            }
            _ if plan.is::<RepartitionExec>() => return self.shuffle(plan, children.remove(0)),
            _ if plan.is::<CoalescePartitionsExec>() => {
                return Ok(Some(self.coalesce(children.remove(0), plan.fetch())));
            }
            _ if plan.is::<SortPreservingMergeExec>() || can_broadcast(plan) => {
                // Every task then sees the very same rows, which are computed once.
                if !is_gathered(plan.children()[0]) {
                    let shared = self.share(children.remove(0));
                    children.insert(0, shared);
                }
            }
            _ => return Ok(None),
        }
        let inputs = children.iter().flat_map(|child| child.inputs.clone()).collect();
        let children = children.into_iter().map(|child| child.plan).collect();
        Ok(Some(Piece { plan: replace_children_if_necessary(Arc::clone(plan), children)?, inputs }))
    }

    /// The keys are computed here, so that the scheduler never meets an expression of ours.
    fn shuffle(&mut self, repartition: &Plan, mut input: Piece) -> Result<Option<Piece>> {
        let Partitioning::Hash(keys, partitions) = repartition.output_partitioning() else {
            return Ok(None);
        };
        let schema = input.plan.schema();
        let (width, mut computed) = (schema.fields().len(), Vec::new());
        let position = |key: &Arc<dyn PhysicalExpr>| match key.downcast_ref::<Column>() {
            Some(column) => column.index(),
            None => {
                computed.push((Arc::clone(key), format!("key {}", computed.len())));
                width + computed.len() - 1
            }
        };
        let hashing =
            Hashing { keys: keys.iter().map(position).collect(), partitions: *partitions };
        if !computed.is_empty() {
            let own = schema.fields().iter().enumerate().map(|(at, field)| {
                let column: Arc<dyn PhysicalExpr> = Arc::new(Column::new(field.name(), at));
                (column, field.name().clone())
            });
            input.plan = Arc::new(ProjectionExec::try_new(own.chain(computed), input.plan)?);
        }
        let flow = self.flow_of(input);
        let shuffled = self.staging.exchange(flow, Some(hashing)).project(Vec::from_iter(0..width));
        let shuffled = shuffled.map_err(Failure::from)?;
        let Some(ordering) = repartition.output_ordering() else {
            return Ok(Some(standing_for(repartition.properties(), shuffled)));
        };
        // DataFusion's would have kept the order, and a shuffle does not.
        let mut known = repartition.equivalence_properties().clone();
        known.clear_orderings();
        let unordered = PlanProperties::clone(repartition.properties()).with_eq_properties(known);
        let mut piece = standing_for(&unordered, shuffled);
        let sort = SortExec::new(ordering.clone(), piece.plan).with_preserve_partitioning(true);
        piece.plan = Arc::new(sort);
        Ok(Some(piece))
    }

    /// Unlike DataFusion's, it takes the partitions in turn, so a `LIMIT` gives the first rows.
    fn coalesce(&mut self, input: Piece, fetch: Option<usize>) -> Piece {
        let flow = self.flow_of(input);
        let flow = self.staging.exchange(flow, None).in_turn();
        let (schema, inputs) = (flow.schema.clone(), flow.inputs.clone());
        let mut plan = ScanExec::plan(schema, 1, Default::default(), move |_| Ok(flow.batches(0)));
        if fetch.is_some() {
            plan = Arc::new(GlobalLimitExec::new(plan, 0, fetch));
        }
        Piece { plan, inputs }
    }

    /// The same partitions, for any task to read.
    fn share(&mut self, piece: Piece) -> Piece {
        let (plan, flow) = (Arc::clone(&piece.plan), self.flow_of(piece));
        standing_for(plan.properties(), self.staging.exchange(flow, None))
    }

    fn flow_of(&self, Piece { plan, inputs }: Piece) -> Flow {
        let context = Arc::clone(&self.context);
        Flow::new(plan.schema(), partitions(&plan), inputs, move |partition| {
            let batches = plan.execute(partition, Arc::clone(&context)).map_err(failed)?;
            Ok(rows_of(batches, plan.schema()))
        })
    }
}

fn standing_for(properties: &PlanProperties, flow: Flow) -> Piece {
    let inputs = flow.inputs.clone();
    Piece { plan: ScanExec::like(properties, move |at| Ok(flow.batches(at))), inputs }
}

fn is_gathered(plan: &Plan) -> bool {
    plan.is::<CoalescePartitionsExec>() && plan.children().into_iter().any(|it| partitions(it) > 1)
}

fn partitions(plan: &Plan) -> usize {
    plan.output_partitioning().partition_count()
}

/// Whether it is a join that holds all of its left side, and gives no row on that side's behalf:
/// no task could know that the others have not matched it.
fn can_broadcast(plan: &Plan) -> bool {
    use JoinType::{Inner, Right, RightAnti, RightMark, RightSemi};

    let hash = plan.downcast_ref::<HashJoinExec>();
    let hash = hash.filter(|join| *join.partition_mode() == PartitionMode::CollectLeft);
    let kind = (hash.map(HashJoinExec::join_type))
        .or_else(|| plan.downcast_ref().map(NestedLoopJoinExec::join_type));
    plan.is::<CrossJoinExec>()
        || matches!(kind, Some(Inner | Right | RightSemi | RightAnti | RightMark))
}
