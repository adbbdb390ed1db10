//! A file's rows, a batch at a time, with its columns shared among the workers.
//!
//! A row group can be far larger than memory and its pages can only be read in order, so it is not
//! the unit of work: each worker holds a reader for some columns, and all advance together.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatchOptions};
use arrow::datatypes::SchemaRef;
use arrow::record_batch::RecordBatch;
use parquet::arrow::ProjectionMask;
use parquet::arrow::arrow_reader::{
    ArrowReaderMetadata, ParquetRecordBatchReader, ParquetRecordBatchReaderBuilder,
};
use parquet::basic::Type as Physical;
use parquet::file::metadata::{ColumnChunkMetaData, RowGroupMetaData};

use super::{Access, damaged};
use crate::typed::Part;
use crate::{Ordered, Result, Survey};

const MOST_ROWS: usize = 1 << 17;
/// Less than this is not worth a task of its own.
const LANE_BYTES: usize = 128 << 10;

pub(super) struct Scan {
    access: Access,
    footer: ArrowReaderMetadata,
    columns: Vec<usize>,
    /// For each leaf of the file, which of `columns` it belongs to.
    owners: Vec<Option<usize>>,
    schema: SchemaRef,
    batch_bytes: usize,
    most_lanes: usize,
    /// The row groups that are still to be started on.
    groups: Range<usize>,
    /// What the footer promises of the row groups that are being read.
    rows_left: usize,
    /// Each reader with its next batch, in the order of their columns.
    lanes: Ordered<(ParquetRecordBatchReader, Option<RecordBatch>)>,
}

impl Scan {
    pub fn new(
        access: Access,
        footer: ArrowReaderMetadata,
        groups: Range<usize>,
        columns: Vec<usize>,
        survey: &Survey,
    ) -> Self {
        let leaves = footer.parquet_schema();
        let owner = |leaf| columns.binary_search(&leaves.get_column_root_idx(leaf)).ok();
        let fields = columns.iter().filter_map(|&column| footer.schema().fields().get(column));
        Self {
            access,
            owners: (0..leaves.num_columns()).map(owner).collect(),
            schema: Arc::new(arrow::datatypes::Schema::new(fields.cloned().collect::<Vec<_>>())),
            batch_bytes: survey.chunk_bytes.saturating_mul(3),
            most_lanes: 2 * survey.workers.threads(),
            groups,
            rows_left: 0,
            lanes: Ordered::new(&survey.workers),
            footer,
            columns,
        }
    }

    fn step(&mut self) -> Result<Option<RecordBatch>> {
        if self.rows_left == 0 && !self.start_groups()? {
            return Ok(None);
        }
        let mut rows = self.columns.is_empty().then(|| self.rows_left.min(MOST_ROWS));
        let (mut readers, mut arrays) = (Vec::new(), Vec::<ArrayRef>::new());
        while let Some(lane) = self.lanes.pop() {
            let (reader, batch) = lane?;
            let batch = batch
                .filter(|batch| *rows.get_or_insert(batch.num_rows()) == batch.num_rows())
                .ok_or_else(|| damaged("a column has fewer rows than the footer says"))?;
            arrays.extend_from_slice(batch.columns());
            readers.push(reader);
        }
        self.rows_left = (self.rows_left.checked_sub(rows.unwrap_or(0)))
            .ok_or_else(|| damaged("a column has more rows than the footer says"))?;
        if self.rows_left > 0 {
            readers.into_iter().for_each(|reader| self.advance(reader));
        } else {
            for mut reader in readers {
                if reader.next().is_some() {
                    return Err(damaged("a column has more rows than the footer says"));
                }
            }
            self.start_groups()?;
        }
        let options = RecordBatchOptions::new().with_row_count(rows);
        Ok(Some(RecordBatch::try_new_with_options(self.schema.clone(), arrays, &options)?))
    }

