//! One of the connections that execute a column of statements.

use std::pin::pin;

use arrowmill_core::SinkContext;
use arrowmill_formats::{Error, Result};
use async_trait::async_trait;
use futures::TryStreamExt;
use tokio_postgres::SimpleQueryMessage;
use tokio_postgres::error::DbError;

use super::connect::{Session, cause};
use super::load::BEGIN;
use super::statements;
use super::watch::Watch;
use crate::relational::Dialect;
use crate::relational::write::{Executor, WriteOptions};

pub(super) struct Connection {
    session: Session,
    /// With one, all statements share a transaction. With none, each has its own.
    watch: Option<Watch>,
    after: Vec<String>,
}

impl Connection {
    pub(super) async fn begin(
        session: Session,
        is_alone: bool,
        options: &WriteOptions,
        context: &SinkContext,
    ) -> Result<Self> {
        let mut connection = Self { session, watch: None, after: options.after.clone() };
        if is_alone {
            let session = &connection.session;
            session.run(BEGIN).await?;
            let watch = Watch::new(session, context).await?;
            watch.over(statements::run(session, "before", &options.before)).await?;
            connection.watch = Some(watch);
        }
        Ok(connection)
    }

    async fn attempt(&self, sql: &str) -> Result<Result<u64>> {
        let [open, keep, undo] = match self.watch {
            Some(_) => [
                "SAVEPOINT arrowmill; SET CONSTRAINTS ALL DEFERRED",
                "SET CONSTRAINTS ALL IMMEDIATE; RELEASE arrowmill",
                "ROLLBACK TO arrowmill; RELEASE arrowmill",
            ],
            None => ["BEGIN; SET CONSTRAINTS ALL DEFERRED", "COMMIT", "ROLLBACK"],
        };
        let client = &self.session.client;
        self.session.run(open).await?;
        let outcome = async {
            let mut replies = pin!(client.simple_query_raw(sql).await?);
            let mut touched = 0_u64;
            while let Some(reply) = replies.try_next().await? {
                if let SimpleQueryMessage::CommandComplete(rows) = reply {
                    touched = touched.saturating_add(rows);
                }
            }
            client.batch_execute(keep).await.map(|()| touched)
        };
        match outcome.await {
            Ok(touched) => Ok(Ok(touched)),
            Err(error) if error.as_db_error().is_some_and(is_about_the_statement) => {
                self.session.run(undo).await?;
                Ok(Err(Error::failed(cause(&error))))
            }
            Err(error) => Err(self.session.failure(&error)),
        }
    }
}

/// Not about the connection, a read-only server, a deadlock, resources, a shutdown or files.
fn is_about_the_statement(error: &DbError) -> bool {
    let code = error.code().code();
    code != "25006" && !matches!(code.get(..2), Some("08" | "40" | "53" | "57" | "58"))
}

#[async_trait]
impl Executor for Connection {
    const DIALECT: Dialect = Dialect::Postgres;

    async fn execute(&mut self, sql: &str) -> Result<Result<u64>> {
        match &self.watch {
            Some(watch) => watch.over(self.attempt(sql)).await,
            None => self.attempt(sql).await,
        }
    }

    async fn finish(&mut self) -> Result<()> {
        let Some(watch) = &self.watch else { return Ok(()) };
        watch.over(statements::run(&self.session, "after", &self.after)).await?;
        watch.over(self.session.run("SET CONSTRAINTS ALL IMMEDIATE")).await
    }

    async fn commit(&mut self) -> Result<()> {
        if self.watch.is_none() {
            return Ok(());
        }
        self.session.run("COMMIT").await.map_err(|error| {
            error.with_help("The commit may have happened: look at the database before a new run.")
        })
    }

    async fn roll_back(&mut self) {
        self.session.roll_back().await;
    }
}
