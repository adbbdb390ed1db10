//! The source as the user describes it, and the stream of its rows.
//!
//! Rows come through a prepared statement, since in the text protocol the server cuts a `FLOAT` to
//! six digits.

use std::path::PathBuf;
use std::sync::Arc;

use arrow::datatypes::{DataType, SchemaRef};
use arrowmill_core::{Context, Extent, Secret, Source, SourceContext, Table, Token};
use arrowmill_formats::values::Rules;
use arrowmill_formats::{Chunk, Error, Notice, Place, Result};
use async_trait::async_trait;
use futures::stream::{self, BoxStream, StreamExt, TryStreamExt};
use mysql_async::prelude::Queryable;
use mysql_async::{BinaryProtocol, QueryResult, Value};

use super::catalog::{self, Location};
use super::connect::{Session, list, quote};
use super::settings::Settings;
use super::types::Kind;
use super::{MySqlSourceOptions, decode};
use crate::builders::{shortcuts, sql_source_methods};
use crate::relational::Dialect;
use crate::relational::read::{
    self, Column, Compare, Database, Description, Relation, Select, Shape,
};

/// About how much the driver's rows of one chunk take.
const CHUNK_BYTES: usize = 2 << 20;

/// Streams a table or a query from MySQL or MariaDB.
#[derive(Debug, Clone)]
pub struct MySqlSource {
    url: Secret,
    options: MySqlSourceOptions,
    folder: PathBuf,
}

impl MySqlSource {
    /// A source in the database at `url`, such as `mysql://user:password@host/database`. Give it a
    /// [`table`](Self::table) or a [`query`](Self::query).
    pub fn new(url: impl Into<Secret>) -> Self {
        Self { url: url.into(), options: MySqlSourceOptions::default(), folder: PathBuf::new() }
    }
}

sql_source_methods!(MySqlSource, MySqlSourceOptions);
shortcuts!(MySqlSource: relative_to_folder);

#[async_trait]
impl Source for MySqlSource {
    fn extent(&self) -> Extent {
        self.options.select.extent()
    }

    async fn open(&self, context: &SourceContext) -> Result<Arc<dyn Table>> {
        let select = &self.options.select;
        select.relation()?;
        let reader = Reader {
            settings: Settings::new(&self.url, &self.options.connect, &self.folder)?,
            rules: Shape::rules(select.types.as_ref())?,
            context: (**context).clone(),
        };
        read::open(reader, select, context).await
    }
}

struct Reader {
    settings: Settings,
    /// The `types` option.
    rules: Rules,
    context: Context,
}

#[async_trait]
impl Database for Reader {
    type Native = Kind;

    const DIALECT: Dialect = Dialect::MySql;

    fn place(&self) -> String {
        format!("{}/{}", self.settings.address, self.settings.database.as_deref().unwrap_or(""))
    }

    async fn describe(&self, relation: &Relation) -> Result<Description<Kind>> {
        let mut session = Session::open(&self.settings).await?;
        let (mut from, mut stored) = (None, Vec::new());
        let sql = match relation {
            Relation::Query(query) => query.text().to_owned(),
            Relation::Table(name) => {
                let location = Location::find(&mut session, name).await?;
                stored = location.describe(&mut session).await?.columns;
                // A star leaves out invisible columns. With it, the server says why there are none.
                let names = list(stored.iter().map(|column| quote(&column.name)));
                let names = if names.is_empty() { "*" } else { &names };
                format!("SELECT {names} FROM {}", from.insert(location.sql()))
            }
        };
        let given = session.handle.wait(session.conn.prep(sql)).await?.columns();
        let names: Vec<_> = given.iter().map(|column| column.name_str().into_owned()).collect();
        let names: Vec<_> = names.iter().map(String::as_str).collect();
        if let Relation::Query(query) = relation {
            from = query.as_table(Self::DIALECT, names.iter().copied());
        }
        let declared = self.rules.declared(&names, None)?;
        let mut columns = Vec::new();
        for (index, (given, declared)) in given.iter().zip(declared).enumerate() {
            let wants_text = declared.is_some_and(|declared| declared.is_string());
            let column =
                column(names[index], Kind::of_result(given), stored.get(index), wants_text);
            // MariaDB sends a computed BIT now as bits and now as digits, and does not say which.
            if matches!(column.native, Kind::Bit(_))
                && from.is_none()
                && given.org_table_ref().is_empty()
            {
                return Err(Error::failed("the server does not say how it spells a computed BIT")
                    .at(Place::default().column(names[index]))
                    .with_help("Make it a number in the query, with CAST(... AS UNSIGNED)."));
            }
            columns.push(column);
        }
        Ok(Description::new(from, columns))
    }

