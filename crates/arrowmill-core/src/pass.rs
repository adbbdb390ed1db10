//! One attempt at a job, from opening its sources to committing its sinks.

use std::panic::AssertUnwindSafe;
use std::sync::Arc;

use arrowmill_formats::{Certainty, Error, panicked};
use futures::FutureExt;
use futures::future::try_join_all;
use tokio::runtime::Handle;
use tokio::task::JoinSet;

use crate::attempt::{Attempt, Run};
use crate::engine::Goal;
use crate::failure::{Cure, Failure, Outcome};
use crate::feed::Feed;
use crate::graph::Graph;
use crate::loading::{Loading, Start, abort_all, commit_all};
use crate::opening::{Backlogs, open_sources};
use crate::plan::{Plan, Producer};
use crate::rejects::also;
use crate::remote::Dispatch;
use crate::runtime::{joined, stopped};
use crate::sql::Scratch;
use crate::steps::{Step, needs_the_end};
use crate::transform::Carried;
use crate::{Positions, reading};

/// What an attempt that succeeded did for each sink of a job that keeps positions.
#[derive(Default)]
pub(crate) struct Passed {
    pub(crate) sinks: Vec<Progress>,
    pub(crate) carried: Carried,
}

#[derive(Default)]
pub(crate) struct Progress {
    pub(crate) committed: Option<Arc<Positions>>,
    /// Whether its sources have nothing left for it.
    pub(crate) is_done: bool,
    /// Whether no later step could give it a row that it wants.
    pub(crate) is_over: bool,
}

/// How an attempt failed, and what it learned about starting over.
pub(crate) struct Setback {
    pub(crate) failure: Failure,
    /// How many of the sinks committed all the same.
    pub(crate) committed: usize,
    /// What the step would have done, if it came as far as its commits.
    pub(crate) intended: Passed,
    /// Whether every source can be read again and no other sink has shown a row.
    pub(crate) can_start_over: bool,
    /// The least certain of the sources' schemas.
    pub(crate) certainty: Certainty,
    attempt: Arc<Attempt>,
}

impl Setback {
    /// Ends the run with it.
    pub(crate) fn into_error(self) -> Error {
        match self.attempt.rejects.close() {
            Ok(()) => self.failure.error,
            Err(error) => also(self.failure.error, &format!("Besides, {}.", error.message())),
        }
    }
}

/// What must outlive the work of an attempt, in order to be cleaned up.
#[derive(Default)]
struct Pass {
    loadings: Vec<Loading>,
    producers: JoinSet<()>,
    dispatch: Dispatch,
    scratch: Option<Scratch>,
    certainty: Certainty,
}

pub(crate) async fn run(
    graph: &Arc<Graph>,
    run: &Run,
    attempt: &Arc<Attempt>,
    step: &Step,
    goal: Goal,
) -> Result<Passed, Setback> {
    run.monitor.events.heard().await;
    let mut pass = Pass::default();
    let preparing = guarded(pass.prepare(graph, run, attempt, step, goal));
    let prepared = attempt.unless_stopped(preparing).await;
    if prepared.is_err() {
        attempt.ending.cancel();
    }
    pass.producers.shutdown().await;
    pass.dispatch.close().await;
    drop(pass.scratch);

    let rejects_are_safe = match prepared {
        Ok(_) => attempt.rejects.close(),
        Err(_) => attempt.rejects.close_unless_held_back(),
    };
    let is_spent = graph.nodes.iter().any(|node| run.spent.lock().contains(&node.name));
    let setback = |failure, committed, is_clean: bool| Setback {
        failure,
        committed,
        intended: Passed::default(),
        can_start_over: is_clean && !is_spent,
        certainty: pass.certainty,
        attempt: Arc::clone(attempt),
    };
    let checks = rejects_are_safe.and_then(|()| heed_warnings(attempt));
    match prepared.and_then(|passed| checks.map(|()| passed).map_err(Failure::from)) {
        Ok(passed) => match commit_all(pass.loadings).await {
            Ok(()) => Ok(passed),
            Err(broken) => {
                let failure = Failure { error: broken.error, cure: None };
                Err(Setback {
                    intended: passed,
                    ..setback(failure, broken.committed, broken.is_clean)
                })
            }
        },
        Err(failure) => {
            let is_clean = pass.loadings.iter().all(Loading::can_roll_back);
            abort_all(pass.loadings).await;
            Err(setback(failure, 0, is_clean))
        }
    }
}

