//! What a connector implements in order to be read.

use std::fmt::Debug;
use std::sync::Arc;
use std::time::Duration;

use arrow::datatypes::SchemaRef;
use arrowmill_formats::{Certainty, Chunk, Detected, Error, Result};
use async_trait::async_trait;
use datafusion::logical_expr::Expr;
use futures::stream::BoxStream;

use crate::opaque::Opaque;
use crate::{SourceContext, Token};

/// Somewhere that rows come from, as the user described it. Making one does no I/O.
#[async_trait]
pub trait Source: Debug + Send + Sync {
    /// How much of it a run reads.
    fn extent(&self) -> Extent {
        Extent::Whole
    }

    /// Finds the data and its schema.
    ///
    /// The engine calls this once for each step, and again if it starts over to widen a guess. It runs
    /// on the caller's runtime, so blocking work belongs in [`Context::blocking`](crate::Context::blocking).
    async fn open(&self, context: &SourceContext) -> Result<Arc<dyn Table>>;

    /// Returns when an endless source has an [`Epoch`] to give, or with `false` when nothing more
    /// will come. Every sink has then committed all that `open` gave before.
    ///
    /// The engine opens the source once before the first wait, and after each until its backlog is
    /// covered; `open` itself never waits for rows. It may drop this future at any point.
    async fn wait(&self, _context: &SourceContext) -> Result<bool> {
        Ok(false)
    }

    /// Tells an incremental source the position that each of its sinks has committed. What lies
    /// before all of them will not be asked for again.
    ///
    /// The engine calls this before each step and after the last, once every sink has a position,
    /// and never in a dry run. The same positions may come more than once.
    async fn acknowledge(&self, _positions: &[&Token], _context: &SourceContext) -> Result<()> {
        Ok(())
    }

    /// Lets a source take its leave, after the last acknowledgement if it is incremental. The engine
    /// calls this once, however the run ends, even if the source was never opened.
    async fn close(&self, _context: &SourceContext) {}

    /// Says why a cluster's executors could not read it. This comes before `open`.
    #[doc(hidden)]
    fn check_remote(&self) -> Result<()> {
        Err(only_local())
    }

    /// On an executor, opens the table that [`Table::describe`] told of: the same schema, and the
    /// same rows for each split. It repeats no warning that `open` gave.
    ///
    /// Every task calls this, with a context that has counts and warnings of its own. The tasks of
    /// one executor share what is [kept](crate::Context::kept).
    #[doc(hidden)]
    async fn reopen(&self, _description: &Token, _: &SourceContext) -> Result<Arc<dyn Table>> {
        Err(only_local())
    }

    /// On an executor, does one share of an errand that `open` gave to its crew.
    #[doc(hidden)]
    async fn assist(&self, _errand: &Token, _share: &Token, _: &SourceContext) -> Result<Token> {
        Err(only_local())
    }
}

fn only_local() -> Error {
    Error::invalid("a cluster reads only files, Delta tables and PostgreSQL")
        .with_help("Copy this source to Parquet first, or run the job with `arrowmill run`.")
}

/// How much of a source a run reads.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Extent {
    /// All of it.
    Whole,
    /// What lies beyond [`SourceContext::position`]. It can be opened at a position again.
    Incremental,
    /// The same, again and again as more arrives; see [`Source::wait`].
    Endless,
    /// Endless, from a system that itself remembers what was [acknowledged](Source::acknowledge).
    /// Positions serve only within the run, and one from an earlier run is to be ignored.
    Queue,
}

/// When an endless source hands over what it has: at whichever limit comes first.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct Epoch {
    /// The most records in one step.
    pub rows: u64,
    /// The most bytes in one step. A record that is larger goes alone.
    pub bytes: usize,
    /// The longest that a record waits for others.
    pub every: Duration,
}

/// What an incremental source found beyond its position.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Backlog {
    /// Nothing. The table has no rows; its schema matters only to a query that has other inputs.
    Empty,
    /// The table has all of it.
    #[default]
    Covered,
    /// The table has the first part, as [`SourceContext::may_be_partial`] allowed.
    Remaining,
}

/// An opened source: a schema, and splits that each open as a stream.
#[async_trait]
pub trait Table: Send + Sync {
    /// Every column that the source has.
    fn schema(&self) -> SchemaRef;

    /// What else is known about it.
    fn profile(&self) -> Profile {
        Profile::default()
    }

