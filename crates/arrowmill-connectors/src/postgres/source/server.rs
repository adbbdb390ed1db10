//! PostgreSQL's half of a SQL source: describing a table or query, and streaming a `SELECT`.

use std::sync::Arc;
use std::time::Duration;

use arrowmill_core::{Secret, SourceContext, Token};
use arrowmill_formats::{Chunk, Depth, Error, Place, Result};
use async_trait::async_trait;
use futures::stream::{self, BoxStream, StreamExt, TryStreamExt};
use parking_lot::Mutex;
use tokio::sync::OnceCell;
use tokio_postgres::types::Oid;

use super::cluster::{Brief, Leader, Split};
use super::copy::{self, Pace};
use super::ranges::{Ranges, explain};
use super::transaction::Transaction;
use super::{PostgresSourceOptions, columns};
use crate::postgres::catalog;
use crate::postgres::connect::{Session, Settings};
use crate::postgres::decode::{Decoder, Shape};
use crate::postgres::names::{quote, table_name};
use crate::postgres::watch::Watch;
use crate::relational::Dialect;
use crate::relational::read::{Column, Database, Description, Relation, Select};

const MOST_CONNECTIONS_BY_DEFAULT: usize = 4;
const CHUNKS_A_RANGE: usize = 4;
/// A guess for columns whose width the server did not estimate.
const COLUMN_BYTES: u64 = 16;

#[derive(Clone)]
pub(super) struct Server {
    settings: Settings,
    options: PostgresSourceOptions,
    context: SourceContext,
    /// The transaction that described the relation, whose locks keep its columns as they are, and
    /// the table that it found.
    described: Arc<Mutex<Option<Described>>>,
    /// What that transaction becomes on a cluster's client.
    leader: Arc<OnceCell<Leader>>,
}

type Described = (Transaction, Option<Oid>);
type Chunks = BoxStream<'static, Result<Chunk>>;

impl Server {
    pub(super) fn new(
        url: &Secret,
        options: &PostgresSourceOptions,
        context: &SourceContext,
    ) -> Result<Self> {
        let (settings, options, context) = (Settings::new(url)?, options.clone(), context.clone());
        Ok(Self { settings, options, context, described: Arc::default(), leader: Arc::default() })
    }

    fn pace(&self) -> Pace {
        Pace {
            chunk_bytes: self.context.survey().chunk_bytes,
            patience: self.context.patience(),
            timeout: self.options.timeout.map(Duration::from),
        }
    }

    async fn begin(&self, relation: &Relation) -> Result<(Description<Shape>, Described)> {
        let session = Session::open(self.settings.clone()).await?;
        let transaction = Transaction::begin(session).await?;
        // By this mark the job's sinks know that waiting for our locks would be in vain.
        Watch::new(&transaction, &self.context).await?;
        let looking = self.look(&transaction, relation);
        let (description, table) = self.pace().in_time(&transaction, looking).await??;
        Ok((description, (transaction, table)))
    }

    async fn look(
        &self,
        session: &Session,
        relation: &Relation,
    ) -> Result<(Description<Shape>, Option<Oid>)> {
        let (statement, references, from, oid): (_, Vec<_>, _, _) = match relation {
            Relation::Table(_) => {
                let name = self.options.select.table.as_deref().unwrap_or_default();
                let name = table_name(name).map_err(|error| error.under("table"))?;
                let location = catalog::locate(session, &name).await?;
                if location.oid.is_none() {
                    let missing = format!("{} has no {}", self.settings, location.label());
                    return Err(Error::failed(missing).with_help(
                        "Check the name, and give its schema, as in table=sales.orders.",
                    ));
                }
                let statement = session.prepare(&format!("TABLE {}", location.sql())).await?;
                let names = statement.columns().iter().map(|it| quote(it.name())).collect();
                (statement, names, location.sql(), location.oid)
            }
            // The server keeps a subquery's order, and numbers tell columns of one name apart.
            Relation::Query(query) => {
                let query = without_last_comment(query.text());
                let statement = session.prepare(query).await?;
                if statement.columns().is_empty() {
                    return Ok((Description::new(None, Vec::new()), None));
                }
                let names: Vec<_> =
                    (1..=statement.columns().len()).map(|number| format!("c{number}")).collect();
                let from = format!("({query}\n) AS q ({})", names.join(", "));
                (statement, names, from, None)
            }
        };
        // Planning locks the partitions too. A user may be allowed only some columns of a table.
        let all = if oid.is_some() { "" } else { "*" };
        let plan = explain(session, &format!("SELECT {all} FROM {from}")).await?;
        let (select, context) = (&self.options.select, &self.context);
        let columns =
            columns::choose(session, &statement, (&references, &from), select, context).await?;
        let rows = plan["Plan Rows"].as_u64();
        let width =
            plan["Plan Width"].as_u64().unwrap_or(0).max(COLUMN_BYTES * columns.len() as u64);
        let bytes = rows.map(|rows| rows.saturating_mul(width));
        Ok((Description { from: Some(from), columns, rows, bytes }, oid))
    }

