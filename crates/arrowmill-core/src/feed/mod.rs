//! The queues between a table and those who read it.
//!
//! A table is produced once, however many read it. Each reader has a queue that is bounded in
//! bytes, and the producer waits for the fullest. That alone would deadlock when one query reads a
//! table twice, or two queries take two tables in opposite orders: a reader leaves its queue alone
//! while it waits for rows that the blocked producer holds back. So the queue of a reader that has
//! several inputs overflows to disk once it stands still while another reader goes hungry.

mod spool;

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use arrowmill_formats::{Error, Result};
use futures::StreamExt;
use futures::stream::{self, BoxStream};
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{Instant, timeout};

pub(crate) use self::spool::{Spool, Spooled};
use crate::failure::{Failure, Outcome};
use crate::{Rows, Scan};

/// How long a full queue must stand still before it is taken for blocked rather than slow.
/// Only the use of disk depends on this, never the result.
const STALL: Duration = Duration::from_millis(250);

/// The producer's end.
pub(crate) struct Feed {
    schema: SchemaRef,
    capacity: usize,
    spool: Spool,
    state: Mutex<State>,
    /// Tells the producer that a reader took rows, went hungry or left.
    taken: Notify,
    /// Tells readers that rows or the end came.
    arrived: Notify,
}

#[derive(Default)]
struct State {
    queues: Vec<Queue>,
    end: Option<Outcome<()>>,
}

struct Queue {
    scan: Scan,
    entries: VecDeque<Entry>,
    bytes_in_memory: usize,
    is_open: bool,
    is_hungry: bool,
    may_spill: bool,
    last_taken: Instant,
}

enum Entry {
    Memory(Rows, usize),
    /// The rows' places, without their values, and where the values are.
    Disk(Rows, Spooled),
}

impl Feed {
    pub(crate) fn new(schema: SchemaRef, capacity: usize, spool: Spool) -> Arc<Self> {
        let (state, taken, arrived) = Default::default();
        Arc::new(Self { schema, capacity, spool, state, taken, arrived })
    }

    pub(crate) fn schema(&self) -> &SchemaRef {
        &self.schema
    }

    pub(crate) fn spool(&self) -> &Spool {
        &self.spool
    }

    /// Adds a reader, before the first rows are sent. Its columns may come in any order.
    pub(crate) fn subscribe(self: &Arc<Self>, scan: Scan) -> Subscription {
        let queues = &mut self.state.lock().queues;
        queues.push(Queue {
            scan,
            entries: VecDeque::new(),
            bytes_in_memory: 0,
            is_open: true,
            is_hungry: false,
            may_spill: false,
            last_taken: Instant::now(),
        });
        Subscription { feed: Arc::clone(self), index: queues.len() - 1 }
    }

    pub(crate) fn subscribe_to_all(self: &Arc<Self>) -> Subscription {
        self.subscribe(Scan::of(&self.schema, None))
    }

    /// The least that serves every reader.
    pub(crate) fn demand(&self) -> Scan {
        let state = self.state.lock();
        let mut scan = match &state.queues[..] {
            [only] => only.scan.clone(),
            queues => Scan {
                columns: queues.iter().flat_map(|queue| &queue.scan.columns).copied().collect(),
                ..Scan::default()
            },
        };
        scan.columns.sort_unstable();
        scan.columns.dedup();
        scan
    }

    /// Whether some reader may leave its queue alone while it waits for another input.
    pub(crate) fn may_be_kept_waiting(&self) -> bool {
        self.state.lock().queues.iter().any(|queue| queue.may_spill)
    }

    pub(crate) fn is_wanted(&self) -> bool {
        self.state.lock().queues.iter().any(|queue| queue.is_open)
    }

    /// Resolves when every reader has left.
    pub(crate) async fn abandoned(&self) {
        loop {
            let taken = self.taken.notified();
            if !self.is_wanted() {
                return;
            }
            taken.await;
        }
    }

    /// Hands `rows`, which hold the ascending `columns`, to every reader, then waits for room.
    pub(crate) async fn send(&self, rows: Rows, columns: &[usize]) -> Result<()> {
        if rows.is_empty() {
            return Ok(());
        }
        let readers = self.state.lock().queues.len();
        for index in 0..readers {
            let Some((share, is_full)) = self.share_of(index, &rows, columns)? else { continue };
            let entry = if is_full {
                let spooled = self.spool.put(share.batch().clone()).await?;
                Entry::Disk(share.with_batch(RecordBatch::new_empty(self.schema.clone())), spooled)
            } else {
                let bytes = share.batch().get_array_memory_size().max(share.len());
                Entry::Memory(share, bytes)
            };
            self.state.lock().queues[index].push(entry);
        }
        self.arrived.notify_waiters();
        self.room().await;
        Ok(())
    }

