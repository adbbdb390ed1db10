//! Leaves of text or binary values.

use std::hash::BuildHasher;
use std::ops::Range;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, BinaryArray};
use arrow::buffer::OffsetBuffer;
use foldhash::fast::RandomState;
use hashbrown::HashTable;

use super::dictionary::{Dictionary, mix};
use super::{Bounds, Kind};

/// A value of up to this many words is hashed and compared without a loop or a branch.
const SHORT_WORDS: usize = 4;
const SHORT_BYTES: usize = 8 * SHORT_WORDS;

/// The values of a text or binary array.
#[derive(Clone, Copy)]
struct Values<'a> {
    offsets: &'a [i32],
    bytes: &'a [u8],
}

impl<'a> Values<'a> {
    fn of(array: &'a ArrayRef) -> Self {
        match array.as_string_opt::<i32>() {
            Some(texts) => Self { offsets: texts.value_offsets(), bytes: texts.value_data() },
            None => {
                let binary = array.as_binary::<i32>();
                Self { offsets: binary.value_offsets(), bytes: binary.value_data() }
            }
        }
    }

    fn ranges(self) -> impl Iterator<Item = Range<usize>> + 'a {
        self.offsets.windows(2).map(|pair| pair[0] as usize..pair[1] as usize)
    }

    fn total_bytes(self) -> usize {
        self.offsets.last().zip(self.offsets.first()).map_or(0, |(end, start)| end - start) as usize
    }

    /// The first `N` words of a value, with zeros past its end.
    #[inline]
    fn words<const N: usize>(self, range: &Range<usize>) -> [u64; N] {
        /// A window into this is a mask for any length.
        const MASKS: [[u8; SHORT_BYTES]; 2] = [[0xff; SHORT_BYTES], [0; SHORT_BYTES]];

        let len = (range.end - range.start).min(8 * N);
        let load = |bytes: &[u8], word: usize| {
            bytes[8 * word..].first_chunk().map_or(0, |word| u64::from_le_bytes(*word))
        };
        match self.bytes.get(range.start..range.start + 8 * N) {
            Some(window) => {
                let mask = &MASKS.as_flattened()[SHORT_BYTES - len..][..8 * N];
                std::array::from_fn(|word| load(window, word) & load(mask, word))
            }
            None => {
                let mut padded = [0; SHORT_BYTES];
                padded[..len].copy_from_slice(&self.bytes[range.start..][..len]);
                std::array::from_fn(|word| load(&padded, word))
            }
        }
    }
}

pub(super) struct Strings;

impl Kind for Strings {
    fn plain(&self, array: &ArrayRef, out: &mut Vec<u8>) {
        /// Copying this much whatever the length is quicker than a call to copy less.
        const BLOCK: usize = 64;

        let values = Values::of(array);
        let mut at = out.len();
        out.resize(at + values.total_bytes() + 4 * array.len() + BLOCK, 0);
        let page = out.as_mut_slice();
        for range in values.ranges() {
            let len = range.end - range.start;
            let (prefix, room) = page[at..].split_at_mut(4);
            prefix.copy_from_slice(&(len as u32).to_le_bytes());
            match values.bytes.get(range.start..range.start + BLOCK) {
                Some(block) if len <= BLOCK => room[..BLOCK].copy_from_slice(block),
                _ => room[..len].copy_from_slice(&values.bytes[range]),
            }
            at += 4 + len;
        }
        out.truncate(at);
    }

    fn bounds(&self, array: &ArrayRef) -> Bounds {
        let values = Values::of(array);
        // Most values are ruled out by their first eight bytes, read as one number.
        let mut keyed = values.ranges().map(|at| (values.words::<1>(&at)[0].swap_bytes(), at));
        let Some((head, first)) = keyed.next() else { return Bounds::Empty };
        let mut min = (head, &values.bytes[first]);
        let mut max = min;
        for (head, range) in keyed {
            if head <= min.0 || head >= max.0 {
                let value = (head, &values.bytes[range]);
                min = min.min(value);
                max = max.max(value);
            }
        }
        Bounds::of_bytes(min.1, max.1)
    }

    fn dictionary(&self) -> Option<Box<dyn Dictionary>> {
        Some(Box::new(StringDictionary { offsets: vec![0], ..StringDictionary::default() }))
    }
}

