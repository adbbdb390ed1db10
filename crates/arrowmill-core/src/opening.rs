//! Opens the sources of a step, and keeps what they say about their backlogs.

use std::collections::HashMap;
use std::sync::Arc;

use arrowmill_formats::{Error, Result};
use futures::future::try_join_all;

use crate::appetite::is_limited;
use crate::attempt::{Attempt, Run};
use crate::engine::Goal;
use crate::graph::Graph;
use crate::job::Definition;
use crate::pass::{Passed, Progress};
use crate::plan::OpenSource;
use crate::remote::Opening;
use crate::steps::{Standing, Step, epoch};
use crate::{Appetite, Backlog, Context, Crew, Extent, Table, targets};

/// Opens each source, at its position among the graph's nodes.
pub(crate) async fn open_sources(
    graph: &Graph,
    run: &Run,
    attempt: &Arc<Attempt>,
    step: &Step,
    goal: Goal,
    sink_contexts: &[Context],
) -> Result<Vec<Option<OpenSource>>> {
    let mut contexts = Vec::new();
    for node in &graph.nodes {
        if run.spent.lock().contains(&node.name) {
            let error =
                Error::failed("this job takes several steps, and this can be read only once")
                    .with_help("Read it from a file.");
            return Err(node.blame(error));
        }
        let is_source = matches!(node.definition, Definition::Source(_));
        contexts.push(is_source.then(|| attempt.source_context(&node.name)));
    }
    let asking =
        graph.outputs.iter().zip(sink_contexts).map(|((output, table), context)| async move {
            let target = output.sink.target(context).await.map_err(|error| output.blame(error))?;
            Ok::<_, Error>((*table, target))
        });
    let targets = &try_join_all(asking).await?;
    let idle_limit = graph.nodes.iter().filter_map(|node| node.operator()?.idle_limit()).min();
    let of_operators = graph.nodes.iter().filter_map(|node| node.operator()?.patience());
    let patience = graph
        .outputs
        .iter()
        .filter_map(|(output, _)| output.batch.wait())
        .chain(of_operators)
        .min();

    let opening =
        graph.nodes.iter().zip(contexts).enumerate().map(|(index, (node, context))| async move {
            let (Definition::Source(source), Some(mut context)) = (&node.definition, context)
            else {
                return Ok::<_, Error>(None);
            };
            let own_targets = targets.iter().filter(|(table, _)| *table == index);
            let own_targets: Vec<_> = own_targets.map(|(_, target)| target.clone()).collect();
            context.is_transformed = graph.is_transformed(index);
            context.survey.target = targets::merge(&own_targets, context.is_transformed);
            // The rows then wait again in the sink's batch.
            context.patience = patience.map(|every| every / 4);
            context.idle_limit = idle_limit;
            context.appetite = Appetite::of(graph, index, run, goal, patience.is_some());
            context.is_limited =
                source.extent() == Extent::Incremental && is_limited(graph, index, run);
            context.position = step.resumes.get(&node.name).cloned();
            context.epoch = node.definition.endless_source().map(|_| epoch(graph, run, &node.name));
            context.is_acknowledged = run.loaded.lock().contains(&node.name);
            context.may_be_partial = step.may_be_partial && !attempt.approach.one_step;
            let opening = Opening {
                name: node.name.clone(),
                target: context.survey.target.clone(),
                is_transformed: context.is_transformed,
            };
            context.crew = Crew::of(attempt, &opening);
            // An opening that is broken off may have taken bytes from a pipe too.
            if node.incremental_source().is_none() {
                run.spent.lock().insert(node.name.clone());
            }
            let table = source.open(&context).await.map_err(|error| node.blame(error))?;
            let profile = table.profile();
            context.counters.expect_bytes(profile.stored_bytes);
            if profile.rereadable {
                run.spent.lock().remove(&node.name);
            }
            Ok(Some(OpenSource { table, profile, opening, context: context.context }))
        });
    try_join_all(opening).await
}

/// The incremental sources of a step, by name.
pub(crate) struct Backlogs(HashMap<String, (Backlog, Arc<dyn Table>)>);

impl Backlogs {
    pub(crate) fn new(graph: &Graph, sources: &[Option<OpenSource>]) -> Self {
        let incremental = graph.nodes.iter().zip(sources).filter_map(|(node, source)| {
            let source = node.incremental_source().and(source.as_ref())?;
            Some((node.name.clone(), (source.profile.backlog, Arc::clone(&source.table))))
        });
        Self(incremental.collect())
    }

    pub(crate) fn is_partial(&self) -> bool {
        self.0.values().any(|(backlog, _)| *backlog == Backlog::Remaining)
    }

    /// If there is nothing new for some sinks, the step ends for them and is taken anew without.
    pub(crate) fn without_idle_sinks(&self, step: &Step) -> Option<Passed> {
        let is_idle = |sink: &Standing| {
            sink.is_incremental() && self.of(sink).all(|backlog| backlog == Backlog::Empty)
        };
        let progress = |sink| Progress { is_done: is_idle(sink), ..Progress::default() };
        let sinks: Vec<_> = step.sinks.iter().map(progress).collect();
        sinks.iter().any(|sink| sink.is_done).then_some(Passed { sinks, ..Passed::default() })
    }

    /// The outcome of a check.
    pub(crate) fn rehearsed(&self, step: &Step) -> Passed {
        let progress = |_| Progress { is_done: true, ..Progress::default() };
        Passed { sinks: step.sinks.iter().map(progress).collect(), ..Passed::default() }
    }

    /// What each sink is to commit, once it has all its rows.
    pub(crate) fn loaded(&self, step: &Step) -> Result<Passed> {
        let mut reached = HashMap::new();
        for (name, (_, table)) in &self.0 {
            let position = table.position().map_err(|error| error.under(name).under("sources"))?;
            reached.extend(position.map(|position| (name, position)));
        }
        let progress = |sink: &Standing| {
            let own = sink.sources.iter();
            let own = own.filter_map(|name| Some((name.clone(), reached.get(name)?.clone())));
            let advanced = || Arc::new(sink.stored.advanced(sink.next_revision, own));
            Progress {
                committed: sink.is_incremental().then(advanced),
                is_done: self.of(sink).all(|backlog| backlog != Backlog::Remaining),
                is_over: false,
            }
        };
        Ok(Passed { sinks: step.sinks.iter().map(progress).collect(), ..Passed::default() })
    }

    fn of(&self, sink: &Standing) -> impl Iterator<Item = Backlog> {
        sink.sources.iter().filter_map(|name| Some(self.0.get(name)?.0))
    }
}
