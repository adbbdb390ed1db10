//! Cuts a large table into ranges of pages, which several connections read under one snapshot.
//!
//! The server's own plan says whether that pays and which tables hold the rows: it has left out the
//! partitions that a filter excludes, and it chooses an index where few rows are wanted.

use std::sync::Arc;
use std::time::Duration;

use arrowmill_formats::Result;
use futures::future::join_all;
use serde_json::Value;
use tokio_postgres::SimpleQueryMessage;
use tokio_postgres::types::{Oid, Type};

use super::transaction::Transaction;
use crate::postgres::connect::{Session, get};

/// A smaller table is read before further connections could help.
const FEWEST_RANGES: u64 = 4;
/// What one of a cluster's splits holds at most, in bytes.
const LARGEST_SPLIT: u64 = 256 << 20;
/// A pooler may keep a connection waiting for as long as the first one is in use.
const LONGEST_JOIN: Duration = Duration::from_secs(10);

/// Before version 14 each range would scan the whole table. A view has no pages, and a policy may
/// decide otherwise for each connection.
const MAY_BE_CUT: &str = "
    SELECT current_setting('server_version_num')::int >= 140000
        AND current_setting('enable_tidscan')::bool
        AND relkind IN ('r', 'p', 'm') AND NOT row_security_active(oid)
    FROM pg_class WHERE oid = ";

/// Each of the named tables that we may read by its pages, with their count and size.
const HEAPS: &str = "
    SELECT format('%I.%I', n.nspname, c.relname),
        pg_relation_size(c.oid) / current_setting('block_size')::int8,
        current_setting('block_size')::int8
    FROM unnest($1, $2) WITH ORDINALITY named (schema, name, position)
    JOIN pg_namespace n ON n.nspname = named.schema::name
    JOIN pg_class c ON c.relnamespace = n.oid AND c.relname = named.name::name
    JOIN pg_am a ON a.oid = c.relam
    WHERE a.amname = 'heap' AND NOT row_security_active(c.oid)
      AND has_schema_privilege(n.oid, 'USAGE') AND has_table_privilege(c.oid, 'SELECT')
    ORDER BY named.position";

/// A table that holds rows itself: the one that was named, or a partition or heir of it.
#[derive(Clone)]
struct Heap {
    sql: String,
    ranges: u64,
    pages_each: u64,
}

/// Connections that see the same rows, and the ranges that hold those.
pub(super) struct Ranges {
    pub(super) transactions: Vec<Transaction>,
    heaps: Arc<[Heap]>,
}

impl Ranges {
    /// `None` if `select`, which reads `table`, is better left to `leader` alone.
    ///
    /// The leader must hold its locks already, so that they are older than the snapshot.
    pub(super) async fn plan(
        leader: &Transaction,
        table: Oid,
        select: &str,
        range_bytes: usize,
        connections: usize,
    ) -> Result<Option<Self>> {
        if connections < 2 || !may_be_cut(leader, table).await? {
            return Ok(None);
        }
        if heaps(leader, select, range_bytes).await?.is_none() {
            return Ok(None);
        }
        let exported = leader.query("SELECT pg_export_snapshot()", &[]).await?;
        let Some(snapshot) = exported.first().map(|row| get::<&str>(row, 0)).transpose()? else {
            return Ok(None);
        };
        // Again, since the snapshot may see rows in a partition that was added a moment ago.
        let Some(heaps) = heaps(leader, select, range_bytes).await? else { return Ok(None) };
        let ranges = heaps.iter().map(|heap| heap.ranges).sum::<u64>();
        let joining = (0..ranges.min(connections as u64)).map(|_| async {
            let joined = tokio::time::timeout(LONGEST_JOIN, join(leader, snapshot, &heaps)).await;
            let note = |error: &_| tracing::info!(%error, "reading with one connection fewer");
            joined.ok()?.inspect_err(note).ok()
        });
        let transactions: Vec<_> = join_all(joining).await.into_iter().flatten().collect();
        Ok((!transactions.is_empty()).then(|| Self { transactions, heaps: heaps.into() }))
    }

    /// Each range as a subquery.
    pub(super) fn subqueries(&self) -> impl Iterator<Item = String> + Clone + Send + use<> {
        subqueries(Arc::clone(&self.heaps))
    }
}

/// About `wanted` ranges of at least `range_bytes` as subqueries, or none if `select` is better run
/// whole. The snapshot in which they are read must have been exported already.
pub(super) async fn cut(
    leader: &Transaction,
    table: Oid,
    select: &str,
    range_bytes: usize,
    wanted: usize,
) -> Result<Vec<String>> {
    if !may_be_cut(leader, table).await? {
        return Ok(Vec::new());
    }
    let mut heaps = heaps(leader, select, range_bytes).await?.unwrap_or_default();
    let ranges = heaps.iter().map(|heap| heap.ranges).sum::<u64>();
    let joined = (ranges / wanted.max(1) as u64).min(LARGEST_SPLIT / range_bytes as u64).max(1);
    for heap in &mut heaps {
        heap.ranges = heap.ranges.div_ceil(joined);
        heap.pages_each *= joined;
    }
    Ok(subqueries(heaps.into()).collect())
}

