//! Google BigQuery as a sink, through Parquet load jobs on its REST API.
//!
//! The calls are made here because the client crates bring their own Arrow, gRPC and retry stacks,
//! and none can hold back the end of an upload until a commit.

mod api;
mod catalog;
mod connect;
mod credentials;
mod jobs;
mod load;
mod options;
mod plan;
mod positions;
mod sink;
mod sql;
mod types;
mod upload;
mod values;

pub use self::options::BigQuerySinkOptions;
pub use self::sink::BigQuerySink;
