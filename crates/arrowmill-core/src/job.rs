//! A job as its author builds it.

use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use arrowmill_formats::{ByteSize, Error, Result};
use datafusion::execution::SendableRecordBatchStream;
use datafusion::prelude::SessionContext;
use indexmap::IndexMap;
use parking_lot::Mutex;

use crate::ends::Postman;
use crate::engine::Goal;
use crate::events::Listeners;
use crate::opaque::Opaque;
use crate::operators::chain::add_tables;
use crate::settings::Settings;
use crate::{
    Batch, Extent, Monitor, Positions, Report, Sink, Source, Transform, engine, steps, streaming,
};

/// A graph of named tables: sources, transforms over them, and sinks that each take one table.
///
/// Tables can be added in any order. Mistakes are reported when the job is checked or run.
#[derive(Default)]
#[must_use = "a job does nothing until it is run"]
pub struct Job {
    pub(crate) tables: Vec<(String, Definition)>,
    pub(crate) sinks: Vec<Output>,
    pub(crate) settings: Settings,
    pub(crate) monitor: Monitor,
    pub(crate) listeners: Mutex<Listeners>,
    pub(crate) postmen: Vec<Postman>,
    /// A call that made no sense, to be reported when the job runs.
    pub(crate) mistake: Option<&'static str>,
}

/// Where a table's rows come from.
#[derive(Debug, Clone)]
pub(crate) enum Definition {
    Source(Arc<dyn Source>),
    /// With `input`, the name `input` in the query stands for that table.
    Sql {
        text: String,
        input: Option<String>,
        /// Whether it runs on each step's rows alone.
        is_per_batch: bool,
    },
    Operator {
        input: String,
        transform: Arc<dyn Transform>,
    },
    Union {
        inputs: Vec<String>,
    },
}

impl Definition {
    pub(crate) fn endless_source(&self) -> Option<&dyn Source> {
        match self {
            Self::Source(source) if matches!(source.extent(), Extent::Endless | Extent::Queue) => {
                Some(&**source)
            }
            _ => None,
        }
    }
}

/// A sink with its place in the job.
#[derive(Debug, Clone)]
pub(crate) struct Output {
    pub(crate) name: String,
    pub(crate) input: String,
    pub(crate) sink: Arc<dyn Sink>,
    pub(crate) batch: Batch,
    /// The caller's own stream, which gets its rows in a dry run too.
    pub(crate) is_stream: bool,
    /// Whether it is only checked, and its rows go nowhere.
    pub(crate) is_dry: bool,
}

impl Output {
    pub(crate) fn is_rehearsed(&self, settings: &Settings, goal: Goal) -> bool {
        goal == Goal::Check || self.is_dry || (settings.dry_run && !self.is_stream)
    }

    /// Puts an error under this sink's key in the job.
    pub(crate) fn blame(&self, error: Error) -> Error {
        error.under(&self.name).under("sinks")
    }
}

/// What a job uses, for one who runs it beside others.
pub struct Outline<'a> {
    pub threads: usize,
    pub memory: ByteSize,
    pub temp_dir: &'a Path,
    pub rejects: Option<&'a Path>,
    pub positions_file: Option<&'a Path>,
    pub is_incremental: bool,
    pub is_dry: bool,
    /// The sinks by name, without those that are only checked.
    pub sinks: Vec<(&'a str, &'a dyn Sink)>,
}

impl Job {
    /// A job with nothing in it.
    pub fn new() -> Self {
        Self::default()
    }

    /// Names the job. Its sinks store its positions under this name, which is `job` by default.
    pub fn name(mut self, name: impl Into<String>) -> Self {
        self.settings.name = name.into();
        self
    }

    /// The name under which its sinks store its positions.
    #[doc(hidden)]
    pub fn job_name(&self) -> &str {
        &self.settings.name
    }

