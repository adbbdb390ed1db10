//! Our own encoders, for the leaves of the common types.
//!
//! The crate's column writer handles each value several times over, and fills a dictionary before
//! it finds that none will pay. These choose an encoding from a sample, and then make a page in a
//! few passes over whole slices. Page headers, statistics and the footer remain the crate's.

mod bounds;
mod delta;
mod dictionary;
mod levels;
mod numbers;
mod packing;
mod pages;
mod plan;
mod strings;

use arrow::array::{Array, ArrayRef, AsArray};
use arrow::compute::concat;
use arrow::datatypes::{DataType, Field};
use parquet::basic::{Encoding, Type as Physical};
use parquet::schema::types::ColumnDescPtr;

use self::bounds::Bounds;
use self::dictionary::Dictionary;
use self::levels::{Levels, Path};
use self::numbers::Numbers;
pub(super) use self::pages::Pages;
pub(super) use self::plan::Plan;
use self::strings::Strings;
use super::file::ColumnChunk;
use crate::write::types;
use crate::{Compression, Format, Result, size};

/// One leaf column.
pub(super) struct Leaf {
    path: Path,
    /// The Arrow type that its values are stored as.
    data_type: DataType,
    descriptor: ColumnDescPtr,
    codec: Compression,
    kind: Box<dyn Kind>,
}

/// What differs between types. Every array here has the leaf's type and no NULL.
trait Kind: Send + Sync {
    /// Appends the values in the plain encoding.
    fn plain(&self, values: &ArrayRef, out: &mut Vec<u8>);

    /// Appends the values in the delta encoding, or returns false if the type has none.
    fn delta(&self, _values: &ArrayRef, _out: &mut Vec<u8>) -> bool {
        false
    }

    fn bounds(&self, values: &ArrayRef) -> Bounds;

    /// An empty dictionary, if the type can have one.
    fn dictionary(&self) -> Option<Box<dyn Dictionary>>;
}

/// The leaves of a top-level column, if our encoders can take them all.
pub(super) fn leaves(
    given: &Field,
    stored: &Field,
    descriptors: Vec<ColumnDescPtr>,
    codec: Compression,
) -> Option<Vec<Leaf>> {
    if cfg!(target_endian = "big") || !pages::can_compress(codec) {
        return None;
    }
    let leaf = |((path, data_type), descriptor): ((Path, DataType), ColumnDescPtr)| {
        u8::try_from(descriptor.max_def_level()).ok()?;
        let kind = kind(&data_type, &descriptor)?;
        Some(Leaf { path, data_type, descriptor, codec, kind })
    };
    levels::paths(given.data_type(), stored)?.into_iter().zip(descriptors).map(leaf).collect()
}

fn kind(data_type: &DataType, descriptor: &ColumnDescPtr) -> Option<Box<dyn Kind>> {
    Some(match (data_type, descriptor.physical_type()) {
        (DataType::Boolean, _) => Box::new(Flags),
        (DataType::Utf8 | DataType::Binary, _) => Box::new(Strings),
        (DataType::Null | DataType::Decimal256(..), _) => return None,
        (DataType::UInt32, _) => Numbers::<u32>::boxed(4),
        (DataType::UInt64, _) => Numbers::<u64>::boxed(8),
        (_, Physical::INT32) => Numbers::<i32>::boxed(4),
        (_, Physical::INT64) => Numbers::<i64>::boxed(8),
        (_, Physical::FLOAT) => Numbers::<f32>::boxed(4),
        (_, Physical::DOUBLE) => Numbers::<f64>::boxed(8),
        (DataType::Decimal128(..), _) => Numbers::<i128>::boxed(descriptor.type_length() as usize),
        _ => return None,
    })
}

impl Leaf {
    /// Makes pages of the leaf's values in `columns`, which are one slab of about `slabs` in the
    /// row group.
    pub fn encode<'a>(
        &self,
        columns: impl Iterator<Item = &'a ArrayRef>,
        plan: &mut Plan,
        slabs: usize,
    ) -> Result<Pages> {
        let contents = self.contents(columns)?;
        plan.settle(self, &contents.iter().map(|page| &page.1).collect::<Vec<_>>(), slabs)?;
        let (mut pages, mut body) = (Pages::default(), Vec::new());
        for (levels, values) in contents {
            body.clear();
            levels.encode(&self.descriptor, &mut body);
            let encoding = plan.encode(&*self.kind, &values, &mut body);
            // A dictionary's bounds are found once, among its entries.
            if encoding != Encoding::RLE_DICTIONARY {
                pages.widen(self.kind.bounds(&values));
            }
            pages.add(&body, encoding, levels.len(), levels.len() - values.len(), self.codec)?;
        }
        Ok(pages)
    }

    /// The levels and values of each page. Small arrays are joined.
    fn contents<'a>(
        &self,
        columns: impl Iterator<Item = &'a ArrayRef>,
    ) -> Result<Vec<(Levels, ArrayRef)>> {
        let (mut contents, mut columns) = (Vec::new(), columns.peekable());
        let (mut levels, mut parts, mut bytes) = (Levels::default(), Vec::new(), 0);
        while let Some(column) = columns.next() {
            let values = levels.shred(column, &self.path)?;
            let values = types::store(&values, &self.data_type, Format::Parquet)?;
            bytes += size::bytes(&values, 0..values.len());
            parts.push(values);
            if bytes >= pages::least_bytes(self.codec) || columns.peek().is_none() {
                let values = concat(&parts.iter().map(AsRef::as_ref).collect::<Vec<_>>())?;
                contents.push((std::mem::take(&mut levels), values));
                parts.clear();
                bytes = 0;
            }
        }
        Ok(contents)
    }

    /// Ends the leaf's part of a row group.
    pub fn close(&self, plan: Plan, mut pages: Pages) -> Result<ColumnChunk> {
        if let Some(entries) = plan.into_entries() {
            let mut body = Vec::new();
            self.kind.plain(&entries, &mut body);
            pages.widen(self.kind.bounds(&entries));
            pages.add_dictionary(&body, entries.len(), self.codec)?;
        }
        pages.close(&self.descriptor, self.data_type.is_string(), self.codec)
    }
}

struct Flags;

impl Kind for Flags {
    fn plain(&self, values: &ArrayRef, out: &mut Vec<u8>) {
        let chunks = values.as_boolean().values().bit_chunks();
        out.extend(chunks.iter_padded().flat_map(u64::to_le_bytes).take(values.len().div_ceil(8)));
    }

    fn bounds(&self, values: &ArrayRef) -> Bounds {
        match values.as_boolean().true_count() {
            _ if values.is_empty() => Bounds::Empty,
            set => Bounds::Integers((set == values.len()).into(), (set > 0).into()),
        }
    }

    fn dictionary(&self) -> Option<Box<dyn Dictionary>> {
        None
    }
}
