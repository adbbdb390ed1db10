//! Parquet. Each slab of rows is encoded column by column on the workers, and a row group gathers
//! the encoded pages, so that memory holds few rows that are not yet compressed.
//!
//! A column with a dictionary takes its slabs one after another. One without needs nothing from the
//! slab before, so even a single heavy column is encoded on all workers.

mod file;
mod lane;
mod leaf;
mod stock;
#[cfg(test)]
mod tests;

use std::collections::VecDeque;
use std::sync::Arc;

use arrow::datatypes::Schema;
use parquet::arrow::ArrowSchemaConverter;
use parquet::file::metadata::ParquetMetaData;

use self::file::ParquetFile;
use self::lane::{Done, Lane};
use super::slab::Slab;
use super::{Counted, Encoder, Layout, types};
use crate::{Error, Format, Ordered, Result, Workers, size};

/// Small enough to be still in the processor's cache when its turn comes.
const SLAB_BYTES: usize = 4 << 20;
/// With many columns a slab is larger, so that its pages are not all headers.
const LEAF_BYTES: usize = 8 << 10;
const GROUP_BYTES: usize = 32 << 20;
/// Less than this is not worth a task of its own.
const TASK_BYTES: usize = 128 << 10;

type Tasks = Ordered<Vec<(usize, Done)>>;

pub(super) struct ParquetEncoder {
    lanes: Vec<Lane>,
    file: ParquetFile,
    workers: Workers,
    slab_bytes: usize,
    most_slabs: usize,
    group_bytes: usize,
    group_rows: usize,
    /// The rows of the open row group.
    rows: usize,
    /// Tasks that hold their lanes' state, which the next slab has to wait for.
    chained: Tasks,
    free: Tasks,
    /// How many of the `free` tasks belong to each slab in flight.
    free_counts: VecDeque<usize>,
}

impl ParquetEncoder {
    pub fn new(schema: &Schema, layout: &Layout, workers: &Workers, memory: usize) -> Result<Self> {
        let stored = types::stored_schema(schema, Format::Parquet)?;
        let converter = ArrowSchemaConverter::new().with_coerce_types(true).schema_root("schema");
        let columns = converter.convert(&stored).map_err(|e| Error::invalid(e.to_string()))?;
        let best_bytes = (columns.num_columns() * LEAF_BYTES).clamp(SLAB_BYTES, 4 * SLAB_BYTES);
        let slab_bytes = (memory / 8).clamp(64 << 10, best_bytes);
        Ok(Self {
            lanes: lane::lanes(schema, &stored, &columns, layout.compression),
            file: ParquetFile::new(&stored, Arc::new(columns)),
            workers: workers.clone(),
            slab_bytes,
            most_slabs: (memory / 4 / slab_bytes).clamp(1, workers.threads() + 1),
            group_bytes: (memory / 2).clamp(256 << 10, GROUP_BYTES),
            group_rows: layout.row_group_rows,
            rows: 0,
            chained: Ordered::new(workers),
            free: Ordered::new(workers),
            free_counts: VecDeque::new(),
        })
    }

    /// The memory that the open row group takes.
    fn open_bytes(&self) -> usize {
        self.lanes.iter().map(Lane::bytes).sum()
    }

    /// Waits for every chained task, and until only `slabs` slabs have free tasks in flight.
    fn collect(&mut self, slabs: usize) -> Result<()> {
        let due = self.free_counts.len().saturating_sub(slabs);
        let free = (0..self.free_counts.drain(..due).sum()).filter_map(|_: usize| self.free.pop());
        for task in free.chain(std::iter::from_fn(|| self.chained.pop())) {
            task?.into_iter().for_each(|(lane, done)| self.lanes[lane].absorb(done));
        }
        Ok(())
    }

    fn dispatch(&mut self, slab: Slab) {
        let (rows, slab) = (slab.rows(), Arc::new(slab));
        self.rows += rows;
        // Whether a dictionary pays depends on how many more slabs will share it.
        let slabs = if slab.is_full { 4 * self.group_bytes / self.slab_bytes } else { 1 };
        let slabs = slabs.min(self.group_rows / rows.max(1)).max(1);
        let jobs = self.lanes.iter_mut().map(|lane| (lane.weight(&slab), lane.job())).enumerate();
        let (free, chained): (Vec<_>, Vec<_>) = jobs.partition(|(_, (_, job))| job.is_free());
        let in_flight = self.free.len();
        for (jobs, tasks) in [(chained, &mut self.chained), (free, &mut self.free)] {
            let weights: Vec<_> = jobs.iter().map(|(_, (weight, _))| *weight).collect();
            let parts = (weights.iter().sum::<usize>() / TASK_BYTES).min(self.workers.threads());
            let mut jobs = jobs.into_iter();
            for run in size::runs(&weights, parts) {
                let (jobs, slab) =
                    (jobs.by_ref().take(run.len()).collect::<Vec<_>>(), slab.clone());
                tasks.push(move || {
                    let done =
                        jobs.into_iter().map(|(at, (_, job))| Ok((at, job.run(&slab, slabs)?)));
                    done.collect()
                });
            }
        }
        self.free_counts.push_back(self.free.len() - in_flight);
    }

    fn end_group(&mut self) -> Result<()> {
        self.collect(0)?;
        let weights: Vec<_> = self.lanes.iter().map(Lane::closing_bytes).collect();
        let parts = (weights.iter().sum::<usize>() / TASK_BYTES).min(self.workers.threads());
        let mut closing = Ordered::new(&self.workers);
        for run in size::runs(&weights, parts) {
            let lanes: Vec<_> = self.lanes[run].iter_mut().map(Lane::take).collect();
            closing.push(|| lanes.into_iter().map(Lane::close).collect::<Result<Vec<_>>>());
        }
        let mut chunks = Vec::new();
        while let Some(closed) = closing.pop() {
            chunks.extend(closed?.into_iter().flatten());
        }
        self.file.add_group(std::mem::take(&mut self.rows), chunks)
    }
}

impl Encoder for ParquetEncoder {
    fn slab_bytes(&self) -> usize {
        self.slab_bytes
    }

    fn push(&mut self, mut slab: Slab, out: &mut Counted) -> Result<()> {
        while !slab.batches.is_empty() {
            self.collect(self.most_slabs - 1)?;
            if self.rows == self.group_rows || self.open_bytes() >= self.group_bytes {
                self.end_group()?;
            }
            self.dispatch(slab.split_to(self.group_rows - self.rows));
            // The last row group leaves memory at least as fast as this one fills it.
            let room = self.group_bytes.saturating_sub(self.open_bytes());
            let left = self.file.backlog_bytes().saturating_sub(self.slab_bytes / 2);
            self.file.drain(left.min(room), out)?;
        }
        Ok(())
    }

    fn flush(&mut self, out: &mut Counted) -> Result<()> {
        self.file.drain(0, out)?;
        if self.rows > 0 {
            self.end_group()?;
        }
        self.file.drain(0, out)
    }

    fn finish(self: Box<Self>, out: &mut Counted) -> Result<Option<ParquetMetaData>> {
        self.file.finish(out).map(Some)
    }

    fn held_bytes(&self) -> u64 {
        (self.open_bytes() + self.file.backlog_bytes()) as u64
    }
}
