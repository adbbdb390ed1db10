//! The source as the user describes it, and the stream of its rows.

use std::path::PathBuf;
use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use arrowmill_core::{Extent, Secret, Source, SourceContext, Table, Token};
use arrowmill_formats::values::Rules;
use arrowmill_formats::{Chunk, Error, Result};
use async_trait::async_trait;
use futures::channel::mpsc;
use futures::stream::{self, BoxStream};
use futures::{SinkExt, StreamExt, TryStreamExt, future};
use tiberius::QueryItem;

use super::connect::{Session, failure, within};
use super::settings::Settings;
use super::types::SqlType;
use super::{MssqlSourceOptions, decode, describe};
use crate::builders::{shortcuts, sql_source_methods};
use crate::relational::Dialect;
use crate::relational::read::{self, Database, Description, Relation, Select, Shape};

const CHUNK_BYTES: usize = 2 << 20;

/// Streams a table or a query from SQL Server.
#[derive(Debug, Clone)]
pub struct MssqlSource {
    url: Secret,
    options: MssqlSourceOptions,
    folder: PathBuf,
}

impl MssqlSource {
    /// A source in the database at `url`, such as `mssql://user:password@host/database`. Give it a
    /// [`table`](Self::table) or a [`query`](Self::query).
    pub fn new(url: impl Into<Secret>) -> Self {
        Self { url: url.into(), options: MssqlSourceOptions::default(), folder: PathBuf::new() }
    }
}

sql_source_methods!(MssqlSource, MssqlSourceOptions);
shortcuts!(MssqlSource: relative_to_folder);

#[async_trait]
impl Source for MssqlSource {
    fn extent(&self) -> Extent {
        self.options.select.extent()
    }

    async fn open(&self, context: &SourceContext) -> Result<Arc<dyn Table>> {
        let settings = Settings::new(&self.url, &self.options.connect, &self.folder)?;
        let rules = Shape::rules(self.options.select.types.as_ref())?;
        read::open(Server { settings, rules }, &self.options.select, context).await
    }
}

struct Server {
    settings: Settings,
    rules: Rules,
}

#[async_trait]
impl Database for Server {
    type Native = SqlType;

    const DIALECT: Dialect = Dialect::SqlServer;

    fn place(&self) -> String {
        self.settings.place()
    }

    async fn describe(&self, relation: &Relation) -> Result<Description<SqlType>> {
        let mut session = Session::open(self.settings.clone()).await?;
        describe::describe(&mut session, relation, &self.rules).await
    }

    fn stream(&self, select: &Select<SqlType>, _: &Token) -> BoxStream<'static, Result<Chunk>> {
        // The driver's stream borrows its connection, so one future holds both.
        let (sender, chunks) = mpsc::channel(0);
        let work =
            fetch(self.settings.clone(), describe::statement(select), select.schema(), sender);
        let failure = stream::once(work).filter_map(|end| future::ready(end.err().map(Err)));
        stream::select(chunks.map(Ok), failure).boxed()
    }
}

async fn fetch(
    settings: Settings,
    sql: String,
    schema: SchemaRef,
    mut chunks: mpsc::Sender<Chunk>,
) -> Result<()> {
    let Session { mut client, settings } = Session::open(settings).await?;
    let failed = |error| failure(&settings, &error);
    let mut items = within(settings.timeout, client.simple_query(sql)).await.map_err(failed)?;
    let (mut rows, mut bytes, mut has_result) = (Vec::new(), 0, false);
    loop {
        let item = within(settings.timeout, items.try_next()).await.map_err(failed)?;
        let is_over = item.is_none();
        match item {
            Some(QueryItem::Row(row)) => {
                let row = row.into_token_row();
                bytes += decode::size(&row);
                rows.push(row);
            }
            Some(QueryItem::Metadata(_)) if has_result => {
                return Err(Error::failed("the query gives more than one result")
                    .with_help("Read each with a source of its own."));
            }
            Some(QueryItem::Metadata(head)) if head.columns().len() != schema.fields().len() => {
                return Err(Error::failed(format!("{settings}: the query's columns have changed")));
            }
            Some(QueryItem::Metadata(_)) => has_result = true,
            None => {}
        }
        if bytes >= CHUNK_BYTES || is_over && !rows.is_empty() {
            let (full, schema) = (std::mem::take(&mut rows), schema.clone());
            let chunk =
                Chunk::new(std::mem::take(&mut bytes), move || decode::batch(&full, schema));
            if chunks.send(chunk).await.is_err() {
                return Ok(());
            }
        }
        if is_over {
            return Ok(());
        }
    }
}
