//! Fills a job's sinks on a cluster: the client's side of one attempt, from plan to receipts.

use std::sync::Arc;

use arrow::array::RecordBatch;
use arrowmill_formats::{Error, Result};
use futures::TryStreamExt;
use futures::future::{try_join, try_join_all};
use futures::stream::BoxStream;

use super::attendance::Attendance;
use super::staging::Staging;
use super::wire::{Described, Layout, Role, Work, Writing, other_build};
use super::{Placement, Shuffling, Stage, refusal};
use crate::attempt::Attempt;
use crate::budget::Budget;
use crate::failure::{Cure, Failure, Outcome};
use crate::feed::Feed;
use crate::graph::Graph;
use crate::loading::Loading;
use crate::plan::{Estimate, OpenSource, Outline, Producer};
use crate::runtime::joined;
use crate::settings::share_of_memory;
use crate::sql::batch_rows;
use crate::{Rows, Scan, Token, reading};

/// With a few tasks for each slot, a slow executor or a lost one holds up little.
const SHARES_A_SLOT: usize = 4;

/// It outlives the work of an attempt, which may be dropped, in order to be closed.
#[derive(Default)]
pub(crate) struct Dispatch(Option<Attendance>);

/// The stages that lead to one sink.
struct Way {
    stages: Vec<Stage>,
    /// Whether a stage that is computed again might give other rows.
    is_fickle: bool,
}

impl Dispatch {
    pub(crate) async fn fill(
        &mut self,
        graph: &Arc<Graph>,
        attempt: &Arc<Attempt>,
        (producers, outlines): (Vec<(Arc<Feed>, Producer)>, Vec<Outline>),
        loadings: &mut [Loading],
        may_end_early: bool,
    ) -> Outcome<()> {
        let placement = attempt.settings.placement.as_ref().ok_or_else(other_build)?;
        let (mut sources, mut described) = (Vec::new(), Vec::new());
        for (node, (feed, producer)) in graph.nodes.iter().zip(producers) {
            let Producer::Source(source) = producer else { continue };
            let describing = describe(&source, &feed, placement, may_end_early);
            described.push(describing.await.map_err(|error| node.blame(error))?);
            sources.push(source);
        }
        let mut sinks = Vec::new();
        for ((output, _), loading) in graph.outputs.iter().zip(&mut *loadings) {
            let writing = match loading.is_rehearsal {
                true => Writing::Nowhere,
                false => loading.delegate().await?.map_or(Writing::Client, Writing::Executors),
            };
            sinks.push((output.name.clone(), writing));
        }
        let come_here: Vec<_> = sinks.iter().map(|(_, it)| matches!(it, Writing::Client)).collect();
        let most_slots = placement.slots().max().unwrap_or(1);
        let task_memory = share_of_memory(attempt.settings.memory.bytes(), most_slots);
        let layout = Layout {
            sources: described,
            sinks,
            partitions: placement.all_slots().max(2),
            task_memory,
            spilling_joins: attempt.approach.spilling_joins,
            may_end_early,
        };

        let planning = {
            let (graph, attempt) = (Arc::clone(graph), Arc::clone(attempt));
            async move { (plan(&graph, &outlines, &layout, &attempt), layout) }
        };
        let (ways, layout) = joined(attempt.runtimes.compute().spawn(planning).await)?;
        let ways = ways?;
        let attendance = &*self.0.insert(Attendance::start(attempt, Work::Load(layout)).await?);
        let jobs: Vec<_> = ways.iter().map(|way| way.stages.clone()).collect();
        let outcome = attendance.execute(&jobs, shuffling(&sources, task_memory)).await;

        // A run that has failed still reports the rows that it set aside until then.
        let mut records = attendance.ledger.lock().take_records();
        let (mut tokens, owned) = (records.tokens(), Arc::clone(attempt));
        let announcing = attempt.runtimes.io().spawn_blocking(move || records.announce(&owned));
        let announced = attendance.during(announcing).await;
        let results = outcome?;
        joined(announced?)??;
        refuse_mixed_rows(attendance, &ways)?;

        let mut take =
            |role, name: &String| tokens.remove(&(role, name.clone())).unwrap_or_default();
        for source in &sources {
            let traces = take(Role::Source, &source.opening.name);
            traces.iter().try_for_each(|trace| source.table.absorb(trace))?;
        }
        let mut filling = Vec::new();
        for (sink, (loading, rows)) in loadings.iter_mut().zip(results).enumerate() {
            let receipts = take(Role::Sink, &graph.outputs[sink].0.name);
            match ways[sink].stages.last() {
                _ if come_here[sink] => filling.push(fill_here(loading, rows)),
                Some(last) if last.partitions == receipts.len() => loading.accept(receipts),
                _ => return Err(lost("the receipt of a task is missing")),
            }
        }
        attendance.during(try_join_all(filling)).await?.map(drop)
    }

