//! Decides which scans must keep their rows in order.
//!
//! A scan is one ordered partition unless what is above it gives the same answer for any order.
//! Then it is split, so that sorts and groups run on all threads.

use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::datasource::provider_as_source;
use datafusion::error::Result;
use datafusion::logical_expr::{Aggregate, Expr, LogicalPlan};

use super::Scannable;
use super::reads::{Access, FeedTable};

/// Aggregates that ignore the order of their input, rounding apart.
pub(crate) const ORDER_FREE: &[&str] = &[
    "approx_distinct",
    "avg",
    "bit_and",
    "bit_or",
    "bit_xor",
    "bool_and",
    "bool_or",
    "corr",
    "count",
    "covar_pop",
    "covar_samp",
    "max",
    "median",
    "min",
    "stddev",
    "stddev_pop",
    "sum",
    "var",
    "var_pop",
];

pub(super) fn mark_scans(plan: LogicalPlan, partitions: usize) -> Result<LogicalPlan> {
    mark(plan, Access::Ordered, partitions).data()
}

fn mark(plan: LogicalPlan, access: Access, partitions: usize) -> Result<Transformed<LogicalPlan>> {
    let below = match &plan {
        LogicalPlan::TableScan(scan) => {
            let Some(table) = FeedTable::behind(scan) else { return Ok(Transformed::no(plan)) };
            let mut scan = scan.clone();
            scan.source = provider_as_source(table.with_access(access).into_provider());
            return Ok(Transformed::yes(LogicalPlan::TableScan(scan)));
        }
        _ if access == Access::Repeated => access,
        LogicalPlan::RecursiveQuery(_) => Access::Repeated,
        LogicalPlan::Sort(_) => Access::Shared(partitions),
        LogicalPlan::Aggregate(aggregate) if is_order_free(aggregate)? => {
            Access::Shared(partitions)
        }
        LogicalPlan::Projection(_)
        | LogicalPlan::Filter(_)
        | LogicalPlan::SubqueryAlias(_)
        | LogicalPlan::Join(_)
        | LogicalPlan::Union(_)
        | LogicalPlan::Unnest(_) => access,
        _ => Access::Ordered,
    };
    let in_subqueries = if below == Access::Repeated { below } else { Access::Ordered };
    plan.map_subqueries(|subquery| mark(subquery, in_subqueries, partitions))?
        .transform_data(|plan| plan.map_children(|child| mark(child, below, partitions)))
}

fn is_order_free(aggregate: &Aggregate) -> Result<bool> {
    let needs_order = |expr: &Expr| {
        Ok(matches!(expr, Expr::AggregateFunction(call) if !ORDER_FREE.contains(&call.func.name())))
    };
    for expr in &aggregate.aggr_expr {
        if expr.exists(needs_order)? {
            return Ok(false);
        }
    }
    Ok(true)
}
