//! Reading files.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use arrowmill_core::{Extent, Source, SourceContext, Table, Token};
use arrowmill_formats::{Compression, Error, Format, Origin, Partitions, ReadOptions, Result};
use async_trait::async_trait;

use super::follow::{self, Follow};
use super::incremental::{DelegatedStep, Incremental};
use super::location::Given;
use super::read::{Selection, Waiting, list};
use super::table::Surveyed;
use super::{FileSourceOptions, cluster};

/// The rows of a file, a folder, a glob or standard input, in any format that can be read.
#[derive(Debug, Clone)]
#[must_use]
pub struct FileSource {
    location: Given,
    /// What a relative `move_to` starts from.
    base: PathBuf,
    options: FileSourceOptions,
}

impl FileSource {
    /// Reads a file, a named pipe, every file beneath a folder, every match of a glob, a `file://`
    /// URL of any of those, the same at an `s3://`, `gs://` or `az://` URL, or standard input if
    /// `location` is `-`.
    pub fn new(location: impl AsRef<Path>) -> Self {
        let location = Given::new(location.as_ref());
        Self { location, base: PathBuf::new(), options: FileSourceOptions::default() }
    }

    /// Starts a relative location from `folder`, whose name is never taken for a glob.
    #[doc(hidden)]
    pub fn relative_to(mut self, folder: impl Into<PathBuf>) -> Self {
        self.base = folder.into();
        self.location = self.location.relative_to(self.base.clone());
        self
    }

    /// Sets all options at once.
    pub fn options(mut self, options: FileSourceOptions) -> Self {
        self.options = options;
        self
    }

    /// Reads only these files, folders or globs, in name order. Each is absolute, or relative to
    /// the location, which must be a folder.
    pub fn files(mut self, files: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.options = self.options.files(files);
        self
    }

    /// Reads only the files whose name holds a match of this regular expression.
    pub fn file_pattern(mut self, pattern: impl Into<String>) -> Self {
        self.options = self.options.file_pattern(pattern);
        self
    }

    /// Reads only the files that the job has not loaded before. [`FileSourceOptions`] has more on
    /// what becomes of them.
    pub fn incremental(mut self, incremental: bool) -> Self {
        self.options.incremental = incremental;
        self
    }

    /// Keeps reading whole lines as the files grow, from their ends on. The job is then endless.
    pub fn follow(mut self, follow: bool) -> Self {
        self.options.follow = follow;
        self
    }

    /// Makes the first run of a job that follows files read what they hold already.
    pub fn from_beginning(mut self, from_beginning: bool) -> Self {
        self.options.from_beginning = from_beginning;
        self
    }

    /// Says which folders named `key=value` become columns: `false`, or keys such as `["year"]`.
    /// By default those beneath the location do.
    pub fn partitions(self, partitions: impl Into<Partitions>) -> Self {
        self.reading(|read| read.partitions(partitions.into()))
    }

    /// Adds columns that say where each row comes from.
    pub fn add_columns(self, columns: impl IntoIterator<Item = Origin>) -> Self {
        self.reading(|read| read.add_columns(columns))
    }

    /// Adds a column that has `value` in every row. It is typed like any other text.
    pub fn constant(self, column: impl Into<String>, value: impl Into<String>) -> Self {
        self.reading(|read| read.constant(column, value))
    }

    /// Sets the format, which otherwise comes from the name or the content.
    pub fn format(self, format: Format) -> Self {
        self.reading(|read| read.format(format))
    }

    /// Sets the codec of the whole file, which otherwise comes from the content.
    pub fn compression(self, compression: Compression) -> Self {
        self.reading(|read| read.compression(compression))
    }

    /// Sets the character between the fields of CSV files, which is otherwise detected.
    pub fn delimiter(self, delimiter: impl Into<String>) -> Self {
        self.reading(|read| read.delimiter(delimiter))
    }

    /// Says whether the first row of a CSV file names the columns, which is otherwise detected.
    pub fn header(self, header: bool) -> Self {
        self.reading(|read| read.header(header))
    }

