//! Writing a table, or creating it: each load is one commit.

use std::path::Path;
use std::sync::Arc;

use arrow::datatypes::{Schema, SchemaRef};
use arrowmill_core::{Context, Guarantee, Load, NewColumns, Positions, Sink, SinkContext, Token};
use arrowmill_formats::{FileWriter, Result};
use async_trait::async_trait;

use super::change::{Change, Progress};
use super::commit::Transaction;
use super::delegation::Brief;
use super::features::check_writable;
use super::folder::Folder;
use super::load::DeltaLoad;
use super::log::Version;
use super::plan::Plan;
use super::types::arrow_schema;
use super::upsert::{Intake, UpsertLoad};
use super::{DeltaSinkOptions, positions};
use crate::files::{Given, Location, resolve};

/// Writes a Delta table on a disk or in an object store, and creates it if it is missing.
#[derive(Debug, Clone)]
#[must_use]
pub struct DeltaSink {
    location: Given,
    pub(super) options: DeltaSinkOptions,
}

impl DeltaSink {
    /// Appends to the table at `location`, a folder or the URL of one.
    pub fn new(location: impl AsRef<Path>) -> Self {
        Self { location: Given::new(location.as_ref()), options: DeltaSinkOptions::default() }
    }

    /// Sets all the options at once.
    pub fn options(self, options: DeltaSinkOptions) -> Self {
        Self { options, ..self }
    }

    /// The columns whose values name the folders of a new table, outermost first.
    pub fn partition_by(self, columns: impl IntoIterator<Item = impl Into<String>>) -> Self {
        Self { options: self.options.partition_by(columns), ..self }
    }

    /// The folder and its table, once it is clear that they can be written.
    async fn find(&self, context: &Context) -> Result<(Folder, Option<Version>)> {
        self.options.check()?;
        let folder = Folder::new(&self.location, context)?;
        let table = Version::newest(&folder, context).await?;
        match &table {
            Some(table) => {
                check_writable(table, self.options.replaces() || self.options.upserts())?
            }
            None => {
                let folder = folder.clone();
                context.blocking(move || folder.check_vacant()).await?;
            }
        }
        Ok((folder, table))
    }

    async fn plan(
        &self,
        schema: &Schema,
        context: &Context,
    ) -> Result<(Folder, Option<Version>, Plan)> {
        let (folder, table) = self.find(context).await?;
        let plan = self.plan_for(schema, &folder, table.as_ref(), context)?;
        FileWriter::check(&plan.schema, folder.name(), &self.options.for_data_files())?;
        plan.notices.iter().for_each(|notice| context.warn(notice.clone()));
        Ok((folder, table, plan))
    }

    fn plan_for(
        &self,
        schema: &Schema,
        folder: &Folder,
        table: Option<&Version>,
        context: &Context,
    ) -> Result<Plan> {
        Plan::new(&Intake::stored(schema, &self.options)?, folder, table, &self.options, context)
    }

    /// `transaction` is started once nothing in the options can be refused any more.
    async fn load(
        &self,
        schema: &Schema,
        plan: Plan,
        transaction: impl Future<Output = Result<Transaction>>,
        context: &SinkContext,
    ) -> Result<Box<dyn Load>> {
        if self.options.upserts() {
            let intake = Intake::new(schema, plan, &self.options, context)?;
            return Ok(Box::new(UpsertLoad::begin(transaction.await?, intake, &self.options)?));
        }
        Ok(Box::new(DeltaLoad::begin(transaction.await?, Arc::new(plan), &self.options, context)?))
    }
}

#[async_trait]
impl Sink for DeltaSink {
    fn guarantee(&self) -> Guarantee {
        Guarantee::Atomic
    }

    fn destination(&self) -> Option<String> {
        match self.location.get().ok()? {
            Location::Local { base, path } => {
                Some(resolve(&base.join(path)).ok()?.display().to_string())
            }
            Location::Remote(remote) => Some(remote.identity()),
            Location::Standard => None,
        }
    }

    fn accumulates(&self) -> bool {
        !self.options.replaces() && !self.options.deletes.delete_missing
    }

    fn keeps_positions(&self) -> bool {
        true
    }

    async fn positions(&self, context: &Context) -> Result<Positions> {
        positions::read(&Folder::new(&self.location, context)?, context).await
    }

    async fn reset_positions(&self, context: &Context) -> Result<()> {
        let table = Version::newest(&Folder::new(&self.location, context)?, context).await?;
        let revision = positions::revision(table.as_ref(), context.job_name()).await?;
        let Some(table) = table.filter(|_| revision != 0) else { return Ok(()) };
        let mut change = Change { progress: Progress::Forget, ..Change::new("RESET POSITION") };
        change.parameters.insert("job", context.job_name().to_owned());
        Transaction::on(&table, context).await?.commit(change).await
    }

    async fn target(&self, context: &Context) -> Result<Option<SchemaRef>> {
        let (_, Some(table)) = self.find(context).await? else { return Ok(None) };
        // A source that was told a struct's fields would take a new one for a fault.
        let is_fixed = self.options.new_columns == NewColumns::Fail;
        let columns = table.snapshot.schema();
        let told = columns
            .fields()
            .filter(|column| is_fixed || column.data_type().as_primitive_opt().is_some());
        arrow_schema(told).map(Some)
    }

    async fn check(&self, schema: SchemaRef, context: &SinkContext) -> Result<()> {
        let (_, _, plan) = self.plan(&schema, context).await?;
        match self.options.upserts() {
            true => Intake::new(&schema, plan, &self.options, context).map(drop),
            false => Ok(()),
        }
    }

    async fn begin(&self, schema: SchemaRef, context: &SinkContext) -> Result<Box<dyn Load>> {
        let (folder, base, plan) = self.plan(&schema, context).await?;
        let transaction = Transaction::begin(&folder, base, plan.shape.clone(), context);
        self.load(&schema, plan, transaction, context).await
    }

    async fn join(
        &self,
        brief: &Token,
        schema: SchemaRef,
        context: &SinkContext,
    ) -> Result<Box<dyn Load>> {
        let brief: Brief = brief.get()?;
        let (folder, base) = brief.find(&self.location, context).await?;
        let plan = self.plan_for(&schema, &folder, base.as_ref(), context)?;
        let transaction = brief.join(&folder, base, plan.shape.clone(), context);
        self.load(&schema, plan, transaction, context).await
    }
}
