//! What a merge did, in a form that an executor can hand to its client.

use std::sync::Arc;

use arrowmill_formats::Result;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::Intake;
use crate::delta::change::{Change, Rivalry};
use crate::delta::delegation::Receipt;
use crate::delta::log::LiveFile;
use crate::delta::prune::FileStats;
use crate::keys::{Ranges, Span};

#[derive(Debug, Default, Serialize, Deserialize)]
pub(super) struct Outcome {
    pub(super) written: Receipt,
    pub(super) removed: Vec<LiveFile>,
    pub(super) source_rows: u64,
    pub(super) inserted: u64,
    pub(super) updated: u64,
    pub(super) copied: u64,
    /// It is not known if a file lacks statistics.
    pub(super) deleted: Option<u64>,
}

impl Outcome {
    pub(super) fn into_change(self, intake: &Intake, rivalry: Rivalry) -> Change {
        let Receipt { files: added, feed, .. } = self.written;
        let (removed, rivalry) = (self.removed, Some(rivalry));
        let mut change = Change { added, removed, feed, rivalry, ..Change::new("MERGE") };
        let key: Vec<_> = intake.key_fields().map(|field| field.name()).collect();
        change.parameters.insert("key", json!(key).to_string());
        change.metrics.extend(self.deleted.map(|rows| ("num_target_rows_deleted", rows)));
        change.metrics.extend([
            ("num_source_rows", self.source_rows),
            ("num_target_rows_inserted", self.inserted),
            ("num_target_rows_updated", self.updated),
            ("num_target_rows_copied", self.copied),
        ]);
        change
    }
}

/// For a client, which knows of the input's keys only their `span`: any file that reaches into it
/// is a rival.
pub(super) fn rivalry_within(span: Span, intake: Arc<Intake>) -> Rivalry {
    Arc::new(move |newest, added| {
        if intake.deletes.delete_missing {
            return Ok(true);
        }
        match key_ranges(&intake, &FileStats::new(newest, added)?)? {
            Some(ranges) => span.may_meet(&ranges, added.len()),
            None => Ok(false),
        }
    })
}

/// The files' bounds in each column of the key, unless the table lacks one and so holds no key.
pub(super) fn key_ranges(intake: &Intake, stats: &FileStats) -> Result<Option<Vec<Ranges>>> {
    let mut ranges = Vec::new();
    for (column, field) in intake.key_fields().enumerate() {
        if !stats.has_column(field.name()) {
            return Ok(None);
        }
        let bounds = stats.bounds(field.name())?;
        ranges.push(Ranges { column, least: bounds.min, greatest: bounds.max });
    }
    Ok(Some(ranges))
}
