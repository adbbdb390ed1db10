//! The rows of one data file, brought to the table's columns. Every call blocks.

use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch, RecordBatchOptions, UInt32Array, new_null_array};
use arrow::compute::{filter_record_batch, take};
use arrow::datatypes::{DataType, Field, SchemaRef};
use arrowmill_core::Context;
use arrowmill_formats::{
    Chunk, Chunks, Dataset, Decoded, Error, ErrorKind, Format, Place, Portion, ReadOptions, Reader,
    Result, Survey, cast, names,
};

use super::deletions::Deletions;
use super::file::LiveFile;
use super::folder::Folder;
use super::log::Version;
use super::mapping::{renamed, stored_name, stored_type};
use super::outline::Outline;
use super::reshape::{self, Change};
use super::types::arrow_schema;
use super::whereabouts::{Whereabouts, maybe_vacuumed};

/// Reads the files of one version. Clones are cheap.
#[derive(Clone)]
pub(super) struct TableReader {
    folder: Folder,
    table: Arc<Outline>,
    schema: SchemaRef,
    survey: Survey,
    context: Context,
}

impl TableReader {
    pub(super) fn new(table: &Version, context: &Context) -> Result<Self> {
        Self::of(table.folder.clone(), Outline::of(table), context)
    }

    pub(super) fn of(folder: Folder, table: Outline, context: &Context) -> Result<Self> {
        Ok(Self {
            schema: arrow_schema(table.columns.fields())?,
            survey: Survey { workers: context.workers().clone(), ..Survey::default() },
            folder,
            table: Arc::new(table),
            context: context.clone(),
        })
    }

    /// Makes batches of about three times this size.
    pub(super) fn with_chunk_bytes(mut self, bytes: usize) -> Self {
        self.survey.chunk_bytes = bytes;
        self
    }

    /// All the table's columns, those of the partitions included.
    pub(super) fn schema(&self) -> &SchemaRef {
        &self.schema
    }

    /// The file's rows in their order, without deleted ones. `columns` are positions in
    /// [`schema`](Self::schema), in any order. It must not be called on a compute thread.
    pub(super) fn batches(
        &self,
        file: &LiveFile,
        columns: &[usize],
    ) -> Result<impl Iterator<Item = Result<RecordBatch>> + Send + use<>> {
        Ok(self
            .chunks(file, Portion::WHOLE, columns)?
            .map(|chunk| Ok(whole(chunk?.decode()?)?.batch)))
    }

    /// The same rows, with what can be done in parallel still to do. A file with a deletion vector
    /// must be read whole.
    pub(super) fn chunks(
        &self,
        file: &LiveFile,
        portion: Portion,
        columns: &[usize],
    ) -> Result<Chunks> {
        let (folder, version) = (&self.folder, self.table.version);
        let whereabouts = Whereabouts::of(folder, &file.logged_path)?;
        let input =
            whereabouts.open(folder, version, Some(file.size).filter(|bytes| *bytes > 0))?;
        let place = Place::file(Arc::clone(input.name()));
        let parquet = ReadOptions::default().format(Format::Parquet);
        // An object store is first asked for the file here.
        let dataset = Dataset::open(vec![input], &parquet, &self.survey).map_err(|error| {
            if error.kind() == ErrorKind::Failed { maybe_vacuumed(error, version) } else { error }
        })?;
        dataset.findings().notices.iter().for_each(|notice| self.context.warn(notice.clone()));

        let schema = Arc::new(self.schema.project(columns)?);
        let stored = dataset.schema();
        let origins = schema.fields().iter().map(|field| self.origin(file, field, &stored));
        let origins = origins.collect::<Result<Vec<_>>>()?;
        let mut read: Vec<_> = origins.iter().filter_map(Origin::position).collect();
        read.sort_unstable();
        read.dedup();

        let mut chunks = dataset.read_portion(0, portion, &read)?;
        if let Some(vector) = &file.deletion_vector {
            chunks = without(Deletions::read(folder, version, vector)?, chunks);
        }
        let assembly = Arc::new(Assembly { schema, origins, read, place });
        Ok(Box::new(chunks.map(move |chunk| {
            let (chunk, assembly) = (chunk?, Arc::clone(&assembly));
            Ok(Chunk::new(chunk.bytes(), move || assembly.apply(chunk.decode()?)))
        })))
    }

