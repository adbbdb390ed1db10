//! A job that is one straight line.

use arrowmill_core::{Batch, Job, Result, Sink, Source, Transform};
use datafusion::execution::SendableRecordBatchStream;
use datafusion::prelude::SessionContext;

/// One source, any number of steps, and one end.
///
/// In the report the source is named `input` and the sink `output`. For joins and for several
/// sinks, build a [`Job`].
#[derive(Debug)]
#[must_use = "a pipeline does nothing until it is run"]
pub struct Pipeline {
    job: Job,
    /// The table that the next step reads.
    last: String,
    steps: usize,
    batch: Batch,
}

impl Pipeline {
    /// Starts with the rows of `source`.
    pub fn from(source: impl Source + 'static) -> Self {
        let job = Job::new().source("input", source);
        Self { job, last: "input".to_owned(), steps: 0, batch: Batch::default() }
    }

    /// Adds a query, in which `input` is the whole result of the step before.
    pub fn sql(self, sql: impl Into<String>) -> Self {
        self.step(|job, name, input| job.sql_over(name, input, sql))
    }

    /// Adds a physical operator over the result of the step before.
    pub fn transform(self, transform: impl Transform + 'static) -> Self {
        self.step(|job, name, input| job.transform(name, input, transform))
    }

    /// Says how the rows are cut into batches at the pipeline's end.
    pub fn batch(mut self, batch: Batch) -> Self {
        self.batch = batch;
        self
    }

    /// Binds `$name` in SQL to a value; see [`Job::var`].
    pub fn var(mut self, name: impl Into<String>, value: impl Into<String>) -> Self {
        self.job = self.job.var(name, value);
        self
    }

    /// Lets SQL use the functions and tables of your own session; see [`Job::session`].
    pub fn session(mut self, session: &SessionContext) -> Self {
        self.job = self.job.session(session);
        self
    }

    /// Ends in `sink`. The job that this gives takes the settings of the run, such as
    /// [`rejects`](Job::rejects) and [`memory`](Job::memory).
    pub fn to(self, sink: impl Sink + 'static) -> Job {
        self.job.batched_sink("output", self.last, self.batch, sink)
    }

    /// Ends in a stream of batches; see [`Job::stream`].
    pub async fn stream(self) -> Result<SendableRecordBatchStream> {
        self.job.batched_stream(self.batch).await
    }

    fn step(mut self, add: impl FnOnce(Job, &str, &str) -> Job) -> Self {
        self.steps += 1;
        let name = format!("step_{}", self.steps);
        self.job = add(self.job, &name, &self.last);
        self.last = name;
        self
    }
}
