//! Deletion vectors: the rows of a data file that are no longer in the table. Every call blocks.
//!
//! The kernel crate's reader is not used: it fetches a whole file of vectors for each one of them,
//! and panics on a short inline vector.

use arrow::array::{BooleanArray, BooleanBufferBuilder};
use arrowmill_formats::{Error, Result};
use deltalake::kernel::{DeletionVectorDescriptor, StorageType};
use roaring::RoaringTreemap;
use uuid::Uuid;

use super::folder::Folder;
use super::whereabouts::Whereabouts;

/// What a bitmap in the portable format starts with.
const MAGIC: [u8; 4] = 1_681_511_377_u32.to_le_bytes();
/// The length of a UUID in Z85.
const UUID_CHARS: usize = 20;

/// The positions of a file's deleted rows.
pub(super) struct Deletions(RoaringTreemap);

impl Deletions {
    pub(super) fn read(
        folder: &Folder,
        version: u64,
        vector: &DeletionVectorDescriptor,
    ) -> Result<Self> {
        let damaged = |cause| damaged(folder, cause);
        let size = usize::try_from(vector.size_in_bytes).map_err(|_| damaged("has no size"))?;
        let bytes = match vector_file(folder, vector)? {
            None => z85::decode(&vector.path_or_inline_dv).map_err(|_| damaged("is not Z85"))?,
            Some(file) => {
                // The bitmap lies between its size and its checksum.
                let input = file.open(folder, version, None)?;
                let start = u64::try_from(vector.offset.unwrap_or(1)).ok();
                let start = start
                    .filter(|start| Some(start + size as u64 + 8) <= input.size())
                    .ok_or_else(|| damaged("lies outside its file"))?;
                let framed = input.read_at(start + 4, size + 4)?;
                match framed.split_last_chunk() {
                    Some((bitmap, sum)) if crc32fast::hash(bitmap).to_be_bytes() == *sum => {
                        bitmap.to_vec()
                    }
                    _ => return Err(damaged("does not match its checksum")),
                }
            }
        };
        let rows = bytes.strip_prefix(&MAGIC).map(RoaringTreemap::deserialize_from);
        match rows.and_then(Result::ok) {
            Some(rows) if Ok(rows.len()) == vector.cardinality.try_into() => Ok(Self(rows)),
            Some(_) => Err(damaged("has another number of rows than the log says")),
            None => Err(damaged("is not a bitmap in the portable format")),
        }
    }

    /// Which of the `count` rows from position `first` on are kept, unless all are.
    pub(super) fn kept(&self, first: u64, count: usize) -> Option<BooleanArray> {
        let mut deleted = self.0.iter();
        deleted.advance_to(first);
        let mut deleted = deleted.take_while(|row| *row < first + count as u64).peekable();
        deleted.peek()?;
        let mut kept = BooleanBufferBuilder::new(count);
        kept.append_n(count, true);
        deleted.filter_map(|row| row.checked_sub(first)).for_each(|row| {
            kept.set_bit(row as usize, false);
        });
        Some(kept.finish().into())
    }
}

/// The file that holds a vector, unless the log itself does.
pub(super) fn vector_file(
    folder: &Folder,
    vector: &DeletionVectorDescriptor,
) -> Result<Option<Whereabouts>> {
    let text = &vector.path_or_inline_dv;
    match vector.storage_type {
        StorageType::Inline => Ok(None),
        StorageType::AbsolutePath => Whereabouts::of(folder, text).map(Some),
        StorageType::UuidRelativePath => {
            let parts = text.len().checked_sub(UUID_CHARS).and_then(|at| text.split_at_checked(at));
            let path = parts.and_then(|(prefix, id)| {
                let id = Uuid::from_slice(&z85::decode(id).ok()?).ok()?;
                let slash = if prefix.is_empty() { "" } else { "/" };
                Some(Whereabouts::Inside(format!("{prefix}{slash}deletion_vector_{id}.bin")))
            });
            path.map(Some).ok_or_else(|| damaged(folder, "has a malformed name"))
        }
    }
}

fn damaged(folder: &Folder, cause: &str) -> Error {
    folder.unreadable(format!("a deletion vector {cause}"))
}
