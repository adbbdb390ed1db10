//! An executor's copy of a job, which the tasks of one briefing share.

use std::path::PathBuf;
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use arrowmill_formats::{Chunk, Depth, Error, Result, stopped};
use async_trait::async_trait;
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use futures::future::try_join;
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use tokio::runtime::Handle;
use tokio::sync::{OnceCell, mpsc};
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

use super::flow::RowStream;
use super::query::failed;
use super::staging::{Staging, Venue, packed};
use super::task::{Account, Task};
use super::wire::{
    Briefing, Described, Key, Layout, Opening, Role, Work, Writing, other_build, unpack,
};
use crate::attempt::{Approach, Attempt, Run};
use crate::budget::{Budget, Parts};
use crate::failure::Outcome;
use crate::feed::{Feed, Subscription};
use crate::graph::Graph;
use crate::job::Definition;
use crate::loading::{Loading, Start, abort_all};
use crate::pass::guarded;
use crate::plan::{OpenSource, Outline, Plan};
use crate::settings::share_of_memory;
use crate::sql::{Scratch, bounded};
use crate::{Context, Job, Monitor, Profile, Scan, Source, SourceContext, Table, Token, reading};

/// What an executor has to give.
#[derive(Debug, Clone)]
pub struct Machine {
    /// How many tasks it runs at once. They share the job's memory budget.
    pub slots: usize,
    /// Where rows spill.
    pub temp_dir: PathBuf,
    /// Builds the job that [`Job::built_from`] was told of.
    pub build: fn(&Token) -> Result<Job>,
}

/// A job on an executor.
pub struct Worker {
    graph: Arc<Graph>,
    run: Run,
    approach: Approach,
    work: Work,
    outlines: OnceCell<Vec<Outline>>,
}

impl Worker {
    /// Builds the job of a briefing. This may block.
    pub fn new(briefing: &[u8], machine: &Machine) -> Result<Self> {
        let briefing: Briefing = unpack(briefing)?;
        let mut job = (machine.build)(&briefing.recipe)?;
        let settings = &mut job.settings;
        (settings.name, settings.vars) = (briefing.name, briefing.vars);
        (settings.limit, settings.max_rejects) = (briefing.limit, briefing.max_rejects);
        settings.threads = briefing.threads.unwrap_or(machine.slots);
        settings.memory = (share_of_memory(briefing.memory, machine.slots) as u64).into();
        settings.temp_dir.clone_from(&machine.temp_dir);
        settings.clock = briefing.clock.and_then(chrono::DateTime::from_timestamp_micros);
        // Nothing is written under this name: the lines wait in a temporary file for the client.
        settings.rejects = briefing.keeps_rejects.then(|| "rejects".into());

        let graph = match &briefing.work {
            Work::Errand { .. } => Graph::new(&job)?,
            Work::Load(layout) => {
                let position =
                    |name: &String| job.sinks.iter().position(|output| output.name == *name);
                let sinks = layout.sinks.iter().map(|(name, _)| position(name));
                Graph::for_sinks(&job, &sinks.collect::<Option<Vec<_>>>().ok_or_else(other_build)?)?
            }
        };
        let depth = if briefing.is_surveyed { Depth::Full } else { Depth::Sample };
        Ok(Self {
            graph: Arc::new(graph),
            run: Run::new(&job.settings, &Monitor::default())?,
            approach: Approach { depth, ..Approach::QUICKEST },
            work: briefing.work,
            outlines: OnceCell::new(),
        })
    }

    /// The job's name.
    pub fn job_name(&self) -> &str {
        &self.run.settings.name
    }

    pub(super) fn compute(&self) -> &Handle {
        self.run.runtimes.compute()
    }

    fn attempt(&self, stop: &CancellationToken) -> Arc<Attempt> {
        let parts = Parts { sinks: 1, ..self.graph.parts() };
        self.run.attempt_apart(parts, self.approach, stop)
    }

    /// A context with counts, warnings and rejects of its own.
    pub(super) fn context_apart(&self, key: &Key, stop: &CancellationToken) -> Result<Context> {
        let attempt = self.attempt(stop);
        attempt.rejects.create(true)?;
        Ok(Context::of(&attempt, key.role, &key.name))
    }

