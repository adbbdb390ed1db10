//! A job whose rows move on a cluster's executors. Nothing here is stable, and nothing knows Ballista.
//!
//! The client runs the engine as usual up to the point where rows would flow. It then gives the
//! executors a briefing, and cuts the way to each sink into [`Stage`]s. No plan travels:
//! each task makes the client's plan again from the briefing, and runs one partition of one stage.
//! Its counts, rejects and receipts come back as entries in a ledger.

mod attendance;
mod crew;
mod dispatch;
mod flow;
mod ledger;
mod query;
mod staging;
mod task;
mod wire;
mod worker;

use std::sync::{Arc, OnceLock};

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use arrowmill_formats::{Error, Result};
use async_trait::async_trait;
use futures::stream::BoxStream;
use serde::{Deserialize, Serialize};

pub use self::crew::Crew;
pub(crate) use self::dispatch::Dispatch;
pub use self::task::{Assignment, Link, perform};
pub(crate) use self::wire::Opening;
pub use self::worker::{Machine, Worker};
use crate::graph::{Graph, Node};
use crate::job::Definition;
use crate::{Job, Token};

/// A client's view of a scheduler.
#[async_trait]
pub trait Cluster: Send + Sync {
    /// How many tasks each executor runs at once. There is at least one executor.
    async fn slots(&self) -> Result<Vec<usize>>;

    /// Leaves a briefing where executors find it.
    async fn engage(&self, briefing: Vec<u8>) -> Result<Arc<dyn Engagement>>;
}

/// The work that is done under one briefing.
#[async_trait]
pub trait Engagement: Send + Sync {
    /// Runs the last stage, after those that it reads. Its rows then come in the order of its
    /// partitions.
    async fn execute(
        &self,
        stages: &[Stage],
        shuffling: Shuffling,
    ) -> Result<BoxStream<'static, Result<RecordBatch>>>;

    /// Takes what tasks have [posted](Link::post). A client that stops asking is taken for dead.
    async fn entries(&self) -> Result<Vec<Vec<u8>>>;

    /// Tells the tasks that still run to stop. The rows of stages that have ended stay.
    async fn cancel(&self);

    /// Removes the briefing, and the rows that executors hold.
    async fn close(&self);
}

/// What a task may hold of the rows that it sends or fetches.
#[derive(Debug, Clone, Copy)]
pub struct Shuffling {
    /// Bytes, in each direction.
    pub memory: usize,
    /// How many rows may be joined into one batch.
    pub batch_rows: usize,
}

/// Work that is shared among tasks, one for each partition, and needs no rows from a sibling.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Stage {
    /// The position of the sink that it leads to.
    pub sink: usize,
    /// Its position among that sink's stages.
    pub number: usize,
    /// The columns of its rows. There is at least one.
    pub schema: SchemaRef,
    /// How many tasks it has.
    pub partitions: usize,
    /// How its rows are dealt out. Without this, each partition stays together and in order.
    pub hashing: Option<Hashing>,
    /// The earlier stages that it reads.
    pub inputs: Vec<Input>,
    /// A hash of the plans so far, by which a task knows that it has the client's.
    digest: u64,
}

/// Rows go to one of so many partitions, by the values of some columns.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Hashing {
    /// The positions of those columns.
    pub keys: Vec<usize>,
    /// How many partitions there are.
    pub partitions: usize,
}

/// A stage that another reads.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Input {
    /// Its number.
    pub stage: usize,
    /// Whether a task may read any partition, and not just the one that has its own number.
    pub is_whole: bool,
}

/// The cluster that a job runs on.
pub(crate) struct Placement {
    cluster: Arc<dyn Cluster>,
    slots: OnceLock<Vec<usize>>,
}

impl Placement {
    fn slots(&self) -> impl Iterator<Item = usize> {
        self.slots.get().into_iter().flatten().copied()
    }

    fn all_slots(&self) -> usize {
        self.slots().sum::<usize>().max(1)
    }
}

/// What another process can build the job from, and the tables and sinks that it would get.
pub(crate) struct Recipe {
    content: Token,
    tables: usize,
    sinks: usize,
}

impl Job {
    /// Says that all that the job has so far can be built again from `content`.
    #[doc(hidden)]
    pub fn built_from(mut self, content: Token) -> Self {
        let recipe = Recipe { content, tables: self.tables.len(), sinks: self.sinks.len() };
        self.settings.recipe = Some(Arc::new(recipe));
        self
    }

    /// Makes the job's rows move on `cluster`.
    #[doc(hidden)]
    pub fn placed_on(mut self, cluster: Arc<dyn Cluster>) -> Self {
        self.settings.placement = Some(Arc::new(Placement { cluster, slots: OnceLock::new() }));
        self
    }
}

/// Refuses what cannot be distributed, and then finds out how large the job's cluster is.
pub(crate) async fn admit(job: &Job, graph: &Graph) -> Result<()> {
    let Some(placement) = &job.settings.placement else { return Ok(()) };
    refuse_code(job)?;
    for node in &graph.nodes {
        let checked = match &node.definition {
            it if it.endless_source().is_some() => Err(local_only("it is an endless source")),
            Definition::Source(source) => source.check_remote(),
            Definition::Operator { transform, .. } if transform.has_side_effects() => {
                Err(local_only("it shows rows"))
            }
            _ => Ok(()),
        };
        checked.map_err(|error| refusal(node, &error))?;
    }
    let slots = placement.cluster.slots().await?;
    placement.slots.get_or_init(|| slots);
    Ok(())
}

fn refuse_code(job: &Job) -> Result<()> {
    let (tables, sinks) = job.settings.recipe.as_ref().map_or((0, 0), |it| (it.tables, it.sinks));
    let added = (job.tables.get(tables).map(|(name, _)| format!("the table `{name}`")))
        .or_else(|| job.sinks.get(sinks).map(|output| format!("the sink `{}`", output.name)))
        .or_else(|| job.settings.session.as_ref().map(|_| "the job's own session".to_owned()));
    let Some(added) = added else { return Ok(()) };
    let cause = format!("{added} comes from this program, and executors cannot run its code");
    Err(Error::invalid(cause).with_help("Describe it in the job file, or run on one machine."))
}

fn refusal(node: &Node, cause: &Error) -> Error {
    let error =
        Error::invalid(format!("`{}` cannot be distributed: {}", node.name, cause.message()));
    let error = cause.help().into_iter().fold(error, Error::with_help);
    node.blame(cause.keys().iter().rev().fold(error, Error::under))
}

fn local_only(cause: &str) -> Error {
    Error::invalid(cause).with_help("Run this job on one machine, with `arrowmill run`.")
}
