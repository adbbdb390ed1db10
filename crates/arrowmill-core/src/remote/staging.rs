//! Cuts the way to one sink into stages. The client and every task do this, with the same result.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;

use arrow::array::{ArrayRef, BooleanArray, RecordBatch};
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use arrowmill_formats::Error;
use datafusion::execution::runtime_env::RuntimeEnv;
use datafusion::execution::{SessionState, TaskContext};
use futures::{StreamExt, TryStreamExt};

use super::flow::{Flow, RowStream};
use super::task::Task;
use super::wire::{Key, Layout, Role, Writing, other_build};
use super::{Hashing, Input, Stage, query};
use crate::align::batch_of;
use crate::failure::Outcome;
use crate::graph::Graph;
use crate::job::Definition;
use crate::operators::exec::Batches;
use crate::plan::{Outline, ScanExec, batches_of, union};
use crate::rows::relabel;
use crate::{Rows, Transform};

pub(super) struct Staging<'a> {
    graph: &'a Arc<Graph>,
    pub(super) outlines: &'a [Outline],
    pub(super) layout: &'a Layout,
    /// The client has none, and opens no flow.
    venue: Option<&'a Venue>,
    sink: usize,
    digest: DefaultHasher,
    pub(super) staged: Staged,
}

/// The task in which flows are opened, and the memory that its queries share.
pub(super) struct Venue {
    pub(super) task: Arc<Task>,
    pub(super) runtime: Arc<RuntimeEnv>,
}

#[derive(Default)]
pub(super) struct Staged {
    /// The last is the sink's. Some may be read by none.
    pub(super) stages: Vec<(Stage, Flow)>,
    /// Each of the graph's nodes, as often as it is computed.
    pub(super) computed: Vec<usize>,
    /// The queries that call a function like `random()`.
    pub(super) volatile: Vec<usize>,
    /// Whether some query may give other rows the next time, as when it picks among ties.
    pub(super) has_choices: bool,
}

impl<'a> Staging<'a> {
    pub(super) fn plan(
        graph: &'a Arc<Graph>,
        outlines: &'a [Outline],
        layout: &'a Layout,
        sink: usize,
        venue: Option<&'a Venue>,
    ) -> Outcome<Staged> {
        let (digest, staged) = Default::default();
        let mut this = Self { graph, outlines, layout, venue, sink, digest, staged };
        let ((_, table), (_, writing)) =
            graph.outputs.get(sink).zip(layout.sinks.get(sink)).ok_or_else(other_build)?;
        let all = Vec::from_iter(0..outlines[*table].feed.schema().fields().len());
        let flow = match (this.table(*table, &all)?, writing) {
            (flow, Writing::Executors(it)) if it.has_one_writer => this.in_order(flow),
            (flow, Writing::Client) => with_places(flow),
            (flow, _) => flow,
        };
        this.add_stage(flow, None);
        Ok(this.staged)
    }

    /// These columns of the graph's node at `index`.
    pub(super) fn table(&mut self, index: usize, columns: &[usize]) -> Outcome<Flow> {
        let (graph, outline) = (Arc::clone(self.graph), &self.outlines[index]);
        let node = &graph.nodes[index];
        let key = Key {
            role: Role::Transform,
            name: node.name.clone(),
            reader: [self.sink, self.staged.computed.len()],
            partition: 0,
        };
        self.staged.computed.push(index);
        let flow = match (&node.definition, &node.inputs[..]) {
            (Definition::Source(_), _) => self.source(index),
            (Definition::Sql { .. }, _) => query::spread(self, index),
            (Definition::Union { .. }, inputs) => self.union(outline, inputs, &key),
            (Definition::Operator { transform, .. }, [(_, input)]) => {
                self.operator(outline, *input, transform, key)
            }
            _ => Err(other_build().into()),
        };
        let flow = flow.map_err(|failure| failure.map(|error| node.blame_once(error)))?;

        let position = |column| outline.columns.iter().position(|it| it == column);
        let positions = columns.iter().map(position).collect::<Option<_>>();
        let (is_source, schema) = (flow.is_source, flow.schema.clone());
        let mut flow = flow.through(schema, move |_, rows| {
            let graph = Arc::clone(&graph);
            Ok(rows.map_err(move |it| it.map(|error| graph.nodes[index].blame_once(error))).boxed())
        });
        flow.is_source = is_source;
        Ok(flow.project(positions.ok_or_else(other_build)?)?)
    }

    fn source(&self, index: usize) -> Outcome<Flow> {
        let (outline, name) = (&self.outlines[index], &self.graph.nodes[index].name);
        let sources = &self.layout.sources;
        let at = sources.iter().position(|it| it.opening.name == *name).ok_or_else(other_build)?;
        let (task, demand) = (self.task(), outline.feed.demand());
        let open = move |share| task()?.read(at, share, demand.clone());
        let mut flow = Flow::new(outline.schema()?, sources[at].shares.len(), Vec::new(), open);
        flow.is_source = true;
        Ok(flow)
    }