    pub(super) async fn work(
        self: Arc<Self>,
        task: Arc<Task>,
        output: mpsc::Sender<RecordBatch>,
    ) -> Outcome<()> {
        let (stage, partition) = (&task.assignment.stage, task.assignment.partition);
        let layout = match &self.work {
            Work::Load(layout) => layout,
            Work::Errand { source, errand, shares } => {
                let share = shares.get(partition).ok_or_else(other_build)?;
                return task.unless_stopped(self.assist(&task, source, errand, share)).await;
            }
        };
        let outlines = self.outlines.get_or_try_init(|| self.outline(layout)).await?;
        let scratch = Scratch::new(&self.run.settings.temp_dir);
        let pool = Budget::for_sql(self.run.settings.memory.bytes());
        let runtime = bounded(RuntimeEnvBuilder::new(), pool, scratch.path()).map_err(failed)?;
        let venue = Venue { task: Arc::clone(&task), runtime };
        let mut stages =
            Staging::plan(&self.graph, outlines, layout, stage.sink, Some(&venue))?.stages;
        let is_last = stage.number + 1 == stages.len();
        let own = stages.drain(..).nth(stage.number).filter(|(own, _)| own == stage);
        let (_, flow) = own.ok_or_else(other_build)?;
        let mut rows = flow.rows(partition);

        let start = match &layout.sinks[stage.sink].1 {
            Writing::Executors(delegation) if is_last => Start::Join(&delegation.brief),
            Writing::Nowhere if is_last => Start::Discard,
            _ => {
                let passing = async {
                    while let Some(rows) = rows.try_next().await? {
                        let batch = packed(rows.batch(), &stage.schema)?;
                        output.send(batch).await.map_err(|_| stopped())?;
                        tokio::task::consume_budget().await;
                    }
                    Ok(())
                };
                return task.unless_stopped(passing).await;
            }
        };
        let (_, table) = self.graph.outputs[stage.sink];
        self.write(&task, rows, start, outlines[table].feed.schema().clone()).await
    }

    /// Planning needs only what the client knows of each source.
    async fn outline(&self, layout: &Layout) -> Outcome<Vec<Outline>> {
        let attempt = self.attempt(&CancellationToken::new());
        let stand_in = |name: &String| {
            let Described { schema, rows, bytes, .. } =
                layout.sources.iter().find(|it| it.opening.name == *name)?;
            Some(OpenSource {
                table: Arc::new(Share { schema: schema.clone(), table: None, splits: Vec::new() }),
                profile: Profile { rows: *rows, bytes: *bytes, ..Profile::default() },
                opening: Opening::default(),
                context: attempt.source_context(name).context,
            })
        };
        let sources = self.graph.nodes.iter().map(|node| stand_in(&node.name)).collect();
        Ok(Plan::new(Arc::clone(&self.graph), attempt, sources, None).await?.outlines)
    }

    fn source(&self, task: &Task, opening: &Opening, share: usize) -> Result<Visit> {
        let node = self.graph.nodes.iter().find(|node| node.name == opening.name);
        let Some(Definition::Source(source)) = node.map(|node| &node.definition) else {
            return Err(other_build());
        };
        let name = opening.name.clone();
        let key = Key { role: Role::Source, name, reader: [0; 2], partition: share };
        let account = task.open_account(key)?;
        let mut context = account.context.attempt.source_context(&opening.name);
        context.survey.target.clone_from(&opening.target);
        context.is_transformed = opening.is_transformed;
        Ok(Visit { source: Arc::clone(source), context, account })
    }

    async fn assist(
        &self,
        task: &Task,
        opening: &Opening,
        errand: &Token,
        share: &Token,
    ) -> Outcome<()> {
        let Visit { source, context, account } =
            self.source(task, opening, task.assignment.partition)?;
        let answer = source.assist(errand, share, &context).await?;
        account.tokens.lock().push(answer);
        Ok(())
    }

