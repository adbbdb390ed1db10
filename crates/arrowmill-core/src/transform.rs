//! What is implemented in order to add a physical operator.

use std::any::Any;
use std::collections::HashMap;
use std::fmt::Debug;
use std::ops::Deref;
use std::sync::Arc;
use std::time::Duration;

use arrow::array::RecordBatch;
use arrowmill_formats::{BadRow, Error};
use datafusion::error::Result;
use datafusion::physical_plan::ExecutionPlan;

use crate::operators::Chain;
use crate::{Context, Rows};

/// A step that SQL cannot express, as DataFusion operators over one table of the job.
pub trait Transform: Debug + Send + Sync {
    /// Puts operators on top of `input`, which is one partition with the rows in their order.
    ///
    /// The engine calls this more than once, as it first asks only for the schema. The operators
    /// run on the compute threads, under the job's memory budget.
    fn plan(&self, input: Arc<dyn ExecutionPlan>) -> Result<Arc<dyn ExecutionPlan>>;

    /// What the engine calls, for a transform that rejects rows or keeps state between steps.
    fn plan_in(
        &self,
        input: Arc<dyn ExecutionPlan>,
        _context: &TransformContext,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        self.plan(input)
    }

    /// Whether it can be given its input a part at a time.
    fn stepping(&self) -> Stepping {
        Stepping::Never
    }

    /// Whether it matters if it sees a row twice. The run then surveys its sources whole before it
    /// reads them, instead of starting over when a guessed type proves wrong.
    fn has_side_effects(&self) -> bool {
        false
    }

    /// Whether it may be run on parts of its input side by side.
    #[doc(hidden)]
    fn is_row_wise(&self) -> bool {
        false
    }

    /// Whether it may stop reading before its input ends.
    #[doc(hidden)]
    fn may_end_early(&self) -> bool {
        false
    }

    /// The longest that it can wait for rows which a source already has.
    #[doc(hidden)]
    fn patience(&self) -> Option<Duration> {
        None
    }

    /// How long it may go without a row, which the engine watches between epochs.
    #[doc(hidden)]
    fn idle_limit(&self) -> Option<Duration> {
        None
    }

    /// Its steps, if a job is to run those in its place.
    #[doc(hidden)]
    fn as_chain(&self) -> Option<&Chain> {
        None
    }
}

/// How a transform takes a source that is read in steps. It holds no row back from one to the next.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Stepping {
    /// It needs all of its input: a backlog comes in one step, and an endless source is refused.
    Never,
    /// It takes the epochs of an endless source, but a backlog comes in one step.
    Epochs,
    /// Steps change nothing about its result.
    Always,
}

/// The state that transforms hand from one step to the next, by their names.
pub(crate) type Carried = HashMap<Arc<str>, Arc<dyn Any + Send + Sync>>;

/// A [`Context`] with what only a transform needs.
#[derive(Debug, Clone)]
pub struct TransformContext {
    pub(crate) context: Context,
}

impl TransformContext {
    /// Sets a row aside. It gives the row's error back if the job has no rejects file or has had
    /// too many rejects.
    pub fn reject(&self, row: BadRow) -> arrowmill_formats::Result<()> {
        self.reject_row(row)
    }

    /// Like [`reject`](Self::reject), for the row of `batch` at position `row`.
    pub fn reject_at(
        &self,
        batch: &RecordBatch,
        row: usize,
        reason: Error,
    ) -> arrowmill_formats::Result<()> {
        if row >= batch.num_rows() {
            return Err(Error::failed(format!("the batch has no row {row} to reject")));
        }
        self.reject(Rows::from(batch.clone()).bad_row(row, reason))
    }

    /// What was last given to [`carry`](Self::carry), in this step or a committed one of this run.
    pub fn carried<T: Clone + Send + Sync + 'static>(&self) -> Option<T> {
        self.attempt.carried.lock().get(&self.stage)?.downcast_ref().cloned()
    }

    /// Keeps `state` for the next step. If this step starts over, it is forgotten.
    pub fn carry<T: Clone + Send + Sync + 'static>(&self, state: T) {
        self.attempt.carried.lock().insert(Arc::clone(&self.stage), Arc::new(state));
    }

    /// Says that no later step would give a row. An endless job ends once that holds for every
    /// way from its sources to its sinks.
    pub fn exhaust(&self) {
        self.attempt.exhausted.lock().insert(Arc::clone(&self.stage));
    }
}

impl Deref for TransformContext {
    type Target = Context;

    fn deref(&self) -> &Context {
        &self.context
    }
}
