//! The table's side of an upsert: which of its rows have the input's keys. Every call blocks.

use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch, new_null_array};
use arrow::datatypes::Field;
use arrowmill_formats::{Result, cast};

use super::Intake;
use super::outcome::key_ranges;
use crate::delta::lanes;
use crate::delta::log::{LiveFile, Version};
use crate::delta::prune::FileStats;
use crate::delta::read::TableReader;
use crate::keys::{Changes, Matcher, Matches, may_hold};

/// Some files of one version, known by their positions.
pub(super) struct Stored<'a> {
    pub(super) files: &'a [LiveFile],
    intake: &'a Intake,
    table: &'a Version,
    reader: TableReader,
}

impl<'a> Stored<'a> {
    pub(super) fn new(
        intake: &'a Intake,
        table: &'a Version,
        files: &'a [LiveFile],
    ) -> Result<Self> {
        let chunk_bytes = (intake.context.memory() / 64).clamp(64 << 10, 1 << 20);
        let reader = TableReader::new(table, &intake.context)?.with_chunk_bytes(chunk_bytes);
        Ok(Self { files, intake, table, reader })
    }

    /// The files whose partition values and statistics admit one of the keys.
    pub(super) fn candidates(&self, changes: &Changes) -> Result<Vec<usize>> {
        let stats = FileStats::new(self.table, self.files)?;
        let Some(ranges) = key_ranges(self.intake, &stats)? else { return Ok(Vec::new()) };
        let verdicts = may_hold(changes, &ranges, self.files.len())?;
        Ok((0..self.files.len()).filter(|&file| verdicts[file]).collect())
    }

    /// Reads the key columns of the `candidates`.
    pub(super) fn matches(&self, changes: &Changes, candidates: &[usize]) -> Result<Matches> {
        let matcher = Matcher::new(changes)?;
        lanes::run(candidates, lanes::count(candidates.len(), &self.intake.context), |files| {
            for &file in files {
                self.read(file, &self.intake.key, |first, keys| {
                    matcher.look_up(file, first, keys.columns())
                })?;
            }
            Ok(())
        })?;
        matcher.finish()
    }

    /// Passes on each batch of a file with the number of its first row. `columns` are those of the
    /// plan, which may have more columns and struct fields than the table has yet.
    pub(super) fn read(
        &self,
        file: usize,
        columns: &[usize],
        mut take: impl FnMut(u64, RecordBatch) -> Result<()>,
    ) -> Result<()> {
        let schema = Arc::new(self.intake.plan.schema.project(columns)?);
        let names = schema.fields().iter().map(|field| field.name());
        let present: Vec<_> =
            names.filter_map(|name| self.reader.schema().index_of(name).ok()).collect();
        let mut first = 0;
        for batch in self.reader.batches(&self.files[file], &present)? {
            self.intake.room.go_on()?;
            let batch = batch?;
            let columns = schema.fields().iter().map(|field| widened(&batch, field));
            let columns = columns.collect::<Result<_>>()?;
            take(first, RecordBatch::try_new(Arc::clone(&schema), columns)?)?;
            first += batch.num_rows() as u64;
        }
        Ok(())
    }
}

fn widened(batch: &RecordBatch, field: &Field) -> Result<ArrayRef> {
    match batch.column_by_name(field.name()) {
        Some(values) if values.data_type() == field.data_type() => Ok(Arc::clone(values)),
        Some(values) => cast::exact(values, field.data_type())?.or_first_misfit(),
        None => Ok(new_null_array(field.data_type(), batch.num_rows())),
    }
}