/// If so, `leader` plans without the server's own workers from now on. They would mix the rows up,
/// and one process would still send them all.
async fn may_be_cut(leader: &Transaction, table: Oid) -> Result<bool> {
    if !leader.holds(&format!("{MAY_BE_CUT}{table}::oid")).await? {
        return Ok(false);
    }
    leader.run("SET LOCAL max_parallel_workers_per_gather = 0").await.map(|()| true)
}

/// The last range of a table has no end, whatever its size was.
fn subqueries(heaps: Arc<[Heap]>) -> impl Iterator<Item = String> + Clone + Send {
    (0..heaps.len()).flat_map(move |index| {
        let Heap { sql, ranges, pages_each } = heaps[index].clone();
        (0..ranges).map(move |range| {
            let (start, end) = (range * pages_each, (range + 1) * pages_each);
            let end = (range + 1 < ranges).then(|| format!(" AND ctid < '({end},0)'"));
            let end = end.unwrap_or_default();
            format!("(SELECT * FROM ONLY {sql} WHERE ctid >= '({start},0)'{end})")
        })
    })
}

/// It takes its locks now or gives up: behind a statement that waits for the leader's lock, it
/// would wait for ever.
async fn join(leader: &Session, snapshot: &str, heaps: &[Heap]) -> Result<Transaction> {
    let session = Session::open(leader.settings.clone()).await?;
    let transaction = Transaction::join(session, snapshot).await?;
    let locks = heaps.iter().map(|heap| format!("SELECT FROM ONLY {} LIMIT 0;", heap.sql));
    let locks: String = locks.collect();
    let settings = "SET LOCAL lock_timeout = '1s'; SET LOCAL jit = off;
        SET LOCAL max_parallel_workers_per_gather = 0;";
    transaction.run(&format!("{settings} {locks} SET LOCAL enable_seqscan = off")).await?;
    Ok(transaction)
}

/// The tables that `select` would scan from end to end, if that is all it does and they are large.
async fn heaps(session: &Session, select: &str, range_bytes: usize) -> Result<Option<Vec<Heap>>> {
    let plan = explain(session, select).await?;
    let mut names = Vec::new();
    if scanned(&plan, &mut names).is_none() {
        return Ok(None);
    }
    let (schemas, tables): (Vec<&str>, Vec<&str>) = names.into_iter().unzip();
    let parameters = [(&schemas as _, Type::TEXT_ARRAY), (&tables as _, Type::TEXT_ARRAY)];
    let (mut heaps, mut bytes) = (Vec::new(), 0);
    for row in &session.query(HEAPS, &parameters).await? {
        let pages = get::<i64>(row, 1)?.unsigned_abs();
        let page_bytes = get::<i64>(row, 2)?.unsigned_abs().max(1);
        let pages_each = (range_bytes as u64 / page_bytes).max(1);
        heaps.push(Heap {
            sql: get(row, 0)?,
            ranges: pages.div_ceil(pages_each).max(1),
            pages_each,
        });
        bytes += pages * page_bytes;
    }
    let is_large = bytes >= FEWEST_RANGES * range_bytes as u64;
    Ok((is_large && heaps.len() == tables.len()).then_some(heaps))
}

/// The top of the server's plan for `select`, or null if it is too deep to be parsed.
pub(super) async fn explain(session: &Session, select: &str) -> Result<Value> {
    let sql = format!("EXPLAIN (VERBOSE, FORMAT JSON) {select}");
    let answer = session.client.simple_query(&sql).await.map_err(|it| session.failure(&it))?;
    let plan = answer.iter().find_map(|message| {
        let SimpleQueryMessage::Row(row) = message else { return None };
        let mut plans: Value = serde_json::from_str(row.try_get(0).ok()??).ok()?;
        plans.pointer_mut("/0/Plan").map(Value::take)
    });
    Ok(plan.unwrap_or_default())
}

/// Lists the schema and name of each table under `node`, unless it does more than scan them.
fn scanned<'a>(node: &'a Value, names: &mut Vec<(&'a str, &'a str)>) -> Option<()> {
    match (node["Node Type"].as_str()?, node["Plans"].as_array()) {
        ("Seq Scan", None) => {
            names.push((node["Schema"].as_str()?, node["Relation Name"].as_str()?))
        }
        // Some partitions are excluded only when the query starts, and the plan does not name them.
        ("Append" | "Result", Some(parts))
            if node["Subplans Removed"].as_u64().unwrap_or(0) == 0 =>
        {
            parts.iter().try_for_each(|part| scanned(part, names))?;
        }
        _ => return None,
    }
    Some(())
}
