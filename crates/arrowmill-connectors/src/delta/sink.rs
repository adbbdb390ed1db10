//! Appending to a table, replacing its rows, or creating it: each in one commit.

use std::path::Path;
use std::sync::Arc;

use arrow::datatypes::{Schema, SchemaRef};
use arrowmill_core::{
    Commit, Context, Guarantee, Load, NewColumns, Rows, Sink, SinkContext, Token,
};
use arrowmill_formats::{ByteSize, Error, FileWriter, Result};
use async_trait::async_trait;
use deltalake::kernel::Add;
use serde::{Deserialize, Serialize};

use super::DeltaSinkOptions;
use super::commit::{Staged, Transaction};
use super::features::check_writable;
use super::folder::{Draft, Folder};
use super::log::Version;
use super::plan::Plan;
use super::types::arrow_schema;
use super::writer::{DataWriter, Layout};
use crate::files::Given;

const DEFAULT_FILE_SIZE: ByteSize = ByteSize::mib(128);
const DEFAULT_STATS_COLUMNS: usize = 32;

/// Writes a Delta table in a local folder, and creates it if it is missing.
#[derive(Debug, Clone)]
#[must_use]
pub struct DeltaSink {
    location: Given,
    pub(super) options: DeltaSinkOptions,
}

impl DeltaSink {
    /// Appends to the table in the folder `location`.
    pub fn new(location: impl AsRef<Path>) -> Self {
        Self { location: Given::new(location.as_ref()), options: DeltaSinkOptions::default() }
    }

    /// Sets all the options at once.
    pub fn options(self, options: DeltaSinkOptions) -> Self {
        Self { options, ..self }
    }

    /// The folder and its table, once it is clear that they can be written.
    async fn find(&self, context: &Context) -> Result<(Folder, Option<Version>)> {
        self.options.check()?;
        let folder = Folder::new(&self.location)?;
        let table = Version::newest(&folder, context).await?;
        match &table {
            Some(table) => check_writable(table, self.options.replaces())?,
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
        let plan = Plan::new(schema, &folder, table.as_ref(), self.options.new_columns)?;
        FileWriter::check(&plan.schema, folder.name(), &self.options.for_data_files())?;
        plan.notices.iter().for_each(|notice| context.warn(notice.clone()));
        Ok((folder, table, plan))
    }

    fn layout(&self, table: Option<&Version>, plan: &Plan, context: &SinkContext) -> Layout {
        let property = |key| table.and_then(|table| table.property(key));
        let file_size = (self.options.file_size)
            .or_else(|| property("delta.targetFileSize")?.parse().ok())
            .unwrap_or(DEFAULT_FILE_SIZE);
        // A negative count means all columns.
        let stats_columns = property("delta.dataSkippingNumIndexedCols")
            .map_or(DEFAULT_STATS_COLUMNS, |count| count.parse().unwrap_or(usize::MAX));
        Layout {
            schema: Arc::clone(&plan.schema),
            options: self.options.for_data_files(),
            file_size: file_size.bytes() as u64,
            stats_columns,
            workers: context.workers().clone(),
            memory: context.memory(),
        }
    }
}

#[async_trait]
impl Sink for DeltaSink {
    fn guarantee(&self) -> Guarantee {
        Guarantee::Atomic
    }

    fn destination(&self) -> Option<String> {
        Some(Folder::new(&self.location).ok()?.path().display().to_string())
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
        self.plan(&schema, context).await.map(drop)
    }

    async fn begin(&self, schema: SchemaRef, context: &SinkContext) -> Result<Box<dyn Load>> {
        let (folder, base, plan) = self.plan(&schema, context).await?;
        let draft = Arc::new(context.blocking(|| Draft::start(folder)).await?);
        let writer =
            DataWriter::new(Arc::clone(&draft), self.layout(base.as_ref(), &plan, context));
        let transaction = Transaction {
            draft,
            base,
            columns: plan.columns.clone(),
            replacing: self.options.replaces(),
            may_add_columns: self.options.new_columns == NewColumns::Add,
            context: Context::clone(context),
        };
        Ok(Box::new(DeltaLoad {
            plan: Arc::new(plan),
            writer: Some(writer),
            transaction,
            staged: None,
            context: context.clone(),
        }))
    }
}

/// The files that one writer has made durable.
#[derive(Debug, Serialize, Deserialize)]
struct Receipt {
    files: Vec<Add>,
}

fn files_of(commit: &Commit) -> Result<Vec<Add>> {
    let mut files = Vec::new();
    for receipt in &commit.receipts {
        files.extend(receipt.get::<Receipt>()?.files);
    }
    Ok(files)
}

struct DeltaLoad {
    plan: Arc<Plan>,
    /// It is away while it works, and gone after a failure.
    writer: Option<DataWriter>,
    transaction: Transaction,
    staged: Option<Staged>,
    context: SinkContext,
}

impl DeltaLoad {
    fn take_writer(&mut self) -> Result<DataWriter> {
        self.writer.take().ok_or_else(|| Error::failed("the Delta load has already ended"))
    }
}

#[async_trait]
impl Load for DeltaLoad {
    async fn write(&mut self, rows: Rows) -> Result<()> {
        let mut writer = self.take_writer()?;
        let (plan, context) = (Arc::clone(&self.plan), self.context.clone());
        let write = move || writer.write(&plan.conform(&rows, &context)?).map(|()| writer);
        self.writer = Some(self.context.blocking(write).await?);
        Ok(())
    }

    async fn finish(&mut self) -> Result<Token> {
        let writer = self.take_writer()?;
        Token::new(&Receipt { files: self.context.blocking(|| writer.finish()).await? })
    }

    async fn prepare(&mut self, commit: &Commit) -> Result<()> {
        self.staged = self.transaction.stage(&files_of(commit)?).await?;
        Ok(())
    }

    async fn commit(&mut self, commit: &Commit) -> Result<()> {
        match self.staged.take() {
            Some(staged) => self.transaction.publish(staged, &files_of(commit)?).await,
            None => Ok(()),
        }
    }

    async fn abort(&mut self) -> Result<()> {
        let (writer, draft) = (self.writer.take(), Arc::clone(&self.transaction.draft));
        let discard = move || {
            drop(writer);
            draft.discard().map_err(|error| {
                draft.folder().error(format!("uncommitted files cannot be removed: {error}"))
            })
        };
        self.context.blocking(discard).await
    }
}
