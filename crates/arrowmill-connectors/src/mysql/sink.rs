//! The sink as the user describes it.

use std::path::PathBuf;
use std::sync::Arc;

use arrow::datatypes::{Schema, SchemaRef};
use arrowmill_core::{Context, Guarantee, Load, Positions, Secret, Sink, SinkContext};
use arrowmill_formats::Result;
use async_trait::async_trait;

use super::MySqlSinkOptions;
use super::catalog::Location;
use super::connect::Session;
use super::execute::Connection;
use super::load::{MySqlLoad, take_turn};
use super::plan::Plan;
use super::positions::Slot;
use super::script::Script;
use super::settings::Settings;
use crate::builders::{shortcuts, sql_sink_methods};
use crate::relational::write::{
    Action, ExecuteLoad, ScriptLoad, script_destination, script_file, script_path, statement_column,
};
use crate::relational::{Dialect, TableName};

/// Writes rows to a MySQL or MariaDB table through `LOAD DATA LOCAL`, in one transaction.
#[derive(Debug, Clone)]
pub struct MySqlSink {
    url: Secret,
    options: MySqlSinkOptions,
    folder: PathBuf,
}

impl MySqlSink {
    /// A sink for `table` (`name` or `database.name`) on the server at `url`, such as
    /// `mysql://user:password@host/database`.
    pub fn new(url: impl Into<Secret>, table: impl Into<String>) -> Self {
        let options = MySqlSinkOptions::default().table(table);
        Self { url: url.into(), options, folder: PathBuf::new() }
    }

    fn settings(&self) -> Result<Settings> {
        Settings::new(&self.url, &self.options.connect, &self.folder)
    }

    fn action(&self) -> Result<Action<'_>> {
        self.options.action.checked(&self.options.write, Dialect::MySql)
    }

    /// Checks the options, and then connects.
    async fn connect(&self) -> Result<(Session, TableName)> {
        self.action()?;
        let name = self.options.write.checked_table()?;
        Ok((Session::open(&self.settings()?).await?, name))
    }

    /// What a load would do to the table as it is now.
    async fn plan(&self, schema: &Schema, context: &SinkContext) -> Result<(Session, Plan)> {
        let (mut session, location) = self.find().await?;
        let plan = Plan::new(&mut session, location, schema, &self.options.write, context).await?;
        Ok((session, plan))
    }

    async fn find(&self) -> Result<(Session, Location)> {
        let (mut session, name) = self.connect().await?;
        let location = Location::find(&mut session, &name).await?;
        Ok((session, location))
    }
}

sql_sink_methods!(MySqlSink, MySqlSinkOptions);
shortcuts!(MySqlSink: relative_to_folder);

#[async_trait]
impl Sink for MySqlSink {
    fn guarantee(&self) -> Guarantee {
        self.options.action.guarantee()
    }

    fn destination(&self) -> Option<String> {
        if let Some(path) = &self.options.action.script {
            return script_destination(&script_path(&self.folder, path));
        }
        let (name, server) = (self.options.write.checked_table().ok()?, self.settings().ok()?);
        let database = name.schema.map(|schema| schema.text).or(server.database.clone())?;
        Some(format!("table {database}.{} in {server}", name.table.text))
    }

    fn accumulates(&self) -> bool {
        self.options.action.accumulates(&self.options.write)
    }

    fn keeps_positions(&self) -> bool {
        self.options.action.loads()
    }

    async fn positions(&self, context: &Context) -> Result<Positions> {
        let (mut session, target) = self.find().await?;
        Slot { target: &target, job: context.job_name() }.read(&mut session).await
    }

    async fn reset_positions(&self, context: &Context) -> Result<()> {
        let (mut session, name) = self.connect().await?;
        let target = take_turn(&mut session, &name).await?;
        Slot { target: &target, job: context.job_name() }.reset(&mut session).await
    }

    async fn target(&self, _context: &Context) -> Result<Option<SchemaRef>> {
        if let Action::Execute { .. } = self.action()? {
            return Ok(None);
        }
        let (mut session, location) = self.find().await?;
        let columns = location.describe(&mut session).await?.columns;
        let fields: Vec<_> =
            columns.iter().map(|column| column.kind.target(&column.name)).collect();
        Ok(location.exists.then(|| Arc::new(Schema::new(fields))))
    }

    async fn check(&self, schema: SchemaRef, context: &SinkContext) -> Result<()> {
        match self.action()? {
            Action::Load => {
                let (mut session, plan) = self.plan(&schema, context).await?;
                plan.check_privileges(&mut session).await
            }
            Action::Script { path, .. } => {
                script_file(&script_path(&self.folder, path))?;
                self.plan(&schema, context).await.map(drop)
            }
            Action::Execute { column, .. } => {
                statement_column(&schema, column)?;
                Session::open(&self.settings()?).await.map(drop)
            }
        }
    }

    async fn begin(&self, schema: SchemaRef, context: &SinkContext) -> Result<Box<dyn Load>> {
        let options = &self.options.write;
        Ok(match self.action()? {
            Action::Load => {
                let (session, name) = self.connect().await?;
                Box::new(MySqlLoad::begin(session, &name, &schema, options, context).await?)
            }
            Action::Script { path, statement_bytes } => {
                let (mut session, plan) = self.plan(&schema, context).await?;
                let script = Script::new(&mut session, plan, options).await?;
                let path = script_path(&self.folder, path);
                Box::new(ScriptLoad::begin(script, &path, statement_bytes, context).await?)
            }
            Action::Execute { column, connections } => {
                let (column, mut all) = (statement_column(&schema, column)?, Vec::new());
                for _ in 0..connections {
                    let session = Session::open(&self.settings()?).await?;
                    all.push(Connection::begin(session, connections == 1, options).await?);
                }
                Box::new(ExecuteLoad::new(all, column, context))
            }
        })
    }
}
