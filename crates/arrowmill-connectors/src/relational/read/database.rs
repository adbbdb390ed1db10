//! What a system implements in order to be read.

use arrow::datatypes::{DataType, Field};
use arrowmill_core::Token;
use arrowmill_formats::{Chunk, Error, Result};
use async_trait::async_trait;
use futures::stream::BoxStream;
use serde::{Deserialize, Serialize};

use super::{Query, Select};
use crate::relational::{Dialect, TableName};

/// A SQL server, as a source needs it.
#[async_trait]
pub(crate) trait Database: Send + Sync + 'static {
    /// What the system keeps about a column in order to decode it.
    type Native: Clone + Send + Sync + 'static;

    const DIALECT: Dialect;

    /// The server and the database, as `host:port/name`. Positions hold it, so it has no secret.
    fn place(&self) -> String;

    /// The columns of a table or query. It is called once, before the others.
    async fn describe(&self, relation: &Relation) -> Result<Description<Self::Native>>;

    /// The parts of `select`, which the engine streams one after another.
    async fn splits(&self, _select: &Select<Self::Native>) -> Result<Vec<Token>> {
        Ok(vec![Token::default()])
    }

    /// Packs `description` for a cluster's executors, which [`reopen`](super::reopen) with it.
    fn pack(&self, _description: Description<Self::Native>) -> Result<Token> {
        Err(Error::failed("this database is not read by executors"))
    }

    /// Runs [`Select::sql`], and gives chunks of [`Select::schema`]. Dropping the stream must end
    /// the server's work.
    fn stream(
        &self,
        select: &Select<Self::Native>,
        split: &Token,
    ) -> BoxStream<'static, Result<Chunk>>;
}

/// What the user asked to read.
#[derive(Debug, Clone)]
pub(crate) enum Relation {
    Table(TableName),
    Query(Query),
}

/// What a server says of a [`Relation`].
#[derive(Debug, Clone)]
pub(crate) struct Description<N> {
    /// What follows `FROM`: the table's quoted name as the server resolved it, or
    /// [`Query::as_table`]. With `None` a query runs as it stands, and nothing is pushed down.
    pub(crate) from: Option<String>,
    pub(crate) columns: Vec<Column<N>>,
    /// About how many rows there are.
    pub(crate) rows: Option<u64>,
    /// About how much memory they would take.
    pub(crate) bytes: Option<u64>,
}

impl<N> Description<N> {
    /// A description without an estimate of the size.
    pub(crate) fn new(from: Option<String>, columns: Vec<Column<N>>) -> Self {
        Self { from, columns, rows: None, bytes: None }
    }
}

/// One column of a [`Description`].
#[derive(Debug, Clone)]
pub(crate) struct Column<N> {
    /// Its name, which may be empty or repeat another, and the type in which it is streamed.
    pub(crate) field: Field,
    pub(crate) native: N,
    pub(crate) compare: Compare,
    /// What stands for it in a condition, if not its quoted name.
    pub(crate) reference: Option<String>,
    /// What stands for it after `SELECT`, if not its reference: a cast to text, say.
    pub(crate) expression: Option<String>,
}

impl<N> Column<N> {
    /// A column that may be NULL and is selected by its name.
    pub(crate) fn new(name: &str, data_type: DataType, native: N, compare: Compare) -> Self {
        let field = Field::new(name, data_type, true);
        Self { field, native, compare, reference: None, expression: None }
    }

    /// How a condition names it.
    pub(crate) fn sql_name(&self, dialect: Dialect) -> String {
        self.reference.clone().unwrap_or_else(|| dialect.quote(self.field.name()))
    }
}

/// How the server's comparisons of a column agree with those of the values that arrive.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Compare {
    /// They do not, as for floats, lists, and whatever only arrives as text. Nothing is pushed.
    Never,
    /// It is text on the server too, under any collation or padding. Only equality is pushed.
    Text,
    /// A flag, integer, decimal, date or timestamp, with the same values in the same order, that
    /// the server can compare with a [`Dialect::literal`] of its Arrow type.
    Exact,
}
