//! One of the connections that execute a column of statements.

use arrowmill_formats::{Error, Result};
use async_trait::async_trait;
use tiberius::error::Error as DriverError;

use super::connect::{Session, cause, failure, within};
use super::load::{BEGIN, alive};
use super::statements;
use crate::relational::Dialect;
use crate::relational::write::{Executor, WriteOptions};

pub(super) struct Connection {
    /// `None` after a rollback.
    session: Option<Session>,
    /// Whether all statements share one transaction.
    is_alone: bool,
    after: Vec<String>,
}

impl Connection {
    pub(super) async fn begin(
        mut session: Session,
        is_alone: bool,
        options: &WriteOptions,
    ) -> Result<Self> {
        if is_alone {
            session.run(BEGIN).await?;
            statements::run(&mut session, &options.before, "before").await?;
        }
        Ok(Self { session: Some(session), is_alone, after: options.after.clone() })
    }
}

#[async_trait]
impl Executor for Connection {
    const DIALECT: Dialect = Dialect::SqlServer;

    async fn execute(&mut self, sql: &str) -> Result<Result<u64>> {
        let session = alive(&mut self.session)?;
        session.run(if self.is_alone { "SAVE TRANSACTION arrowmill" } else { BEGIN }).await?;
        let work = Box::pin(session.client.execute(sql, &[]));
        let error = match within(session.settings.timeout, work).await {
            Ok(counts) if self.is_alone => return Ok(Ok(counts.total())),
            Ok(counts) => {
                return session.run("COMMIT TRANSACTION").await.map(|()| Ok(counts.total()));
            }
            Err(error @ DriverError::Server(_)) => error,
            Err(error) => return Err(failure(&session.settings, &error)),
        };
        if !self.is_alone {
            session.run("IF @@TRANCOUNT > 0 ROLLBACK TRANSACTION").await?;
        } else if session.is_in_transaction().await? {
            session.run("ROLLBACK TRANSACTION arrowmill").await?;
        } else {
            return Err(failure(&session.settings, &error)
                .with_help("The server ended the transaction, so no statement took effect."));
        }
        Ok(Err(Error::failed(format!("the server refused the SQL: {}", cause(&error)))))
    }

    async fn finish(&mut self) -> Result<()> {
        statements::run(alive(&mut self.session)?, &self.after, "after").await
    }

    async fn commit(&mut self) -> Result<()> {
        match self.is_alone {
            true => alive(&mut self.session)?.run("COMMIT TRANSACTION").await,
            false => Ok(()),
        }
    }

    async fn roll_back(&mut self) {
        self.session = None;
    }
}
