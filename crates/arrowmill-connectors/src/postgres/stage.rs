//! The temporary table that rows wait in, and the statement that merges them into the real one.
//!
//! It has a column `cN` for each column that is filled, then each row's number, file and line,
//! and its delete flag if there is one.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{ArrayRef, Int64Array};
use arrow::datatypes::{DataType, Field};
use arrowmill_core::{Rows, SinkContext};
use arrowmill_formats::{BadRow, Error, Place, Result};
use indexmap::IndexSet;
use parking_lot::Mutex;
use tokio_postgres::types::Type;

use super::connect::{Session, get};
use super::isolate::{self, Search, Step};
use super::merge::{self, columns, key, statement};
use super::names::{list, quote};
use super::plan::Plan;
use super::refusal::Refusal;
use super::replace::{Clearing, USE_UPSERT};
use super::sender::Destination;
use super::types::PgType;

const NAME: &str = "arrowmill_stage";
pub(super) const FLAG: &str = "is_deleted";
pub(super) const TABLE: &str = "pg_temp.arrowmill_stage";
const ORIGIN: [&str; 3] = ["number", "file", "line"];

/// What the staging table does not hold itself.
#[derive(Default)]
pub(super) struct Stage {
    files: Mutex<IndexSet<Arc<str>>>,
}

/// The columns that follow the values.
pub(super) fn extra_columns(plan: &Plan) -> Vec<(&'static str, PgType)> {
    let flag = plan.flag.as_ref().map(|_| (FLAG, DataType::Boolean));
    let all = ORIGIN.map(|name| (name, DataType::Int64)).into_iter().chain(flag);
    all.map(|(name, kind)| (name, PgType::for_new_column(&Field::new(name, kind, true)))).collect()
}

impl Stage {
    /// The statement that creates the staging table.
    pub(super) fn definition(plan: &Plan) -> String {
        let values =
            columns(plan).map(|(name, it)| format!("{name} {}", it.column.pg_type.sent_as()));
        let extra = extra_columns(plan).into_iter().map(|(name, it)| format!("{name} {}", it.name));
        format!("CREATE TEMP TABLE {NAME} ({}) ON COMMIT DROP", list(values.chain(extra)))
    }

    pub(super) async fn create(session: &Session, plan: &Plan) -> Result<Destination> {
        session.run(&Self::definition(plan)).await?;
        // A mistake in the statement shows now, and is not blamed on a row.
        session.prepare(&statement(plan, "false")).await?;
        let values = columns(plan).map(|(name, filled)| (name, filled.column.name.clone()));
        let extra = extra_columns(plan).into_iter().map(|(name, _)| (name.into(), name.into()));
        Ok(Destination {
            sql: TABLE.to_owned(),
            name: NAME.to_owned(),
            columns: values.chain(extra).collect(),
            can_freeze: false,
            checks_late: false,
        })
    }

    /// The number, file and line of each of `rows`.
    pub(super) fn origins(&self, rows: &Rows, first_number: u64) -> [ArrayRef; 3] {
        let runs = super::piece::runs(rows);
        let ends = runs.iter().skip(1).map(|(start, _)| *start).chain([rows.len()]);
        let (mut files, mut lines) =
            (Int64Array::builder(rows.len()), Int64Array::builder(rows.len()));
        for ((start, place), end) in runs.iter().zip(ends) {
            let file = place.file.clone().map(|file| self.files.lock().insert_full(file).0 as i64);
            for offset in 0..(end - start) as u64 {
                files.append_option(file);
                lines.append_option(place.line.map(|line| (line + offset) as i64));
            }
        }
        let numbers = Int64Array::from_iter_values((first_number as i64..).take(rows.len()));
        [Arc::new(numbers), Arc::new(files.finish()), Arc::new(lines.finish())]
    }