    fn operator(
        &mut self,
        outline: &Outline,
        input: usize,
        transform: &Arc<dyn Transform>,
        key: Key,
    ) -> Outcome<Flow> {
        let all = Vec::from_iter(0..self.outlines[input].feed.schema().fields().len());
        let input = match self.table(input, &all)? {
            flow if transform.is_row_wise() => flow,
            flow if transform.may_end_early() => flow.in_turn(),
            flow => self.in_order(flow),
        };
        // The order of a join's or a group's rows is left to chance, and state depends on it.
        self.staged.has_choices |= !transform.is_row_wise() && !input.is_source;
        let (task, transform, schema) = (self.task(), Arc::clone(transform), outline.schema()?);
        let (partitions, inputs) = (input.partitions, input.inputs.clone());
        Ok(Flow::new(schema.clone(), partitions, inputs, move |partition| {
            let context = task()?.transform_context(Key { partition, ..key.clone() })?;
            let (input, counters) = (input.clone(), Arc::clone(&context.counters));
            let rows = ScanExec::plan(input.schema.clone(), 1, Default::default(), move |_| {
                let counters = Arc::clone(&counters);
                let count = move |batch: &RecordBatch| counters.add_rows(batch.num_rows());
                Ok(input.batches(partition).inspect_ok(count).boxed())
            });
            let plan = transform.plan_in(rows, &context).map_err(query::failed)?;
            let batches = batches_of(plan, Arc::new(TaskContext::default()));
            Ok(query::rows_of(batches.map_err(query::failed)?, schema.clone()))
        }))
    }

    fn union(&mut self, outline: &Outline, inputs: &[(String, usize)], key: &Key) -> Outcome<Flow> {
        let (schema, mut flows, mut first) = (outline.schema()?, Vec::new(), 0);
        for (_, input) in inputs {
            let own = self.outlines[*input].feed.schema();
            let wanted = union::wanted(own, outline.feed.schema(), &outline.columns);
            let flow = self.table(*input, &wanted)?;
            let (task, key, target) = (self.task(), key.clone(), schema.clone());
            let partitions = flow.partitions;
            flows.push(flow.through(schema.clone(), move |partition, rows| {
                let key = Key { partition: first + partition, ..key.clone() };
                let (context, target) = (task()?.transform_context(key)?, target.clone());
                let fit = move |rows: Outcome<Rows>| {
                    let rows = rows?;
                    context.counters.add_rows(rows.len());
                    Ok(union::fit(&rows, &target, &context)?.into())
                };
                Ok(rows.map(fit).boxed())
            }));
            first += partitions;
        }
        Ok(Flow::chain(schema, flows))
    }

    /// One partition. Work on the rows stays spread out, but merely reading them is not worth a copy.
    pub(super) fn in_order(&mut self, flow: Flow) -> Flow {
        match flow.partitions == 1 || flow.is_source {
            true => flow.in_turn(),
            false => self.exchange(flow, None).in_turn(),
        }
    }

    /// Makes `flow` a stage, and gives its rows as later stages get them.
    pub(super) fn exchange(&mut self, flow: Flow, hashing: Option<Hashing>) -> Flow {
        let partitions = hashing.as_ref().map_or(flow.partitions, |it| it.partitions);
        let input = Input { stage: self.staged.stages.len(), is_whole: hashing.is_none() };
        let (task, schema) = (self.task(), flow.schema.clone());
        self.add_stage(flow, hashing);
        Flow::new(schema.clone(), partitions, vec![input], move |partition| {
            Ok(unpacked(task()?.input(input.stage, partition), schema.clone()))
        })
    }

    fn add_stage(&mut self, flow: Flow, hashing: Option<Hashing>) {
        let stage = Stage {
            sink: self.sink,
            number: self.staged.stages.len(),
            schema: packed_schema(&flow.schema),
            partitions: flow.partitions,
            hashing,
            inputs: flow.inputs.clone(),
            digest: self.digest.finish(),
        };
        self.staged.stages.push((stage, flow));
    }

    pub(super) fn context_for(&self, state: &SessionState) -> Arc<TaskContext> {
        let runtime = self.venue.map_or(state.runtime_env(), |venue| &venue.runtime);
        Arc::new(TaskContext::from(state).with_runtime(Arc::clone(runtime)))
    }

    pub(super) fn note_plan(&mut self, plan: &str) {
        plan.hash(&mut self.digest);
    }

    fn task(&self) -> impl Fn() -> Result<Arc<Task>, Error> + Send + Sync + use<> {
        let task = self.venue.map(|venue| Arc::clone(&venue.task));
        move || task.clone().ok_or_else(|| Error::failed("only an executor moves rows"))
    }
}

/// Rows travel under plain names, and never without a column, which would lose their count.
pub(super) fn packed_schema(schema: &Schema) -> SchemaRef {
    let types = schema.fields().iter().map(|field| field.data_type().clone());
    let types = types.chain(schema.fields().is_empty().then_some(DataType::Boolean));
    let fields = types.enumerate().map(|(at, it)| Field::new(format!("c{at}"), it, true));
    Arc::new(Schema::new(Vec::from_iter(fields)))
}

pub(super) fn packed(batch: &RecordBatch, schema: &SchemaRef) -> Result<RecordBatch, Error> {
    if batch.num_columns() > 0 {
        return Ok(relabel(batch, schema)?);
    }
    let filler: ArrayRef = Arc::new(BooleanArray::new_null(batch.num_rows()));
    batch_of(schema, vec![filler], batch.num_rows())
}

fn unpacked(batches: Batches, schema: SchemaRef) -> RowStream {
    batches.map(move |batch| Ok(relabel(&batch?, &schema).map_err(Error::from)?.into())).boxed()
}

/// Adds each row's file and line, so that a sink on the client can name a row that it refuses.
fn with_places(flow: Flow) -> Flow {
    let places = [("file", DataType::Utf8), ("line", DataType::UInt64)];
    let places = places.map(|(name, it)| Arc::new(Field::new(name, it, true)));
    let fields = flow.schema.fields().iter().cloned().chain(places);
    let schema = Arc::new(Schema::new(Vec::from_iter(fields)));
    flow.map(schema.clone(), move |rows| {
        let columns = [rows.batch().columns(), &rows.place_columns()].concat();
        Ok(batch_of(&schema, columns, rows.len())?.into())
    })
}
