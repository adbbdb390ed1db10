//! The source as the user describes it.

use std::sync::Arc;
use std::time::{Duration, Instant};

use arrowmill_core::{Extent, Secret, Source, SourceContext, Table, Token};
use arrowmill_formats::{Chunk, Error, Place, Result, stopped};
use async_trait::async_trait;
use futures::stream::{self, BoxStream, StreamExt, TryStreamExt};

use super::decode::Fetched;
use super::settings::Settings;
use super::types::Kind;
use super::{FirebirdSourceOptions, call, catalog, connect, probe};
use crate::builders::sql_source_methods;
use crate::relational::Dialect;
use crate::relational::read::{self, Database, Description, Relation, Select};

const CHUNK_BYTES: usize = 1 << 20;
/// Rows that trickle in are passed on, so that they do not look like silence.
const CHUNK_WAIT: Duration = Duration::from_millis(200);

/// Reads a table or a query from a Firebird database, as one snapshot.
#[derive(Debug, Clone)]
pub struct FirebirdSource {
    url: Secret,
    options: FirebirdSourceOptions,
}

impl FirebirdSource {
    /// A source for the database at `url`, such as `firebird://user:password@host/data/shop.fdb`.
    /// Give it a [`table`](Self::table) or a [`query`](Self::query).
    pub fn new(url: impl Into<Secret>) -> Self {
        Self { url: url.into(), options: FirebirdSourceOptions::default() }
    }
}

sql_source_methods!(FirebirdSource, FirebirdSourceOptions);

#[async_trait]
impl Source for FirebirdSource {
    fn extent(&self) -> Extent {
        self.options.select.extent()
    }

    async fn open(&self, context: &SourceContext) -> Result<Arc<dyn Table>> {
        let settings = Arc::new(Settings::new(&self.url, &self.options)?);
        read::open(Firebird(settings), &self.options.select, context).await
    }
}

struct Firebird(Arc<Settings>);

#[async_trait]
impl Database for Firebird {
    type Native = Kind;

    const DIALECT: Dialect = Dialect::Firebird;

    fn place(&self) -> String {
        self.0.to_string()
    }

    async fn describe(&self, relation: &Relation) -> Result<Description<Kind>> {
        let relation = relation.clone();
        let described = connect::run(&self.0, move |session, give| {
            give(match &relation {
                Relation::Table(name) => catalog::describe(session, name)?,
                Relation::Query(query) => probe::describe(session, query)?,
            });
            Ok(())
        });
        described.try_collect::<Vec<_>>().await?.pop().ok_or_else(stopped)
    }

    fn stream(&self, select: &Select<Kind>, _: &Token) -> BoxStream<'static, Result<Chunk>> {
        if let Some(column) = select.columns.iter().find(|column| column.native == Kind::Array) {
            let error = Error::failed("a Firebird array cannot be read")
                .at(Place::default().column(column.field.name()))
                .with_help("Select its elements in a `query`, as in name[1], or leave it out.");
            return stream::iter([Err(error)]).boxed();
        }
        let kinds: Arc<[_]> = select.columns.iter().map(|column| column.native).collect();
        let mut sql = select.sql();
        if call::procedure(&sql).is_some() {
            sql = call::block(&sql, &kinds);
        }
        let mut fetched = Fetched::new(select.schema(), kinds, self.0.encoding);
        connect::run(&self.0, move |session, give| {
            let mut given = Instant::now();
            for row in session.rows(&sql)? {
                fetched.push(row?);
                if fetched.bytes >= CHUNK_BYTES || given.elapsed() >= CHUNK_WAIT {
                    if !give(fetched.take()) {
                        return Ok(());
                    }
                    given = Instant::now();
                }
            }
            give(fetched.take());
            Ok(())
        })
    }
}
