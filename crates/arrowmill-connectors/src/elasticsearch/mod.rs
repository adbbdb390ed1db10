//! Elasticsearch and OpenSearch: a search as a source, and `_bulk` as a sink.
//!
//! It stands on the project's HTTP client. The official crates each speak to only one of the two
//! products, and would add nothing to these few calls.

mod connect;
mod hits;
mod lease;
mod load;
mod mapping;
mod options;
mod plan;
mod search;
mod sender;
mod sink;
mod source;
mod types;

pub use self::options::{
    BulkAction, ElasticsearchSinkOptions, ElasticsearchSourceOptions, HitField, SearchPaging,
};
pub use self::sink::ElasticsearchSink;
pub use self::source::ElasticsearchSource;