    fn origin(&self, file: &LiveFile, field: &Field, stored: &SchemaRef) -> Result<Origin> {
        let (table, columns) = (&*self.table, &self.table.columns);
        let absent = || Origin::Constant(new_null_array(field.data_type(), 1));
        let Some(column) = columns.field(field.name()) else { return Ok(absent()) };
        if table.partition_by.contains(field.name()) {
            return file.partition_value(&self.folder, table, column).map(Origin::Constant);
        }
        let names = stored.fields().iter().map(|field| field.name().as_str());
        Ok(names::find(stored_name(table, column), names).map_or_else(absent, |position| {
            Origin::Stored(position, stored_type(table, column.data_type(), field.data_type()))
        }))
    }
}

/// Fails on a row that cannot be read, where none may be set aside.
fn whole(mut decoded: Decoded) -> Result<Decoded> {
    match std::mem::take(&mut decoded.bad_rows).into_iter().next() {
        Some(row) => Err(row.error),
        None => Ok(decoded),
    }
}

/// Rows are deleted by their position, so the chunks are decoded in order.
fn without(deletions: Deletions, chunks: Chunks) -> Chunks {
    let mut position = 0;
    Box::new(chunks.map(move |chunk| {
        let mut decoded = whole(chunk?.decode()?)?;
        let rows = decoded.batch.num_rows();
        if let Some(kept) = deletions.kept(position, rows) {
            decoded.batch = filter_record_batch(&decoded.batch, &kept)?;
        }
        position += rows as u64;
        Ok(decoded.into())
    }))
}

/// Where one of the table's columns comes from, for one data file.
enum Origin {
    /// A column of the file: its position there, and the table's type under the file's names.
    Stored(usize, DataType),
    /// One value for all rows: the partition's, or NULL for a column that was added later.
    Constant(ArrayRef),
}

impl Origin {
    fn position(&self) -> Option<usize> {
        match self {
            Self::Stored(position, _) => Some(*position),
            Self::Constant(_) => None,
        }
    }
}

/// Makes rows of the table out of rows of one data file.
struct Assembly {
    schema: SchemaRef,
    origins: Vec<Origin>,
    /// The file's columns that are read, ascending.
    read: Vec<usize>,
    place: Place,
}

impl Assembly {
    fn apply(&self, mut decoded: Decoded) -> Result<Decoded> {
        let rows = decoded.batch.num_rows();
        let column = |field: &Field, origin: &Origin| match origin {
            Origin::Constant(value) => Ok(take(value, &UInt32Array::from(vec![0; rows]), None)?),
            Origin::Stored(at, data_type) => {
                let values = decoded.batch.column(self.read.partition_point(|n| n < at));
                let values = reshape::toward(values, data_type, Change::DropUnknownFields)?;
                let values = reshape::toward(&values, data_type, Change::AdoptZones)?;
                renamed(cast::exact(&values, data_type)?.or_first_misfit()?, field.data_type())
            }
        };
        let columns = self.schema.fields().iter().zip(&self.origins).map(|(field, origin)| {
            column(field, origin).map_err(|error| error.at(self.place.clone().column(field.name())))
        });
        let columns = columns.collect::<Result<_>>()?;
        let count = RecordBatchOptions::new().with_row_count(Some(rows));
        decoded.batch =
            RecordBatch::try_new_with_options(Arc::clone(&self.schema), columns, &count)
                .map_err(|error| Error::from(error).at(self.place.clone()))?;
        Ok(decoded)
    }
}