    /// Merges the rows, whose numbers are below `end`. Counts those inserted and those refused.
    pub(super) async fn merge(
        &self,
        session: &Session,
        plan: &Plan,
        context: &SinkContext,
        end: u64,
    ) -> Result<(u64, u64)> {
        let (earlier, later) = merge::delete_missing(plan);
        let mut setup = merge::setup(plan);
        setup.extend(earlier);
        setup.push(isolate::MARK.to_owned());
        session.run(&setup.join("; ")).await?;

        let mut merge = Merge { stage: self, session, plan, context, inserted: 0, refused: 0 };
        if let Some(refusal) = merge.together("true").await? {
            if plan.clearing == Some(Clearing::WithInsert) {
                return Err(unreplaceable(plan, &refusal));
            }
            let empty = session.client.execute_typed(&statement(plan, "false"), &[]).await;
            isolate::rule_out_statement(session, empty).await?;
            let index =
                format!("CREATE UNIQUE INDEX ON {TABLE} (number); ANALYZE {TABLE} (number)");
            session.run(&format!("{index}; RELEASE piece; {}", isolate::MARK)).await?;
            merge.single_out(0..end).await?;
        }
        if let Some(delete) = later {
            session.run(&delete).await?;
        }
        Ok((merge.inserted, merge.refused))
    }
}

struct Merge<'a> {
    stage: &'a Stage,
    session: &'a Session,
    plan: &'a Plan,
    context: &'a SinkContext,
    inserted: u64,
    refused: u64,
}

