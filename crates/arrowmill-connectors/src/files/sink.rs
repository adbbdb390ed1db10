//! Writing files.

use std::path::{Path, PathBuf};

use arrow::datatypes::SchemaRef;
use arrowmill_core::{Context, Guarantee, Load, Mode, Positions, Sink, SinkContext, Token};
use arrowmill_formats::{Compression, Error, Format, Result, WriteOptions};
use async_trait::async_trait;

use super::folder::{self, Folder, ShareLoad};
use super::location::Given;
use super::write::{Destination, FileLoad, Plan};
#[cfg(feature = "cloud")]
use super::write::{ObjectLoad, ObjectPlan};
use super::{FileSinkOptions, Location};

/// One file, part files in a folder, or standard output, in any format.
///
/// Files appear whole when the job commits, or not at all. Standard output, named
/// pipes and devices get rows as they come.
#[derive(Debug, Clone)]
#[must_use]
pub struct FileSink {
    location: Given,
    options: FileSinkOptions,
}

impl FileSink {
    /// Writes to a file, to a folder (one that exists, or a name that ends in `/`), to a `file://`
    /// URL of either, to an `s3://`, `gs://` or `az://` URL, or to standard output if
    /// `location` is `-`. A folder in a bucket must end in `/`.
    pub fn new(location: impl AsRef<Path>) -> Self {
        Self { location: Given::new(location.as_ref()), options: FileSinkOptions::default() }
    }

    /// Starts a relative location from `folder`.
    #[doc(hidden)]
    pub fn relative_to(mut self, folder: impl Into<PathBuf>) -> Self {
        self.location = self.location.relative_to(folder.into());
        self
    }

    /// Sets all options at once.
    pub fn options(mut self, options: FileSinkOptions) -> Self {
        self.options = options;
        self
    }

    /// Sets what happens to the rows that are there. By default a file is replaced and a folder is
    /// added to.
    pub fn mode(mut self, mode: Mode) -> Self {
        self.options.mode = Some(mode);
        self
    }

    /// Splits a folder's rows into `key=value` subfolders by these columns, outermost first.
    pub fn partition_by(mut self, columns: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.options = self.options.partition_by(columns);
        self
    }

    /// Sets the format, which otherwise comes from the name. A folder gets Parquet.
    pub fn format(self, format: Format) -> Self {
        self.writing(|write| write.format(format))
    }

    /// Sets the codec.
    pub fn compression(self, compression: Compression) -> Self {
        self.writing(|write| write.compression(compression))
    }

    /// Sets the character between the fields of a CSV file.
    pub fn delimiter(self, delimiter: impl Into<String>) -> Self {
        self.writing(|write| write.delimiter(delimiter))
    }

    /// Says whether a CSV file starts with the column names. By default it does.
    pub fn header(self, header: bool) -> Self {
        self.writing(|write| write.header(header))
    }

    fn writing(mut self, change: impl FnOnce(WriteOptions) -> WriteOptions) -> Self {
        self.options.write = change(self.options.write);
        self
    }

    fn is_folder(&self) -> bool {
        self.location.get().is_ok_and(|location| folder::is_folder(location, &self.options))
    }

