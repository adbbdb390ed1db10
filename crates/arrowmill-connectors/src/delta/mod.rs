//! Delta Lake tables, on disks and in object stores.
//!
//! The deltalake crate replays the log, and writes its checkpoints. The data files
//! are read and written by our own Parquet code, which keeps to the memory budget.

mod bounds;
mod change;
mod commit;
mod delegation;
mod deletions;
mod draft;
mod features;
mod file;
mod folder;
mod lanes;
mod load;
mod log;
mod maintain;
mod mapping;
mod options;
mod outline;
mod partition;
mod plan;
mod positions;
mod prune;
mod read;
mod replace;
mod reshape;
mod roster;
mod rules;
mod shape;
mod sink;
mod source;
mod spark;
mod stats;
mod timeline;
mod types;
mod upsert;
mod whereabouts;
mod writer;

pub use self::maintain::{
    CompactOptions, Compacted, DeltaCommit, DeltaTable, VacuumOptions, Vacuumed,
};
pub use self::options::{DeltaSinkOptions, DeltaSourceOptions};
pub use self::sink::DeltaSink;
pub use self::source::DeltaSource;