impl Merge<'_> {
    async fn together(&mut self, filter: &str) -> Result<Option<Refusal>> {
        let outcome = self.session.client.execute_typed(&statement(self.plan, filter), &[]).await;
        let outcome = isolate::settle(self.session, outcome).await?;
        self.count(outcome)
    }

    fn count(&mut self, outcome: isolate::Outcome) -> Result<Option<Refusal>> {
        match outcome {
            Ok(count) => self.inserted += count,
            Err(error) => {
                return Refusal::new(self.session, error, self.plan.casts_text()).map(Some);
            }
        }
        Ok(None)
    }

    /// Merges the good rows. Where a row may need a later one, those that are refused get further
    /// rounds, each in the opposite order, for as long as that gets any of them in.
    async fn single_out(&mut self, mut rows: Range<u64>) -> Result<()> {
        let mut may_wait = self.plan.table.rows_depend;
        let mut search = Search::new(rows.clone());
        search.failed(&rows, None);
        loop {
            let waiting = self.round(search, may_wait.then_some(rows.end)).await?;
            if waiting == 0 {
                return Ok(());
            }
            may_wait = waiting < rows.end - rows.start;
            // The last round is in the input's order, as the rejects should be.
            let order = if may_wait { "number DESC" } else { "file, line, number" };
            let next = rows.end + waiting..rows.end + 2 * waiting;
            let renumber = format!(
                "UPDATE {TABLE} s SET number = {} + rank FROM (
                    SELECT number, row_number() OVER (ORDER BY {order}) - 1 AS rank
                    FROM {TABLE} WHERE number >= {}) w WHERE s.number = w.number",
                next.start, rows.end
            );
            self.session.run(&format!("{renumber}; RELEASE piece; {}", isolate::MARK)).await?;
            search = Search::new(next.clone());
            rows = next;
        }
    }

    /// One pass. Rows that may wait are given numbers from `waiting_from` on, and counted.
    async fn round(&mut self, mut search: Search, waiting_from: Option<u64>) -> Result<u64> {
        let session = self.session;
        let mut waiting = 0;
        while let Some(step) = search.next_step() {
            match step {
                Step::Together(rows) => {
                    let filter = format!("number >= {} AND number < {}", rows.start, rows.end);
                    match self.together(&filter).await? {
                        None => search.passed(&rows),
                        Some(_) => search.failed(&rows, None),
                    }
                }
                Step::Singly(rows) => {
                    let mut refusals = self.singly(rows.clone()).await?;
                    search.tried_singly(&rows, refusals.len() as u64);
                    if let Some(from) = waiting_from {
                        waiting += self.put_off(&mut refusals, from + waiting).await?;
                        session.run(&format!("RELEASE piece; {}", isolate::MARK)).await?;
                    }
                    self.reject(refusals).await?;
                }
            }
        }
        Ok(waiting)
    }

    async fn singly(&mut self, rows: Range<u64>) -> Result<Vec<(i64, Refusal)>> {
        // Prepared anew each time, since the best plan changes as the table grows.
        let single = self.session.prepare(&statement(self.plan, "number = $1")).await?;
        let numbers = rows.start as i64..rows.end as i64;
        let mut runs = Vec::new();
        for number in numbers.clone() {
            runs.push(self.session.client.execute_raw(&single, [number]));
        }
        let mut refusals = Vec::new();
        for (number, outcome) in
            numbers.zip(isolate::settle_each(self.session, runs.into_iter()).await?)
        {
            refusals.extend(self.count(outcome)?.map(|refusal| (number, refusal)));
        }
        Ok(refusals)
    }

    /// Moves the rows that may pass later out of `refusals`, to the numbers from `first` on.
    async fn put_off(&self, refusals: &mut Vec<(i64, Refusal)>, first: u64) -> Result<u64> {
        let hopeful = refusals.iter().filter(|(_, refusal)| refusal.may_pass_later());
        let hopeful: Vec<_> = hopeful.map(|(number, _)| *number).collect();
        // A row that waited would overwrite a later row of its key.
        let same_key = key(self.plan).map(|name| format!(" AND later.{name} = s.{name}"));
        let is_last = match same_key.collect::<String>().as_str() {
            "" => "true".to_owned(),
            same => format!(
                "NOT EXISTS (SELECT FROM {TABLE} later WHERE later.number > s.number{same})"
            ),
        };
        let sql = format!(
            "UPDATE {TABLE} s SET number = {first} + rank FROM (
                SELECT number, row_number() OVER (ORDER BY number) - 1 AS rank
                FROM {TABLE} s WHERE number = ANY ($1) AND {is_last}) w
             WHERE s.number = w.number RETURNING w.number"
        );
        let moved = self.session.query(&sql, &[(&hopeful, Type::INT8_ARRAY)]).await?;
        let moved = moved.iter().map(|row| get(row, 0)).collect::<Result<Vec<i64>>>()?;
        refusals.retain(|(number, _)| !moved.contains(number));
        Ok(moved.len() as u64)
    }

    async fn reject(&mut self, refusals: Vec<(i64, Refusal)>) -> Result<()> {
        if refusals.is_empty() {
            return Ok(());
        }
        let named =
            columns(self.plan).map(|(name, f)| format!("{name} AS {}", quote(&f.column.name)));
        let flag = self.plan.flag.as_ref().map(|flag| format!("{FLAG} AS {}", quote(&flag.name)));
        let sql = format!(
            "SELECT file, line, (SELECT row_to_json(r.*)::text FROM (SELECT {}) r)
             FROM {TABLE} WHERE number = ANY ($1) ORDER BY number",
            list(named.chain(flag))
        );
        let numbers: Vec<_> = refusals.iter().map(|(number, _)| *number).collect();
        let rows = self.session.query(&sql, &[(&numbers, Type::INT8_ARRAY)]).await?;
        // A number without a row was refused, so no row is to blame.
        if let Some((_, refusal)) = refusals.get(rows.len()) {
            return Err(self.session.failed(refusal.error().message()));
        }
        for (row, (_, refusal)) in rows.iter().zip(refusals) {
            let mut place = Place::default();
            let file = get::<Option<i64>>(row, 0)?;
            place.file = file.and_then(|n| self.stage.files.lock().get_index(n as usize).cloned());
            place.line = get::<Option<i64>>(row, 1)?.map(i64::unsigned_abs);
            let bad = BadRow::new(refusal.error().at(place), get(row, 2)?);
            self.context.refuse(bad).await?;
            self.refused += 1;
        }
        Ok(())
    }
}

fn unreplaceable(plan: &Plan, refusal: &Refusal) -> Error {
    let (label, error) = (plan.location.label(), refusal.error());
    let why = if refusal.is_about_a_foreign_key() {
        "Every key that other tables refer to must be among the new rows."
    } else {
        "Other tables refer to it, so its rows are replaced all at once and none can be set aside."
    };
    Error::failed(format!("{label} cannot be replaced: {}", error.message()))
        .with_help(format!("{why} {USE_UPSERT}"))
}
