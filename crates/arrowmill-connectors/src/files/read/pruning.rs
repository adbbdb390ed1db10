//! Passing over files by what is known of them before they are read.

use arrow::array::{AsArray, BooleanArray, RecordBatch};
use arrowmill_core::Scan;
use datafusion::common::DFSchema;
use datafusion::logical_expr::Expr;
use datafusion::logical_expr::execution_props::ExecutionProps;
use datafusion::physical_expr::create_physical_expr;

/// For each row of `per_file`, whether that file may hold a row that the scan wants.
pub(crate) fn wanted_files(per_file: &RecordBatch, scan: &Scan) -> Vec<bool> {
    let mut wanted = vec![true; per_file.num_rows()];
    for verdicts in scan.filters().iter().filter_map(|filter| evaluate(filter, per_file)) {
        for (wanted, verdict) in wanted.iter_mut().zip(&verdicts) {
            *wanted &= verdict == Some(true);
        }
    }
    wanted
}

/// Nothing for a filter that needs other columns, or fails: the query still applies it to each row.
fn evaluate(filter: &Expr, per_file: &RecordBatch) -> Option<BooleanArray> {
    if per_file.num_columns() == 0 || filter.is_volatile() {
        return None;
    }
    let schema = DFSchema::try_from(per_file.schema()).ok()?;
    let filter =
        create_physical_expr(filter, &schema, &ExecutionProps::new(), &Default::default()).ok()?;
    let verdicts = filter.evaluate(per_file).ok()?.into_array(per_file.num_rows()).ok()?;
    verdicts.as_boolean_opt().cloned()
}
