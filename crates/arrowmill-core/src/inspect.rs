//! A look at a source that moves no data.

use arrow::array::RecordBatch;
use arrowmill_formats::{Certainty, Detected, Result};

use crate::Source;

/// What [`inspect`] saw.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Inspection {
    /// The first rows, with the source's schema.
    pub rows: RecordBatch,
    /// What was detected, and why.
    pub detected: Vec<Detected>,
    /// What reading on might still change about the schema.
    pub certainty: Certainty,
    /// What a run would warn of, and the bad rows among the first.
    pub warnings: Vec<String>,
}

/// Opens `source` and reads its first `rows` rows.
pub async fn inspect(source: impl Source, rows: usize) -> Result<Inspection> {
    let _ = (source, rows);
    Err(crate::runtime::stopped())
}
