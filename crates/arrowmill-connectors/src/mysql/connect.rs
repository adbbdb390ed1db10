//! One connection, set up so that values mean the same on every server.

use std::time::Duration;

use arrowmill_formats::{Error, Result};
use mysql_async::prelude::{AsQuery, Queryable};
use mysql_async::{Conn, DriverError, Row, ServerError, Value};
use tokio::time::timeout;
use uuid::Uuid;

use super::settings::{Encryption, Settings};
use crate::relational::Dialect;
pub(super) use crate::relational::list;

/// The limits on silence are as long as every server allows: the other end of a job may be slow.
const SETUP: &str = "SET NAMES utf8mb4, time_zone = '+00:00', autocommit = 1, sql_notes = 1, \
    max_error_count = 64, sql_safe_updates = 0, sql_auto_is_null = 0, sql_big_selects = 1, \
    sql_select_limit = 18446744073709551615, completion_type = 0, \
    net_write_timeout = 2147483, net_read_timeout = 2147483, wait_timeout = 2147483";
/// Modes that change values on their way, or the meaning of our statements.
const HARMFUL_MODES: [&str; 4] =
    ["PAD_CHAR_TO_FULL_LENGTH", "EMPTY_STRING_IS_NULL", "ORACLE", "MAXDB"];
const ROLLBACK: Duration = Duration::from_secs(600);
const LOCK_WAIT_TIMEOUT: u16 = 1205;

/// What the server answered, where its refusal need not end the run.
pub(super) type Answer<T = ()> = std::result::Result<T, ServerError>;

pub(super) struct Session {
    pub(super) conn: Conn,
    pub(super) handle: Handle,
    /// The server's `sql_mode`, less the harmful ones.
    pub(super) mode: String,
    pub(super) is_mariadb: bool,
    pub(super) takes_local_data: bool,
    pub(super) largest_packet: usize,
}

/// What it takes to end a session from outside.
#[derive(Clone)]
pub(super) struct Handle {
    pub(super) settings: Settings,
    /// A lock that only this session holds. Its number alone could be another session's, after a
    /// restart or behind a proxy.
    mark: String,
}

impl Session {
    pub(super) async fn open(settings: &Settings) -> Result<Self> {
        let patience = settings.connect_timeout;
        timeout(patience, Self::start(settings)).await.map_err(|_| {
            Error::failed(format!("cannot connect to {settings}: no answer in {patience:?}"))
                .with_help("Check the host and port, or raise `connect_timeout`.")
        })?
    }

    async fn start(settings: &Settings) -> Result<Self> {
        let conn = match Conn::new(settings.driver.clone().ssl_opts(settings.ssl()?)).await {
            Err(mysql_async::Error::Driver(DriverError::NoClientSslFlagFromServer))
                if settings.encryption == Encryption::Preferred =>
            {
                Conn::new(settings.driver.clone()).await
            }
            outcome => outcome,
        };
        let conn = conn.map_err(|error| {
            Error::failed(format!("cannot connect to {settings}: {}", cause(&error)))
        })?;
        let mark = literal(&format!("arrowmill {}", Uuid::new_v4()));
        let mut session = Self {
            conn,
            handle: Handle { settings: settings.clone(), mark: mark.clone() },
            mode: String::new(),
            is_mariadb: false,
            takes_local_data: false,
            largest_packet: 0,
        };
        let facts = "SELECT @@sql_mode, VERSION(), @@local_infile, @@max_allowed_packet";
        for [mode, version, local, packet] in session.rows(facts).await? {
            let modes = mode.split(',').filter(|mode| !HARMFUL_MODES.contains(mode));
            session.mode = modes.collect::<Vec<_>>().join(",");
            session.is_mariadb = version.contains("MariaDB");
            session.takes_local_data = local == "1";
            session.largest_packet = packet.parse().unwrap_or(1 << 20);
        }
        session.run(format!("{SETUP}, sql_mode = {}", literal(&session.mode))).await?;
        // Some clusters have no named locks, and can still be read.
        drop(session.attempt(format!("DO GET_LOCK({mark}, 0)")).await?);
        Ok(session)
    }

    pub(super) async fn run(&mut self, sql: impl AsQuery) -> Result<()> {
        self.attempt(sql).await?.map_err(|error| self.handle.refused(&error))
    }

    /// Runs it, and leaves the server's refusal to the caller.
    pub(super) async fn attempt(&mut self, sql: impl AsQuery) -> Result<Answer> {
        self.handle.answer(self.conn.query_drop(sql)).await
    }

