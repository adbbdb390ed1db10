//! The sink as the user describes it.

use std::path::PathBuf;
use std::sync::Arc;

use arrow::datatypes::{Schema, SchemaRef};
use arrowmill_core::{Context, Guarantee, Load, Positions, Secret, Sink, SinkContext};
use arrowmill_formats::Result;
use async_trait::async_trait;

use super::MssqlSinkOptions;
use super::catalog::Table;
use super::connect::Session;
use super::execute::Connection;
use super::load::MssqlLoad;
use super::plan::Plan;
use super::positions::Slot;
use super::script::Script;
use super::settings::Settings;
use crate::builders::{shortcuts, sql_sink_methods};
use crate::relational::Dialect;
use crate::relational::write::{
    Action, ExecuteLoad, ScriptLoad, script_destination, script_file, script_path, statement_column,
};

/// Writes rows to a SQL Server table through bulk inserts, in one transaction.
///
/// It is tested against a mock of the protocol, and has not run on a real server.
#[derive(Debug, Clone)]
pub struct MssqlSink {
    url: Secret,
    options: MssqlSinkOptions,
    folder: PathBuf,
}

impl MssqlSink {
    /// A sink for `table` (`name` or `schema.name`) in the database at `url`, such as
    /// `mssql://user:password@host/database`.
    pub fn new(url: impl Into<Secret>, table: impl Into<String>) -> Self {
        let mut options = MssqlSinkOptions::default();
        options.write.table = Some(table.into()).filter(|table| !table.is_empty());
        Self { url: url.into(), options, folder: PathBuf::new() }
    }

    fn settings(&self) -> Result<Settings> {
        Settings::new(&self.url, &self.options.connect, &self.folder)
    }

    fn action(&self) -> Result<Action<'_>> {
        self.options.action.checked(&self.options.write, Dialect::SqlServer)
    }

    async fn plan(&self, schema: &Schema, context: &SinkContext) -> Result<Plan> {
        let (options, (_, table)) = (&self.options.write, self.find_table().await?);
        options.deletes.check_job(context)?;
        Plan::new(table, schema, options)
    }

    async fn find_table(&self) -> Result<(Session, Table)> {
        let name = self.options.write.checked_table()?;
        let mut session = Session::open(self.settings()?).await?;
        let table = Table::find(&mut session, &name).await?;
        Ok((session, table))
    }
}

sql_sink_methods!(MssqlSink, MssqlSinkOptions);
shortcuts!(MssqlSink: relative_to_folder);

#[async_trait]
impl Sink for MssqlSink {
    fn guarantee(&self) -> Guarantee {
        self.options.action.guarantee()
    }

    fn destination(&self) -> Option<String> {
        if let Some(path) = &self.options.action.script {
            return script_destination(&script_path(&self.folder, path));
        }
        let (table, server) = (self.options.write.table.as_ref()?, self.settings().ok()?);
        Some(format!("table {table} in {server}"))
    }

    fn accumulates(&self) -> bool {
        self.options.action.accumulates(&self.options.write)
    }

    fn keeps_positions(&self) -> bool {
        self.options.action.loads()
    }

    async fn positions(&self, context: &Context) -> Result<Positions> {
        let (mut session, target) = self.find_table().await?;
        Slot { target: &target, job: context.job_name() }.read(&mut session).await
    }

    async fn reset_positions(&self, context: &Context) -> Result<()> {
        let (mut session, target) = self.find_table().await?;
        Slot { target: &target, job: context.job_name() }.reset(&mut session).await
    }

    async fn target(&self, _: &Context) -> Result<Option<SchemaRef>> {
        if let Action::Execute { .. } = self.action()? {
            return Ok(None);
        }
        let (_, table) = self.find_table().await?;
        let fields = table.columns.iter().filter_map(|column| column.sql_type.field(&column.name));
        Ok(table.id.map(|_| Arc::new(Schema::new(fields.collect::<Vec<_>>()))))
    }

    async fn check(&self, schema: SchemaRef, context: &SinkContext) -> Result<()> {
        match self.action()? {
            Action::Load => self.plan(&schema, context).await.map(drop),
            Action::Script { path, .. } => {
                script_file(&script_path(&self.folder, path))?;
                self.plan(&schema, context).await.map(drop)
            }
            Action::Execute { column, .. } => {
                statement_column(&schema, column)?;
                Session::open(self.settings()?).await.map(drop)
            }
        }
    }

    async fn begin(&self, schema: SchemaRef, context: &SinkContext) -> Result<Box<dyn Load>> {
        let options = &self.options.write;
        Ok(match self.action()? {
            Action::Load => {
                let session = Session::open(self.settings()?).await?;
                Box::new(MssqlLoad::begin(session, &schema, options, context).await?)
            }
            Action::Script { path, statement_bytes } => {
                let (plan, path) =
                    (self.plan(&schema, context).await?, script_path(&self.folder, path));
                let script = Script { plan, options: options.clone() };
                Box::new(ScriptLoad::begin(script, &path, statement_bytes, context).await?)
            }
            Action::Execute { column, connections } => {
                let (column, mut all) = (statement_column(&schema, column)?, Vec::new());
                for _ in 0..connections {
                    let session = Session::open(self.settings()?).await?;
                    all.push(Connection::begin(session, connections == 1, options).await?);
                }
                Box::new(ExecuteLoad::new(all, column, context))
            }
        })
    }
}
