//! What a query's logical plan says about running it in parts, and running a part twice.

use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::error::Result;
use datafusion::logical_expr::{Expr, LogicalPlan, WindowFunctionDefinition};

use crate::plan::ORDER_FREE;

#[derive(Default)]
pub(super) struct Needs {
    /// It depends on the order in which its rows come, or feeds on its own.
    pub(super) one_task: bool,
    /// Other rows would be just as right an answer.
    pub(super) has_choices: bool,
    pub(super) is_volatile: bool,
}

pub(super) fn of(plan: &LogicalPlan) -> Result<Needs> {
    let mut needs = Needs::default();
    plan.apply_with_subqueries(|node| {
        needs.one_task |= matches!(node, LogicalPlan::RecursiveQuery(_));
        needs.has_choices |= match node {
            LogicalPlan::Limit(_) | LogicalPlan::Window(_) => true,
            LogicalPlan::Sort(sort) => sort.fetch.is_some(),
            _ => false,
        };
        Ok(TreeNodeRecursion::Continue)
    })?;
    each_expression(plan, |expr| needs.add(expr))?;
    Ok(needs)
}

impl Needs {
    fn add(&mut self, expr: &Expr) {
        self.is_volatile |= expr.is_volatile_node();
        match expr {
            Expr::AggregateFunction(call) if !ORDER_FREE.contains(&call.func.name()) => {
                self.one_task |= call.params.order_by.is_empty();
                self.has_choices = true;
            }
            Expr::WindowFunction(call) if call.params.order_by.is_empty() => {
                let frame = &call.params.window_frame;
                let is_order_free = matches!(&call.fun, WindowFunctionDefinition::AggregateUDF(it) if ORDER_FREE.contains(&it.name()));
                let is_whole = frame.start_bound.is_unbounded() && frame.end_bound.is_unbounded();
                self.one_task |= !(is_order_free && is_whole);
            }
            _ => {}
        }
    }
}

/// Only then is a join as good as a scalar subquery, which fails on a second row.
pub(super) fn subqueries_give_one_row(plan: &LogicalPlan) -> Result<bool> {
    let mut all_do = true;
    each_expression(plan, |expr| {
        if let Expr::ScalarSubquery(it) = expr
            && it.outer_ref_columns.is_empty()
        {
            all_do &= it.subquery.max_rows().is_some_and(|rows| rows <= 1);
        }
    })?;
    Ok(all_do)
}

fn each_expression(plan: &LogicalPlan, mut visit: impl FnMut(&Expr)) -> Result<()> {
    let mut visit = |expr: &Expr| {
        visit(expr);
        Ok(TreeNodeRecursion::Continue)
    };
    plan.apply_with_subqueries(|node| node.apply_expressions(|it| it.apply(&mut visit))).map(drop)
}
