//! The type that most operators share, and the ways in which they run.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use arrowmill_formats::Error;
use datafusion::error::Result;
use datafusion::physical_plan::ExecutionPlan;
use futures::StreamExt;
use futures::stream::BoxStream;

use super::exec::{Batches, needs_a_job, stream_plan};
use crate::failure::Outcome;
use crate::{Stepping, Transform, TransformContext};

/// A step for `Pipeline::transform` or `Job::transform`. Each use of a clone has its own state.
#[derive(Clone)]
#[must_use = "an operator does nothing until it is a transform of a job"]
pub struct Operator {
    /// Its name in this module and in job files.
    key: &'static str,
    prepare: Arc<Prepare>,
    stepping: Stepping,
    pub(super) has_side_effects: bool,
    pub(super) is_row_wise: bool,
    pub(super) may_end_early: bool,
    pub(super) patience: Option<Duration>,
    pub(super) idle_limit: Option<Duration>,
}

type Prepare = dyn Fn(&SchemaRef, &TransformContext) -> Outcome<Stage> + Send + Sync;

/// An operator that has seen its input's columns.
pub(super) struct Stage {
    schema: SchemaRef,
    run: Box<dyn Fn(Batches, TransformContext) -> Batches + Send + Sync>,
}

impl Operator {
    /// `prepare` is called several times for each step, so it must change nothing.
    pub(super) fn new(
        key: &'static str,
        prepare: impl Fn(&SchemaRef, &TransformContext) -> Outcome<Stage> + Send + Sync + 'static,
    ) -> Self {
        Self {
            key,
            prepare: Arc::new(prepare),
            stepping: Stepping::Always,
            has_side_effects: false,
            is_row_wise: true,
            may_end_early: false,
            patience: None,
            idle_limit: None,
        }
    }

    /// State lasts for one run, so a backlog must not be cut where another run could take over.
    pub(super) fn stateful(self) -> Self {
        Self { stepping: Stepping::Epochs, is_row_wise: false, ..self }
    }

    pub(super) fn with_side_effects(self) -> Self {
        Self { has_side_effects: true, ..self }
    }

    fn under_key(&self, error: Error) -> Error {
        if error.keys().first().is_some_and(|key| key == self.key) {
            return error;
        }
        error.under(self.key)
    }
}

impl Stage {
    pub(super) fn new(
        schema: &SchemaRef,
        run: impl Fn(Batches, TransformContext) -> Batches + Send + Sync + 'static,
    ) -> Self {
        Self { schema: Arc::clone(schema), run: Box::new(run) }
    }

    /// Changes each batch on its own, on all threads.
    pub(super) fn each(
        schema: &SchemaRef,
        change: impl Fn(RecordBatch) -> Outcome<RecordBatch> + Send + Sync + 'static,
    ) -> Self {
        let change = Arc::new(change);
        Self::new(schema, move |input, context| in_parallel(input, context, Arc::clone(&change)))
    }
}

/// What `work` makes of each batch, in their order.
pub(super) fn in_parallel<T: Send + 'static>(
    input: Batches,
    context: TransformContext,
    work: Arc<impl Fn(RecordBatch) -> Outcome<T> + Send + Sync + 'static>,
) -> BoxStream<'static, Outcome<T>> {
    let threads = context.workers().threads();
    let started = input.map(move |batch| {
        let work = Arc::clone(&work);
        context.compute(move || Ok(batch.and_then(&*work)))
    });
    started.buffered(threads).map(|result| result?).boxed()
}

impl Transform for Operator {
    fn plan(&self, _: Arc<dyn ExecutionPlan>) -> Result<Arc<dyn ExecutionPlan>> {
        Err(needs_a_job())
    }

    fn plan_in(
        &self,
        input: Arc<dyn ExecutionPlan>,
        context: &TransformContext,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let stage = (self.prepare)(&input.schema(), context);
        let Stage { schema, run } = stage.map_err(|it| it.map(|error| self.under_key(error)))?;
        let context = context.clone();
        Ok(stream_plan(input, schema, move |batches| run(batches, context.clone())))
    }

    fn stepping(&self) -> Stepping {
        self.stepping
    }

    fn has_side_effects(&self) -> bool {
        self.has_side_effects
    }

    fn is_row_wise(&self) -> bool {
        self.is_row_wise
    }

    fn may_end_early(&self) -> bool {
        self.may_end_early
    }

    fn patience(&self) -> Option<Duration> {
        self.patience
    }

    fn idle_limit(&self) -> Option<Duration> {
        self.idle_limit
    }
}

impl fmt::Debug for Operator {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Operator").field(&self.key).finish()
    }
}
