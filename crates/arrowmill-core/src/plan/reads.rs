//! A feed as a table that DataFusion can scan.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use arrowmill_formats::Error;
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::datasource::source_as_provider;
use datafusion::error::{DataFusionError, Result};
use datafusion::logical_expr::{LogicalPlan, TableScan};
use datafusion::physical_plan::ExecutionPlan;
use futures::stream::{self, BoxStream};
use futures::{FutureExt, StreamExt, TryStreamExt};
use parking_lot::Mutex;
use tokio::sync::OnceCell;

use super::adapter::Adapter;
use super::{Estimate, Growth, ScanExec, Scannable};
use crate::Scan;
use crate::events::Tap;
use crate::failure::{Failure, Outcome};
use crate::feed::{Feed, Spool, Spooled, Subscription};

/// The subscriptions of one transform.
#[derive(Clone, Default)]
pub(super) struct Reads(Arc<Mutex<Vec<Arc<Subscription>>>>, Tap);

impl Reads {
    pub(super) fn tap(&self) -> &Tap {
        &self.1
    }

    pub(super) fn subscribe(&self, feed: &Arc<Feed>, scan: Scan) -> Arc<Subscription> {
        let subscription = Arc::new(feed.subscribe(scan));
        self.0.lock().push(Arc::clone(&subscription));
        subscription
    }

    pub(super) fn len(&self) -> usize {
        self.0.lock().len()
    }

    pub(super) fn allow_spilling(&self) {
        self.0.lock().iter().for_each(|subscription| subscription.allow_spilling());
    }

    pub(super) fn close(&self) {
        self.0.lock().iter().for_each(|subscription| subscription.close());
    }
}

/// How a scan hands out its rows.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Access {
    /// Once, in order.
    Ordered,
    /// Once, each batch to whichever of so many partitions asks first.
    Shared(usize),
    /// Any number of times, as a recursive query needs.
    Repeated,
}

#[derive(Clone)]
pub(crate) struct FeedTable {
    feed: Arc<Feed>,
    schema: SchemaRef,
    estimate: Estimate,
    reads: Reads,
    access: Access,
    pub(super) growth: Growth,
}

impl FeedTable {
    pub(super) fn new(feed: &Arc<Feed>, estimate: Estimate, growth: Growth, reads: &Reads) -> Self {
        let (schema, access) = (feed.schema().clone(), Access::Ordered);
        Self { feed: Arc::clone(feed), schema, estimate, reads: reads.clone(), access, growth }
    }

    /// The job's table that `scan` reads, if it reads one.
    pub(crate) fn behind(scan: &TableScan) -> Option<Self> {
        source_as_provider(&scan.source)
            .ok()?
            .downcast_ref::<Adapter<Self>>()
            .map(|adapter| adapter.0.clone())
    }

    pub(crate) fn reads(&self, feed: &Arc<Feed>) -> bool {
        Arc::ptr_eq(&self.feed, feed)
    }

    pub(crate) fn estimate(&self) -> Estimate {
        self.estimate
    }

    pub(super) fn renamed(self, schema: SchemaRef) -> Self {
        Self { schema, ..self }
    }

    pub(super) fn with_access(self, access: Access) -> Self {
        Self { access, ..self }
    }
}

impl Scannable for FeedTable {
    fn schema(&self) -> SchemaRef {
        self.schema.clone()
    }

