//! Arrow IPC, as a file or a stream.
//!
//! The messages are the arrow crate's. The file's frame is written here, because the crate's
//! writer compresses each batch on the thread that writes it.

use std::io::Write;
use std::sync::Arc;

use arrow::compute::concat;
use arrow::datatypes::{Schema, SchemaRef};
use arrow::ipc::convert::IpcSchemaEncoder;
use arrow::ipc::writer::{
    DictionaryTracker, EncodedData, IpcDataGenerator, IpcWriteContext, IpcWriteOptions,
    write_message,
};
use arrow::ipc::{Block, CompressionType, FooterBuilder, MetadataVersion};
use arrow::record_batch::RecordBatch;
use parquet::file::metadata::ParquetMetaData;

use super::slab::{Pace, Slab};
use super::{Counted, Encoder, Layout, types};
use crate::{Compression, Format, Ordered, Place, Result, Workers};

const MAGIC: &[u8] = b"ARROW1";
const END_OF_STREAM: [u8; 8] = [0xff, 0xff, 0xff, 0xff, 0, 0, 0, 0];

pub(super) struct IpcEncoder {
    schema: SchemaRef,
    options: IpcWriteOptions,
    pace: Pace,
    messages: Ordered<EncodedData>,
    /// Where each batch stands. A stream keeps no such list.
    blocks: Option<Vec<Block>>,
}

impl IpcEncoder {
    pub fn new(schema: &Schema, layout: &Layout, workers: &Workers, memory: usize) -> Result<Self> {
        let codec = match layout.compression {
            Compression::Lz4 => Some(CompressionType::LZ4_FRAME),
            Compression::Zstd => Some(CompressionType::ZSTD),
            _ => None,
        };
        Ok(Self {
            schema: Arc::new(types::stored_schema(schema, Format::Arrow)?),
            options: IpcWriteOptions::default().try_with_compression(codec)?,
            pace: Pace::new(workers, memory, 4 << 20, 4),
            messages: Ordered::new(workers),
            blocks: (!layout.stream).then(Vec::new),
        })
    }

    fn start(&self, out: &mut Counted) -> Result<()> {
        if out.bytes > 0 {
            return Ok(());
        }
        if self.blocks.is_some() {
            out.write_all(&[MAGIC, &[0, 0]].concat())?;
        }
        let message = IpcDataGenerator::default().schema_to_bytes_with_dictionary_tracker(
            &self.schema,
            &mut DictionaryTracker::new(true),
            &self.options,
        );
        write_message(out, message, &self.options)?;
        Ok(())
    }

    /// Writes messages until only `left` are in flight.
    fn drain(&mut self, left: usize, out: &mut Counted) -> Result<()> {
        while self.messages.len() > left
            && let Some(message) = self.messages.pop()
        {
            self.start(out)?;
            let offset = out.bytes;
            let (head, body) = write_message(&mut *out, message?, &self.options)?;
            if let Some(blocks) = &mut self.blocks {
                blocks.push(Block::new(offset as i64, head as i32, body as i64));
            }
        }
        Ok(())
    }
}

impl Encoder for IpcEncoder {
    fn slab_bytes(&self) -> usize {
        self.pace.slab_bytes
    }

    fn push(&mut self, slab: Slab, out: &mut Counted) -> Result<()> {
        let (schema, options) = (self.schema.clone(), self.options.clone());
        self.messages.push(move || encode(&slab, schema, &options));
        self.drain(self.pace.in_flight - 1, out)
    }

    fn flush(&mut self, out: &mut Counted) -> Result<()> {
        self.drain(0, out)
    }

    fn finish(self: Box<Self>, out: &mut Counted) -> Result<Option<ParquetMetaData>> {
        self.start(out)?;
        out.write_all(&END_OF_STREAM)?;
        if let Some(blocks) = &self.blocks {
            let footer = footer(&self.schema, blocks);
            out.write_all(&[&footer, &(footer.len() as i32).to_le_bytes()[..], MAGIC].concat())?;
        }
        Ok(None)
    }
}

fn encode(slab: &Slab, schema: SchemaRef, options: &IpcWriteOptions) -> Result<EncodedData> {
    let columns = schema.fields().iter().enumerate().map(|(index, field)| {
        let parts = slab
            .batches
            .iter()
            .map(|b| types::store(b.column(index), field.data_type(), Format::Arrow));
        let place = Place::default().column(field.name());
        let parts = parts.collect::<Result<Vec<_>>>().map_err(|error| error.at(place))?;
        Ok(concat(&parts.iter().map(AsRef::as_ref).collect::<Vec<_>>())?)
    });
    let batch = RecordBatch::try_new(schema.clone(), columns.collect::<Result<_>>()?)?;
    let (_no_dictionaries, message) = IpcDataGenerator::default().encode(
        &batch,
        &mut DictionaryTracker::new(true),
        options,
        &mut IpcWriteContext::default(),
    )?;
    Ok(message)
}

fn footer(schema: &Schema, blocks: &[Block]) -> Vec<u8> {
    // Arrow does not re-export its flatbuffer builder, but lends one here.
    let mut builder = IpcSchemaEncoder::new().schema_to_fb(&Schema::empty());
    builder.reset();
    let dictionaries = builder.create_vector::<Block>(&[]);
    let batches = builder.create_vector(blocks);
    let schema = IpcSchemaEncoder::new().schema_to_fb_offset(&mut builder, schema);
    let mut footer = FooterBuilder::new(&mut builder);
    footer.add_version(MetadataVersion::V5);
    footer.add_schema(schema);
    footer.add_dictionaries(dictionaries);
    footer.add_recordBatches(batches);
    let footer = footer.finish();
    builder.finish(footer, None);
    builder.finished_data().to_vec()
}