    /// Chooses the worksheet of a workbook by its name, its number counted from 1, or a pattern.
    pub fn sheet(self, sheet: impl Into<String>) -> Self {
        self.reading(|read| read.sheet(sheet))
    }

    /// Declares one column's SQL type, such as `decimal(10,2)`.
    pub fn column_type(self, column: impl Into<String>, sql_type: impl Into<String>) -> Self {
        self.reading(|read| read.column_type(column, sql_type))
    }

    fn reading(mut self, change: impl FnOnce(ReadOptions) -> ReadOptions) -> Self {
        self.options.read = change(self.options.read);
        self
    }

    fn checked_incremental(self) -> Result<Incremental> {
        Incremental::new(self.location.get()?.clone(), self.options, &self.base)
    }

    /// Outside a job, as in `inspect`, the files are read as they are now.
    fn following(&self, context: &SourceContext) -> Result<Option<Follow>> {
        let follow = |epoch| Follow::new(self.location.get()?, &self.options, epoch, context);
        context.epoch().filter(|_| self.options.follow).map(follow).transpose()
    }

    fn open_whole(&self, context: SourceContext, waiting: Waiting) -> Result<Arc<dyn Table>> {
        let (location, selection) = (self.location.get()?, Selection::new(&self.options)?);
        let listed = list(location, &selection, &waiting, &context, &|it| context.warn(it))?;
        let surveyed = Surveyed::new(listed, &self.options.read, context.survey(), &context)?;
        Ok(Arc::new(surveyed.whole(context, waiting)))
    }
}

#[async_trait]
impl Source for FileSource {
    fn extent(&self) -> Extent {
        match (self.options.follow, self.options.incremental) {
            (true, _) if self.location.get().is_ok_and(follow::is_pipe) => Extent::Queue,
            (true, _) => Extent::Endless,
            (false, true) => Extent::Incremental,
            (false, false) => Extent::Whole,
        }
    }

    async fn open(&self, context: &SourceContext) -> Result<Arc<dyn Table>> {
        self.options.check()?;
        if let Some(follow) = self.following(context)? {
            return follow.open().await;
        }
        let (source, owned, watched) = (self.clone(), context.clone(), context.clone());
        if self.options.incremental {
            return context.blocking(move || source.checked_incremental()?.open(&owned)).await;
        }
        let waiting = Waiting::new(context.patience(), move || watched.is_stopping())
            .or_fail_after(context.idle_limit());
        let interest = waiting.interest();
        let files = context.blocking(move || source.open_whole(owned, waiting)).await?;
        interest.disarm();
        Ok(files)
    }

    async fn wait(&self, context: &SourceContext) -> Result<bool> {
        match self.following(context)? {
            Some(follow) => follow.wait().await,
            None => Ok(false),
        }
    }

    async fn acknowledge(&self, positions: &[&Token], context: &SourceContext) -> Result<()> {
        self.options.check()?;
        if !self.options.clears() {
            return Ok(());
        }
        let (source, owned) = (self.clone(), context.clone());
        let positions: Vec<_> = positions.iter().copied().cloned().collect();
        context
            .blocking(move || source.checked_incremental()?.acknowledge(&positions, &owned))
            .await
    }

    fn check_remote(&self) -> Result<()> {
        self.options.check()?;
        cluster::check(self.location.get()?, &self.options)
    }

    async fn reopen(&self, description: &Token, context: &SourceContext) -> Result<Arc<dyn Table>> {
        let (location, options) = (self.location.get()?, &self.options.read);
        match cluster::reopen(description, location, options, context).await? {
            rows if self.options.incremental => {
                Ok(Arc::new(DelegatedStep::new(rows, description, context)?))
            }
            Some(rows) => Ok(Arc::new(rows)),
            None => Err(Error::failed("the client has sent no list of files")),
        }
    }

    async fn assist(
        &self,
        errand: &Token,
        share: &Token,
        context: &SourceContext,
    ) -> Result<Token> {
        let (errand, share) = (errand.get()?, share.get()?);
        let (source, owned) = (self.clone(), context.clone());
        let assist = move || {
            cluster::assist(errand, share, source.location.get()?, &source.options.read, &owned)
        };
        context.blocking(assist).await
    }
}
