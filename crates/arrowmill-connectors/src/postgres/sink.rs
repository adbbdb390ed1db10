//! The sink as the user describes it.

use std::sync::Arc;

use arrow::datatypes::{Schema, SchemaRef};
use arrowmill_core::{Context, Guarantee, Load, Positions, Secret, Sink, SinkContext};
use arrowmill_formats::{Notice, Place, Result};
use async_trait::async_trait;

use super::PostgresSinkOptions;
use super::catalog;
use super::connect::{Session, Settings};
use super::execute::Connection;
use super::load::PostgresLoad;
use super::plan::Plan;
use super::positions::Slot;
use super::script::Script;
use crate::builders::sql_sink_methods;
use crate::relational::Dialect;
use crate::relational::write::{
    Action, ExecuteLoad, ScriptLoad, script_destination, script_file, script_path, statement_column,
};

/// Writes rows to a PostgreSQL table through binary `COPY`, in one transaction.
#[derive(Debug, Clone)]
pub struct PostgresSink {
    url: Secret,
    options: PostgresSinkOptions,
}

impl PostgresSink {
    /// A sink for `table` (`name` or `schema.name`) in the database at `url`, such as
    /// `postgres://user@host/database`. The `PG*` variables supply what the URL leaves out.
    pub fn new(url: impl Into<Secret>, table: impl Into<String>) -> Self {
        Self { url: url.into(), options: PostgresSinkOptions::default().table(table) }
    }

    /// Looks for a relative `script` in `folder`, as a job file does.
    #[doc(hidden)]
    pub fn relative_to(mut self, folder: &std::path::Path) -> Self {
        if let Some(script) = &mut self.options.action.script {
            *script = script_path(folder, script);
        }
        self
    }

    async fn connect(&self, context: &Context) -> Result<Session> {
        Session::spare_or_new(&self.url, context).await
    }

    /// What a load would do to the table as it is now.
    async fn plan(
        &self,
        session: &Session,
        schema: &Schema,
        context: &SinkContext,
    ) -> Result<Plan> {
        let location = catalog::locate(session, &self.options.checked_table()?).await?;
        Plan::new(session, location, schema, &self.options.write, context).await
    }

    async fn script(&self, schema: &Schema, context: &SinkContext) -> Result<Script> {
        let session = self.connect(context).await?;
        Script::new(self.plan(&session, schema, context).await?, &self.options.write)
    }

    async fn check_load(&self, schema: &Schema, context: &SinkContext) -> Result<()> {
        let session = self.connect(context).await?;
        let plan = match self.plan(&session, schema, context).await {
            Err(error) if !self.options.write.before.is_empty() => {
                let message =
                    format!("unless `before`, which was not run, mends it: {}", error.message());
                context.warn(Notice::new(message, Place::default()));
                return Ok(());
            }
            plan => plan?,
        };
        plan.check_privileges(&session).await?;
        let slot = Slot { session: &session, target: &plan.location, job: context.job_name() };
        if context.stores_positions() { slot.check_privileges().await } else { Ok(()) }
    }
}

sql_sink_methods!(PostgresSink, PostgresSinkOptions);

#[async_trait]
impl Sink for PostgresSink {
    fn guarantee(&self) -> Guarantee {
        self.options.action.guarantee()
    }

    fn destination(&self) -> Option<String> {
        if let Some(path) = &self.options.action.script {
            return script_destination(path);
        }
        let (table, server) = (self.options.checked_table().ok()?, Settings::new(&self.url).ok()?);
        Some(format!("table {} in {server}", table.quoted(Dialect::Postgres)))
    }

    fn accumulates(&self) -> bool {
        self.options.action.accumulates(&self.options.write)
    }

    fn keeps_positions(&self) -> bool {
        self.options.action.loads()
    }

    async fn positions(&self, context: &Context) -> Result<Positions> {
        let name = self.options.checked_table()?;
        let session = self.connect(context).await?;
        // One snapshot, or another run could create the table between the two looks.
        session.run("BEGIN ISOLATION LEVEL REPEATABLE READ").await?;
        let target = &catalog::locate(&session, &name).await?;
        let positions = Slot { session: &session, target, job: context.job_name() }.read().await?;
        session.run("COMMIT").await?;
        Session::keep_as_spare(session, context);
        Ok(positions)
    }

    async fn reset_positions(&self, context: &Context) -> Result<()> {
        let name = self.options.checked_table()?;
        let session = self.connect(context).await?;
        let target = &catalog::locate(&session, &name).await?;
        Slot { session: &session, target, job: context.job_name() }.reset().await
    }

    async fn target(&self, context: &Context) -> Result<Option<SchemaRef>> {
        if let Action::Execute { .. } = self.options.checked_action()? {
            return Ok(None);
        }
        let name = self.options.checked_table()?;
        let session = self.connect(context).await?;
        let location = match catalog::locate(&session, &name).await {
            // It may create the schema. If it does not, the load says so.
            Err(_) if !self.options.write.before.is_empty() => return Ok(None),
            location => location?,
        };
        let table = catalog::describe(&session, &location).await?;
        Session::keep_as_spare(session, context);
        Ok(table.map(|table| {
            let fields = table.columns.iter().map(|column| column.pg_type.field(&column.name));
            Arc::new(Schema::new(fields.collect::<Vec<_>>()))
        }))
    }

    async fn check(&self, schema: SchemaRef, context: &SinkContext) -> Result<()> {
        match self.options.checked_action()? {
            Action::Load => self.check_load(&schema, context).await,
            Action::Script { path, .. } => {
                script_file(path)?;
                self.script(&schema, context).await.map(drop)
            }
            Action::Execute { column, .. } => {
                statement_column(&schema, column)?;
                self.connect(context).await.map(drop)
            }
        }
    }

    async fn begin(&self, schema: SchemaRef, context: &SinkContext) -> Result<Box<dyn Load>> {
        let options = &self.options.write;
        Ok(match self.options.checked_action()? {
            Action::Load => {
                let name = self.options.checked_table()?;
                let session = self.connect(context).await?;
                Box::new(PostgresLoad::begin(session, &name, &schema, options, context).await?)
            }
            Action::Script { path, statement_bytes } => {
                let script = self.script(&schema, context).await?;
                Box::new(ScriptLoad::begin(script, path, statement_bytes, context).await?)
            }
            Action::Execute { column, connections } => {
                let (column, mut all) = (statement_column(&schema, column)?, Vec::new());
                for _ in 0..connections {
                    let session = self.connect(context).await?;
                    all.push(Connection::begin(session, connections == 1, options, context).await?);
                }
                Box::new(ExecuteLoad::new(all, column, context))
            }
        })
    }
}
