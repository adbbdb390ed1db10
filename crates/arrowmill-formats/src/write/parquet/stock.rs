//! A column that the parquet crate's own writer encodes.

use std::sync::Arc;

use arrow::array::ArrayRef;
use arrow::datatypes::{FieldRef, Schema};
use bytes::Bytes;
use parquet::arrow::arrow_writer::{ArrowColumnWriter, ArrowRowGroupWriterFactory, compute_leaves};
use parquet::file::properties::{EnabledStatistics, WriterProperties};
use parquet::file::writer::SerializedFileWriter;
use parquet::schema::types::{Type, TypePtr};

use super::file::{ColumnChunk, parquet_codec};
use crate::{Compression, Result};

/// One row group of one top-level column, with all its leaves.
pub(super) struct StockColumn {
    field: FieldRef,
    /// The crate hands out encoded pages only by writing them, so they go to a file in memory.
    file: SerializedFileWriter<Vec<u8>>,
    leaves: Vec<ArrowColumnWriter>,
    bytes_when_empty: usize,
}

impl StockColumn {
    pub fn new(field: &FieldRef, parquet_type: &TypePtr, codec: Compression) -> Result<Self> {
        let properties = WriterProperties::builder()
            .set_compression(parquet_codec(codec))
            .set_statistics_enabled(EnabledStatistics::Chunk)
            .set_offset_index_disabled(true);
        let root = Type::group_type_builder("schema").with_fields(vec![parquet_type.clone()]);
        let file =
            SerializedFileWriter::new(Vec::new(), root.build()?.into(), properties.build().into())?;
        let schema = Arc::new(Schema::new([field.clone()]));
        let leaves = ArrowRowGroupWriterFactory::new(&file, schema).create_column_writers(0)?;
        let bytes_when_empty = leaves.iter().map(ArrowColumnWriter::memory_size).sum();
        Ok(Self { field: field.clone(), file, leaves, bytes_when_empty })
    }

    pub fn write(&mut self, array: &ArrayRef) -> Result<()> {
        for (writer, leaf) in self.leaves.iter_mut().zip(compute_leaves(&self.field, array)?) {
            writer.write(&leaf)?;
        }
        Ok(())
    }

    /// The memory that its rows take.
    pub fn bytes(&self) -> usize {
        let now: usize = self.leaves.iter().map(ArrowColumnWriter::memory_size).sum();
        now.saturating_sub(self.bytes_when_empty)
    }

    pub fn close(mut self) -> Result<Vec<ColumnChunk>> {
        let mut group = self.file.next_row_group()?;
        for leaf in self.leaves {
            leaf.close()?.append_to_row_group(&mut group)?;
        }
        let group = group.close()?;
        self.file.flush()?;
        let file = Bytes::from(std::mem::take(self.file.inner_mut()));
        let chunks = group.columns().iter().map(|placed| {
            let (start, length) = placed.byte_range();
            let metadata = (placed.clone().into_builder())
                .set_dictionary_page_offset(placed.dictionary_page_offset().map(|_| 0))
                .set_data_page_offset(placed.data_page_offset() - start as i64)
                .build()?;
            let pages = vec![file.slice(start as usize..(start + length) as usize)];
            Ok(ColumnChunk { pages, metadata })
        });
        chunks.collect()
    }
}