impl Pass {
    /// Everything up to the commit. It may be dropped at any point.
    async fn prepare(
        &mut self,
        graph: &Arc<Graph>,
        run: &Run,
        attempt: &Arc<Attempt>,
        step: &Step,
        goal: Goal,
    ) -> Outcome<Passed> {
        let contexts: Vec<_> =
            graph.outputs.iter().map(|(output, _)| attempt.sink_context(&output.name)).collect();
        let sources = open_sources(graph, run, attempt, step, goal, &contexts).await?;
        let profiles: Vec<_> = sources.iter().flatten().map(|source| &source.profile).collect();
        self.certainty = profiles.iter().map(|profile| profile.certainty).max().unwrap_or_default();
        let backlogs = Backlogs::new(graph, &sources);
        if let Some(passed) = backlogs.without_idle_sinks(step) {
            let idle = step.sinks.iter().zip(&passed.sinks).filter(|(_, it)| it.is_done);
            idle.for_each(|(sink, _)| attempt.monitor.note_idle(&sink.output.name));
            return Ok(passed);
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
        if let Some((index, part)) = plan.needs_all.filter(|_| graph.is_endless()) {
            return Err(graph.nodes[index].blame(needs_the_end(part)).into());
        }
        if let Some((index, part)) = plan.needs_all.filter(|_| backlogs.is_partial()) {
            let error = Error::failed(format!("{part} needs all of its input at once"));
            return Err(Failure::curable(graph.nodes[index].blame(error), Cure::OneStep));
        }

        let outputs = graph.outputs.iter().zip(plan.outputs).zip(contexts);
        for (sink, (((output, _), (schema, input)), context)) in outputs.enumerate() {
            let is_rehearsal = output.is_rehearsed(&attempt.settings, goal);
            let start = if is_rehearsal { Start::Check } else { Start::Begin };
            let standing = step.sinks.get(sink);
            let loading = Loading::begin(output, schema, input, context, standing, start).await;
            self.loadings
                .push(loading.map_err(|error| Failure::curable(error, Cure::MoreColumns))?);
        }
        if goal == Goal::Check {
            return Ok(backlogs.rehearsed(step));
        }

        attempt.rejects.create(!step.sinks.is_empty())?;
        // A position must not pass rows that were not read, nor ones that met half a table.
        let may_end_early =
            step.sinks.is_empty() || (attempt.settings.dry_run && !graph.is_endless());
        if attempt.settings.placement.is_some() {
            let tables = (plan.producers, plan.outlines);
            self.dispatch.fill(graph, attempt, tables, &mut self.loadings, may_end_early).await?;
        } else {
            for (index, (feed, producer)) in plan.producers.into_iter().enumerate() {
                self.start(graph, index, attempt, feed, producer, may_end_early);
            }
            try_join_all(self.loadings.iter_mut().map(Loading::fill)).await?;
        }
        // Nobody reads them now, so they end at once. Listeners are to hear that as no failure.
        while attempt.monitor.events.is_open() && self.producers.join_next().await.is_some() {}
        self.producers.shutdown().await;
        let mut passed = backlogs.loaded(step)?;
        passed.carried = attempt.carried.lock().clone();
        let exhausted = attempt.exhausted.lock().clone();
        let sinks = self.loadings.iter_mut().zip(&mut passed.sinks).zip(&graph.outputs);
        for ((loading, progress), (_, table)) in sinks {
            progress.committed.iter().for_each(|to| loading.advance_to(Arc::clone(to)));
            let mut open = graph.upstream(*table, |node| !exhausted.contains(node.name.as_str()));
            progress.is_over =
                loading.is_satisfied() || !open.any(|node| node.incremental_source().is_some());
        }
        try_join_all(self.loadings.iter_mut().map(Loading::prepare)).await?;
        // A listener may stop the job on any event up to here, and nothing is committed.
        attempt.monitor.events.heard().await;
        if attempt.ending.is_cancelled() {
            return Err(stopped().into());
        }
        Ok(passed)
    }

    fn start(
        &mut self,
        graph: &Arc<Graph>,
        index: usize,
        attempt: &Arc<Attempt>,
        feed: Arc<Feed>,
        producer: Producer,
        may_end_early: bool,
    ) {
        let runtime: &Handle = match producer {
            Producer::Source(_) => attempt.runtimes.io(),
            Producer::Transform(_) => attempt.runtimes.compute(),
        };
        let (graph, attempt) = (Arc::clone(graph), Arc::clone(attempt));
        let producing = async move {
            let outcome = guarded(async {
                match producer {
                    Producer::Source(source) => {
                        Ok(reading::read(source.table, &feed, &source.context, may_end_early)
                            .await?)
                    }
                    Producer::Transform(execution) => {
                        let context = attempt.transform_context(&graph.nodes[index].name);
                        execution.run(&feed, &context).await
                    }
                }
            });
            let blame = |error| graph.nodes[index].blame_once(error);
            feed.end(outcome.await.map_err(|failure| failure.map(blame)));
        };
        self.producers.spawn_on(producing, runtime);
    }
}

fn heed_warnings(attempt: &Attempt) -> Result<(), Error> {
    match attempt.monitor.first_warning().filter(|_| attempt.settings.strict) {
        Some(warning) => Err(Error::failed(format!("a warning fails this strict run: {warning}"))
            .with_help("Do as the warning says, or leave out --strict.")),
        None => Ok(()),
    }
}

/// Turns a panic in a connector or an operator into a failure, so that the sinks still abort.
pub(crate) async fn guarded<T>(work: impl Future<Output = Outcome<T>>) -> Outcome<T> {
    AssertUnwindSafe(work)
        .catch_unwind()
        .await
        .unwrap_or_else(|panic| Err(panicked(&*panic).into()))
}