    /// What it uses.
    #[doc(hidden)]
    pub fn outline(&self) -> Outline<'_> {
        let (settings, sinks) = (&self.settings, self.sinks.iter().filter(|it| !it.is_dry));
        Outline {
            threads: settings.threads,
            memory: settings.memory,
            temp_dir: &settings.temp_dir,
            rejects: settings.rejects.as_deref(),
            positions_file: settings.positions_file.as_deref(),
            is_incremental: settings.has_steps,
            is_dry: settings.dry_run,
            sinks: sinks.map(|it| (&*it.name, &*it.sink)).collect(),
        }
    }

    /// Adds a table that is read from `source`.
    pub fn source(mut self, name: impl Into<String>, source: impl Source + 'static) -> Self {
        self.settings.has_steps |= source.extent() != Extent::Whole;
        self.table(name, Definition::Source(Arc::new(source)))
    }

    /// Adds a table that is the result of a query over the job's other tables.
    pub fn sql(self, name: impl Into<String>, sql: impl Into<String>) -> Self {
        self.table(name, Definition::Sql { text: sql.into(), input: None, is_per_batch: false })
    }

    /// Like [`sql`](Self::sql), and the name `input` in the query stands for the table `input`.
    pub fn sql_over(
        self,
        name: impl Into<String>,
        input: impl Into<String>,
        sql: impl Into<String>,
    ) -> Self {
        let (text, input) = (sql.into(), Some(input.into()));
        self.table(name, Definition::Sql { text, input, is_per_batch: false })
    }

    /// Runs the query that was added last on the rows of each commit alone. That lets it group,
    /// sort or count the rows of an endless source.
    pub fn per_batch(mut self) -> Self {
        match self.tables.last_mut() {
            Some((_, Definition::Sql { is_per_batch, .. })) => *is_per_batch = true,
            _ => self.mistake = self.mistake.or(Some("`per_batch` must follow a query")),
        }
        self
    }

    /// Adds a table that is the result of a physical operator over the table `input`.
    pub fn transform(
        mut self,
        name: impl Into<String>,
        input: impl Into<String>,
        transform: impl Transform + 'static,
    ) -> Self {
        add_tables(&mut self.tables, name.into(), input.into(), Arc::new(transform));
        self
    }

    /// Writes the table `input` to `sink`.
    pub fn sink(
        self,
        name: impl Into<String>,
        input: impl Into<String>,
        sink: impl Sink + 'static,
    ) -> Self {
        self.batched_sink(name, input, Batch::default(), sink)
    }

    /// Writes the table `input` to `sink`, in batches cut as `batch` says.
    pub fn batched_sink(
        mut self,
        name: impl Into<String>,
        input: impl Into<String>,
        batch: Batch,
        sink: impl Sink + 'static,
    ) -> Self {
        let sink = Arc::new(sink);
        self.sinks.push(Output {
            name: name.into(),
            input: input.into(),
            sink,
            batch,
            is_stream: false,
            is_dry: false,
        });
        self
    }

    /// Makes a [dry run](Self::dry_run) of the sink that was added last. The others are written.
    pub fn dry_sink(mut self) -> Self {
        match self.sinks.last_mut() {
            Some(output) => output.is_dry = true,
            None => self.mistake = self.mistake.or(Some("`dry_sink` must follow a sink")),
        }
        self
    }

    /// Binds `$name` in SQL to a value, which takes the type that its place in the query needs.
    pub fn var(mut self, name: impl Into<String>, value: impl Into<String>) -> Self {
        self.settings.vars.insert(name.into(), value.into());
        self
    }

    /// Lets SQL use the functions, tables and settings of your own session, which is not changed.
    /// The job's threads and memory budget apply in place of the session's.
    pub fn session(mut self, session: &SessionContext) -> Self {
        self.settings.session = Some(Opaque::new(session.clone()));
        self
    }

    /// Writes bad rows to this JSON Lines file and goes on. Without it, the first fails the run.
    pub fn rejects(mut self, path: impl Into<PathBuf>) -> Self {
        self.settings.rejects = Some(path.into());
        self
    }

    /// Fails the run when more rows than this are rejected.
    pub fn max_rejects(mut self, rows: u64) -> Self {
        self.settings.max_rejects = Some(rows);
        self
    }

    /// Keeps the positions of incremental sources in this file, for those sinks that cannot store
    /// them with their rows. It is written after each commit, so a kill can repeat one step's rows.
    pub fn positions_file(mut self, path: impl Into<PathBuf>) -> Self {
        self.settings.positions_file = Some(path.into());
        self
    }

    /// Sets the number of compute threads. The default is one for each core.
    pub fn threads(mut self, threads: usize) -> Self {
        (self.settings.threads, self.settings.are_threads_given) = (threads, true);
        self
    }

    /// Sets the one budget for queues, writers and SQL. The default is 1 GiB.
    pub fn memory(mut self, budget: impl Into<ByteSize>) -> Self {
        self.settings.memory = budget.into();
        self
    }

    /// Sets the folder for spilled rows. The default is the system's temporary folder.
    pub fn temp_dir(mut self, folder: impl Into<PathBuf>) -> Self {
        self.settings.temp_dir = folder.into();
        self
    }

    /// Reads only the first `rows` good rows of each source. An endless job ends once an endless
    /// source has given so many; a message is never cut in two for it.
    pub fn limit(mut self, rows: u64) -> Self {
        self.settings.limit = Some(rows);
        self
    }

    /// Reads and transforms everything and checks the sinks, but writes to none of them.
    pub fn dry_run(mut self, dry_run: bool) -> Self {
        self.settings.dry_run = dry_run;
        self
    }

    /// Makes a warning fail the run, before anything is committed.
    pub fn strict(mut self, strict: bool) -> Self {
        self.settings.strict = strict;
        self
    }

    /// Whether it has a source that never ends by itself; see [`Monitor::finish`].
    pub fn is_endless(&self) -> bool {
        self.tables.iter().any(|(_, definition)| definition.endless_source().is_some())
    }

    /// A way to watch the job, to stop it, and to get its report when it fails.
    pub fn monitor(&self) -> Monitor {
        self.monitor.clone()
    }

    /// Runs the job. It needs a Tokio runtime with I/O and timers enabled.
    ///
    /// Dropping the future stops the run, as [`Monitor::stop`] does.
    pub async fn run(self) -> Result<Report> {
        engine::run(self, Goal::Load).await
    }

    /// Checks the options, the SQL and the connections, and moves no data.
    pub async fn check(self) -> Result<Report> {
        engine::run(self, Goal::Check).await
    }

    /// What each sink that can hold positions has stored under the job's name.
    pub async fn positions(&self) -> Result<IndexMap<String, Positions>> {
        steps::show(self).await
    }

    /// Makes every sink forget the job's positions, so that the next run loads everything again.
    pub async fn reset_positions(&self) -> Result<()> {
        steps::reset(self).await
    }

    /// Runs the job, and gives the rows of the table that was added last as a stream.
    ///
    /// The job goes only as fast as the stream is read. The stream ends once the job's sinks, if
    /// it has any, have committed; dropping it stops the job. Rows that were handed out cannot be
    /// taken back, so a guessed type that is contradicted after the first batch is an error.
    pub async fn stream(self) -> Result<SendableRecordBatchStream> {
        self.batched_stream(Batch::default()).await
    }

    /// Like [`stream`](Self::stream), in batches cut as `batch` says.
    pub async fn batched_stream(self, batch: Batch) -> Result<SendableRecordBatchStream> {
        streaming::stream(self, batch).await
    }

    fn table(mut self, name: impl Into<String>, definition: Definition) -> Self {
        self.tables.push((name.into(), definition));
        self
    }
}

impl fmt::Debug for Job {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut job = f.debug_struct("Job");
        job.field("name", &self.settings.name).field("tables", &self.tables);
        job.field("sinks", &self.sinks).finish_non_exhaustive()
    }
}
