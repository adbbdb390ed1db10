//! The finished pages of one leaf in one row group.

use std::io::Write;

use bytes::Bytes;
use parquet::basic::Encoding;
use parquet::column::page::{CompressedPage, Page, PageWriter};
use parquet::file::metadata::ColumnChunkMetaData;
use parquet::file::writer::{SerializedPageWriter, TrackedWrite};
use parquet::schema::types::ColumnDescPtr;

use super::Bounds;
use crate::write::parquet::file::{ColumnChunk, parquet_codec};
use crate::{Compression, Error, Result};

#[derive(Default)]
pub(in crate::write::parquet) struct Pages {
    /// Each with its header.
    pages: Vec<Bytes>,
    size: usize,
    unpacked_size: usize,
    dictionary_size: Option<usize>,
    slots: usize,
    nulls: usize,
    encodings: Vec<Encoding>,
    bounds: Bounds,
}

impl Pages {
    pub fn size(&self) -> usize {
        self.size
    }

    /// Adds the pages that follow these.
    pub fn append(&mut self, later: Self) {
        self.pages.extend(later.pages);
        self.size += later.size;
        self.unpacked_size += later.unpacked_size;
        self.slots += later.slots;
        self.nulls += later.nulls;
        later.encodings.into_iter().for_each(|encoding| self.note(encoding));
        self.widen(later.bounds);
    }

    pub(super) fn widen(&mut self, bounds: Bounds) {
        self.bounds = std::mem::take(&mut self.bounds).union(bounds);
    }

    /// Adds a data page of `slots` levels, of which `nulls` have no value.
    pub(super) fn add(
        &mut self,
        body: &[u8],
        encoding: Encoding,
        slots: usize,
        nulls: usize,
        codec: Compression,
    ) -> Result<()> {
        let page = Page::DataPage {
            buf: compress(body, codec)?.into(),
            num_values: count(slots)?,
            encoding,
            def_level_encoding: Encoding::RLE,
            rep_level_encoding: Encoding::RLE,
            statistics: None,
        };
        let page = self.serialize(page, body.len())?;
        self.pages.push(page);
        self.slots += slots;
        self.nulls += nulls;
        Ok(())
    }

    /// Puts the dictionary page before all others.
    pub(super) fn add_dictionary(
        &mut self,
        body: &[u8],
        entries: usize,
        codec: Compression,
    ) -> Result<()> {
        let (buf, num_values) = (compress(body, codec)?.into(), count(entries)?);
        let page =
            Page::DictionaryPage { buf, num_values, encoding: Encoding::PLAIN, is_sorted: false };
        let page = self.serialize(page, body.len())?;
        self.dictionary_size = Some(page.len());
        self.pages.insert(0, page);
        Ok(())
    }

    pub(super) fn close(
        mut self,
        leaf: &ColumnDescPtr,
        is_text: bool,
        codec: Compression,
    ) -> Result<ColumnChunk> {
        self.note(Encoding::RLE);
        let metadata = ColumnChunkMetaData::builder(leaf.clone())
            .set_compression(parquet_codec(codec))
            .set_encodings(self.encodings)
            .set_num_values(self.slots as i64)
            .set_total_compressed_size(self.size as i64)
            .set_total_uncompressed_size(self.unpacked_size as i64)
            .set_dictionary_page_offset(self.dictionary_size.map(|_| 0))
            .set_data_page_offset(self.dictionary_size.unwrap_or(0) as i64)
            .set_statistics(self.bounds.statistics(leaf, is_text, self.nulls as u64))
            .build()?;
        Ok(ColumnChunk { pages: self.pages, metadata })
    }

    fn serialize(&mut self, page: Page, unpacked_size: usize) -> Result<Bytes> {
        const HEADER_BYTES: usize = 40;

        self.note(page.encoding());
        let mut out = TrackedWrite::new(Vec::with_capacity(page.buffer().len() + HEADER_BYTES));
        let written = SerializedPageWriter::new(&mut out)
            .write_page(CompressedPage::new(page, unpacked_size))?;
        self.size += written.compressed_size;
        self.unpacked_size += written.uncompressed_size;
        Ok(out.into_inner()?.into())
    }

    fn note(&mut self, encoding: Encoding) {
        if !self.encodings.contains(&encoding) {
            self.encodings.push(encoding);
        }
    }
}

fn count(values: usize) -> Result<u32> {
    let count = i32::try_from(values).map_err(|_| Error::failed("a row holds too many values"))?;
    Ok(count.cast_unsigned())
}

/// Whether [`compress`] knows the codec.
pub(super) fn can_compress(codec: Compression) -> bool {
    matches!(codec, Compression::None | Compression::Snappy | Compression::Zstd | Compression::Gzip)
}

/// How many bytes of values a page should have for the codec to do well.
pub(super) fn least_bytes(codec: Compression) -> usize {
    if codec == Compression::Zstd { 512 << 10 } else { 48 << 10 }
}

pub(super) fn compress(body: &[u8], codec: Compression) -> Result<Vec<u8>> {
    Ok(match codec {
        Compression::Snappy => {
            snap::raw::Encoder::new().compress_vec(body).map_err(std::io::Error::from)?
        }
        Compression::Zstd => zstd::bulk::compress(body, zstd::DEFAULT_COMPRESSION_LEVEL)?,
        Compression::Gzip => {
            let mut gzip =
                flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::default());
            gzip.write_all(body)?;
            gzip.finish()?
        }
        _ => body.to_vec(),
    })
}