#[derive(Default)]
struct StringDictionary {
    offsets: Vec<i32>,
    bytes: Vec<u8>,
    short: HashTable<Short>,
    /// The hash and number of each longer value.
    long: HashTable<(u64, u32)>,
    hasher: RandomState,
}

struct Short {
    words: [u64; SHORT_WORDS],
    len: u32,
    index: u32,
}

/// Words of zeros change nothing, so a value has one hash however many words it is read as.
#[inline]
fn hash_short(words: &[u64], len: u32) -> u64 {
    const FACTORS: [u64; SHORT_WORDS] =
        [1, 0xa076_1d64_78bd_642f, 0xe703_7ed1_a0b4_28db, 0x8ebc_6af0_9c88_c6e3];
    let term = |(&word, factor): (&u64, u64)| {
        let product = u128::from(word) * u128::from(factor);
        product as u64 ^ (product >> 64) as u64
    };
    mix(words.iter().zip(FACTORS).map(term).fold(u64::from(len) << 58, u64::wrapping_add))
}

impl StringDictionary {
    /// Numbers values of which the short ones have at most `N` words.
    fn intern_as<const N: usize>(&mut self, values: Values<'_>) -> Vec<u32> {
        let index = |range: Range<usize>| {
            let len = (range.end - range.start) as u32;
            if N == SHORT_WORDS && len as usize > SHORT_BYTES {
                return self.long_index(&values.bytes[range]);
            }
            let words = values.words::<N>(&range);
            let same = |entry: &Short| {
                let differences = words.iter().zip(&entry.words).map(|(a, b)| a ^ b);
                differences.fold(u64::from(entry.len ^ len), |all, next| all | next) == 0
            };
            match self.short.find(hash_short(&words, len), same) {
                Some(entry) => entry.index,
                None => self.add_short(values, range),
            }
        };
        values.ranges().map(index).collect()
    }

    #[cold]
    fn add_short(&mut self, values: Values<'_>, range: Range<usize>) -> u32 {
        let (words, len) = (values.words(&range), range.len() as u32);
        let entry = Short { words, len, index: self.push(&values.bytes[range]) };
        let hash = |entry: &Short| hash_short(&entry.words, entry.len);
        self.short.insert_unique(hash(&entry), entry, hash).get().index
    }

    fn long_index(&mut self, value: &[u8]) -> u32 {
        let hash = self.hasher.hash_one(value);
        let same = |&(known, index): &(u64, u32)| {
            let ends = &self.offsets[index as usize..];
            known == hash && self.bytes[ends[0] as usize..ends[1] as usize] == *value
        };
        if let Some(entry) = self.long.find(hash, same) {
            return entry.1;
        }
        let index = self.push(value);
        self.long.insert_unique(hash, (hash, index), |entry| entry.0);
        index
    }

    fn push(&mut self, value: &[u8]) -> u32 {
        self.bytes.extend_from_slice(value);
        self.offsets.push(self.bytes.len() as i32);
        self.offsets.len() as u32 - 2
    }
}

impl Dictionary for StringDictionary {
    fn intern(&mut self, array: &ArrayRef) -> Vec<u32> {
        let values = Values::of(array);
        // No length exceeds the bits of them all, which are quicker to find than the longest.
        let ends = values.offsets.iter().skip(1);
        match ends.zip(values.offsets).fold(0, |bits, (end, start)| bits | (end - start)) {
            ..=8 => self.intern_as::<1>(values),
            9..=16 => self.intern_as::<2>(values),
            _ => self.intern_as::<SHORT_WORDS>(values),
        }
    }

    fn len(&self) -> usize {
        self.offsets.len() - 1
    }

    fn entry_bytes(&self) -> usize {
        self.bytes.len()
    }

    fn memory(&self) -> usize {
        let tables = self.short.allocation_size() + self.long.allocation_size();
        self.bytes.capacity() + 4 * self.offsets.capacity() + tables
    }

    fn into_entries(self: Box<Self>) -> ArrayRef {
        Arc::new(BinaryArray::new(OffsetBuffer::new(self.offsets.into()), self.bytes.into(), None))
    }
}
