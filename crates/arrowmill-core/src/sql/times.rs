//! Makes SQL's timestamps agree with those of sources and sinks.

use std::sync::Arc;

use arrow::array::{ArrayRef, StringArray};
use arrow::datatypes::{DataType, Field, FieldRef, TimeUnit};
use arrowmill_formats::cast;
use chrono::{DateTime, Utc};
use datafusion::common::{DFSchema, ScalarValue};
use datafusion::config::ConfigOptions;
use datafusion::error::Result;
use datafusion::execution::SessionState;
use datafusion::functions::datetime::now::NowFunc;
use datafusion::logical_expr::planner::{ExprPlanner, PlannerResult, RawBinaryExpr, TypePlanner};
use datafusion::logical_expr::{Expr, ExprSchemable, ScalarUDF, lit};
use datafusion::sql::sqlparser::ast::{self, BinaryOperator, TimezoneInfo};

/// Starts the query's clock on a whole microsecond, the finest that Delta and PostgreSQL hold.
pub(super) fn start_clock(state: &mut SessionState, clock: Option<DateTime<Utc>>) {
    state.mark_start_execution();
    if let Some(now) = &mut state.execution_props_mut().query_execution_start_time {
        *now = clock.unwrap_or(*now);
        *now -= std::time::Duration::from_nanos((now.timestamp_subsec_nanos() % 1000).into());
    }
}

/// `now()` as an instant. DataFusion's has no zone unless `to_timestamp` is given one too.
pub(super) fn now_in_utc() -> Arc<ScalarUDF> {
    let mut options = ConfigOptions::default();
    options.execution.time_zone = Some("UTC".into());
    Arc::new(NowFunc::new_with_config(&options).into())
}

/// Gives `TIMESTAMPTZ` a zone.
#[derive(Debug)]
pub(super) struct ZonedInUtc;

impl TypePlanner for ZonedInUtc {
    fn plan_type_field(&self, sql_type: &ast::DataType) -> Result<Option<FieldRef>> {
        let ast::DataType::Timestamp(digits, TimezoneInfo::Tz | TimezoneInfo::WithTimeZone) =
            sql_type
        else {
            return Ok(None);
        };
        let unit = match digits {
            Some(0) => TimeUnit::Second,
            Some(3) => TimeUnit::Millisecond,
            Some(6) => TimeUnit::Microsecond,
            Some(9) | None => TimeUnit::Nanosecond,
            Some(_) => return Ok(None),
        };
        Ok(Some(Arc::new(Field::new("", DataType::Timestamp(unit, Some("UTC".into())), true))))
    }
}

/// Lets a timestamp be compared with text such as `'9999-12-31'`. DataFusion would compare in
/// nanoseconds, which end in 2262.
#[derive(Debug)]
pub(super) struct FarDates;

impl ExprPlanner for FarDates {
    fn plan_binary_op(
        &self,
        mut expr: RawBinaryExpr,
        schema: &DFSchema,
    ) -> Result<PlannerResult<RawBinaryExpr>> {
        use BinaryOperator::*;

        if matches!(expr.op, Eq | NotEq | Lt | LtEq | Gt | GtEq) {
            if let Some(date) = far_date(&expr.right, &expr.left, schema) {
                expr.right = date;
            } else if let Some(date) = far_date(&expr.left, &expr.right, schema) {
                expr.left = date;
            }
        }
        Ok(PlannerResult::Original(expr))
    }
}

/// `literal` in the type of `other`, if that is a timestamp and nanoseconds cannot hold it.
fn far_date(literal: &Expr, other: &Expr, schema: &DFSchema) -> Option<Expr> {
    let text = literal.as_literal()?.try_as_str()??;
    let DataType::Timestamp(unit, zone) = other.get_type(schema).ok()? else { return None };
    let text: ArrayRef = Arc::new(StringArray::from(vec![text]));
    let read = |unit| {
        cast::exact(&text, &DataType::Timestamp(unit, zone.clone())).ok()?.or_first_misfit().ok()
    };
    let date = read(unit).filter(|_| read(TimeUnit::Nanosecond).is_none())?;
    ScalarValue::try_from_array(&date, 0).ok().map(lit)
}
