//! Bytes to [`RecordBatch`](arrow::record_batch::RecordBatch)es and back: detection, typing,
//! decoding and encoding.
//!
//! This crate is synchronous and knows Arrow alone. It is a part of Arrowmill's inside: depend on
//! the `arrowmill` crate, whose API is the stable one.

pub mod cast;
mod choices;
mod chunk;
mod dataset;
mod delimited;
mod document;
mod error;
mod excel;
mod fixed;
mod format;
mod header;
mod input;
mod ipc;
mod journal;
mod json;
mod lines;
pub mod names;
mod notice;
mod parquet;
mod read;
mod set;
mod size;
mod spool;
mod text;
mod typed;
mod units;
pub mod values;
mod vector;
mod workers;
mod write;
mod xml;

pub use choices::choices_without;
pub use chunk::{BadRow, Chunk, Decoded, InputKind, InputMark, Lines};
pub use dataset::{Continuation, Dataset};
pub use delimited::{DelimitedOptions, Framed, Framing};
pub use error::{Error, ErrorKind, Excerpt, Place, Result, quoted, stopped};
pub use excel::ExcelOptions;
pub use fixed::{FixedOptions, LayoutUnit};
pub use format::{Compression, Format};
pub use header::Header;
pub use input::{BytesInput, Input};
pub use journal::{
    Helpers, Journal, SurveyRecord, schema as serde_schema, schema_from_text, schema_to_text,
};
pub use json::JsonOptions;
pub use lines::LinesOptions;
pub use notice::Notice;
pub use read::{
    Certainty, Chunks, Depth, Detected, Findings, Portion, ReadOptions, Reader, Survey,
    is_verbatim, verbatim_field,
};
pub use set::{FileSet, Member, Origin, Partitions, SetOptions};
pub use size::batch_bytes;
pub use text::TextOptions;
pub use units::{ByteSize, Interval};
pub use values::{DecimalMark, Types, ValueOptions};
pub use workers::{Ordered, Workers, panicked};
pub use write::{FileWriter, WriteOptions, Written, for_each_json_row, plain_schema};