    /// The rows of a small query as text, with NULL as the empty text.
    pub(super) async fn rows<const N: usize>(&mut self, sql: &str) -> Result<Vec<[String; N]>> {
        let rows: Vec<Row> = self.handle.wait(self.conn.query(sql)).await?;
        let text = |row: &Row, index| match row.as_ref(index) {
            Some(Value::Bytes(bytes)) => String::from_utf8_lossy(bytes).into_owned(),
            _ => String::new(),
        };
        Ok(rows.iter().map(|row| std::array::from_fn(|index| text(row, index))).collect())
    }

    /// Whether `SELECT 1 FROM {rest}` has a row.
    pub(super) async fn has_row(&mut self, rest: &str) -> Result<bool> {
        Ok(!self.rows::<0>(&format!("SELECT 1 FROM {rest} LIMIT 1")).await?.is_empty())
    }

    /// Takes a named lock, which lasts through commits. Gives whether it came in time.
    pub(super) async fn lock(&mut self, name: &str, patience: Duration) -> Result<bool> {
        let sql = format!("SELECT GET_LOCK({name}, {})", patience.as_secs());
        Ok(self.rows(&sql).await?.iter().any(|[got]| got == "1"))
    }
}

impl Handle {
    /// Waits for a call of the driver, for no longer than `timeout`.
    pub(super) async fn answer<T>(
        &self,
        call: impl Future<Output = mysql_async::Result<T>>,
    ) -> Result<Answer<T>> {
        let settings = &self.settings;
        let outcome = match settings.timeout {
            None => call.await,
            Some(patience) => timeout(patience, call).await.map_err(|_| {
                Error::failed(format!("{settings} gave no answer in {patience:?}"))
                    .with_help("Raise `timeout` if the work takes longer.")
            })?,
        };
        match outcome {
            Ok(value) => Ok(Ok(value)),
            Err(mysql_async::Error::Server(error)) => Ok(Err(error)),
            Err(error) => Err(Error::failed(format!(
                "the connection to {settings} failed: {}",
                cause(&error)
            ))),
        }
    }

    /// As [`answer`](Self::answer), where a refusal ends the run.
    pub(super) async fn wait<T>(
        &self,
        call: impl Future<Output = mysql_async::Result<T>>,
    ) -> Result<T> {
        self.answer(call).await?.map_err(|error| self.refused(&error))
    }

    pub(super) fn refused(&self, error: &ServerError) -> Error {
        let ServerError { code, message, .. } = error;
        let error = Error::failed(format!("{}: {message} (error {code})", self.settings));
        match *code {
            LOCK_WAIT_TIMEOUT => error.with_help(
                "Another transaction holds the table or its rows. It may be another source or sink \
                 of this job: load tables that depend on each other in separate runs.",
            ),
            _ => error,
        }
    }

    /// Ends the session and whatever it runs. Gives the session that did it.
    pub(super) async fn kill(&self) -> Result<Session> {
        let mut other = Session::open(&self.settings).await?;
        for [holder] in other.rows(&format!("SELECT IS_USED_LOCK({})", self.mark)).await? {
            if let Ok(id) = holder.parse::<u64>() {
                // It may have ended meanwhile.
                drop(other.attempt(format!("KILL {id}")).await?);
            }
        }
        Ok(other)
    }

    /// As [`kill`](Self::kill), and waits until the session has rolled back and is gone.
    pub(super) async fn end(&self) -> Result<Session> {
        let mut other = self.kill().await?;
        if other.lock(&self.mark, ROLLBACK).await? {
            return Ok(other);
        }
        Err(Error::failed(format!("{} is still rolling back", self.settings)))
    }
}

/// The innermost cause, without the driver's wrappers.
fn cause(error: &mysql_async::Error) -> String {
    let mut error: &dyn std::error::Error = match error {
        mysql_async::Error::Server(error) => return error.message.clone(),
        mysql_async::Error::Driver(DriverError::NoClientSslFlagFromServer) => {
            return "it does not offer TLS".to_owned();
        }
        other => other,
    };
    while let Some(inner) = error.source() {
        error = inner;
    }
    error.to_string()
}

pub(super) fn quote(name: &str) -> String {
    Dialect::MySql.quote(name)
}

pub(super) fn literal(text: &str) -> String {
    Dialect::MySql.text(text).unwrap_or_default()
}
