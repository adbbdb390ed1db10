//! A source outside a job, as a table in the user's own DataFusion session.

use std::fmt;
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use arrowmill_formats::{Depth, Result};
use async_trait::async_trait;
use datafusion::catalog::{Session, TableProvider};
use datafusion::error::DataFusionError;
use datafusion::logical_expr::{Expr, TableProviderFilterPushDown, TableType};
use datafusion::physical_plan::ExecutionPlan;
use futures::StreamExt;
use futures::stream::BoxStream;
use tokio_util::task::AbortOnDropHandle;

use crate::attempt::Attempt;
use crate::failure::Outcome;
use crate::pass::guarded;
use crate::plan::{Estimate, ScanExec};
use crate::settings::Settings;
use crate::{Context, Scan, Source, Table, reading};

/// Opens `source` as a table to register in your own `SessionContext`.
///
/// A query of yours cannot start over, so every row of a text file is surveyed here for its types.
/// Each scan then reads the source again. A bad row fails the query, and warnings go to `tracing`.
pub async fn table_provider(source: impl Source) -> Result<Arc<dyn TableProvider>> {
    let context = Attempt::standalone(&Settings::default(), Depth::Full)?.source_context("source");
    let table = source.open(&context).await?;
    Ok(Arc::new(SourceTable { table, context: context.context }))
}

#[derive(Clone)]
pub(crate) struct SourceTable {
    pub(crate) table: Arc<dyn Table>,
    pub(crate) context: Context,
}

impl SourceTable {
    /// Starts reading. Dropping the stream stops it.
    pub(crate) fn read(&self, scan: Scan) -> BoxStream<'static, Outcome<RecordBatch>> {
        let Self { table, context } = self.clone();
        let feed = context.attempt.feed(table.schema());
        let batches = Arc::new(feed.subscribe(scan)).batches();
        let runtime = context.attempt.runtimes.io().clone();
        let reader = AbortOnDropHandle::new(runtime.spawn(async move {
            feed.end(guarded(async { Ok(reading::read(table, &feed, &context).await?) }).await);
        }));
        batches
            .inspect(move |_| {
                let _lives_as_long_as_the_stream = &reader;
            })
            .boxed()
    }
}

impl fmt::Debug for SourceTable {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SourceTable").field("schema", &self.table.schema()).finish_non_exhaustive()
    }
}

#[async_trait]
impl TableProvider for SourceTable {
    fn schema(&self) -> SchemaRef {
        self.table.schema()
    }

    fn table_type(&self) -> TableType {
        TableType::Base
    }

    fn supports_filters_pushdown(
        &self,
        filters: &[&Expr],
    ) -> Result<Vec<TableProviderFilterPushDown>, DataFusionError> {
        Ok(vec![TableProviderFilterPushDown::Inexact; filters.len()])
    }

    async fn scan(
        &self,
        _: &dyn Session,
        projection: Option<&Vec<usize>>,
        filters: &[Expr],
        limit: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>, DataFusionError> {
        let all = self.schema();
        let scan = Scan { filters: filters.to_vec(), limit, ..Scan::of(&all, projection) };
        let schema = Arc::new(all.project(&scan.columns)?);
        let estimate =
            Estimate::of(&self.table.profile()).share(scan.columns.len(), all.fields().len());
        let source = self.clone();
        Ok(ScanExec::plan(schema, 1, estimate, move |_| Ok(source.read(scan.clone()))))
    }
}
