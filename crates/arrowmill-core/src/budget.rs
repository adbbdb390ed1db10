//! How the one memory budget is shared out.

use crate::settings::Settings;

const MIB: usize = 1 << 20;

/// The ceilings of a job's parts. Queues take only what keeps the threads busy, so a job that
/// streams stays far below a generous budget.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Budget {
    /// Chunks of one source that are being decoded.
    pub(crate) read_ahead: usize,
    /// How much text goes into one chunk.
    pub(crate) chunk: usize,
    /// Rows waiting between a table and one of its readers.
    pub(crate) queue: usize,
    /// What one sink holds, its batching included.
    pub(crate) sink: usize,
    /// DataFusion's pool, shared by all transforms.
    pub(crate) sql: usize,
    /// Rows that one operator gathers into a batch.
    pub(crate) held: usize,
}

/// How many of each part a job has.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Parts {
    pub(crate) sources: usize,
    pub(crate) transforms: usize,
    pub(crate) sinks: usize,
}

impl Budget {
    pub(crate) fn for_sql(total: usize) -> usize {
        total / 2
    }

    pub(crate) fn new(settings: &Settings, parts: Parts) -> Self {
        let (total, threads) = (settings.memory.bytes(), settings.threads);
        let sql = if parts.transforms == 0 { 0 } else { Self::for_sql(total) };
        let read_ahead = (total / 8 / parts.sources.max(1)).min(threads * 16 * MIB);
        Self {
            read_ahead,
            chunk: (read_ahead / (4 * threads)).clamp(MIB / 16, MIB),
            queue: (total / 8 / (parts.transforms + parts.sinks).max(1)).min(threads * 2 * MIB),
            sink: (total - total / 4 - sql) / parts.sinks.max(1),
            sql,
            held: sql / 8,
        }
    }
}
