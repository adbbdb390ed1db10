//! Spreads a query over tasks: DataFusion plans it for many partitions, and each place where rows
//! pass from one partition to another becomes the end of a stage.

use std::fmt;
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use arrowmill_formats::{Error, ErrorKind};
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNodeRecursion};
use datafusion::datasource::provider_as_source;
use datafusion::error::{DataFusionError, Result};
use datafusion::execution::SessionState;
use datafusion::logical_expr::LogicalPlan;
use datafusion::physical_plan::{ExecutionPlan, displayable};
use futures::{Stream, StreamExt};
use parking_lot::Mutex;

use self::cut::Cutter;
use super::Input;
use super::flow::{Flow, RowStream, whole};
use super::staging::Staging;
use super::wire::other_build;
use crate::budget::Budget;
use crate::failure::{Failure, Outcome};
use crate::plan::{Estimate, FeedTable, ScanExec, Scannable, batches_of, reads};
use crate::rows::relabel;
use crate::sql::{failure_of, size_batches, use_spilling_joins};
use crate::{Rows, Scan};

mod cut;
mod needs;

/// A join sends a table of this size to every task, rather than shuffle the other one.
const MOST_BROADCAST_BYTES: usize = 32 << 20;

/// The flow of the query at `index` among the graph's nodes.
pub(super) fn spread(staging: &mut Staging<'_>, index: usize) -> Outcome<Flow> {
    let (outline, layout) = (&staging.outlines[index], staging.layout);
    let (state, plan) = outline.query.as_deref().ok_or_else(other_build)?;
    let (mut state, pool) = (state.clone(), Budget::for_sql(layout.task_memory));

    // Clones of a session share this counter, and names in the plan must not depend on earlier ones.
    state.execution_props_mut().alias_generator = Arc::default();
    // Planned as a subquery, its value would be known in one task alone.
    let options = state.config_mut().options_mut();
    options.optimizer.enable_physical_uncorrelated_scalar_subquery =
        !needs::subqueries_give_one_row(plan).map_err(failed)?;
    options.execution.target_partitions = 1;
    let plan = state.optimize(plan).map_err(failed)?;
    size_batches(&mut state, reads::row_bytes(&plan).map_err(failed)?, pool);
    let needs = needs::of(&plan).map_err(failed)?;
    staging.staged.has_choices |= needs.has_choices;
    staging.staged.volatile.extend(needs.is_volatile.then_some(index));

    let query = Query { tables: tables(staging, &plan)?, plan, state, schema: outline.schema()? };
    let must_spill = |pool| {
        let fits = reads::hash_tables_fit(&query.plan, pool).map_err(failed);
        fits.map(|fits| layout.spilling_joins || !fits)
    };
    if !needs.one_task {
        let must_spill = must_spill(pool.saturating_mul(layout.partitions / 2))?;
        for broadcast in [MOST_BROADCAST_BYTES.min(pool / 4), 0] {
            if let Some(flow) =
                query.in_many_tasks(staging, must_spill, broadcast).map_err(failed)?
            {
                return Ok(flow);
            }
        }
    }
    query.in_one_task(staging, must_spill(pool)?).map_err(failed)
}

struct Query {
    plan: LogicalPlan,
    state: SessionState,
    schema: SchemaRef,
    /// What each of its scans reads, in the order in which a walk meets them.
    tables: Vec<Flow>,
}

fn tables(staging: &mut Staging<'_>, plan: &LogicalPlan) -> Outcome<Vec<Flow>> {
    let mut scans = Vec::new();
    let collect = |node: &LogicalPlan| {
        if let LogicalPlan::TableScan(scan) = node
            && let Some(table) = FeedTable::behind(scan)
        {
            scans.push((Scan::of(&table.schema(), scan.projection.as_ref()).columns, table));
        }
        Ok(TreeNodeRecursion::Continue)
    };
    plan.apply_with_subqueries(collect).map_err(failed)?;
    let flow = |(columns, table): (Vec<usize>, FeedTable)| {
        let index = staging.outlines.iter().position(|outline| table.reads(&outline.feed));
        staging.table(index.ok_or_else(other_build)?, &columns)
    };
    scans.into_iter().map(flow).collect()
}

