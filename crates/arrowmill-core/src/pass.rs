//! One attempt at a job, from opening its sources to committing its sinks.

use std::panic::AssertUnwindSafe;
use std::sync::Arc;

use arrowmill_formats::{Certainty, Error, Notice, Place, panicked};
use futures::FutureExt;
use futures::future::try_join_all;
use tokio::runtime::Handle;
use tokio::task::JoinSet;

use crate::attempt::Attempt;
use crate::engine::Goal;
use crate::failure::{Cure, Failure, Outcome};
use crate::feed::Feed;
use crate::graph::Graph;
use crate::job::Definition;
use crate::loading::{Loading, abort_all, commit_all};
use crate::plan::{OpenSource, Plan, Producer};
use crate::runtime::{joined, stopped};
use crate::sql::Scratch;
use crate::{Context, reading, targets};

/// How an attempt failed, and what it learned about starting over.
pub(crate) struct Setback {
    pub(crate) failure: Failure,
    /// Whether every source can be read again and no sink has shown a row.
    pub(crate) can_start_over: bool,
    /// The least certain of the sources' schemas.
    pub(crate) certainty: Certainty,
}

/// What must outlive the work of an attempt, in order to be cleaned up.
#[derive(Default)]
struct Pass {
    loadings: Vec<Loading>,
    producers: JoinSet<()>,
    scratch: Option<Scratch>,
    is_rereadable: bool,
    certainty: Certainty,
}

pub(crate) async fn run(
    graph: &Arc<Graph>,
    attempt: &Arc<Attempt>,
    goal: Goal,
) -> Result<(), Setback> {
    let mut pass = Pass::default();
    let prepared = tokio::select! {
        biased;
        () = attempt.ending.cancelled() => Err(stopped().into()),
        outcome = guarded(pass.prepare(graph, attempt, goal)) => outcome,
    };
    if prepared.is_err() {
        attempt.ending.cancel();
    }
    pass.producers.shutdown().await;
    drop(pass.scratch);

    let rejects_are_safe = attempt.rejects.close().map_err(Failure::from);
    let certainty = pass.certainty;
    match prepared.and(rejects_are_safe).and_then(|()| heed_warnings(attempt)) {
        Ok(()) => commit_all(pass.loadings).await.map_err(|error| Setback {
            failure: error.into(),
            can_start_over: false,
            certainty,
        }),
        Err(failure) => {
            let can_start_over =
                pass.is_rereadable && pass.loadings.iter().all(Loading::can_roll_back);
            abort_all(pass.loadings).await;
            Err(Setback { failure, can_start_over, certainty })
        }
    }
}

impl Pass {
    /// Everything up to the commit. It may be dropped at any point.
    async fn prepare(
        &mut self,
        graph: &Arc<Graph>,
        attempt: &Arc<Attempt>,
        goal: Goal,
    ) -> Outcome<()> {
        let contexts: Vec<_> =
            graph.outputs.iter().map(|(output, _)| attempt.sink_context(&output.name)).collect();
        let sources = open_sources(graph, attempt, &contexts).await?;
        let profiles: Vec<_> = sources.iter().flatten().map(|source| &source.profile).collect();
        self.is_rereadable = profiles.iter().all(|profile| profile.rereadable);
        self.certainty = profiles.iter().map(|profile| profile.certainty).max().unwrap_or_default();
        for name in &graph.unused {
            let message = format!("table `{name}` feeds no sink, so it is not read");
            attempt.monitor.warn(&name.as_str().into(), Notice::new(message, Place::default()));
        }

        // Planning recurses deeply, and the compute threads have the stack for it.
        let scratch =
            (graph.parts().transforms > 0).then(|| Scratch::new(&attempt.settings.temp_dir));
        let planning = Plan::new(
            graph.clone(),
            attempt.clone(),
            sources,
            scratch.as_ref().and_then(Scratch::path),
        );
        self.scratch = scratch;
        let plan = joined(attempt.runtimes.compute().spawn(planning).await)??;

        for (((output, _), (schema, input)), context) in
            graph.outputs.iter().zip(plan.outputs).zip(contexts)
        {
            let is_rehearsal =
                goal == Goal::Check || (attempt.settings.dry_run && !output.is_stream);
            let loading = Loading::begin(output, schema, input, context, is_rehearsal).await;
            self.loadings
                .push(loading.map_err(|error| Failure::curable(error, Cure::MoreColumns))?);
        }
        if goal == Goal::Check {
            return Ok(());
        }

        attempt.rejects.create()?;
        for (index, (feed, producer)) in plan.producers.into_iter().enumerate() {
            self.start(graph, index, attempt, feed, producer);
        }
        try_join_all(self.loadings.iter_mut().map(Loading::fill)).await?;
        self.producers.shutdown().await;
        try_join_all(self.loadings.iter_mut().map(Loading::prepare)).await?;
        Ok(())
    }

