//! The unit of parallel reading.

use std::sync::Arc;

use arrow::array::StringArray;
use arrow::datatypes::{Schema, SchemaRef};
use arrow::record_batch::RecordBatch;
use serde::Serialize;

use crate::{Error, Notice, Place, Result};

/// A run of whole records that was cut from an input, and can be decoded on any thread.
///
/// Cutting is sequential and cheap; decoding is where the time goes. The engine decodes several
/// chunks at once and puts the results back in order.
pub struct Chunk {
    bytes: usize,
    decode: Box<dyn FnOnce() -> Result<Decoded> + Send>,
}

impl Chunk {
    /// Work that is still to be done. `bytes` is roughly the memory it holds, before or after
    /// decoding, whichever is more; read-ahead is bounded by it.
    pub fn new(bytes: usize, decode: impl FnOnce() -> Result<Decoded> + Send + 'static) -> Self {
        Self { bytes, decode: Box::new(decode) }
    }

    /// No rows, but word for the job's listeners that the chunks of a file, a page or the like
    /// follow, up to an [`input_ended`](Self::input_ended). An error before that is the input's
    /// failure. Inputs may lie within each other. The name must hold no secret.
    pub fn input_started(kind: InputKind, name: impl Into<Arc<str>>) -> Self {
        Self::marking(InputMark::Start(kind, name.into()), Arc::new(Schema::empty()))
    }

    /// No rows, but word that the input that was started last has no more.
    pub fn input_ended() -> Self {
        Self::marking(InputMark::End, Arc::new(Schema::empty()))
    }

    /// A chunk that only marks the edge of an input.
    #[doc(hidden)]
    pub fn marking(mark: InputMark, schema: SchemaRef) -> Self {
        let empty = move || Decoded::new(RecordBatch::new_empty(schema));
        Self::new(0, || Ok(Decoded { mark: Some(mark), ..empty() }))
    }

    /// Roughly the memory that the chunk holds.
    #[doc(hidden)]
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// Does the work.
    pub fn decode(self) -> Result<Decoded> {
        (self.decode)()
    }
}

impl From<Decoded> for Chunk {
    fn from(decoded: Decoded) -> Self {
        Self::new(decoded.batch.get_array_memory_size(), || Ok(decoded))
    }
}

impl From<RecordBatch> for Chunk {
    fn from(batch: RecordBatch) -> Self {
        Decoded::new(batch).into()
    }
}

/// The sorts of things that sources read one after another.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum InputKind {
    /// A file or a pipe, or the part of one that a step reads.
    File,
    /// A worksheet.
    Sheet,
    /// The answer to one request.
    Page,
    /// The messages of one epoch.
    Messages,
}

/// The edge of an input. It travels among the chunks, and so keeps its place among their rows.
#[derive(Debug, Clone)]
pub enum InputMark {
    /// An input of this name begins.
    Start(InputKind, Arc<str>),
    /// The innermost one ends.
    End,
}

/// What a chunk held. Each of its records is either a row of `batch` or one of `bad_rows`.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Decoded {
    /// The good rows, with the columns that were asked for. With no columns it still has its
    /// row count.
    pub batch: RecordBatch,
    /// The file that the rows come from.
    pub file: Option<Arc<str>>,
    /// The line on which each good row starts.
    pub lines: Lines,
    /// The records that could not be read, in input order.
    pub bad_rows: Vec<BadRow>,
    /// What the user should know about these rows.
    pub notices: Vec<Notice>,
    /// Set if the chunk only marks the edge of an input. Its batch then means nothing.
    #[doc(hidden)]
    pub mark: Option<InputMark>,
    /// Each good row as it stood in the input, if the options ask for that.
    pub(crate) raw: Option<StringArray>,
    /// The worksheet that the rows come from.
    pub(crate) sheet: Option<Arc<str>>,
}

impl Decoded {
    /// Good rows of unknown origin.
    pub fn new(batch: RecordBatch) -> Self {
        Self {
            batch,
            file: None,
            lines: Lines::Unknown,
            bad_rows: Vec::new(),
            notices: Vec::new(),
            mark: None,
            raw: None,
            sheet: None,
        }
    }
}

/// The line on which each row of a batch starts, counted from 1.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Lines {
    /// The format has no lines.
    Unknown,
    /// One row a line, from this line on.
    From(u64),
    /// A line number for each row.
    Each(Arc<[u64]>),
}

impl Lines {
    /// The line of one row.
    #[doc(hidden)]
    pub fn of(&self, row: usize) -> Option<u64> {
        match self {
            Self::Unknown => None,
            Self::From(first) => Some(first + row as u64),
            Self::Each(lines) => lines.get(row).copied(),
        }
    }
}

/// A record that cannot be read or written. It goes to the rejects file, or fails the run.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct BadRow {
    /// Its place, what is wrong with it, and the option that would help.
    pub error: Error,
    /// The record as it stood in the input, without its line end.
    pub raw: Option<String>,
    /// Its values, if it was read and could not be written.
    pub row: Option<RecordBatch>,
}

impl BadRow {
    /// A bad record; `error` carries its [`Place`].
    pub fn new(error: Error, raw: Option<String>) -> Self {
        Self { error, raw, row: None }
    }

    /// Where the record stands.
    pub fn place(&self) -> &Place {
        self.error.place()
    }
}