impl Query {
    /// There is none if some operator has to see several partitions.
    fn in_many_tasks(
        &self,
        staging: &mut Staging<'_>,
        must_spill: bool,
        broadcast: usize,
    ) -> Result<Option<Flow>> {
        let mut state = self.state.clone();
        let options = state.config_mut().options_mut();
        options.execution.target_partitions = staging.layout.partitions;
        options.optimizer.repartition_joins = true;
        options.optimizer.repartition_file_scans = false;
        options.optimizer.prefer_hash_join = !must_spill;
        options.optimizer.hash_join_single_partition_threshold = broadcast;
        options.optimizer.hash_join_single_partition_threshold_rows = broadcast / 64;
        let leaves = Leaves::default();
        let physical = self.physical(&state, self.tables.clone(), &leaves, staging)?;
        let context = staging.context_for(&state);
        let mut cutter = Cutter { staging, leaves: &leaves, context };
        let schema = self.schema.clone();
        Ok(cutter.flow(&physical)?.map(|flow| {
            flow.map(schema.clone(), move |rows| Ok(relabel(rows.batch(), &schema)?.into()))
        }))
    }

    fn in_one_task(&self, staging: &mut Staging<'_>, must_spill: bool) -> Result<Flow> {
        let mut state = self.state.clone();
        if must_spill {
            use_spilling_joins(&mut state);
        }
        let tables: Vec<_> = self.tables.iter().map(|it| staging.in_order(it.clone())).collect();
        let inputs = tables.iter().flat_map(|table| whole(&table.inputs)).collect();
        let physical = self.physical(&state, tables, &Leaves::default(), staging)?;
        let (context, schema) = (staging.context_for(&state), self.schema.clone());
        Ok(Flow::new(schema.clone(), 1, inputs, move |_| {
            let batches = batches_of(Arc::clone(&physical), Arc::clone(&context));
            Ok(rows_of(batches.map_err(failed)?, schema.clone()))
        }))
    }

    fn physical(
        &self,
        state: &SessionState,
        tables: Vec<Flow>,
        leaves: &Leaves,
        staging: &mut Staging<'_>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let mut flows = tables.into_iter();
        let plan = self.plan.clone().transform_down_with_subqueries(|node| {
            let LogicalPlan::TableScan(mut scan) = node else { return Ok(Transformed::no(node)) };
            if let Some(table) = FeedTable::behind(&scan) {
                let flow = flows.next().ok_or_else(|| Failure::from(other_build()))?;
                let (schema, estimate, leaves) = (table.schema(), table.estimate(), leaves.clone());
                let table = FlowTable { flow, schema, estimate, leaves };
                scan.source = provider_as_source(table.into_provider());
            }
            Ok(Transformed::yes(LogicalPlan::TableScan(scan)))
        });
        let plan = plan.data()?;
        // Nothing in it waits, since no table of ours does I/O to be planned.
        let planning = state.query_planner().create_physical_plan(&plan, state);
        let physical = futures::executor::block_on(tokio::task::unconstrained(planning))?;
        staging.note_plan(&displayable(&*physical).set_show_schema(true).indent(false).to_string());
        Ok(physical)
    }
}

/// The scans of a physical plan, and the stages that each reads.
#[derive(Clone, Default)]
struct Leaves(Arc<Mutex<Vec<Leaf>>>);

type Leaf = (Arc<dyn ExecutionPlan>, Vec<Input>);

impl Leaves {
    fn inputs_of(&self, plan: &Arc<dyn ExecutionPlan>) -> Option<Vec<Input>> {
        self.0.lock().iter().find(|(it, _)| Arc::ptr_eq(it, plan)).map(|(_, it)| it.clone())
    }
}

/// A flow that has just the columns which its one scan wants.
struct FlowTable {
    flow: Flow,
    schema: SchemaRef,
    estimate: Estimate,
    leaves: Leaves,
}

impl Scannable for FlowTable {
    fn schema(&self) -> SchemaRef {
        self.schema.clone()
    }

    fn plan(&self, scan: Scan) -> Result<Arc<dyn ExecutionPlan>> {
        let (flow, schema) = (self.flow.clone(), Arc::new(self.schema.project(&scan.columns)?));
        let estimate = self.estimate.share(scan.columns.len(), self.schema.fields().len());
        let leaf =
            ScanExec::plan(schema, flow.partitions, estimate, move |at| Ok(flow.batches(at)));
        self.leaves.0.lock().push((Arc::clone(&leaf), self.flow.inputs.clone()));
        Ok(leaf)
    }
}

impl fmt::Debug for FlowTable {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("FlowTable").finish_non_exhaustive()
    }
}

pub(super) fn failed(error: DataFusionError) -> Failure {
    failure_of(&error, ErrorKind::Failed)
}

pub(super) fn rows_of(
    batches: impl Stream<Item = Result<RecordBatch>> + Send + 'static,
    schema: SchemaRef,
) -> RowStream {
    let rows = move |batch: Result<RecordBatch>| {
        Ok(Rows::from(relabel(&batch.map_err(failed)?, &schema).map_err(Error::from)?))
    };
    batches.map(rows).boxed()
}