    /// Ends the table. Readers see a failure only after the rows that came before it, so that one
    /// who stops early does not depend on how far the producer had read ahead.
    pub(crate) fn end(&self, outcome: Outcome<()>) {
        self.state.lock().end.get_or_insert(outcome);
        self.arrived.notify_waiters();
    }

    /// The columns of `rows` that a reader wants, and whether its queue is full.
    fn share_of(
        &self,
        index: usize,
        rows: &Rows,
        columns: &[usize],
    ) -> Result<Option<(Rows, bool)>> {
        let state = self.state.lock();
        let queue = &state.queues[index];
        if !queue.is_open {
            return Ok(None);
        }
        let position = |column| columns.partition_point(|sent| sent < column);
        let positions: Vec<_> = queue.scan.columns.iter().map(position).collect();
        Ok(Some((rows.project(&positions)?, queue.bytes_in_memory >= self.capacity)))
    }

    async fn room(&self) {
        loop {
            let taken = self.taken.notified();
            let (is_ready, may_spill) = {
                let queues = &self.state.lock().queues;
                let is_full = |queue: &&Queue| queue.bytes_in_memory >= self.capacity;
                let one_is_hungry = queues.iter().any(|queue| queue.is_open && queue.is_hungry);
                let may_spill = one_is_hungry && queues.iter().filter(is_full).all(|q| q.may_spill);
                let is_blocked = |queue: &Queue| may_spill && queue.last_taken.elapsed() >= STALL;
                (queues.iter().filter(is_full).all(is_blocked), may_spill)
            };
            match (is_ready, may_spill) {
                (true, _) => return,
                (false, true) => drop(timeout(STALL / 4, taken).await),
                (false, false) => taken.await,
            }
        }
    }
}

impl Queue {
    fn push(&mut self, entry: Entry) {
        if self.is_open {
            if let Entry::Memory(_, bytes) = &entry {
                self.bytes_in_memory += bytes;
            }
            self.entries.push_back(entry);
            self.is_hungry = false;
        }
    }

    fn pop(&mut self) -> Option<Entry> {
        let entry = self.entries.pop_front();
        if let Some(Entry::Memory(_, bytes)) = &entry {
            self.bytes_in_memory -= bytes;
        }
        self.is_hungry = entry.is_none();
        self.last_taken = Instant::now();
        entry
    }
}

/// A reader's end. Several tasks may share it, each taking whatever comes next.
pub(crate) struct Subscription {
    feed: Arc<Feed>,
    index: usize,
}

impl Subscription {
    /// The columns of the whole table.
    pub(crate) fn schema(&self) -> &SchemaRef {
        &self.feed.schema
    }

    /// The next rows. Dropping the future loses none unless the queue may spill.
    pub(crate) async fn next(&self) -> Outcome<Option<Rows>> {
        loop {
            let arrived = self.feed.arrived.notified();
            let (entry, end) = {
                let mut state = self.feed.state.lock();
                let queue = &mut state.queues[self.index];
                if !queue.is_open {
                    return Err(Failure::from(Error::failed(
                        "a table was read after it was closed",
                    )));
                }
                (queue.pop(), state.end.clone())
            };
            self.feed.taken.notify_waiters();
            match (entry, end) {
                (Some(Entry::Memory(rows, _)), _) => return Ok(Some(rows)),
                (Some(Entry::Disk(places, spooled)), _) => {
                    return Ok(Some(places.with_batch(spooled.get().await?)));
                }
                (None, Some(end)) => return end.map(|()| None),
                (None, None) => arrived.await,
            }
        }
    }

    /// The values of the rows that this task gets.
    pub(crate) fn batches(self: Arc<Self>) -> BoxStream<'static, Outcome<RecordBatch>> {
        let next = |this: Arc<Self>| async {
            Ok(this.next().await?.map(|rows| (rows.batch().clone(), this)))
        };
        stream::try_unfold(self, next).fuse().boxed()
    }

    /// Says that the reader may leave this queue alone while it waits for another input.
    pub(crate) fn allow_spilling(&self) {
        self.feed.state.lock().queues[self.index].may_spill = true;
    }

    /// Says that no more rows are wanted.
    pub(crate) fn close(&self) {
        let queue = &mut self.feed.state.lock().queues[self.index];
        (queue.is_open, queue.bytes_in_memory) = (false, 0);
        queue.entries.clear();
        self.feed.taken.notify_waiters();
    }
}

impl Drop for Subscription {
    fn drop(&mut self) {
        self.close();
    }
}