    fn start(
        &mut self,
        graph: &Arc<Graph>,
        index: usize,
        attempt: &Attempt,
        feed: Arc<Feed>,
        producer: Producer,
    ) {
        let runtime: &Handle = match producer {
            Producer::Source(_) => attempt.runtimes.io(),
            Producer::Transform(_) => attempt.runtimes.compute(),
        };
        let graph = Arc::clone(graph);
        let producing = async move {
            let outcome = guarded(async {
                match producer {
                    Producer::Source(source) => {
                        Ok(reading::read(source.table, &feed, &source.context).await?)
                    }
                    Producer::Transform(execution) => execution.run(&feed).await,
                }
            });
            // A failure from upstream has been blamed already.
            let blame = |error: Error| match error.keys().first().map(String::as_str) {
                Some("sources" | "transforms") => error,
                _ => graph.nodes[index].blame(error),
            };
            feed.end(outcome.await.map_err(|failure| failure.map(blame)));
        };
        self.producers.spawn_on(producing, runtime);
    }
}

/// Opens each source, at its position among the graph's nodes.
async fn open_sources(
    graph: &Graph,
    attempt: &Arc<Attempt>,
    sink_contexts: &[Context],
) -> Outcome<Vec<Option<OpenSource>>> {
    let mut contexts = Vec::new();
    for node in &graph.nodes {
        let is_source = matches!(node.definition, Definition::Source(_));
        contexts.push(is_source.then(|| attempt.source_context(&node.name)));
    }
    let asking =
        graph.outputs.iter().zip(sink_contexts).map(|((output, table), context)| async move {
            let target = output.sink.target(context).await.map_err(|error| output.blame(error))?;
            Ok::<_, Error>((*table, target))
        });
    let targets = &try_join_all(asking).await?;
    let patience = graph.outputs.iter().filter_map(|(output, _)| output.batch.wait()).min();

    let opening =
        graph.nodes.iter().zip(contexts).enumerate().map(|(index, (node, context))| async move {
            let (Definition::Source(source), Some(mut context)) = (&node.definition, context)
            else {
                return Ok::<_, Error>(None);
            };
            let own_targets = targets.iter().filter(|(table, _)| *table == index);
            let own_targets: Vec<_> = own_targets.map(|(_, target)| target.clone()).collect();
            context.survey.target = targets::merge(&own_targets, graph.is_transformed(index));
            // The rows then wait again in the sink's batch.
            context.patience = patience.map(|every| every / 4);
            let table = source.open(&context).await.map_err(|error| node.blame(error))?;
            let profile = table.profile();
            *context.counters.total_bytes.lock() = profile.stored_bytes;
            Ok(Some(OpenSource { table, profile, context: context.context }))
        });
    Ok(try_join_all(opening).await?)
}

fn heed_warnings(attempt: &Attempt) -> Outcome<()> {
    match attempt.monitor.first_warning().filter(|_| attempt.settings.strict) {
        Some(warning) => Err(Error::failed(format!("a warning fails this strict run: {warning}"))
            .with_help("Do as the warning says, or leave out --strict.")
            .into()),
        None => Ok(()),
    }
}

/// Turns a panic in a connector or an operator into a failure, so that the sinks still abort.
pub(crate) async fn guarded(work: impl Future<Output = Outcome<()>>) -> Outcome<()> {
    AssertUnwindSafe(work)
        .catch_unwind()
        .await
        .unwrap_or_else(|panic| Err(panicked(&*panic).into()))
}
