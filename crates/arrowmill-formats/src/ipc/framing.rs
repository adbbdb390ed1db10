//! Finding the messages of an Arrow file or stream, and checking the lengths that they state.

use std::sync::Arc;

use arrow::buffer::Buffer;
use arrow::datatypes::SchemaRef;
use arrow::ipc::convert::fb_to_schema;
use arrow::ipc::{self, Block};

use super::damaged;
use crate::text::{Fill, TextStream};
use crate::typed::Stored;
use crate::{Error, Input, Result};

const MAGIC: &[u8] = b"ARROW1";
/// What stands before a message's length, except in streams from before Arrow 0.15.
const CONTINUATION: [u8; 4] = [0xff; 4];

/// Whether it is the file form, which lists its messages at its end.
pub(super) fn has_footer(stored: &Stored) -> Result<bool> {
    let start = take(&mut stored.text().peek()?, MAGIC.len())?;
    if start.starts_with(b"FEA1") {
        return Err(Error::failed("the file is Feather version 1, which is not Arrow IPC")
            .with_help("Write it again as Feather version 2."));
    }
    Ok(start == MAGIC)
}

pub(super) struct Message {
    header: Buffer,
    pub body: Buffer,
}

impl Message {
    pub fn header(&self) -> Result<ipc::Message<'_>> {
        ipc::root_as_message(&self.header).map_err(|_| damaged("a message's header is unreadable"))
    }

    /// Checks that a batch's buffers lie in the body, and gives their size once decompressed.
    pub fn check(&self, batch: Option<ipc::RecordBatch<'_>>) -> Result<usize> {
        /// No codec packs more than this many bytes into one.
        const BEST_RATIO: usize = 1 << 15;

        let batch = batch.ok_or_else(|| damaged("a message holds no rows"))?;
        let size = |buffer: &ipc::Buffer| {
            let start = usize::try_from(buffer.offset()).ok()?;
            let bytes = self.body.get(start..)?.get(..usize::try_from(buffer.length()).ok()?)?;
            if batch.compression().is_none() || bytes.is_empty() {
                return Some(bytes.len());
            }
            match i64::from_le_bytes(*bytes.first_chunk()?) {
                -1 => Some(bytes.len()),
                size => usize::try_from(size).ok().filter(|size| size / BEST_RATIO <= bytes.len()),
            }
        };
        let counts = |node: &ipc::FieldNode| (0..=node.length()).contains(&node.null_count());
        let sizes = batch.buffers().into_iter().flatten().map(size).sum::<Option<usize>>();
        sizes
            .filter(|_| batch.length() >= 0 && batch.nodes().into_iter().flatten().all(counts))
            .ok_or_else(|| damaged("a batch states lengths that it cannot have"))
    }
}

/// The dictionaries and batches that follow a schema.
pub(super) enum Messages {
    File { input: Arc<dyn Input>, blocks: std::vec::IntoIter<Block> },
    Stream { stream: Box<TextStream>, unended: bool },
}

impl Messages {
    pub fn of_file(stored: &Stored) -> Result<(SchemaRef, Self)> {
        const TAIL: i64 = 4 + MAGIC.len() as i64;

        let input = stored.seekable(MAGIC)?;
        let end = i64::try_from(input.size().unwrap_or(0)).unwrap_or(0) - TAIL;
        let tail = range(input.as_ref(), end, TAIL)?;
        let (length, _) = (tail.split_first_chunk().filter(|(_, magic)| *magic == MAGIC))
            .ok_or_else(|| damaged("it has no footer"))?;
        let length = i64::from(i32::from_le_bytes(*length));
        let footer = range(input.as_ref(), end - length, length)?;
        let footer =
            ipc::root_as_footer(&footer).map_err(|_| damaged("its footer is unreadable"))?;
        let batches = footer.recordBatches().ok_or_else(|| damaged("it lists no batches"))?;
        let blocks: Vec<_> =
            footer.dictionaries().into_iter().flatten().chain(batches).copied().collect();
        Ok((schema(footer.schema())?, Self::File { input, blocks: blocks.into_iter() }))
    }

    pub fn of_stream(stream: TextStream) -> Result<(SchemaRef, Self)> {
        let mut messages = Self::Stream { stream: Box::new(stream), unended: false };
        let first = messages.next()?.ok_or_else(|| damaged("it is empty"))?;
        Ok((schema(first.header()?.header_as_schema())?, messages))
    }

    pub fn next(&mut self) -> Result<Option<Message>> {
        match self {
            Self::File { input, blocks } => {
                blocks.next().map(|it| block(input.as_ref(), it)).transpose()
            }
            Self::Stream { stream, unended } => {
                let mut word = take(stream, 4)?;
                if word.is_empty() {
                    *unended = true;
                    return Ok(None);
                }
                if word == CONTINUATION {
                    word = take(stream, 4)?;
                }
                let length = i32::from_le_bytes(word.try_into().map_err(|_| cut())?);
                if length == 0 {
                    return match take(stream, 1)?.is_empty() {
                        true => Ok(None),
                        false => {
                            Err(Error::failed("more data follows the end of the Arrow stream")
                                .with_help("Keep each stream in a file of its own."))
                        }
                    };
                }
                let header = exactly(stream, length.into())?;
                let mut message = Message { header, body: Buffer::default() };
                message.body = exactly(stream, message.header()?.bodyLength())?;
                Ok(Some(message))
            }
        }
    }

    /// Whether a stream just stopped. The format allows that, but so does a killed writer.
    pub fn is_unended(&self) -> bool {
        matches!(self, Self::Stream { unended: true, .. })
    }
}

fn schema(schema: Option<ipc::Schema<'_>>) -> Result<SchemaRef> {
    let schema =
        schema.filter(|it| it.fields().is_some()).ok_or_else(|| damaged("it has no schema"))?;
    if !schema.endianness().equals_to_target_endianness() {
        return Err(Error::failed("the Arrow file was written with another byte order"));
    }
    Ok(Arc::new(fb_to_schema(schema)))
}

fn block(input: &dyn Input, block: Block) -> Result<Message> {
    let header_bytes = i64::from(block.metaDataLength());
    let header = range(input, block.offset(), header_bytes)?;
    let prefix = if header.starts_with(&CONTINUATION) { 8 } else { 4 };
    let body = range(input, block.offset() + header_bytes, block.bodyLength())?;
    Ok(Message { header: header.slice(prefix.min(header.len())), body })
}

fn range(input: &dyn Input, start: i64, length: i64) -> Result<Buffer> {
    match (u64::try_from(start), usize::try_from(length)) {
        (Ok(start), Ok(length)) if Some(start + length as u64) <= input.size() => {
            Ok(input.read_at(start, length)?.into())
        }
        _ => Err(damaged("its footer points outside the file")),
    }
}

/// Up to `count` bytes; fewer only at the end.
fn take(stream: &mut TextStream, count: usize) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    while stream.fill(&mut bytes, count)? == Fill::Paused {}
    Ok(bytes)
}

fn exactly(stream: &mut TextStream, count: i64) -> Result<Buffer> {
    let count = usize::try_from(count).map_err(|_| damaged("a message has a negative length"))?;
    let bytes = take(stream, count)?;
    if bytes.len() == count { Ok(Buffer::from_vec(bytes)) } else { Err(cut()) }
}

fn cut() -> Error {
    damaged("it ends in the middle of a message")
}
