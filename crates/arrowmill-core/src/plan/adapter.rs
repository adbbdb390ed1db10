//! The one `TableProvider`, for a job's tables and for sources in the user's own session.

use std::fmt::Debug;
use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use datafusion::catalog::{Session, TableProvider};
use datafusion::error::Result;
use datafusion::logical_expr::{Expr, TableProviderFilterPushDown, TableType};
use datafusion::physical_plan::ExecutionPlan;
use futures::future::{self, BoxFuture};

use crate::Scan;

/// Rows that DataFusion can scan.
pub(crate) trait Scannable: Debug + Send + Sync + Sized + 'static {
    fn schema(&self) -> SchemaRef;

    fn plan(&self, scan: Scan) -> Result<Arc<dyn ExecutionPlan>>;

    fn into_provider(self) -> Arc<dyn TableProvider> {
        Arc::new(Adapter(self))
    }
}

#[derive(Debug)]
pub(super) struct Adapter<T>(pub(super) T);

impl<T: Scannable> TableProvider for Adapter<T> {
    fn schema(&self) -> SchemaRef {
        self.0.schema()
    }

    fn table_type(&self) -> TableType {
        TableType::Base
    }

    fn supports_filters_pushdown(
        &self,
        filters: &[&Expr],
    ) -> Result<Vec<TableProviderFilterPushDown>> {
        Ok(vec![TableProviderFilterPushDown::Inexact; filters.len()])
    }

    // Not an `async fn`, which would hold the filters; see `Opaque` for what that costs.
    fn scan<'a, 'b, 'c, 'd, 'future>(
        &'a self,
        _: &'b dyn Session,
        projection: Option<&'c Vec<usize>>,
        filters: &'d [Expr],
        limit: Option<usize>,
    ) -> BoxFuture<'future, Result<Arc<dyn ExecutionPlan>>>
    where
        'a: 'future,
        'b: 'future,
        'c: 'future,
        'd: 'future,
    {
        Box::pin(future::ready(
            self.0.plan(Scan::of(&self.0.schema(), projection).narrowed(filters, limit)),
        ))
    }
}