    fn stream(&self, select: &Select<Kind>, _split: &Token) -> BoxStream<'static, Result<Chunk>> {
        let (settings, context) = (self.settings.clone(), self.context.clone());
        let (sql, schema) = (select.sql(), select.schema());
        let kinds = select.columns.iter().map(|column| column.native.clone()).collect();
        let start = async move {
            let session = Session::open(&settings).await?;
            let mut running = Running { session, context, kinds, schema, is_done: false };
            if let Err(error) = running.start(sql).await {
                return Err(running.give_up(error).await);
            }
            Ok::<_, Error>(stream::try_unfold(running, Running::next))
        };
        stream::once(start).try_flatten().boxed()
    }
}

/// `stored` is what the catalog says of it, if it is a table's.
fn column(
    name: &str,
    kind: Kind,
    stored: Option<&catalog::Column>,
    wants_text: bool,
) -> Column<Kind> {
    let kind = if stored.is_some_and(|it| it.kind == Kind::Json) { Kind::Json } else { kind };
    let quoted = quote(name);
    let mut column = Column::new(name, kind.arrow(), kind.clone(), Compare::Never);
    column.field = kind.field(name);
    column.expression = Some(quoted.clone());
    match kind {
        Kind::Date | Kind::Moment { .. } if wants_text => {
            column.field.set_data_type(DataType::Utf8);
        }
        Kind::Integer(_) | Kind::Decimal(..=65, ..=30) | Kind::Date | Kind::Moment { .. } => {
            column.compare = Compare::Exact;
        }
        // Compared with a year, 50 would stand for 2050.
        Kind::Year => {
            (column.compare, column.reference) = (Compare::Exact, Some(format!("({quoted} + 0)")));
        }
        Kind::Bit(_) => column.expression = Some(format!("CAST({quoted} AS UNSIGNED)")),
        Kind::Other => {
            column.compare = Compare::Text;
            // Comparing fails if the column's character set lacks a character of the literal.
            if !stored.is_some_and(|it| matches!(it.kind, Kind::Text { .. }) && !it.needs_decoding)
            {
                column.reference = Some(format!("CONVERT({quoted} USING utf8mb4)"));
            }
        }
        _ => {}
    }
    column
}

/// A statement whose rows are being read.
struct Running {
    session: Session,
    context: Context,
    kinds: Arc<[Kind]>,
    schema: SchemaRef,
    is_done: bool,
}

impl Running {
    async fn start(&mut self, sql: String) -> Result<()> {
        let Session { conn, handle, .. } = &mut self.session;
        let result = handle.wait(conn.exec_iter(sql, ())).await?;
        if result.columns_ref().len() != self.kinds.len() {
            return Err(Error::failed("the query's columns changed while it was being started"));
        }
        Ok(())
    }

    async fn next(mut self) -> Result<Option<(Chunk, Self)>> {
        if self.is_done {
            return Ok(None);
        }
        match self.read().await {
            Ok(chunk) => Ok(Some((chunk, self))),
            Err(error) => Err(self.give_up(error).await),
        }
    }

    /// Ends the statement before the run hears of `error`, since the process may then exit at once.
    async fn give_up(mut self, error: Error) -> Error {
        drop(self.session.handle.kill().await);
        self.is_done = true;
        error
    }

    async fn read(&mut self) -> Result<Chunk> {
        let Session { conn, handle, .. } = &mut self.session;
        let mut result = QueryResult::<BinaryProtocol>::new(conn);
        let (mut rows, mut bytes) = (Vec::new(), 0);
        while bytes < CHUNK_BYTES {
            let Some(row) = handle.wait(result.next()).await? else {
                handle.wait(result.drop_result()).await?;
                self.is_done = true;
                self.pass_on_warnings().await?;
                break;
            };
            let values = (0..row.len()).filter_map(|index| row.as_ref(index));
            bytes += size_of_val(&row);
            bytes += values.map(|value| size_of::<Value>() + decode::size_of(value)).sum::<usize>();
            rows.push(row);
        }
        let (kinds, schema) = (Arc::clone(&self.kinds), Arc::clone(&self.schema));
        Ok(Chunk::new(bytes, move || decode::rows(&rows, &kinds, schema)))
    }

    /// A query only warns where it cuts a value, or gives NULL for a division by zero.
    async fn pass_on_warnings(&mut self) -> Result<()> {
        if self.session.conn.get_warnings() == 0 {
            return Ok(());
        }
        let warnings = self.session.rows::<3>("SHOW WARNINGS").await?;
        if let Some([_, _, message]) = warnings.iter().find(|[level, ..]| level != "Note") {
            let message = format!("{} warns: {message}", self.session.handle.settings);
            self.context.warn(Notice::new(message, Place::default()));
        }
        Ok(())
    }
}

impl Drop for Running {
    /// Left alone, the driver would read the result to its end.
    fn drop(&mut self) {
        let Ok(runtime) = tokio::runtime::Handle::try_current() else { return };
        if !self.is_done {
            let handle = self.session.handle.clone();
            drop(self.context.blocking(move || runtime.block_on(handle.kill()).map(drop)));
        }
    }
}