    /// Does `work` on the folder, where it may block.
    async fn in_folder<T: Send + 'static>(
        &self,
        context: &Context,
        work: impl FnOnce(Folder) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let (sink, owned) = (self.clone(), context.clone());
        let open = move || Folder::open(sink.location.get()?, &sink.options, &owned);
        context.blocking(move || work(open()?)).await
    }

    fn place(&self) -> Result<Destination> {
        Destination::of(self.location.get()?)
    }

    fn outline(&self, is_endless: bool) -> Result<Plan> {
        let place = self.place()?;
        folder::refuse_folder_options(&self.options)?;
        Plan::outline(place, &self.options, is_endless)
    }

    fn check_file(&self, schema: SchemaRef, context: &SinkContext) -> Result<()> {
        let outline = self.outline(context.is_endless())?;
        #[cfg(feature = "cloud")]
        if let Location::Remote(remote) = self.location.get()? {
            return ObjectPlan::new(outline, schema, remote, &self.options, context)?.rehearse();
        }
        outline.fitted(schema, &self.options, context)?.rehearse()
    }

    fn begin_file(&self, schema: SchemaRef, context: SinkContext) -> Result<Box<dyn Load>> {
        let outline = self.outline(context.is_endless())?;
        #[cfg(feature = "cloud")]
        if let Location::Remote(remote) = self.location.get()? {
            let plan = ObjectPlan::new(outline, schema, remote, &self.options, &context)?;
            return Ok(Box::new(ObjectLoad::begin(plan, context)?));
        }
        let plan = outline.fitted(schema, &self.options, &context)?;
        Ok(Box::new(FileLoad::begin(plan, context)?))
    }

    fn join_file(
        &self,
        brief: &Token,
        schema: SchemaRef,
        context: SinkContext,
    ) -> Result<Box<dyn Load>> {
        let file = self.outline(false)?.for_executor(self.location.get()?);
        Ok(Box::new(ShareLoad::of_file(file, schema, brief, context)?))
    }
}

#[async_trait]
impl Sink for FileSink {
    fn guarantee(&self) -> Guarantee {
        // A place that cannot be made out is refused before anything is written.
        self.place().map_or(Guarantee::Atomic, |place| place.guarantee())
    }

    fn destination(&self) -> Option<String> {
        self.place().ok()?.identity()
    }

    fn accumulates(&self) -> bool {
        self.is_folder() && folder::appends(&self.options)
    }

    fn check_endless(&self) -> Result<()> {
        let cause = match self.location.get()? {
            _ if self.accumulates() => return Ok(()),
            _ if self.is_folder() => "each of an endless job's commits would replace the last",
            Location::Remote(_) => "an endless job cannot add to one object",
            _ => return self.outline(true)?.check_endless(),
        };
        Err(Error::invalid(cause).with_help("Append to a folder (end its name in `/`) or a table."))
    }

    fn keeps_positions(&self) -> bool {
        self.is_folder()
    }

    async fn positions(&self, context: &Context) -> Result<Positions> {
        let job = context.job_name().to_owned();
        self.in_folder(context, move |folder| folder.positions(&job)).await
    }

    async fn reset_positions(&self, context: &Context) -> Result<()> {
        let job = context.job_name().to_owned();
        self.in_folder(context, move |folder| folder.reset_positions(&job)).await
    }

    async fn target(&self, context: &Context) -> Result<Option<SchemaRef>> {
        if self.is_folder() {
            return self.in_folder(context, |folder| folder.target()).await;
        }
        let (sink, may_be_endless) = (self.clone(), context.has_steps());
        context.blocking(move || sink.outline(may_be_endless).map(|_| None)).await
    }

    async fn check(&self, schema: SchemaRef, context: &SinkContext) -> Result<()> {
        let (sink, owned) = (self.clone(), context.clone());
        if self.is_folder() {
            return self.in_folder(context, move |folder| folder.check(&schema, &owned)).await;
        }
        context.blocking(move || sink.check_file(schema, &owned)).await
    }

    async fn begin(&self, schema: SchemaRef, context: &SinkContext) -> Result<Box<dyn Load>> {
        let (sink, owned) = (self.clone(), context.clone());
        if self.is_folder() {
            return self.in_folder(context, move |folder| folder.begin(&schema, owned)).await;
        }
        context.blocking(move || sink.begin_file(schema, owned)).await
    }

    async fn join(
        &self,
        brief: &Token,
        schema: SchemaRef,
        context: &SinkContext,
    ) -> Result<Box<dyn Load>> {
        let (sink, brief, owned) = (self.clone(), brief.clone(), context.clone());
        if ShareLoad::is_for_folder(&brief)? {
            return self.in_folder(context, move |folder| folder.join(&brief, owned)).await;
        }
        context.blocking(move || sink.join_file(&brief, schema, owned)).await
    }
}
