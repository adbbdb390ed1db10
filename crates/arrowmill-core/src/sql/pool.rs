//! The memory pool of a job's transforms.
//!
//! In DataFusion's fair pool alone, a sort that spills fills the pool with its own output and then
//! fails for want of room to merge, and of several sorts the first to merge starves the others.

use std::fmt;

use datafusion::common::resources_err;
use datafusion::error::Result;
use datafusion::execution::memory_pool::{
    FairSpillPool, MemoryConsumer, MemoryLimit, MemoryPool, MemoryReservation,
};

/// The most spilled runs that one merge reads at once, which bounds it to a few batches of each.
pub(super) const MERGE_FAN_IN: usize = 16;

/// A fair pool that merges do not compete for. A merge holds either rows that its sort has already
/// reserved twice over, or [`MERGE_FAN_IN`] runs' batches once the sort has given up its share.
#[derive(Debug)]
pub(super) struct SqlPool {
    fair: FairSpillPool,
    size: usize,
}

impl SqlPool {
    pub(super) fn new(size: usize) -> Self {
        Self { fair: FairSpillPool::new(size), size }
    }
}

fn is_merge(consumer: &MemoryConsumer) -> bool {
    ["ExternalSorterMerge", "SortPreservingMerge"]
        .iter()
        .any(|name| consumer.name().starts_with(name))
}

impl fmt::Display for SqlPool {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.fair.fmt(formatter)
    }
}

impl MemoryPool for SqlPool {
    fn name(&self) -> &str {
        self.fair.name()
    }

    fn register(&self, consumer: &MemoryConsumer) {
        self.fair.register(consumer);
    }

    fn unregister(&self, consumer: &MemoryConsumer) {
        self.fair.unregister(consumer);
    }

    fn grow(&self, reservation: &MemoryReservation, additional: usize) {
        if !is_merge(reservation.consumer()) {
            self.fair.grow(reservation, additional);
        }
    }

    fn shrink(&self, reservation: &MemoryReservation, shrink: usize) {
        if !is_merge(reservation.consumer()) {
            self.fair.shrink(reservation, shrink);
        }
    }

    fn try_grow(&self, reservation: &MemoryReservation, additional: usize) -> Result<()> {
        let consumer = reservation.consumer();
        if !is_merge(consumer) {
            return self.fair.try_grow(reservation, additional);
        }
        if reservation.size().saturating_add(additional) > self.size {
            return resources_err!("{} needs more than {} bytes", consumer.name(), self.size);
        }
        Ok(())
    }

    fn reserved(&self) -> usize {
        self.fair.reserved()
    }

    fn memory_limit(&self) -> MemoryLimit {
        self.fair.memory_limit()
    }
}
