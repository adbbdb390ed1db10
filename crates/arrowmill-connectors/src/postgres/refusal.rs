//! Telling a refused row from a failed run.

use arrowmill_formats::{Error, Notice, Place, Result};
use tokio_postgres::error::DbError;

use super::connect::{Session, cause};

/// The server's refusal of some row.
pub(super) struct Refusal(tokio_postgres::Error);

impl Refusal {
    /// Gives the run's error instead if the cause lies in no row. `casts_text` says that the
    /// statement is known to be sound and hands text to other types' parsers.
    pub(super) fn new(
        session: &Session,
        error: tokio_postgres::Error,
        casts_text: bool,
    ) -> Result<Self> {
        match error.as_db_error() {
            Some(refusal) if is_about_a_row(refusal, casts_text) => Ok(Self(error)),
            _ => Err(session.failure(&error)),
        }
    }

    /// Whether the row might pass once other rows are there.
    pub(super) fn may_pass_later(&self) -> bool {
        let code = self.0.code().map_or("", |code| code.code());
        code == "23503" || !(code.starts_with("22") || code.starts_with("23"))
    }

    pub(super) fn is_about_a_foreign_key(&self) -> bool {
        self.0.code().is_some_and(|code| code.code() == "23503")
    }

    /// What follows the table's name in `COPY orders, line 3, column total`, in any language.
    fn copy_context(&self, table: &str) -> Option<&str> {
        let context = self.0.as_db_error()?.where_()?.lines().next_back()?;
        let before_name =
            context.strip_prefix("COPY ").or(context.contains("COPY").then_some(context));
        Some(before_name?.split_once(table)?.1)
    }

    /// Which row of a `COPY` into `table` it was, from 0. A check that runs after the last row, as
    /// a foreign key's does, names none.
    pub(super) fn row_of_copy(&self, table: &str) -> Option<u64> {
        let mut numbers = self.copy_context(table)?.split(|c: char| !c.is_ascii_digit());
        numbers.find_map(|number| number.parse::<u64>().ok())?.checked_sub(1)
    }

    /// The column that a `COPY` into `table` was reading.
    pub(super) fn column_of_copy(&self, table: &str) -> Option<&str> {
        Some(self.copy_context(table)?.split_once(", column ")?.1)
    }

    /// The bad row's error, without its file and line.
    pub(super) fn error(&self) -> Error {
        let error = Error::failed(cause(&self.0));
        match self.0.as_db_error().and_then(DbError::column) {
            Some(column) => error.at(Place::default().column(column)),
            None => error,
        }
    }
}

fn is_about_a_row(error: &DbError, casts_text: bool) -> bool {
    let code = error.code().code();
    match code.get(..2).unwrap_or_default() {
        // A sequence that has run out; a COPY stream that is malformed.
        _ if matches!(code, "2200H" | "22P04") => false,
        // Bad data, constraints, triggers, a view's check option.
        "22" | "23" | "09" | "27" | "P0" | "44" => true,
        // A value too large for an index or a page.
        _ if code == "54000" => true,
        // Connections, the transaction, resources, shutdowns, files, permission.
        "08" | "25" | "40" | "53" | "55" | "57" | "58" => false,
        _ if code == "42501" => false,
        _ if error.routine() == Some("exec_stmt_raise") => true,
        // Some types' parsers, such as those of tsquery, regclass and hstore, use these codes.
        _ => casts_text && error.where_().is_none() && (code.starts_with("42") || code == "XX000"),
    }
}

/// The warning about rows that the server took without an error and did not store.
pub(super) fn skipped(table: &str, rows: u64) -> Notice {
    let message = format!("a trigger or rule on {table} dropped the row or put it elsewhere");
    Notice::new(message, Place::default()).counting(rows, "row")
}