    /// For a further scan of one opening. No lock was held in between, and the rows of a binary
    /// `COPY` do not say what their types are.
    async fn describe_again(&self, select: &Select<Shape>) -> Result<Described> {
        let (description, described) = self.begin(&select.relation).await?;
        let is_there = |old: &&Column<Shape>| {
            let mut new = description.columns.iter();
            new.any(|new| (&new.reference, &new.native) == (&old.reference, &old.native))
        };
        match select.columns.iter().find(|column| !is_there(column)) {
            None => Ok(described),
            Some(column) => Err(Error::failed("has changed since the source was opened")
                .at(Place::default().column(column.field.name()))
                .with_help("Open the source again.")),
        }
    }

    async fn take_described(&self, select: &Select<Shape>) -> Result<Described> {
        let described = self.described.lock().take();
        match described {
            Some(described) => Ok(described),
            None => self.describe_again(select).await,
        }
    }

    async fn read(self, select: Select<Shape>, split: Token) -> Result<Chunks> {
        let decoder = Decoder {
            schema: select.schema(),
            shapes: select.columns.iter().map(|column| column.native.clone()).collect(),
            is_surveyed: self.context.survey().depth == Depth::Full,
        };
        let chunks = match split.get()? {
            Some(split) => self.read_split(&select, split, decoder).await?,
            None => self.read_all(select, decoder).await?,
        };
        Ok(chunks.inspect_ok(move |chunk| self.context.count_bytes(chunk.bytes() as u64)).boxed())
    }

    async fn read_split(
        &self,
        select: &Select<Shape>,
        split: Split,
        decoder: Decoder,
    ) -> Result<Chunks> {
        let statements: Vec<_> = match &split.ranges[..] {
            [] => vec![select.sql()],
            ranges => ranges.iter().map(|range| within(select, range)).collect(),
        };
        let pace = self.pace();
        let transaction = split.join(self.settings.clone(), &statements, pace.timeout).await?;
        Ok(copy::chunks(vec![transaction], statements.into_iter(), decoder, pace).boxed())
    }

    async fn read_all(&self, select: Select<Shape>, decoder: Decoder) -> Result<Chunks> {
        let (leader, table) = self.take_described(&select).await?;
        let (pace, sql) = (self.pace(), select.sql());
        let by_default = self.context.workers().threads().min(MOST_CONNECTIONS_BY_DEFAULT);
        let connections = self.options.concurrency.unwrap_or(by_default);
        let ranges = match table.filter(|_| select.limit.is_none()) {
            Some(table) => {
                let range_bytes = pace.chunk_bytes * CHUNKS_A_RANGE;
                let planning = Ranges::plan(&leader, table, &sql, range_bytes, connections);
                pace.in_time(&leader, planning).await??
            }
            None => None,
        };
        Ok(match ranges {
            None => copy::chunks(vec![leader], std::iter::once(sql), decoder, pace).boxed(),
            Some(ranges) => {
                let select = Arc::new(select);
                let statements = ranges.subqueries().map(move |range| within(&select, &range));
                copy::chunks(ranges.transactions, statements, decoder, pace).boxed()
            }
        })
    }
}

/// The statement for one range of the table.
fn within(select: &Select<Shape>, range: &str) -> String {
    let mut part = select.clone();
    part.from = Some(format!("{range} AS part"));
    part.sql()
}

#[async_trait]
impl Database for Server {
    type Native = Shape;

    const DIALECT: Dialect = Dialect::Postgres;

    fn place(&self) -> String {
        self.settings.to_string()
    }

    async fn describe(&self, relation: &Relation) -> Result<Description<Shape>> {
        let (description, described) = self.begin(relation).await?;
        *self.described.lock() = Some(described);
        Ok(description)
    }

    /// On one machine there is one, which is cut into ranges as it is read.
    async fn splits(&self, select: &Select<Shape>) -> Result<Vec<Token>> {
        let Some(slots) = self.context.crew().map(|crew| crew.slots()) else {
            return Ok(vec![Token::default()]);
        };
        let lead = || async {
            let (transaction, table) = self.take_described(select).await?;
            Leader::new(transaction, table).await
        };
        let leader = self.leader.get_or_try_init(lead).await?;
        let (pace, sql) = (self.pace(), select.sql());
        if pace.in_time(leader.session(), leader.is_volatile(&sql)).await?? {
            self.context.note_volatile();
        }
        if select.limit.is_some() {
            return leader.uncut();
        }
        let range_bytes = pace.chunk_bytes * CHUNKS_A_RANGE;
        let planning = leader.splits(&sql, range_bytes, slots, self.options.concurrency);
        pace.in_time(leader.session(), planning).await?
    }

    fn pack(&self, description: Description<Shape>) -> Result<Token> {
        Token::new(&Brief::from(description))
    }

    fn stream(&self, select: &Select<Shape>, split: &Token) -> Chunks {
        stream::once(self.clone().read(select.clone(), split.clone())).try_flatten().boxed()
    }
}

/// A subquery has no room for a semicolon, and comments may follow the query's.
fn without_last_comment(query: &str) -> &str {
    // With any of these marks, the semicolon could lie in a literal or a name.
    let is_comment = |tail: &str| {
        !tail.contains(['\'', '"', '$', '*'])
            && tail.lines().map(str::trim).all(|line| line.is_empty() || line.starts_with("--"))
    };
    query.rsplit_once(';').filter(|(_, tail)| is_comment(tail)).map_or(query, |(head, _)| head)
}