    /// Stops whatever still runs, and frees what the cluster holds.
    pub(crate) async fn close(&self) {
        if let Some(attendance) = &self.0 {
            attendance.close().await;
        }
    }
}

async fn describe(
    source: &OpenSource,
    feed: &Feed,
    placement: &Placement,
    may_end_early: bool,
) -> Result<Described> {
    let (scan, limit) = reading::scan_for(feed, &source.context, may_end_early);
    // Only a task that reads from the start knows which rows are the first.
    let is_limited = limit.is_some() || feed.demand().limit.is_some();
    let most = if is_limited { 1 } else { SHARES_A_SLOT * placement.all_slots() };
    let splits = source.table.splits(&scan).await?;
    Ok(Described {
        opening: source.opening.clone(),
        schema: feed.schema().clone(),
        rows: source.profile.rows,
        bytes: source.profile.bytes,
        description: match splits.is_empty() {
            true => Token::default(),
            false => source.table.describe(&scan).await?,
        },
        shares: share_out(&splits, most),
    })
}

/// A row is taken to be as wide as one of each source together.
fn shuffling(sources: &[OpenSource], task_memory: usize) -> Shuffling {
    const MOST_ROWS: usize = 8192;

    let widths = sources.iter().map(|source| Estimate::of(&source.profile).row_bytes());
    let rows = batch_rows(widths.fold(0, u64::saturating_add), Budget::for_sql(task_memory));
    Shuffling { memory: task_memory / 8, batch_rows: rows.min(MOST_ROWS) }
}

/// Runs of neighbours, as equal as can be. There is at least one.
fn share_out<T: Clone>(splits: &[T], most: usize) -> Vec<Vec<T>> {
    let count = splits.len().clamp(1, most);
    let start = |share: usize| share * splits.len() / count;
    (0..count).map(|share| splits[start(share)..start(share + 1)].to_vec()).collect()
}

fn plan(
    graph: &Arc<Graph>,
    outlines: &[Outline],
    layout: &Layout,
    attempt: &Attempt,
) -> Outcome<Vec<Way>> {
    let (mut ways, mut volatile_so_far) = (Vec::new(), Vec::new());
    for sink in 0..graph.outputs.len() {
        let staged = Staging::plan(graph, outlines, layout, sink, None)?;
        let mut is_fickle = staged.has_choices;
        for index in staged.computed {
            let node = &graph.nodes[index];
            if !staged.volatile.contains(&index) && !attempt.volatile.lock().contains(&*node.name) {
                continue;
            }
            if volatile_so_far.contains(&index) {
                let error = Error::invalid(
                    "a cluster computes a table once for each of its readers, and with a function \
                     like random() or uuid() they would see different rows",
                );
                let help = "Write this table to one sink, and read that in a second job.";
                return Err(refusal(node, &error.with_help(help)).into());
            }
            volatile_so_far.push(index);
            is_fickle = true;
        }
        let stages = staged.stages.into_iter().map(|(stage, _)| stage).collect();
        ways.push(Way { stages, is_fickle });
    }
    Ok(ways)
}

/// Some readers of a stage that was computed twice may have the first rows, and some the second.
fn refuse_mixed_rows(attendance: &Attendance, ways: &[Way]) -> Outcome<()> {
    let ledger = attendance.ledger.lock();
    let is_mixed = |(sink, way): (usize, &Way)| {
        way.is_fickle && ledger.has_repeated(sink, way.stages.len() - 1)
    };
    match ways.iter().enumerate().any(is_mixed) {
        true => Err(lost("executors were lost with rows that cannot be computed again exactly")),
        false => Ok(()),
    }
}

fn lost(cause: &str) -> Failure {
    Failure::curable(Error::failed(cause).with_help("Run the job again."), Cure::Again)
}

/// For a sink that only the client can write.
async fn fill_here(
    loading: &mut Loading,
    mut batches: BoxStream<'static, Result<RecordBatch>>,
) -> Outcome<()> {
    let feed = loading.detach();
    let feeding = async {
        let columns = Scan::of(feed.schema(), None).columns;
        let unfetched = |error| Failure::curable(error, Cure::Again);
        while let Some(batch) = batches.try_next().await.map_err(unfetched)?
            && feed.is_wanted()
        {
            feed.send(Rows::from_place_columns(&batch, feed.schema())?, &columns).await?;
        }
        feed.end(Ok(()));
        Ok(())
    };
    try_join(feeding, loading.fill()).await.map(drop)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_split_is_in_one_share_and_in_order() {
        for (splits, most) in (0..40).flat_map(|splits| (1..12).map(move |most| (splits, most))) {
            let splits = Vec::from_iter(0..splits);
            let shares = share_out(&splits, most);
            assert_eq!(shares.concat(), splits);
            assert_eq!(shares.len(), splits.len().clamp(1, most));
            assert!(splits.is_empty() || shares.iter().all(|share| !share.is_empty()));
        }
    }
}
