//! A run of data files, each closed at a target size. Every call blocks.

use std::fs::File;
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use arrowmill_formats::{FileWriter, Result, Workers, WriteOptions};
use deltalake::kernel::Add;

use super::folder::Draft;
use super::stats::{self, NanColumns};

/// A `FileWriter` learns its size some megabytes late, so smaller files are measured by flushing.
const SMALL_FILE_BYTES: u64 = 16 << 20;

/// How the data files of one load are written.
#[derive(Debug)]
pub(super) struct Layout {
    pub(super) schema: SchemaRef,
    pub(super) options: WriteOptions,
    pub(super) file_size: u64,
    pub(super) stats_columns: usize,
    pub(super) workers: Workers,
    pub(super) memory: usize,
}

/// Turns batches of the table's schema into synced files, and those into add actions.
pub(super) struct DataWriter {
    open: Option<OpenFile>,
    closed: Vec<Add>,
    layout: Layout,
    draft: Arc<Draft>,
}

struct OpenFile {
    path: String,
    writer: FileWriter,
    /// A second handle, for syncing.
    file: File,
    nans: NanColumns,
    /// The bytes of the values since the last flush, if the file is to be small.
    unflushed: u64,
}

impl DataWriter {
    pub(super) fn new(draft: Arc<Draft>, layout: Layout) -> Self {
        Self { open: None, closed: Vec::new(), layout, draft }
    }

    pub(super) fn write(&mut self, batch: &RecordBatch) -> Result<()> {
        if batch.num_rows() == 0 {
            return Ok(());
        }
        if self.layout.file_size >= SMALL_FILE_BYTES {
            return self.add(batch, 0);
        }
        let sizes = batch.columns().iter().map(|column| column.to_data().get_slice_memory_size());
        let row_bytes = sizes.sum::<Result<usize, _>>()?.div_ceil(batch.num_rows()).max(1);
        let step = (self.layout.file_size as usize).div_ceil(row_bytes).max(1);
        for start in (0..batch.num_rows()).step_by(step) {
            let rows = step.min(batch.num_rows() - start);
            self.add(&batch.slice(start, rows), (rows * row_bytes) as u64)?;
        }
        Ok(())
    }

    fn add(&mut self, batch: &RecordBatch, value_bytes: u64) -> Result<()> {
        let mut open = self.open.take().map_or_else(|| self.create(), Ok)?;
        open.nans.look_at(batch);
        open.writer.write(batch)?;
        open.unflushed += value_bytes;
        if open.unflushed >= self.layout.file_size.max(1) {
            open.writer.flush()?;
            open.unflushed = 0;
        }
        if open.writer.bytes() >= self.layout.file_size {
            return self.close(open);
        }
        self.open = Some(open);
        Ok(())
    }

    pub(super) fn finish(mut self) -> Result<Vec<Add>> {
        if let Some(open) = self.open.take() {
            self.close(open)?;
        }
        Ok(self.closed)
    }

    fn create(&self) -> Result<OpenFile> {
        let folder = self.draft.folder();
        let (path, file) =
            self.draft.create_data_file().map_err(|error| folder.unwritable(error))?;
        let out = Box::new(file.try_clone().map_err(|error| folder.unwritable(error))?);
        let Layout { schema, options, workers, memory, .. } = &self.layout;
        let writer =
            FileWriter::new(out, Arc::clone(schema), folder.name(), options, workers, *memory)?;
        Ok(OpenFile { path, writer, file, nans: NanColumns::default(), unflushed: 0 })
    }

    fn close(&mut self, open: OpenFile) -> Result<()> {
        let OpenFile { path, writer, file, nans, .. } = open;
        let footer = writer.finish()?.parquet;
        let stored = file.sync_all().and_then(|()| file.metadata());
        let size = stored.map_err(|error| self.draft.folder().unwritable(error))?.len();
        let Layout { schema, stats_columns, .. } = &self.layout;
        self.closed.push(Add {
            path,
            size: size.cast_signed(),
            modification_time: chrono::Utc::now().timestamp_millis(),
            data_change: true,
            stats: footer.and_then(|footer| stats::json(schema, &footer, &nans, *stats_columns)),
            ..Add::default()
        });
        Ok(())
    }
}
