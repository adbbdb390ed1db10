//! MySQL and MariaDB, through `mysql_async`.
//!
//! The `source` streams a statement's rows, which `decode` turns into columns. A load is one
//! transaction: `plan` decides what it will do from the `catalog`, `definition` does what would commit
//! before it begins, `encode` spells the rows, and the `sender` writes them in groups, straight
//! into the table or through a `stage`.

mod catalog;
mod cells;
mod connect;
mod decode;
mod definition;
mod encode;
mod execute;
mod load;
mod options;
mod plan;
mod positions;
mod refusal;
mod script;
mod sender;
mod settings;
mod sink;
mod source;
mod stage;
mod statements;
mod times;
mod transfer;
mod types;

pub use self::options::{MySqlSinkOptions, MySqlSourceOptions};
pub use self::sink::MySqlSink;
pub use self::source::MySqlSource;
