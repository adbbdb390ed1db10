//! Delimited text.
//!
//! One thread cuts a file at row ends, and any thread decodes a piece: into a grid of cell bounds,
//! and then a column at a time into Arrow buffers. A clean piece gets its grid from the vector
//! scan, and any other from the plain tokenizer.
//!
//! It is written by hand because the CSV crates give rows where columns are wanted, do not tell an
//! empty field from `""`, and cannot find a row's end without splitting all before it.

mod blocks;
mod boundary;
mod decode;
mod detect;
mod files;
mod grid;
mod irregular;
mod layout;
mod options;
mod plain;
mod regular;
mod survey;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use arrow::datatypes::SchemaRef;

use self::blocks::Scanner;
use self::boundary::RowEnds;
use self::decode::Decoder;
use self::files::Files;
use self::layout::{Dialect, Layout};
pub use self::options::DelimitedOptions;
pub(crate) use self::survey::open;
use crate::text::{Cutter, TextInput, TextStream};
use crate::values::Typing;
use crate::{Chunk, Chunks, Error, Findings, Reader, Result};

struct DelimitedReader {
    inputs: Vec<TextInput>,
    files: Files,
    schema: SchemaRef,
    typings: Arc<[Typing]>,
    findings: Findings,
    chunk_bytes: usize,
}

/// The rows of a file, in pieces of about `bytes`, for a table of `width` columns.
fn pieces(
    stream: TextStream,
    layout: &Layout,
    width: usize,
    bytes: usize,
) -> Result<Cutter<RowEnds>> {
    let row_ends = RowEnds::new(layout.dialect, Scanner::fastest(), width);
    Cutter::new(stream, row_ends, bytes).skipping(layout.rows_start())
}

impl Reader for DelimitedReader {
    fn schema(&self) -> SchemaRef {
        Arc::clone(&self.schema)
    }

    fn findings(&self) -> &Findings {
        &self.findings
    }

    fn read(&self, index: usize, columns: &[usize]) -> Result<Chunks> {
        let input = (self.inputs.get(index))
            .ok_or_else(|| Error::failed(format!("there is no input number {index}")))?;
        let Some(shape) = self.files.shape(index, input)? else {
            return Ok(Box::new(std::iter::empty()));
        };
        let mut positions = vec![None; self.typings.len()];
        for (position, &column) in shape.columns.iter().enumerate() {
            positions[column] = Some(position);
        }
        let decoder = Arc::new(Decoder {
            layout: Arc::clone(&shape.layout),
            schema: match columns.len() == self.typings.len() {
                true => self.schema(),
                false => Arc::new(self.schema.project(columns)?),
            },
            typings: Arc::clone(&self.typings),
            columns: columns.iter().map(|&column| (column, positions[column])).collect(),
        });
        let pieces = pieces(input.open()?, &shape.layout, self.typings.len(), self.chunk_bytes)?;
        Ok(Box::new(pieces.map(move |piece| {
            let (piece, decoder) = (piece?, Arc::clone(&decoder));
            Ok(Chunk::new(2 * piece.text.len(), move || decoder.decode(piece)))
        })))
    }
}
