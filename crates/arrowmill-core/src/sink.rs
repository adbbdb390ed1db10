//! What a connector implements in order to be written.

use std::fmt::Debug;

use arrow::datatypes::SchemaRef;
use arrowmill_formats::{Error, Result};
use async_trait::async_trait;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{Context, Positions, Rows, SinkContext, Token};

/// Somewhere that rows go, as the user described it. Making one does no I/O.
///
/// Every method runs on the caller's runtime. Encoding belongs in [`Context::compute`], and
/// blocking I/O in [`Context::blocking`].
#[async_trait]
pub trait Sink: Debug + Send + Sync {
    /// What a failed run leaves behind.
    fn guarantee(&self) -> Guarantee;

    /// What is written to, in a form fit for a message. A job in which two sinks give the same
    /// answer is refused, since one would wait for or undo the other.
    fn destination(&self) -> Option<String> {
        None
    }

    /// Finds out what kind of place the location is, where that takes I/O. The engine calls it once
    /// a run, before all methods but [`destination`](Self::destination).
    #[doc(hidden)]
    async fn locate(&self, _context: &Context) -> Result<()> {
        Ok(())
    }

    /// Whether several loads, one after another, give what one load of all their rows would. An
    /// append does and a replace does not. Only then is a backlog committed in steps.
    fn accumulates(&self) -> bool {
        false
    }

    /// Refuses an endless source, unless the sink can take one load for each of its epochs. A sink
    /// that [accumulates](Self::accumulates) can.
    #[doc(hidden)]
    fn check_endless(&self) -> Result<()> {
        if self.accumulates() {
            return Ok(());
        }
        Err(Error::invalid("this sink cannot take an endless source's commits one by one")
            .with_help("Append or upsert, to a table or a folder."))
    }

    /// Whether a load stores [`Commit::positions`] in one atomic act with its rows.
    fn keeps_positions(&self) -> bool {
        false
    }

    /// The positions that were last committed under the job's name, or else the default.
    async fn positions(&self, _context: &Context) -> Result<Positions> {
        Ok(Positions::default())
    }

    /// Forgets the positions that are stored under the job's name. The rows stay.
    async fn reset_positions(&self, _context: &Context) -> Result<()> {
        Ok(())
    }

    /// The columns of the table that is already there, if there is one. A text source that feeds
    /// this sink directly parses into these types instead of guessing.
    ///
    /// Called before any source is opened, so it is also the place to refuse bad options.
    async fn target(&self, _context: &Context) -> Result<Option<SchemaRef>> {
        Ok(None)
    }

    /// Finds out whether rows of `schema` could be written, and changes nothing. It stands in for
    /// [`begin`](Self::begin) in `check` and in a dry run.
    async fn check(&self, _schema: SchemaRef, _context: &SinkContext) -> Result<()> {
        Ok(())
    }

    /// Starts a load of rows of `schema`, once for each step. If the run starts over, the load is
    /// aborted and this is called again, perhaps with a wider schema.
    async fn begin(&self, schema: SchemaRef, context: &SinkContext) -> Result<Box<dyn Load>>;

    /// On an executor, starts one writer of the load that gave `brief` in its [`Delegation`].
    ///
    /// The writer gets `write`, perhaps never, and then `finish` or `abort`. Once it has finished
    /// its files are durable, and stay when it is dropped. Until then a drop removes them.
    #[doc(hidden)]
    async fn join(&self, _brief: &Token, _: SchemaRef, _: &SinkContext) -> Result<Box<dyn Load>> {
        Err(Error::failed("this sink is not written by executors"))
    }

    /// Ends what all the loads of a run have shared, once the run has succeeded. It is not called
    /// in a check or a dry run.
    async fn close(&self, _context: &Context) -> Result<()> {
        Ok(())
    }
}

#[async_trait]
impl<S: Sink + ?Sized> Sink for Box<S> {
    fn guarantee(&self) -> Guarantee {
        (**self).guarantee()
    }

    fn destination(&self) -> Option<String> {
        (**self).destination()
    }

    async fn locate(&self, context: &Context) -> Result<()> {
        (**self).locate(context).await
    }

    fn accumulates(&self) -> bool {
        (**self).accumulates()
    }

