//! Small numbers as runs and packed bits.

use arrow::datatypes::ToByteSlice;

/// How many values are packed at a time. At any width they fill whole words.
pub(super) const BLOCK: usize = 32;

/// The bits that the numbers up to `largest` need.
pub(super) fn width(largest: u64) -> u8 {
    (u64::BITS - largest.leading_zeros()) as u8
}

pub(super) fn varint(mut number: u64, out: &mut Vec<u8>) {
    while number >= 0x80 {
        out.push(number as u8 | 0x80);
        number >>= 7;
    }
    out.push(number as u8);
}

/// Appends `values`, which fit `width` bits, in Parquet's mix of repeated and bit-packed runs.
pub(super) fn hybrid<T: Copy + Eq + Into<u32>>(values: &[T], width: u8, out: &mut Vec<u8>) {
    // A shorter run would cost more as a run of its own than packed.
    match width {
        ..=2 => runs::<T, 32>(values, width, out),
        3..=6 => runs::<T, 16>(values, width, out),
        _ => runs::<T, 8>(values, width, out),
    }
}

fn runs<T: Copy + Eq + Into<u32>, const RUN: usize>(mut rest: &[T], width: u8, out: &mut Vec<u8>) {
    let all = |block: &[T; RUN], value: T| block.iter().fold(true, |all, &v| all & (v == value));
    while !rest.is_empty() {
        let blocks = rest.as_chunks::<RUN>().0;
        let first_run = blocks.iter().position(|block| all(block, block[0]));
        let mixed;
        (mixed, rest) = rest.split_at(first_run.map_or(rest.len(), |blocks| blocks * RUN));
        if !mixed.is_empty() {
            packed_run(mixed, width, out);
        }
        let Some(&value) = rest.first() else { return };
        let blocks = rest.as_chunks::<RUN>().0.iter().take_while(|block| all(block, value)).count();
        let count = blocks * RUN + rest[blocks * RUN..].iter().take_while(|&&v| v == value).count();
        varint((count as u64) << 1, out);
        out.extend_from_slice(&value.into().to_le_bytes()[..usize::from(width.div_ceil(8))]);
        rest = &rest[count..];
    }
}

/// Only the last run may have a length that is not a multiple of eight.
fn packed_run<T: Copy + Into<u32>>(values: &[T], width: u8, out: &mut Vec<u8>) {
    let groups = values.len().div_ceil(8);
    varint((groups as u64) << 1 | 1, out);
    let end = out.len() + groups * usize::from(width);
    let (blocks, rest) = values.as_chunks::<BLOCK>();
    let pack = packer(width);
    blocks.iter().for_each(|block| pack(&block.map(Into::into), out));
    if !rest.is_empty() {
        pack(&std::array::from_fn(|at| rest.get(at).map_or(0, |&value| value.into())), out);
    }
    out.truncate(end);
}

/// The function that appends a block at `width` bits a value, which is at most 32.
#[inline]
pub(super) fn packer(width: u8) -> fn(&[u32; BLOCK], &mut Vec<u8>) {
    macro_rules! widths {
        ($($width:literal)*) => {
            match width {
                0 => |_, _| {},
                $($width => pack::<$width>,)*
                _ => pack::<32>,
            }
        };
    }
    widths!(1 2 3 4 5 6 7 8 9 10 11 12 13 14 15 16 17 18 19 20 21 22 23 24 25 26 27 28 29 30 31)
}

/// With the width known, this compiles to a straight line of shifts.
fn pack<const WIDTH: usize>(block: &[u32; BLOCK], out: &mut Vec<u8>) {
    let mut words = [0_u32; WIDTH];
    for (index, &value) in block.iter().enumerate() {
        let (word, shift) = (index * WIDTH / 32, index * WIDTH % 32);
        words[word] |= value << shift;
        if shift + WIDTH > 32 {
            words[word + 1] |= value >> (32 - shift);
        }
    }
    out.extend_from_slice(words.to_byte_slice());
}

/// Appends a block at any width up to 64.
pub(super) fn pack_wide(block: &[u64; BLOCK], width: u8, out: &mut Vec<u8>) {
    let (mut bits, mut count) = (0_u128, 0);
    for &value in block {
        bits |= u128::from(value) << count;
        count += u32::from(width);
        if count >= 64 {
            out.extend_from_slice(&(bits as u64).to_le_bytes());
            bits >>= 64;
            count -= 64;
        }
    }
    out.extend_from_slice(&(bits as u64).to_le_bytes()[..count as usize / 8]);
}