    fn plan(&self, mut scan: Scan) -> Result<Arc<dyn ExecutionPlan>> {
        if self.schema != *self.feed.schema() {
            // The source does not know its columns by the names in these filters.
            scan.filters = None;
        }
        let schema = Arc::new(self.schema.project(&scan.columns)?);
        let estimate = self.estimate.share(scan.columns.len(), self.schema.fields().len());
        let subscription = self.reads.subscribe(&self.feed, scan);
        let tap = self.reads.tap().clone();
        let partitions = match self.access {
            Access::Ordered => 1,
            Access::Shared(partitions) => partitions,
            Access::Repeated => {
                let replay = Arc::new(Replay {
                    subscription,
                    spool: self.feed.spool().clone(),
                    batches: OnceCell::new(),
                });
                return Ok(ScanExec::plan(schema, 1, estimate, move |_| {
                    Ok(tapped(Arc::clone(&replay).batches(), &tap))
                }));
            }
        };
        let started: Vec<_> = (0..partitions).map(|_| AtomicBool::new(false)).collect();
        Ok(ScanExec::plan(schema, partitions, estimate, move |partition| {
            // A second reading would find the rows gone. Only a join short of memory asks for one.
            match started[partition].swap(true, Relaxed) {
                false => Ok(tapped(Arc::clone(&subscription).batches(), &tap)),
                true => Err(DataFusionError::ResourcesExhausted(
                    "NestedLoopJoin needs its input twice".into(),
                )),
            }
        }))
    }
}

type Batches = BoxStream<'static, Outcome<RecordBatch>>;

fn tapped(batches: Batches, tap: &Tap) -> Batches {
    let tap = tap.clone();
    batches.and_then(move |batch| tap.clone().pass(batch).map(Ok)).boxed()
}

impl fmt::Debug for FeedTable {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("FeedTable").field("access", &self.access).finish_non_exhaustive()
    }
}

/// Whether all of a query's inputs but the largest, which is streamed past them, should fit in
/// `pool` as hash tables.
pub(crate) fn hash_tables_fit(plan: &LogicalPlan, pool: usize) -> Result<bool> {
    const HASH_TABLE_OVERHEAD: u64 = 2;

    let has_join = plan.exists(|node| Ok(matches!(node, LogicalPlan::Join(_))))?;
    let mut sizes: Vec<_> =
        inputs(plan)?.iter().map(|input| input.bytes.unwrap_or(u64::MAX)).collect();
    sizes.sort_unstable();
    sizes.pop();
    let built = sizes.into_iter().fold(0, u64::saturating_add);
    Ok(!has_join || built.saturating_mul(HASH_TABLE_OVERHEAD) <= pool as u64)
}

/// About how wide a row of a query is at most, were it to join all its inputs.
pub(crate) fn row_bytes(plan: &LogicalPlan) -> Result<u64> {
    Ok(inputs(plan)?.into_iter().map(Estimate::row_bytes).fold(0, u64::saturating_add))
}

/// What each scan of one of the job's tables reads.
fn inputs(plan: &LogicalPlan) -> Result<Vec<Estimate>> {
    let mut inputs = Vec::new();
    plan.apply_with_subqueries(|node| {
        if let LogicalPlan::TableScan(scan) = node
            && let Some(table) = FeedTable::behind(scan)
        {
            inputs.push(
                table
                    .estimate
                    .share(scan.projected_schema.fields().len(), table.schema.fields().len()),
            );
        }
        Ok(TreeNodeRecursion::Continue)
    })?;
    Ok(inputs)
}

/// Keeps an input on disk, so that it can be read again.
struct Replay {
    subscription: Arc<Subscription>,
    spool: Spool,
    batches: OnceCell<Vec<Spooled>>,
}

impl Replay {
    fn batches(self: Arc<Self>) -> BoxStream<'static, Outcome<RecordBatch>> {
        let stored = async move {
            let batches = self.batches.get_or_try_init(|| self.store()).await?.clone();
            Ok::<_, Failure>(
                stream::iter(batches).then(Spooled::get).map_err(|error: Error| error.into()),
            )
        };
        stream::once(stored).try_flatten().boxed()
    }

    async fn store(&self) -> Outcome<Vec<Spooled>> {
        let mut batches = Vec::new();
        while let Some(rows) = self.subscription.next().await? {
            batches.push(self.spool.put(rows.batch().clone()).await?);
        }
        Ok(batches)
    }
}