    pub(super) fn read(
        self: Arc<Self>,
        task: &Task,
        source: usize,
        share: usize,
        scan: Scan,
    ) -> Outcome<RowStream> {
        let (_, described) = self.described(source)?;
        let visit = self.source(task, &described.opening, share)?;
        let feed = visit.context.attempt.feed(described.schema.clone());
        let (rows, io) = (feed.subscribe(scan), self.run.runtimes.io().clone());
        let reader = AbortOnDropHandle::new(io.spawn(async move {
            let reading = async {
                let (layout, described) = self.described(source)?;
                Ok(visit.read(described, share, layout.may_end_early, &feed).await?)
            };
            feed.end(guarded(reading).await);
        }));
        let next = |(rows, reader): (Subscription, _)| async {
            Ok(rows.next().await?.map(|next| (next, (rows, reader))))
        };
        Ok(stream::try_unfold((rows, reader), next).boxed())
    }

    fn described(&self, source: usize) -> Result<(&Layout, &Described)> {
        let Work::Load(layout) = &self.work else { return Err(other_build()) };
        Ok((layout, layout.sources.get(source).ok_or_else(other_build)?))
    }

    async fn write(
        &self,
        task: &Task,
        mut rows: RowStream,
        start: Start<'_>,
        schema: SchemaRef,
    ) -> Outcome<()> {
        let (output, _) = &self.graph.outputs[task.assignment.stage.sink];
        let (name, partition) = (output.name.clone(), task.assignment.partition);
        let account =
            task.open_account(Key { role: Role::Sink, name, reader: [0; 2], partition })?;
        let context = account.context.clone();
        if matches!(start, Start::Join(_)) {
            output.sink.locate(&context).await.map_err(|error| output.blame(error))?;
        }
        let (feed, columns) =
            (context.attempt.feed(schema.clone()), Scan::of(&schema, None).columns);
        let input = feed.subscribe_to_all();
        let mut loading = Loading::begin(output, schema, input, context, None, start).await?;
        let feeding = async {
            while let Some(rows) = rows.try_next().await? {
                feed.send(rows, &columns).await?;
                tokio::task::consume_budget().await;
            }
            feed.end(Ok(()));
            Ok(())
        };
        let written = task.unless_stopped(guarded(try_join(feeding, loading.fill()))).await;
        match written {
            Ok(_) => account.tokens.lock().extend(loading.take_receipts()),
            Err(_) => abort_all([loading]).await,
        }
        written.map(drop)
    }
}

/// One task's dealings with a source.
struct Visit {
    source: Arc<dyn Source>,
    context: SourceContext,
    account: Arc<Account>,
}

impl Visit {
    async fn read(
        self,
        described: &Described,
        share: usize,
        may_end_early: bool,
        feed: &Feed,
    ) -> Result<()> {
        let splits = described.shares.get(share).ok_or_else(other_build)?.clone();
        if splits.is_empty() {
            return Ok(());
        }
        let table = self.source.reopen(&described.description, &self.context).await?;
        if table.schema().fields() != described.schema.fields() {
            return Err(Error::failed("its columns changed after the job was planned")
                .with_help("Run the job again."));
        }
        let share =
            Share { schema: table.schema(), table: Some(table.clone()), splits: splits.clone() };
        reading::read(Arc::new(share), feed, &self.context, may_end_early).await?;
        if feed.is_wanted() {
            let trace =
                move || splits.iter().filter_map(|it| table.trace(it).transpose()).collect();
            *self.account.tokens.lock() = self.context.blocking(trace).await?;
        }
        Ok(())
    }
}

/// Some splits of a table.
struct Share {
    schema: SchemaRef,
    table: Option<Arc<dyn Table>>,
    splits: Vec<Token>,
}

#[async_trait]
impl Table for Share {
    fn schema(&self) -> SchemaRef {
        self.schema.clone()
    }

    async fn splits(&self, _: &Scan) -> Result<Vec<Token>> {
        Ok(self.splits.clone())
    }

    fn read(&self, split: &Token, scan: &Scan) -> BoxStream<'static, Result<Chunk>> {
        self.table.as_ref().map_or_else(|| stream::empty().boxed(), |it| it.read(split, scan))
    }
}