    /// Starts on the next row group, or on as many small ones as make a batch. It is false at the
    /// end of the file.
    fn start_groups(&mut self) -> Result<bool> {
        let metadata = self.footer.metadata().clone();
        let (mut groups, mut weights) = (Vec::new(), vec![0_usize; self.columns.len()]);
        let mut total = 0_usize;
        for index in self.groups.clone() {
            let group = metadata.row_group(index);
            let bytes = self.leaves(group).fold(0_usize, |sum, leaf| sum.saturating_add(leaf.1));
            if self.rows_left > 0 && total.saturating_add(bytes) > self.batch_bytes {
                break;
            }
            self.groups.start += 1;
            if group.num_rows() > 0 {
                for (owner, bytes) in self.leaves(group) {
                    weights[owner] = weights[owner].saturating_add(bytes);
                }
                total = total.saturating_add(bytes);
                self.rows_left = self.rows_left.saturating_add(group.num_rows() as usize);
                groups.push(index);
            }
        }
        if groups.is_empty() {
            return Ok(false);
        }
        let batches = total.div_ceil(self.batch_bytes.max(1)).max(1);
        let batch_rows = self.rows_left.div_ceil(batches).min(MOST_ROWS);
        let lanes = (total / LANE_BYTES).clamp(1, self.most_lanes);
        let chunks = groups
            .iter()
            .flat_map(|&group| metadata.row_group(group).columns().iter().zip(&self.owners));
        let chunks = chunks.filter(|(_, owner)| owner.is_some());
        let access = self.access.for_chunks(chunks.filter_map(|(chunk, _)| stored_range(chunk)));
        for run in crate::size::runs(&weights, lanes) {
            let roots = self.columns[run].iter().copied();
            let reader = ParquetRecordBatchReaderBuilder::new_with_metadata(
                access.clone(),
                self.footer.clone(),
            )
            .with_projection(ProjectionMask::roots(self.footer.parquet_schema(), roots))
            .with_row_groups(groups.clone())
            .with_batch_size(batch_rows)
            .build();
            self.advance(reader.map_err(|error| self.access.explain(error))?);
        }
        Ok(true)
    }

    /// The leaves of a row group that are read: the column of each, and its size once decoded.
    fn leaves<'a>(&'a self, group: &'a RowGroupMetaData) -> impl Iterator<Item = (usize, usize)> {
        let chunks = self.owners.iter().zip(group.columns());
        chunks.filter_map(|(owner, chunk)| Some(((*owner)?, decoded_bytes(chunk))))
    }

    fn advance(&mut self, mut reader: ParquetRecordBatchReader) {
        let access = self.access.clone();
        self.lanes.push(move || {
            let batch = reader.next().transpose().map_err(|error| access.explain(error))?;
            Ok((reader, batch))
        });
    }
}

impl Iterator for Scan {
    type Item = Result<Part>;

    fn next(&mut self) -> Option<Self::Item> {
        self.step().map(|batch| batch.map(Part::Rows)).transpose()
    }
}

/// Its start and length. The crate's own method panics on a damaged footer.
fn stored_range(chunk: &ColumnChunkMetaData) -> Option<(u64, u64)> {
    let start = chunk.dictionary_page_offset().unwrap_or(chunk.data_page_offset());
    Some((start.try_into().ok()?, chunk.compressed_size().try_into().ok()?))
}

fn decoded_bytes(chunk: &ColumnChunkMetaData) -> usize {
    let count = |number: i64| usize::try_from(number).unwrap_or(0);
    let values = |width: usize| count(chunk.num_values()).saturating_mul(width);
    match chunk.column_type() {
        Physical::BOOLEAN => values(1),
        Physical::INT32 | Physical::FLOAT => values(4),
        Physical::INT64 | Physical::INT96 | Physical::DOUBLE => values(8),
        Physical::FIXED_LEN_BYTE_ARRAY => {
            values(count(chunk.column_descr().type_length().into()).max(16))
        }
        Physical::BYTE_ARRAY => {
            let text = chunk.unencoded_byte_array_data_bytes().unwrap_or(chunk.uncompressed_size());
            values(16).saturating_add(count(text))
        }
    }
}