    /// The parts that can be read apart from each other, in the order of their rows.
    async fn splits(&self, _scan: &Scan) -> Result<Vec<Token>> {
        Ok(vec![Token::default()])
    }

    /// Reads one split, as chunks that have exactly the scan's columns.
    ///
    /// The engine polls the stream on the caller's runtime, only as fast as the slowest sink takes
    /// rows, and decodes the chunks on the compute threads. It drops the stream to stop early.
    fn read(&self, split: &Token, scan: &Scan) -> BoxStream<'static, Result<Chunk>>;

    /// The position of an incremental source just beyond this table, or `None` to keep the old one.
    ///
    /// The engine asks when the sinks have all their rows. A query may not have read every split.
    /// Equal progress must give equal tokens, or sinks that stand at the same place read apart.
    fn position(&self) -> Result<Option<Token>> {
        Ok(None)
    }

    /// What [`Source::reopen`] needs. This follows `splits`, and the table then lives, unread, for
    /// as long as executors read them. A split may be read more than once, and must not change.
    #[doc(hidden)]
    async fn describe(&self, _scan: &Scan) -> Result<Token> {
        Err(only_local())
    }

    /// On an executor, what reading all of `split` has shown that `position` needs.
    #[doc(hidden)]
    fn trace(&self, _split: &Token) -> Result<Option<Token>> {
        Ok(None)
    }

    /// Takes in an executor's [`trace`](Self::trace), before `position` is asked.
    #[doc(hidden)]
    fn absorb(&self, _trace: &Token) -> Result<()> {
        Ok(())
    }
}

/// The part of a table that a job needs.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct Scan {
    /// Positions in the table's schema, distinct and ascending. There may be none, as in
    /// `count(*)`; batches then carry only a row count.
    pub columns: Vec<usize>,
    pub(crate) filters: Option<Opaque<Vec<Expr>>>,
    /// How many rows are enough. A source may give more.
    pub limit: Option<usize>,
}

impl Scan {
    /// Conditions that every wanted row meets. A source may use them to skip rows, or ignore them.
    pub fn filters(&self) -> &[Expr] {
        self.filters.as_ref().map_or(&[], |filters| filters)
    }

    /// Narrows the scan by what DataFusion offers to push down.
    pub(crate) fn narrowed(self, filters: &[Expr], limit: Option<usize>) -> Self {
        Self { filters: Some(Opaque::new(filters.to_vec())), limit, ..self }
    }

    /// Every row, with the columns of `projection`, or else all those of `schema`.
    pub(crate) fn of(schema: &SchemaRef, projection: Option<&Vec<usize>>) -> Self {
        let columns = projection.cloned().unwrap_or_else(|| (0..schema.fields().len()).collect());
        Self { columns, ..Self::default() }
    }
}

/// What the engine can use if a table knows it.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct Profile {
    /// Whether opening the source again gives the same rows, so that a run can start over.
    pub rereadable: bool,
    /// What reading on might still change about the schema.
    pub certainty: Certainty,
    /// About how many rows there are, for planning joins.
    pub rows: Option<u64>,
    /// About how much memory all the rows would take, for planning joins.
    pub bytes: Option<u64>,
    /// What [`SourceContext::count_bytes`] will add up to, for showing progress.
    pub stored_bytes: Option<u64>,
    /// What was detected, for `inspect`.
    pub detected: Vec<Detected>,
    /// What an incremental source has left.
    pub backlog: Backlog,
}

#[async_trait]
impl<S: Source + ?Sized> Source for Box<S> {
    fn extent(&self) -> Extent {
        (**self).extent()
    }

    async fn wait(&self, context: &SourceContext) -> Result<bool> {
        (**self).wait(context).await
    }

    async fn acknowledge(&self, positions: &[&Token], context: &SourceContext) -> Result<()> {
        (**self).acknowledge(positions, context).await
    }

    async fn close(&self, context: &SourceContext) {
        (**self).close(context).await;
    }

    async fn open(&self, context: &SourceContext) -> Result<Arc<dyn Table>> {
        (**self).open(context).await
    }

    fn check_remote(&self) -> Result<()> {
        (**self).check_remote()
    }

    async fn reopen(&self, description: &Token, context: &SourceContext) -> Result<Arc<dyn Table>> {
        (**self).reopen(description, context).await
    }

    async fn assist(
        &self,
        errand: &Token,
        share: &Token,
        context: &SourceContext,
    ) -> Result<Token> {
        (**self).assist(errand, share, context).await
    }
}
