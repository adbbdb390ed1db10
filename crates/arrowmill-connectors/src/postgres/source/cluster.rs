//! Reading on a cluster, where every split is read in one snapshot.
//!
//! The client keeps the transaction that described the relation. Its locks keep the columns as they
//! are, and its snapshot gives a split the same rows on any executor, however often it is read.

use std::collections::BTreeSet;
use std::time::Duration;

use arrowmill_core::Token;
use arrowmill_formats::{Error, Interval, Result};
use serde::{Deserialize, Serialize};
use tokio_postgres::error::SqlState;
use tokio_postgres::types::{Oid, Type};

use super::transaction::Transaction;
use super::{columns, ranges};
use crate::postgres::connect::{Session, Settings, get};
use crate::postgres::decode::Shape;
use crate::relational::read::{Compare, Description};

/// More than one, so that splits of unequal worth even out.
const SPLITS_A_SLOT: usize = 4;
/// Only a statement that itself waits for the client can keep an executor from its locks.
const LONGEST_LOCK_WAIT: Duration = Duration::from_secs(10);
/// What decides which tables and rows a statement means.
const VIEWPOINT: &str =
    "format('user %I with the schemas %s', current_user, current_schemas(false))";

/// What a plan says where the snapshot does not settle the rows: the time is that of each
/// executor's transaction, and other servers know of no snapshot.
const UNSETTLED: &[&str] = &[
    "CURRENT_TIME",
    "LOCALTIME",
    "now()",
    "statement_timestamp()",
    "transaction_timestamp()",
    "\"Foreign Scan\"",
    "\"Sample Scan\"",
];
const ANY_VOLATILE: &str =
    "SELECT EXISTS (SELECT FROM pg_proc WHERE proname = ANY ($1::name[]) AND provolatile = 'v')";

/// A [`Description`] on its way to the executors.
#[derive(Serialize, Deserialize)]
pub(super) struct Brief {
    from: Option<String>,
    /// Each with its name, and what stands for it in SQL.
    columns: Vec<(String, Shape, Compare, String)>,
    rows: Option<u64>,
    bytes: Option<u64>,
}

impl From<Description<Shape>> for Brief {
    fn from(Description { from, columns, rows, bytes }: Description<Shape>) -> Self {
        let columns = columns.into_iter().map(|it| {
            (it.field.name().clone(), it.native, it.compare, it.reference.unwrap_or_default())
        });
        Self { from, columns: columns.collect(), rows, bytes }
    }
}

impl From<Brief> for Description<Shape> {
    fn from(Brief { from, columns, rows, bytes }: Brief) -> Self {
        let columns = columns.into_iter().map(|(name, shape, compare, reference)| {
            columns::column(&name, shape, compare, reference)
        });
        Self { from, columns: columns.collect(), rows, bytes }
    }
}

/// The client's transaction, which must last until every split is read.
pub(super) struct Leader {
    transaction: Transaction,
    table: Option<Oid>,
    whole: Split,
}

/// Some rows of a snapshot.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Split {
    snapshot: String,
    viewpoint: String,
    /// Subqueries that stand for the table. With none, the split has all rows.
    pub(super) ranges: Vec<String>,
}

impl Leader {
    /// `transaction` must hold its locks already, so that they are older than the snapshot.
    pub(super) async fn new(transaction: Transaction, table: Option<Oid>) -> Result<Self> {
        let export = format!("SELECT pg_export_snapshot(), {VIEWPOINT}");
        let rows = transaction.query(&export, &[]).await?;
        let row = rows.first().ok_or_else(|| transaction.failed("no snapshot was exported"))?;
        let whole = Split { snapshot: get(row, 0)?, viewpoint: get(row, 1)?, ranges: Vec::new() };
        Ok(Self { transaction, table, whole })
    }

    pub(super) fn session(&self) -> &Session {
        &self.transaction
    }

