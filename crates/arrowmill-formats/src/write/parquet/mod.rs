//! Parquet. Each slab of rows is encoded column by column on the workers, and a row group gathers
//! the encoded pages, so that memory holds few rows that are not yet compressed.

mod file;
mod stock;

use std::sync::Arc;

use arrow::datatypes::Schema;
use parquet::arrow::ArrowSchemaConverter;
use parquet::basic::Compression as Codec;
use parquet::file::metadata::ParquetMetaData;
use parquet::schema::types::SchemaDescPtr;

use self::file::ParquetFile;
use self::stock::StockColumn;
use super::slab::Slab;
use super::{Counted, Encoder, Layout, types};
use crate::{Compression, Error, Format, Ordered, Result, Workers};

pub(super) struct ParquetEncoder {
    schema: Schema,
    columns: SchemaDescPtr,
    codec: Codec,
    workers: Workers,
    slab_bytes: usize,
    group_bytes: usize,
    group_rows: usize,
    file: ParquetFile,
    busy: Ordered<StockColumn>,
    rows: usize,
    bytes: usize,
}

impl ParquetEncoder {
    pub fn new(schema: &Schema, layout: &Layout, workers: &Workers, memory: usize) -> Result<Self> {
        let schema = types::stored_schema(schema, Format::Parquet)?;
        let converter = ArrowSchemaConverter::new().with_coerce_types(true).schema_root("schema");
        let columns = converter.convert(&schema).map_err(|e| Error::invalid(e.to_string()))?;
        let columns = Arc::new(columns);
        Ok(Self {
            file: ParquetFile::new(&schema, columns.clone()),
            schema,
            columns,
            codec: match layout.compression {
                Compression::Snappy => Codec::SNAPPY,
                Compression::Zstd => Codec::ZSTD(Default::default()),
                Compression::Gzip => Codec::GZIP(Default::default()),
                Compression::Lz4 => Codec::LZ4_RAW,
                Compression::Brotli => Codec::BROTLI(Default::default()),
                _ => Codec::UNCOMPRESSED,
            },
            workers: workers.clone(),
            slab_bytes: (memory / 8).clamp(64 << 10, 4 << 20),
            group_bytes: (memory / 2).clamp(256 << 10, 32 << 20),
            group_rows: layout.row_group_rows,
            busy: Ordered::new(workers),
            rows: 0,
            bytes: 0,
        })
    }

    fn collect(&mut self) -> Result<Vec<StockColumn>> {
        let columns: Vec<_> = std::iter::from_fn(|| self.busy.pop()).collect::<Result<_>>()?;
        self.bytes = columns.iter().map(StockColumn::bytes).sum();
        Ok(columns)
    }

    fn end_group(&mut self, columns: Vec<StockColumn>) -> Result<()> {
        let mut closing = Ordered::new(&self.workers);
        columns.into_iter().for_each(|column| closing.push(|| column.close()));
        let mut chunks = Vec::new();
        while let Some(closed) = closing.pop() {
            chunks.extend(closed?);
        }
        self.bytes = 0;
        self.file.add_group(std::mem::take(&mut self.rows), chunks)
    }
}

impl Encoder for ParquetEncoder {
    fn slab_bytes(&self) -> usize {
        self.slab_bytes
    }

    fn push(&mut self, mut slab: Slab, out: &mut Counted) -> Result<()> {
        while !slab.batches.is_empty() {
            let mut columns = self.collect()?;
            if self.rows == self.group_rows || self.bytes >= self.group_bytes {
                self.end_group(std::mem::take(&mut columns))?;
            }
            if columns.is_empty() {
                let types = self.columns.root_schema().get_fields();
                for (field, parquet_type) in self.schema.fields().iter().zip(types) {
                    columns.push(StockColumn::new(field, parquet_type, self.codec)?);
                }
            }
            let head = Arc::new(slab.split_to(self.group_rows - self.rows));
            self.rows += head.rows();
            for (index, mut column) in columns.into_iter().enumerate() {
                let (head, field) = (head.clone(), self.schema.fields()[index].clone());
                self.busy.push(move || {
                    for batch in &head.batches {
                        column.write(&types::store(
                            batch.column(index),
                            &field,
                            Format::Parquet,
                        )?)?;
                    }
                    Ok(column)
                });
            }
            self.file.drain(0, out)?;
        }
        Ok(())
    }

    fn flush(&mut self, out: &mut Counted) -> Result<()> {
        if self.rows > 0 {
            let columns = self.collect()?;
            self.end_group(columns)?;
        }
        self.file.drain(0, out)
    }

    fn finish(self: Box<Self>, out: &mut Counted) -> Result<Option<ParquetMetaData>> {
        self.file.finish(out).map(Some)
    }

    fn held_bytes(&self) -> u64 {
        (self.bytes + self.file.backlog_bytes()) as u64
    }
}
