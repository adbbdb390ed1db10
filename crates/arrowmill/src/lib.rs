//! Arrowmill moves data between files, Delta Lake, databases and services, through SQL. A value
//! arrives exactly or you are told why not, a failed run leaves each sink as it was, and memory
//! depends on the budget rather than on the input.
//!
//! ```
//! use arrowmill::{FileSink, FileSource, Pipeline};
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> arrowmill::Result<()> {
//! # let folder = tempfile::tempdir()?;
//! # std::env::set_current_dir(&folder)?;
//! # std::fs::write("orders.csv", "city,total\nOslo,2\nLima,3\nOslo,4\n")?;
//! let report = Pipeline::from(FileSource::new("orders.csv"))
//!     .sql("SELECT city, sum(total) AS total FROM input GROUP BY city")
//!     .to(FileSink::new("totals.parquet"))
//!     .run()
//!     .await?;
//! assert_eq!(report.sinks["output"].rows, 2);
//! # Ok(())
//! # }
//! ```
//!
//! - [`Pipeline`] is one source, some steps and one end.
//! - [`Job`] is a graph, with joins across sources and several sinks fed by one read.
//! - [`JobFile`] reads a job from YAML, as `arrowmill run` does.
//! - [`Each`] runs one job for each of a list of values.
//! - [`op`] has the operators that mix with SQL.
//! - [`connector`] has what a source or sink of your own needs.
//!
//! # Cargo features
//!
//! Files are always built in. `delta` and `postgres` are on by default.
//!
//! | Feature | Adds |
//! |---|---|
//! | `bigquery` | `BigQuerySink` |
//! | `cloud` | S3, Google Cloud Storage and Azure, as locations of files and Delta tables |
//! | `delta` | `DeltaSource`, `DeltaSink` and `DeltaTable` |
//! | `elasticsearch` | `ElasticsearchSource` and `ElasticsearchSink`, also for OpenSearch |
//! | `firebird` | `FirebirdSource` |
//! | `http` | `HttpSource` and `HttpSink` |
//! | `mongodb` | `MongoSource` and `MongoSink` |
//! | `mqtt` | `MqttSource` |
//! | `mssql` | `MssqlSource` and `MssqlSink`, for SQL Server |
//! | `mysql` | `MySqlSource` and `MySqlSink`, for MariaDB too |
//! | `postgres` | `PostgresSource`, `PostgresSink` |
//! | `progress` | The reporter `Progress` |
//! | `serde` | Rows as serde values: `op::map_rows`, `StreamSource::values` and `FnSink::rows` |

mod each;
mod job_file;
mod pipeline;
#[cfg(feature = "progress")]
mod progress;

pub use arrow;
pub use arrowmill_connectors::Retry;
#[cfg(feature = "bigquery")]
pub use arrowmill_connectors::bigquery::{BigQuerySink, BigQuerySinkOptions};
#[cfg(feature = "delta")]
pub use arrowmill_connectors::delta::{
    CompactOptions, Compacted, DeltaCommit, DeltaSink, DeltaSinkOptions, DeltaSource,
    DeltaSourceOptions, DeltaTable, VacuumOptions, Vacuumed,
};
#[cfg(feature = "elasticsearch")]
pub use arrowmill_connectors::elasticsearch::{
    BulkAction, ElasticsearchSink, ElasticsearchSinkOptions, ElasticsearchSource,
    ElasticsearchSourceOptions, HitField, SearchPaging,
};
pub use arrowmill_connectors::files::{
    ChangedFiles, FileSink, FileSinkOptions, FileSource, FileSourceOptions, ReaderSource,
};
#[cfg(feature = "firebird")]
pub use arrowmill_connectors::firebird::{FirebirdSource, FirebirdSourceOptions};
#[cfg(any(feature = "elasticsearch", feature = "http"))]
pub use arrowmill_connectors::http::HttpAuth;
#[cfg(feature = "http")]
pub use arrowmill_connectors::http::{
    HttpMethod, HttpOptions, HttpPage, HttpRequest, HttpSink, HttpSinkOptions, HttpSource,
    HttpSourceOptions, PageOptions, Paging, RequestPer, TokenRequest,
};
pub use arrowmill_connectors::io::{ByteStream, WriterSink};
#[cfg(feature = "mongodb")]
pub use arrowmill_connectors::mongodb::{
    MongoMode, MongoSink, MongoSinkOptions, MongoSource, MongoSourceOptions,
};
#[cfg(feature = "mqtt")]
pub use arrowmill_connectors::mqtt::{MqttProtocol, MqttSource, MqttSourceOptions, Overload};
#[cfg(feature = "mssql")]
pub use arrowmill_connectors::mssql::{
    MssqlSink, MssqlSinkOptions, MssqlSource, MssqlSourceOptions,
};
#[cfg(feature = "mysql")]
pub use arrowmill_connectors::mysql::{
    MySqlSink, MySqlSinkOptions, MySqlSource, MySqlSourceOptions,
};
#[cfg(feature = "postgres")]
pub use arrowmill_connectors::postgres::{
    PostgresSink, PostgresSinkOptions, PostgresSource, PostgresSourceOptions,
};
#[cfg(any(feature = "mqtt", feature = "mysql"))]
pub use arrowmill_connectors::tls::TlsOptions;
#[doc(inline)]
pub use arrowmill_core::operators as op;
pub use arrowmill_core::{
    Batch, Inspection, Job, Mode, Monitor, NewColumns, Report, SinkReport, SourceReport, Status,
    Transform, TransformReport, inspect, table_provider,
};
pub use arrowmill_core::{BoxError, Feedback, FnSink, SinkResult, SinkResults, StreamSource};
pub use arrowmill_core::{Event, EventKind, InputName, JsonLog, Listener, Tracing};
pub use arrowmill_formats::{
    ByteSize, Certainty, Compression, DecimalMark, Detected, Error, ErrorKind, Excerpt, Format,
    Header, InputKind, Interval, LayoutUnit, Origin, Partitions, Place, ReadOptions, Result, Types,
    WriteOptions,
};
pub use async_trait::async_trait;
pub use datafusion;

pub use crate::each::{Each, EachMonitor, EachReport, Sharing, Task, TaskReport, TaskStatus};
pub use crate::job_file::JobFile;
#[doc(hidden)]
pub use crate::job_file::command_line;
pub use crate::pipeline::Pipeline;
#[cfg(feature = "progress")]
pub use crate::progress::Progress;

/// What a source or a sink of your own needs.
///
/// A source implements [`Source`](connector::Source) and [`Table`](connector::Table); a sink
/// implements [`Sink`](connector::Sink) and [`Load`](connector::Load). Mark each `impl` with
/// [`#[async_trait]`](macro@async_trait).
pub mod connector {
    pub use arrowmill_core::{
        Backlog, Commit, Context, Epoch, Extent, Guarantee, Load, Positions, Profile, Rows, Scan,
        Secret, Sink, SinkContext, Source, SourceContext, Stepping, Table, Token, TransformContext,
    };
    pub use arrowmill_formats::{BadRow, Chunk, Decoded, Lines, Notice};
}