    /// Whether `select` might give other rows a second time, even in the same snapshot.
    pub(super) async fn is_volatile(&self, select: &str) -> Result<bool> {
        let plan = ranges::explain(&self.transaction, select).await?;
        let text = plan.to_string();
        if plan.is_null() || UNSETTLED.iter().any(|mark| text.contains(mark)) {
            return Ok(true);
        }
        let called = Vec::from_iter(called_functions(&text));
        let rows = self.transaction.query(ANY_VOLATILE, &[(&called, Type::TEXT_ARRAY)]).await?;
        rows.first().map_or(Ok(true), |row| get(row, 0))
    }

    /// One split with all rows.
    pub(super) fn uncut(&self) -> Result<Vec<Token>> {
        Ok(vec![Token::new(&self.whole)?])
    }

    /// Splits of `select` for `slots` tasks at once, or for no more than so many `connections`.
    pub(super) async fn splits(
        &self,
        select: &str,
        range_bytes: usize,
        slots: usize,
        connections: Option<usize>,
    ) -> Result<Vec<Token>> {
        let Some(table) = self.table.filter(|_| connections != Some(1)) else {
            return self.uncut();
        };
        let wanted = connections.unwrap_or(slots).saturating_mul(SPLITS_A_SLOT);
        let ranges = ranges::cut(&self.transaction, table, select, range_bytes, wanted).await?;
        if ranges.is_empty() {
            return self.uncut();
        }
        let each = connections.map_or(1, |most| ranges.len().div_ceil(most));
        let split = |ranges: &[String]| Split { ranges: ranges.to_vec(), ..self.whole.clone() };
        ranges.chunks(each).map(|ranges| Token::new(&split(ranges))).collect()
    }
}

impl Split {
    /// A transaction in the snapshot, which holds the locks that `statements` need.
    pub(super) async fn join(
        &self,
        settings: Settings,
        statements: &[String],
        timeout: Option<Duration>,
    ) -> Result<Transaction> {
        let session = Session::open(settings).await?;
        let transaction = Transaction::join(session, &self.snapshot).await.map_err(|error| {
            error.with_help(
                "Executors read in the snapshot of the client's connection, so that must last, and \
                 all must reach the same server and database.",
            )
        })?;
        let rows = transaction.query(&format!("SELECT {VIEWPOINT}"), &[]).await?;
        let viewpoint = rows.first().map_or(Ok(""), |row| get(row, 0))?;
        if viewpoint != self.viewpoint {
            let cause = format!("an executor is {viewpoint}, and the client {}", self.viewpoint);
            let help =
                "Put the user and any options in the URL, or give all the same PG* variables.";
            return Err(transaction.failed(&cause).with_help(help));
        }
        // The server's own workers would give the rows in another order each time.
        transaction.run("SET LOCAL max_parallel_workers_per_gather = 0").await?;
        let wait = timeout.unwrap_or(LONGEST_LOCK_WAIT);
        let millis = wait.as_millis().clamp(1, i32::MAX as u128);
        let mut sql = format!("SET LOCAL lock_timeout = {millis};");
        if !self.ranges.is_empty() {
            sql += "SET LOCAL jit = off; SET LOCAL enable_seqscan = off;";
        }
        sql.extend(statements.iter().map(|select| format!("EXPLAIN {select}\n;")));
        match transaction.client.batch_execute(&sql).await {
            Ok(()) => Ok(transaction),
            Err(error) if error.code() == Some(&SqlState::LOCK_NOT_AVAILABLE) => {
                Err(behind_a_change(&transaction, wait))
            }
            Err(error) => Err(transaction.failure(&error)),
        }
    }
}

/// Each name that a parenthesis follows in the JSON text of a plan.
fn called_functions(plan: &str) -> BTreeSet<&str> {
    let is_gap = |c: char| !c.is_alphanumeric() && !matches!(c, '_' | '$');
    let names = plan.split('(').filter_map(|before| match before.strip_suffix("\\\"") {
        Some(quoted) => quoted.rsplit("\\\"").next(),
        None => before.rsplit(is_gap).next(),
    });
    names.collect()
}

fn behind_a_change(session: &Session, wait: Duration) -> Error {
    let wait = Interval::from(wait);
    session.failed(&format!("an executor got no lock on what it reads within {wait}")).with_help(
        "A statement such as ALTER TABLE or TRUNCATE is waiting for this run, and later readers \
         wait behind it. Run the job again once it is through, or raise `timeout`.",
    )
}
