//! The sink as the user describes it.

use std::path::Path;
use std::sync::Arc;

use arrow::datatypes::{Schema, SchemaRef};
use arrowmill_core::{Context, Guarantee, Load, Mode, Positions, Secret, Sink, SinkContext};
use arrowmill_formats::Result;
use async_trait::async_trait;

use super::BigQuerySinkOptions;
use super::api::Api;
use super::catalog::Table;
use super::connect::{self, TableId};
use super::jobs::Jobs;
use super::load::BigQueryLoad;
use super::plan::Plan;
use super::positions::Slot;
use super::types::Column;
use crate::builders::shortcuts;

/// Writes rows to a BigQuery table through a Parquet load job, all at once.
#[derive(Debug, Clone)]
#[must_use]
pub struct BigQuerySink {
    url: Secret,
    options: BigQuerySinkOptions,
}

impl BigQuerySink {
    /// A sink for `bigquery://project/dataset/table`. The options may name the table instead.
    pub fn new(url: impl Into<Secret>) -> Self {
        Self { url: url.into(), options: BigQuerySinkOptions::default() }
    }

    /// Sets all options at once.
    pub fn options(mut self, options: BigQuerySinkOptions) -> Self {
        self.options = options;
        self
    }

    /// Makes the relative paths in the options start at `folder`.
    #[doc(hidden)]
    pub fn relative_to(mut self, folder: &Path) -> Self {
        for path in [&mut self.options.credentials, &mut self.options.ca_file] {
            *path = path.take().map(|path| folder.join(path));
        }
        self
    }

    fn table_id(&self) -> Result<TableId> {
        self.options.check()?;
        TableId::new(self.url.expose(), self.options.table.as_deref())
    }

    async fn connect(&self, context: &Context) -> Result<(TableId, Option<Table>, Jobs)> {
        let id = self.table_id()?;
        let api = Api::of(&self.options, context).await?;
        let table = api.table(&id).await?;
        let jobs = Jobs::new(&api, &id.project, api.region(&id, table.as_ref()).await?);
        Ok((id, table, jobs))
    }
}

shortcuts!(BigQuerySink: mode, key, new_columns);

#[async_trait]
impl Sink for BigQuerySink {
    fn guarantee(&self) -> Guarantee {
        Guarantee::Atomic
    }

    fn destination(&self) -> Option<String> {
        let endpoint = connect::endpoint(&self.options).ok()?;
        Some(connect::destination(&self.table_id().ok()?, endpoint.as_ref()))
    }

    fn accumulates(&self) -> bool {
        self.options.chosen_mode() != Mode::Replace
    }

    fn keeps_positions(&self) -> bool {
        true
    }

    async fn positions(&self, context: &Context) -> Result<Positions> {
        let (target, _, jobs) = &self.connect(context).await?;
        Ok(Slot { jobs, target, job: context.job_name() }.read().await?.positions)
    }

    async fn reset_positions(&self, context: &Context) -> Result<()> {
        let (target, _, jobs) = &self.connect(context).await?;
        Slot { jobs, target, job: context.job_name() }.reset().await
    }

    async fn target(&self, context: &Context) -> Result<Option<SchemaRef>> {
        let (_, table, _) = self.connect(context).await?;
        let fields = |table: Table| table.columns.iter().map(Column::target).collect::<Vec<_>>();
        Ok(table.map(|table| Arc::new(Schema::new(fields(table)))))
    }

    async fn check(&self, schema: SchemaRef, context: &SinkContext) -> Result<()> {
        self.begin(schema, context).await.map(drop)
    }

    async fn begin(&self, schema: SchemaRef, context: &SinkContext) -> Result<Box<dyn Load>> {
        let (id, table, jobs) = self.connect(context).await?;
        let plan = Plan::new(id, table.as_ref(), &schema, &self.options, context)?;
        Ok(Box::new(BigQueryLoad::new(plan, jobs, context)))
    }
}
