//! A source or sink in a bucket: only the store can say whether it is files or a Delta table, and
//! reading a job file does no network I/O. So each reading is built, and a run picks one.

use std::sync::{Arc, OnceLock};

use arrow::datatypes::SchemaRef;
use arrowmill_connectors::files::{Holding, holding};
use arrowmill_core::{
    Context, Extent, Guarantee, Load, Positions, Sink, SinkContext, Source, SourceContext, Table,
    Token,
};
use arrowmill_formats::{Error, Result};
use async_trait::async_trait;

/// Each way to take a URL with its options, or why the options do not suit it.
#[derive(Debug)]
pub(super) struct Undecided<T> {
    url: String,
    as_written: Result<T>,
    folder: Result<T>,
    table: Result<T>,
    /// Set by a sink's first run, and for good: all later calls must go to the same sink.
    found: OnceLock<Holding>,
}

impl<T> Undecided<T> {
    /// Options that suit no reading are refused at once.
    pub(super) fn new(url: &str, build: impl Fn(Holding) -> Result<T>) -> Result<Self> {
        let [as_written, folder, table] =
            [Holding::AsWritten, Holding::Folder, Holding::Table].map(build);
        if let (Err(error), Err(_)) = (&as_written, &table) {
            return Err(error.clone());
        }
        Ok(Self { url: url.to_owned(), as_written, folder, table, found: OnceLock::new() })
    }

    fn taken_as(&self, holding: Holding) -> Result<&T> {
        let reading = match holding {
            Holding::AsWritten => &self.as_written,
            Holding::Folder => &self.folder,
            Holding::Table => &self.table,
        };
        reading.as_ref().map_err(Error::clone)
    }

    /// The one that was found, or until then the first that the options suit.
    fn likeliest(&self) -> Result<&T> {
        match self.found.get() {
            Some(found) => self.taken_as(*found),
            None => self.taken_as(Holding::AsWritten).or_else(|_| self.taken_as(Holding::Table)),
        }
    }
}

impl Undecided<Box<dyn Source>> {
    async fn as_found(&self, context: &SourceContext) -> Result<&dyn Source> {
        let found = match holding(&self.url, context).await? {
            // An inbox comes and goes with its objects, and must stay one source throughout.
            Holding::Folder if self.extent() != Extent::Whole => Holding::AsWritten,
            found => found,
        };
        self.taken_as(found).map(|source| &**source)
    }
}

#[async_trait]
impl Source for Undecided<Box<dyn Source>> {
    fn extent(&self) -> Extent {
        self.likeliest().map_or(Extent::Whole, |source| source.extent())
    }

    async fn open(&self, context: &SourceContext) -> Result<Arc<dyn Table>> {
        self.as_found(context).await?.open(context).await
    }

    fn check_remote(&self) -> Result<()> {
        self.likeliest()?.check_remote()
    }

    async fn reopen(&self, description: &Token, context: &SourceContext) -> Result<Arc<dyn Table>> {
        self.as_found(context).await?.reopen(description, context).await
    }

    async fn assist(
        &self,
        errand: &Token,
        share: &Token,
        context: &SourceContext,
    ) -> Result<Token> {
        self.as_found(context).await?.assist(errand, share, context).await
    }

    async fn acknowledge(&self, positions: &[&Token], context: &SourceContext) -> Result<()> {
        self.likeliest()?.acknowledge(positions, context).await
    }
}

#[async_trait]
impl Sink for Undecided<Box<dyn Sink>> {
    async fn locate(&self, context: &Context) -> Result<()> {
        if self.found.get().is_none() {
            let found = holding(&self.url, context).await?;
            self.taken_as(found)?;
            self.found.get_or_init(|| found);
        }
        Ok(())
    }

    fn guarantee(&self) -> Guarantee {
        self.likeliest().map_or(Guarantee::Atomic, |sink| sink.guarantee())
    }

    fn destination(&self) -> Option<String> {
        self.likeliest().ok()?.destination()
    }

    fn accumulates(&self) -> bool {
        self.likeliest().is_ok_and(|sink| sink.accumulates())
    }

    fn keeps_positions(&self) -> bool {
        self.likeliest().is_ok_and(|sink| sink.keeps_positions())
    }

    async fn positions(&self, context: &Context) -> Result<Positions> {
        self.likeliest()?.positions(context).await
    }

    async fn reset_positions(&self, context: &Context) -> Result<()> {
        self.likeliest()?.reset_positions(context).await
    }

    async fn target(&self, context: &Context) -> Result<Option<SchemaRef>> {
        self.likeliest()?.target(context).await
    }

    async fn check(&self, schema: SchemaRef, context: &SinkContext) -> Result<()> {
        self.likeliest()?.check(schema, context).await
    }

    async fn begin(&self, schema: SchemaRef, context: &SinkContext) -> Result<Box<dyn Load>> {
        self.likeliest()?.begin(schema, context).await
    }

    async fn join(
        &self,
        brief: &Token,
        schema: SchemaRef,
        context: &SinkContext,
    ) -> Result<Box<dyn Load>> {
        self.likeliest()?.join(brief, schema, context).await
    }
}
