//! A part of the schema that is encoded by itself: one leaf that our own encoders take, or one
//! top-level column that is left to the parquet crate.

use std::sync::Arc;

use arrow::datatypes::{FieldRef, Schema};
use parquet::schema::types::{SchemaDescriptor, TypePtr};

use super::file::ColumnChunk;
use super::leaf::{self, Leaf, Pages, Plan};
use super::stock::StockColumn;
use crate::write::slab::Slab;
use crate::write::types;
use crate::{Compression, Format, Place, Result, size};

/// A lane, with what it holds of the open row group.
pub(super) struct Lane {
    route: Arc<Route>,
    state: State,
    /// What `state` took when it was last here.
    state_bytes: usize,
    pages: Pages,
}

struct Route {
    /// Where its values are in a batch.
    column: usize,
    field: FieldRef,
    /// How many lanes share that column.
    siblings: usize,
    way: Way,
}

enum Way {
    Own(Leaf),
    Stock(TypePtr, Compression),
}

/// What passes from one slab of a row group to the next.
#[derive(Default)]
enum State {
    /// There has been no slab yet, or a job has the state.
    #[default]
    None,
    Own(Plan),
    Stock(Box<StockColumn>),
}

/// A lane's work on one slab.
pub(super) struct Job {
    route: Arc<Route>,
    state: State,
}

/// What a job leaves.
pub(super) struct Done {
    /// There is none if the lane kept its state.
    state: Option<State>,
    pages: Pages,
}

/// The lanes of a file, in the order of its leaves.
pub(super) fn lanes(
    given: &Schema,
    stored: &Schema,
    parquet: &SchemaDescriptor,
    codec: Compression,
) -> Vec<Lane> {
    let mut leaves = vec![Vec::new(); stored.fields().len()];
    for (index, leaf) in parquet.columns().iter().enumerate() {
        leaves[parquet.get_column_root_idx(index)].push(leaf.clone());
    }
    let mut lanes = Vec::new();
    for (column, (field, leaves)) in stored.fields().iter().zip(leaves).enumerate() {
        let ways = match leaf::leaves(given.field(column), field, leaves, codec) {
            Some(leaves) => leaves.into_iter().map(Way::Own).collect(),
            None => vec![Way::Stock(parquet.root_schema().get_fields()[column].clone(), codec)],
        };
        let siblings = ways.len();
        let route = |way| Arc::new(Route { column, field: field.clone(), siblings, way });
        lanes.extend(ways.into_iter().map(route).map(Lane::new));
    }
    lanes
}

impl Lane {
    fn new(route: Arc<Route>) -> Self {
        Self { route, state: State::None, state_bytes: 0, pages: Pages::default() }
    }

    /// The memory that it holds.
    pub fn bytes(&self) -> usize {
        self.state_bytes + self.pages.size()
    }

    /// About how many bytes [`close`](Self::close) has to go through.
    pub fn closing_bytes(&self) -> usize {
        self.state_bytes
    }

    /// About how many bytes of a slab are this lane's.
    pub fn weight(&self, slab: &Slab) -> usize {
        let arrays = slab.batches.iter().map(|batch| batch.column(self.route.column));
        arrays.map(|array| size::bytes(array, 0..array.len())).sum::<usize>() / self.route.siblings
    }

    /// Unless the job [is free](Job::is_free), its result is needed before the next is asked for.
    pub fn job(&mut self) -> Job {
        let state = match &self.state {
            State::Own(plan) if plan.is_free() => State::Own(plan.without_dictionary()),
            _ => std::mem::take(&mut self.state),
        };
        Job { route: self.route.clone(), state }
    }

    pub fn absorb(&mut self, done: Done) {
        if let Some(state) = done.state {
            self.state_bytes = match &state {
                State::None => 0,
                State::Own(plan) => plan.bytes(),
                State::Stock(column) => column.bytes(),
            };
            self.state = state;
        }
        self.pages.append(done.pages);
    }

    /// Takes the open row group, and leaves the lane ready for the next.
    pub fn take(&mut self) -> Self {
        std::mem::replace(self, Self::new(self.route.clone()))
    }

    /// Ends a row group that has rows.
    pub fn close(self) -> Result<Vec<ColumnChunk>> {
        match (&self.route.way, self.state) {
            (Way::Own(leaf), State::Own(plan)) => Ok(vec![leaf.close(plan, self.pages)?]),
            (_, State::Stock(column)) => column.close(),
            _ => Ok(Vec::new()),
        }
    }
}

impl Job {
    /// Whether it can run beside the lane's other jobs.
    pub fn is_free(&self) -> bool {
        matches!(&self.state, State::Own(plan) if plan.is_free())
    }

    /// Encodes one slab of about `slabs` that the row group will have.
    pub fn run(self, slab: &Slab, slabs: usize) -> Result<Done> {
        let is_free = self.is_free();
        let Route { column, field, way, .. } = &*self.route;
        let arrays = slab.batches.iter().map(|batch| batch.column(*column));
        let encode = || -> Result<(State, Pages)> {
            match way {
                Way::Own(leaf) => {
                    let mut plan =
                        if let State::Own(plan) = self.state { plan } else { Plan::default() };
                    let pages = leaf.encode(arrays, &mut plan, slabs)?;
                    Ok((State::Own(plan), pages))
                }
                Way::Stock(parquet_type, codec) => {
                    let mut stock = match self.state {
                        State::Stock(stock) => stock,
                        _ => Box::new(StockColumn::new(field, parquet_type, *codec)?),
                    };
                    for array in arrays {
                        stock.write(&types::store(array, field.data_type(), Format::Parquet)?)?;
                    }
                    Ok((State::Stock(stock), Pages::default()))
                }
            }
        };
        let (state, pages) = encode().map_err(|e| e.at(Place::default().column(field.name())))?;
        Ok(Done { state: (!is_free).then_some(state), pages })
    }
}
