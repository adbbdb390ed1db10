//! Microsoft SQL Server and Azure SQL, over TDS.
//!
//! The `source` streams a statement's rows, which `decode` turns into columns. A load is one
//! transaction: `plan` decides what it will do from the `catalog`, `encode` makes the driver's values,
//! and the `sender` writes them in bulk inserts, straight into the table or through a `stage`.

mod catalog;
mod code_page;
mod connect;
mod decode;
mod describe;
mod encode;
mod execute;
mod load;
mod options;
mod piece;
mod plan;
mod positions;
mod script;
mod sender;
mod settings;
mod sink;
mod source;
mod stage;
mod statements;
mod types;

pub use self::options::{MssqlSinkOptions, MssqlSourceOptions};
pub use self::sink::MssqlSink;
pub use self::source::MssqlSource;
