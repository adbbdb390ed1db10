//! Reading Parquet, with the parquet crate's decoders.

mod access;
mod legacy;
mod scan;

use std::sync::Arc;

use arrow::datatypes::{DataType, Schema, SchemaRef};
use parquet::arrow::arrow_reader::{ArrowReaderMetadata, ArrowReaderOptions};
use parquet::errors::ParquetError;
use parquet::file::metadata::{ParquetMetaData, ParquetStatisticsPolicy};
use serde::{Deserialize, Serialize};

use self::access::Access;
use self::scan::Scan;
use crate::journal::Failure;
use crate::typed::{self, Part, Parts, Stored, TypedFile, map_leaves, plain_leaf};
use crate::{Error, Input, Place, Portion, ReadOptions, Reader, Result, Survey};

const MAGIC: &[u8] = b"PAR1";

/// Surveys Parquet files as one table.
pub(crate) fn open(
    inputs: Vec<Arc<dyn Input>>,
    options: &ReadOptions,
    survey: &Survey,
) -> Result<Box<dyn Reader>> {
    typed::open::<ParquetFile>(inputs, options, survey)
}

/// What is kept of a footer, which is read again with the rows: thousands would not fit in memory.
#[derive(Clone, Serialize, Deserialize)]
struct ParquetFile {
    /// The types to decode into.
    #[serde(with = "crate::journal::schema")]
    schema: SchemaRef,
    /// The columns that no type holds exactly. They fail a run only if it reads them.
    unreadable: Vec<(usize, Failure)>,
    /// Only the sums of these travel, so that files with one schema are alike.
    #[serde(skip)]
    rows: u64,
    #[serde(skip)]
    bytes: u64,
}

impl TypedFile for ParquetFile {
    fn survey(stored: &Stored) -> Result<Self> {
        let access = Access::new(stored.seekable(MAGIC)?);
        let footer = footer(&access)?;
        let metadata = footer.metadata();
        let (mut leaves, mut unreadable) = (0.., Vec::new());
        let fields = footer.schema().fields().iter().enumerate().map(|(index, field)| {
            let data_type = map_leaves(field.data_type(), &mut |leaf| {
                let number = leaves.next().unwrap_or_default();
                legacy::exact_type(&access, metadata, number, leaf).map_or_else(
                    |error| {
                        let error = error.at(Place::default().column(field.name()));
                        unreadable.push((index, Failure::from(&error)));
                        leaf.clone()
                    },
                    |exact| viewed(&exact),
                )
            });
            field.as_ref().clone().with_data_type(data_type)
        });
        let schema = Arc::new(Schema::new(fields.collect::<Vec<_>>()));
        let groups = metadata.row_groups().iter();
        let bytes = groups.fold(0_i64, |sum, group| sum.saturating_add(group.total_byte_size()));
        let rows = metadata.file_metadata().num_rows();
        Ok(Self { schema, unreadable, rows: rows.max(0) as u64, bytes: bytes.max(0) as u64 })
    }

    fn schema(&self) -> &SchemaRef {
        &self.schema
    }

    fn extent(&self) -> Option<(u64, u64)> {
        Some((self.rows, self.bytes))
    }

    fn read(
        &self,
        stored: &Stored,
        portion: Portion,
        columns: Vec<usize>,
        survey: &Survey,
    ) -> Result<Parts> {
        if let Some((_, error)) = self.unreadable.iter().find(|(at, _)| columns.contains(at)) {
            return Err(error.clone().into());
        }
        let access = Access::new(stored.seekable(MAGIC)?);
        let metadata = footer(&access)?.metadata().clone();
        let options = ArrowReaderOptions::new().with_schema(self.schema.clone());
        let footer = ArrowReaderMetadata::try_new(metadata, options).map_err(|error| {
            Error::failed(format!("its columns are not those it had when it was opened: {error}"))
        })?;
        let all = footer.metadata().row_groups();
        let groups = portion.of(all.len() as u64);
        let groups = groups.start as usize..groups.end as usize;
        let earlier = all.iter().take(groups.start).map(|group| group.num_rows() as u64);
        let skipped = Part::Skipped(earlier.fold(0, u64::saturating_add));
        let rows = Scan::new(access, footer, groups, columns, survey);
        Ok(Box::new(std::iter::once(Ok(skipped)).chain(rows)))
    }
}

/// Views point into the pages, so a long value that a dictionary repeats is not copied until the
/// batch has been cut to size.
fn viewed(leaf: &DataType) -> DataType {
    match plain_leaf(leaf) {
        DataType::Utf8 => DataType::Utf8View,
        DataType::Binary => DataType::BinaryView,
        other => other,
    }
}

fn footer(access: &Access) -> Result<ArrowReaderMetadata> {
    let start = access.bytes(0, MAGIC.len()).ok();
    match start.as_deref() {
        Some(MAGIC) => {}
        Some(b"PARE") => {
            return Err(
                Error::failed("the Parquet file is encrypted").with_help("Decrypt it first.")
            );
        }
        Some(_) => {
            return Err(Error::failed("this is not a Parquet file: it does not start with PAR1")
                .with_help("If it has another format, say so with `format`."));
        }
        None => return Err(damaged("it is empty, or nearly")),
    }
    let options =
        ArrowReaderOptions::new().with_column_stats_policy(ParquetStatisticsPolicy::SkipAll);
    let footer = ArrowReaderMetadata::load(access, options).map_err(|e| access.explain(e))?;
    check_ranges(footer.metadata(), access.size())?;
    Ok(footer)
}

/// The crate takes these numbers on trust.
fn check_ranges(metadata: &ParquetMetaData, size: u64) -> Result<()> {
    for group in metadata.row_groups() {
        let inside = group.columns().iter().all(|column| {
            let start = column.dictionary_page_offset().unwrap_or(column.data_page_offset());
            let range = u64::try_from(start).ok().zip(u64::try_from(column.compressed_size()).ok());
            range.is_some_and(|(start, length)| start + length <= size)
        });
        if !inside || group.num_rows() < 0 {
            return Err(damaged("its footer points outside the file"));
        }
    }
    Ok(())
}

fn damaged(cause: impl std::fmt::Display) -> Error {
    typed::damaged("Parquet", cause)
}

impl Access {
    /// Tells the storage's failures and the crate's gaps from damage.
    fn explain(&self, error: impl Into<ParquetError>) -> Error {
        match (self.failure(), error.into().to_string()) {
            (Some(failure), _) => failure,
            (None, cause) if cause.contains("NYI: ") => {
                Error::failed(format!("it uses a part of Parquet that cannot be read: {cause}"))
            }
            (None, cause) => damaged(cause.rsplit("error: ").next().unwrap_or(&cause)),
        }
    }
}
