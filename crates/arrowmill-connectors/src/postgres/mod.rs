//! PostgreSQL, through `tokio-postgres`.
//!
//! A load is one transaction. `plan` decides what it will do from the `catalog`, `encode`
//! turns columns into binary `COPY` rows, and `sender` sends them: straight into the table, or
//! into a `stage` that one statement merges at the end.
//!
//! The `source` fetches binary `COPY` rows, which `decode` turns into columns.

mod catalog;
mod connect;
mod decode;
mod encode;
mod execute;
mod isolate;
mod load;
mod merge;
mod names;
mod options;
mod piece;
mod plan;
mod positions;
mod refusal;
mod replace;
mod script;
mod sender;
mod sink;
mod source;
mod spell;
mod stage;
mod statements;
mod types;
mod watch;

pub use self::options::PostgresSinkOptions;
pub use self::sink::PostgresSink;
pub use self::source::{PostgresSource, PostgresSourceOptions};