    fn check_endless(&self) -> Result<()> {
        (**self).check_endless()
    }

    fn keeps_positions(&self) -> bool {
        (**self).keeps_positions()
    }

    async fn positions(&self, context: &Context) -> Result<Positions> {
        (**self).positions(context).await
    }

    async fn reset_positions(&self, context: &Context) -> Result<()> {
        (**self).reset_positions(context).await
    }

    async fn target(&self, context: &Context) -> Result<Option<SchemaRef>> {
        (**self).target(context).await
    }

    async fn check(&self, schema: SchemaRef, context: &SinkContext) -> Result<()> {
        (**self).check(schema, context).await
    }

    async fn begin(&self, schema: SchemaRef, context: &SinkContext) -> Result<Box<dyn Load>> {
        (**self).begin(schema, context).await
    }

    async fn join(
        &self,
        brief: &Token,
        schema: SchemaRef,
        context: &SinkContext,
    ) -> Result<Box<dyn Load>> {
        (**self).join(brief, schema, context).await
    }

    async fn close(&self, context: &Context) -> Result<()> {
        (**self).close(context).await
    }
}

/// One attempt to write to a sink, in two phases.
///
/// The engine calls `write` any number of times, then `finish`. When every sink of the job has
/// finished it calls `prepare` on each, and when all have prepared, `commit` on each. After a
/// failure at any step it calls `abort` instead; any call but `commit` may have been dropped
/// half-way by then. A load that is dropped with no call to `abort` cleans up as well as it can.
#[async_trait]
pub trait Load: Send {
    /// Takes the next rows, which are never empty. Returning late is how a sink slows the job down.
    async fn write(&mut self, rows: Rows) -> Result<()>;

    /// Whether the other end wants no more rows, as when a pipe is closed. The engine then stops
    /// feeding this sink and goes on to `finish`.
    fn is_satisfied(&self) -> bool {
        false
    }

    /// Writes out whatever is held back, and says what was written.
    async fn finish(&mut self) -> Result<Token> {
        Ok(Token::default())
    }

    /// Does everything that can fail short of publishing. Bad rows may still be rejected here.
    async fn prepare(&mut self, _commit: &Commit) -> Result<()> {
        Ok(())
    }

    /// Publishes what was prepared.
    async fn commit(&mut self, _commit: &Commit) -> Result<()> {
        Ok(())
    }

    /// Removes what was written.
    async fn abort(&mut self) -> Result<()> {
        Ok(())
    }

    /// Hands the writing to a cluster's executors, right after `begin`. With `None` the rows come
    /// here as usual. Otherwise this load gets neither `write` nor `finish`, and its [`Commit`] has
    /// one receipt for each share of the rows, in their order.
    ///
    /// Writers that were killed or repeated leave files that no receipt names. The load never
    /// publishes those, and removes them when it commits or aborts.
    #[doc(hidden)]
    async fn delegate(&mut self) -> Result<Option<Delegation>> {
        Ok(None)
    }
}

/// How executors write for a load; see [`Sink::join`].
#[doc(hidden)]
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Delegation {
    /// What a writer must know.
    pub brief: Token,
    /// Whether one writer must get all the rows, in their order.
    pub has_one_writer: bool,
}

/// What a load publishes.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Commit {
    /// What [`Load::finish`] returned, from every writer that took part.
    pub receipts: Vec<Token>,
    /// What a sink that [keeps positions](Sink::keeps_positions) stores under the job's name, even
    /// if there are no rows. In the same atomic act it must find the stored revision unchanged; see
    /// [`SinkContext::confirm_revision`].
    #[serde(default)]
    pub positions: Option<Positions>,
}

/// What a sink promises about a run that fails.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Guarantee {
    /// Nothing shows until the commit, and an abort leaves no trace.
    Atomic,
    /// Rows show as they are written and cannot be taken back.
    Immediate,
}

/// What happens to the rows that a destination already holds.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Mode {
    /// They stay, and the new rows are added.
    Append,
    /// They are removed.
    Replace,
    /// A new row takes the place of the old row that has its key.
    Upsert,
}

/// What to do with a column that the target table lacks.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum NewColumns {
    /// Fail the run.
    #[default]
    Fail,
    /// Add it to the table.
    Add,
    /// Leave it out.
    Ignore,
}
