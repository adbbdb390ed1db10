//! The source as the user describes it.
//!
//! Opening it begins a `transaction`, in which the `server` describes and locks what is to be read.
//! `ranges` shares a large table among further connections, and `copy` fetches the rows.
//! `cluster` shares it among executors instead.

mod cluster;
mod columns;
mod copy;
mod options;
mod ranges;
mod server;
mod transaction;

use std::sync::Arc;

use arrowmill_core::{Extent, Secret, Source, SourceContext, Table, Token};
use arrowmill_formats::{Error, Result};
use async_trait::async_trait;

use self::cluster::Brief;
pub use self::options::PostgresSourceOptions;
use self::server::Server;
use crate::builders::sql_source_methods;
use crate::relational::read;

/// Reads a PostgreSQL table or query through binary `COPY`, as of one moment.
#[derive(Debug, Clone)]
pub struct PostgresSource {
    url: Secret,
    options: PostgresSourceOptions,
}

impl PostgresSource {
    /// A source for the database at `url`, such as `postgres://user@host/database`. The `PG*`
    /// variables supply what the URL leaves out. It needs a [`table`](Self::table) or a
    /// [`query`](Self::query).
    pub fn new(url: impl Into<Secret>) -> Self {
        Self { url: url.into(), options: PostgresSourceOptions::default() }
    }
}

sql_source_methods!(PostgresSource, PostgresSourceOptions);

#[async_trait]
impl Source for PostgresSource {
    fn extent(&self) -> Extent {
        self.options.select.extent()
    }

    async fn open(&self, context: &SourceContext) -> Result<Arc<dyn Table>> {
        self.options.check()?;
        let server = Server::new(&self.url, &self.options, context)?;
        read::open(server, &self.options.select, context).await
    }

    fn check_remote(&self) -> Result<()> {
        if self.options.select.cursor.cursor.is_none() {
            return Ok(());
        }
        Err(Error::invalid("a cluster cannot read by a `cursor`")
            .with_help("Read the whole table, or run the job with `arrowmill run`.")
            .under("cursor"))
    }

    async fn reopen(&self, description: &Token, context: &SourceContext) -> Result<Arc<dyn Table>> {
        let server = Server::new(&self.url, &self.options, context)?;
        read::reopen(server, description.get::<Brief>()?.into(), &self.options.select, context)
    }
}
