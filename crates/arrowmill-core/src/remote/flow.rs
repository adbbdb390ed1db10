//! A table's rows as partitions that tasks compute apart from each other.

use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use arrowmill_formats::Error;
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt, future};

use super::Input;
use crate::Rows;
use crate::failure::Outcome;
use crate::operators::exec::Batches;

pub(super) type RowStream = BoxStream<'static, Outcome<Rows>>;

/// Where a table's rows have an order, its partitions give it when they are read in turn.
#[derive(Clone)]
pub(super) struct Flow {
    pub(super) schema: SchemaRef,
    pub(super) partitions: usize,
    /// The stages that it reads.
    pub(super) inputs: Vec<Input>,
    /// Whether it only reads a source, so that its rows know their places.
    pub(super) is_source: bool,
    open: Arc<dyn Fn(usize) -> RowStream + Send + Sync>,
}

impl Flow {
    /// `open` is called when the first rows of a partition are wanted.
    pub(super) fn new(
        schema: SchemaRef,
        partitions: usize,
        inputs: Vec<Input>,
        open: impl Fn(usize) -> Outcome<RowStream> + Send + Sync + 'static,
    ) -> Self {
        let open = Arc::new(open);
        let lazily = move |partition| {
            let open = Arc::clone(&open);
            stream::once(async move { open(partition) }).try_flatten().boxed()
        };
        Self { schema, partitions, inputs, is_source: false, open: Arc::new(lazily) }
    }

    pub(super) fn rows(&self, partition: usize) -> RowStream {
        (self.open)(partition)
    }

    pub(super) fn batches(&self, partition: usize) -> Batches {
        self.rows(partition).map_ok(|rows| rows.batch().clone()).boxed()
    }

    /// Passes each partition's stream through `change`.
    pub(super) fn through(
        self,
        schema: SchemaRef,
        change: impl Fn(usize, RowStream) -> Outcome<RowStream> + Send + Sync + 'static,
    ) -> Self {
        let (partitions, inputs) = (self.partitions, self.inputs.clone());
        Self::new(schema, partitions, inputs, move |at| change(at, self.rows(at)))
    }

    /// Changes each batch.
    pub(super) fn map(
        self,
        schema: SchemaRef,
        change: impl Fn(Rows) -> Result<Rows, Error> + Send + Sync + 'static,
    ) -> Self {
        let (change, is_source) = (Arc::new(change), self.is_source);
        let changed = self.through(schema, move |_, rows| {
            let change = Arc::clone(&change);
            Ok(rows.and_then(move |rows| future::ready(change(rows).map_err(Into::into))).boxed())
        });
        Self { is_source, ..changed }
    }

    /// Keeps the columns at these positions.
    pub(super) fn project(self, columns: Vec<usize>) -> Result<Self, Error> {
        let schema = Arc::new(self.schema.project(&columns)?);
        Ok(self.map(schema, move |rows| rows.project(&columns)))
    }

    /// One task computes all the partitions, one after another.
    pub(super) fn in_turn(self) -> Self {
        if self.partitions == 1 {
            return self;
        }
        let (schema, inputs) = (self.schema.clone(), whole(&self.inputs));
        let is_source = self.is_source;
        let open = move |_| {
            let flow = self.clone();
            Ok(stream::iter(0..flow.partitions).flat_map(move |at| flow.rows(at)).boxed())
        };
        Self { is_source, ..Self::new(schema, 1, inputs, open) }
    }

    /// The partitions of the first, then those of the second, and so on.
    pub(super) fn chain(schema: SchemaRef, flows: Vec<Self>) -> Self {
        let inputs = flows.iter().flat_map(|flow| whole(&flow.inputs)).collect();
        let parts = flows.iter().flat_map(|it| (0..it.partitions).map(|at| (it.clone(), at)));
        let parts: Vec<_> = parts.collect();
        Self::new(schema, parts.len(), inputs, move |partition| {
            let (flow, at) = parts.get(partition).ok_or_else(super::wire::other_build)?;
            Ok(flow.rows(*at))
        })
    }
}

/// The same inputs, for a reader whose partitions are not numbered like theirs.
pub(super) fn whole(inputs: &[Input]) -> Vec<Input> {
    inputs.iter().map(|input| Input { is_whole: true, ..*input }).collect()
}
