//! Batches of any size, regrouped into runs of rows of about one size.

use arrow::record_batch::RecordBatch;

use crate::{Result, Workers, size};

/// What an array costs to hold, apart from its values.
const ARRAY_BYTES: usize = 160;
/// How many times its own size a slab may keep alive in buffers that it shares.
const PINNED: usize = 4;

/// Some consecutive rows: the unit of encoding.
#[derive(Debug, Default)]
pub(super) struct Slab {
    /// None is empty.
    pub batches: Vec<RecordBatch>,
    /// Whether it was cut by its size, so that more rows are likely to follow.
    pub is_full: bool,
}

impl Slab {
    pub fn rows(&self) -> usize {
        self.batches.iter().map(RecordBatch::num_rows).sum()
    }

    /// Removes the first `rows` rows, or all if there are fewer, and returns them.
    pub fn split_to(&mut self, mut rows: usize) -> Self {
        let mut head = Vec::new();
        for batch in std::mem::take(&mut self.batches) {
            let taken = rows.min(batch.num_rows());
            rows -= taken;
            if taken == batch.num_rows() {
                head.push(batch);
                continue;
            }
            head.extend((taken > 0).then(|| batch.slice(0, taken)));
            self.batches.push(batch.slice(taken, batch.num_rows() - taken));
        }
        Self { batches: head, is_full: self.is_full }
    }
}

/// Gathers small batches and cuts large ones, without copying.
#[derive(Debug)]
pub(super) struct Slabs {
    limit: usize,
    open: Slab,
    bytes: usize,
}

impl Slabs {
    pub fn new(limit: usize) -> Self {
        Self { limit, open: Slab::default(), bytes: 0 }
    }

    /// Adds a batch, and passes each slab that fills up to `full`.
    pub fn add(
        &mut self,
        batch: &RecordBatch,
        full: &mut impl FnMut(Slab) -> Result<()>,
    ) -> Result<()> {
        if batch.num_rows() == 0 {
            return Ok(());
        }
        let overhead = batch.num_columns() * ARRAY_BYTES;
        size::split(batch, self.limit, &mut |piece, bytes| {
            let whole = piece.num_rows() == batch.num_rows();
            let pinned = if whole { piece.get_array_memory_size() / PINNED } else { 0 };
            self.bytes += (bytes + overhead).max(pinned);
            self.open.batches.push(piece);
            // Closing a little early keeps slabs within a half of the limit either way.
            match self.bytes > self.limit / 2 {
                true => self.take().map_or(Ok(()), |slab| full(Slab { is_full: true, ..slab })),
                false => Ok(()),
            }
        })
    }

    /// The rows that have not filled a slab.
    pub fn take(&mut self) -> Option<Slab> {
        self.bytes = 0;
        Some(std::mem::take(&mut self.open)).filter(|slab| !slab.batches.is_empty())
    }
}

/// How a format whose slabs are encoded apart from each other spends its memory.
#[derive(Debug, Clone, Copy)]
pub(super) struct Pace {
    pub slab_bytes: usize,
    pub in_flight: usize,
}

impl Pace {
    /// `growth` is how many times its own size a slab may take while it is encoded.
    pub fn new(workers: &Workers, memory: usize, best_bytes: usize, growth: usize) -> Self {
        const SMALLEST: usize = 32 << 10;

        let in_flight = 2 * workers.threads();
        let slab_bytes = (memory / growth / (in_flight + 1)).clamp(SMALLEST, best_bytes);
        Self { slab_bytes, in_flight: (memory / growth / slab_bytes).clamp(1, in_flight) }
    }
}
