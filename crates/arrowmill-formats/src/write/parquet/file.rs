//! The frame of a Parquet file: where each column chunk lands, and the footer.
//!
//! The crate's file writer takes a row group in one call. Here a finished group is written a part
//! at a time, between which the workers are given the next rows.

use std::collections::VecDeque;
use std::io::Write;
use std::sync::Arc;

use arrow::datatypes::Schema;
use bytes::Bytes;
use parquet::arrow::{ARROW_SCHEMA_META_KEY, encode_arrow_schema};
use parquet::basic::Compression as Codec;
use parquet::file::metadata::{
    ColumnChunkMetaData, FileMetaData, KeyValue, ParquetMetaData, ParquetMetaDataWriter,
    RowGroupMetaData,
};
use parquet::schema::types::SchemaDescPtr;

use crate::{Compression, Result};

const MAGIC: &[u8] = b"PAR1";
/// Pages below this size are joined before they are written.
const WRITE_BYTES: usize = 64 << 10;

/// One leaf column of one row group. Its offsets count from its own first byte.
pub(super) struct ColumnChunk {
    pub pages: Vec<Bytes>,
    pub metadata: ColumnChunkMetaData,
}

pub(super) fn parquet_codec(codec: Compression) -> Codec {
    match codec {
        // The options refuse the codecs of whole files.
        Compression::None | Compression::Bzip2 | Compression::Xz | Compression::Zip => {
            Codec::UNCOMPRESSED
        }
        Compression::Snappy => Codec::SNAPPY,
        Compression::Zstd => Codec::ZSTD(Default::default()),
        Compression::Gzip => Codec::GZIP(Default::default()),
        Compression::Lz4 => Codec::LZ4_RAW,
        Compression::Brotli => Codec::BROTLI(Default::default()),
    }
}

pub(super) struct ParquetFile {
    columns: SchemaDescPtr,
    arrow_schema: String,
    groups: Vec<RowGroupMetaData>,
    backlog: VecDeque<Bytes>,
    backlog_bytes: usize,
    /// The file's size once the backlog is written.
    size: i64,
}

impl ParquetFile {
    pub fn new(schema: &Schema, columns: SchemaDescPtr) -> Self {
        Self {
            columns,
            // The schema's own metadata describes some other file, such as a pandas index.
            arrow_schema: encode_arrow_schema(&Schema::new(schema.fields().clone())),
            groups: Vec::new(),
            backlog: [Bytes::from_static(MAGIC)].into(),
            backlog_bytes: MAGIC.len(),
            size: MAGIC.len() as i64,
        }
    }

    pub fn backlog_bytes(&self) -> usize {
        self.backlog_bytes
    }

    /// Gives a row group its place in the file, and queues its bytes.
    pub fn add_group(&mut self, rows: usize, chunks: Vec<ColumnChunk>) -> Result<()> {
        let mut group = RowGroupMetaData::builder(self.columns.clone())
            .set_num_rows(rows as i64)
            .set_file_offset(self.size)
            .set_total_byte_size(chunks.iter().map(|c| c.metadata.uncompressed_size()).sum());
        for ColumnChunk { pages, metadata } in chunks {
            let dictionary = metadata.dictionary_page_offset().map(|offset| self.size + offset);
            let data = self.size + metadata.data_page_offset();
            let placed = metadata.into_builder().set_dictionary_page_offset(dictionary);
            group = group.add_column_metadata(placed.set_data_page_offset(data).build()?);
            let bytes: usize = pages.iter().map(Bytes::len).sum();
            self.size += bytes as i64;
            self.backlog_bytes += bytes;
            self.backlog.extend(pages);
        }
        self.groups.push(group.build()?);
        Ok(())
    }

    /// Writes until at most `left` bytes are queued.
    pub fn drain(&mut self, left: usize, out: &mut impl Write) -> Result<()> {
        let mut small = Vec::new();
        while self.backlog_bytes > left
            && let Some(page) = self.backlog.pop_front()
        {
            self.backlog_bytes -= page.len();
            if small.len() + page.len() > WRITE_BYTES {
                out.write_all(&small)?;
                small.clear();
            }
            match page.len() > WRITE_BYTES {
                true => out.write_all(&page)?,
                false => small.extend_from_slice(&page),
            }
        }
        Ok(out.write_all(&small)?)
    }

    pub fn finish(mut self, out: &mut impl Write) -> Result<ParquetMetaData> {
        self.drain(0, out)?;
        let file = FileMetaData::new(
            1,
            self.groups.iter().map(RowGroupMetaData::num_rows).sum(),
            Some(concat!("arrowmill version ", env!("CARGO_PKG_VERSION")).to_owned()),
            Some(vec![KeyValue::new(ARROW_SCHEMA_META_KEY.to_owned(), self.arrow_schema)]),
            Arc::clone(&self.columns),
            None,
        );
        let metadata = ParquetMetaData::new(file, self.groups);
        // The crate's buffer would swallow an error of `out` when it is dropped.
        let mut footer = Vec::new();
        ParquetMetaDataWriter::new(&mut footer, &metadata).finish()?;
        out.write_all(&footer)?;
        Ok(metadata)
    }
}
