//! Parquet's DELTA_BINARY_PACKED: the differences between neighbours, in as few bits as they need.

use super::packing::{self, BLOCK, varint};

/// Each of these packed blocks has its own width, and together they share one smallest difference.
const BLOCKS: usize = 4;
const STEP: usize = BLOCKS * BLOCK;

/// An integer whose differences wrap around in its own width, as readers expect.
pub(super) trait Word: Copy + Ord + Default + Into<i64> {
    fn minus(self, other: Self) -> Self;

    fn unsigned(self) -> u64;
}

macro_rules! word {
    ($($signed:ty),*) => {$(
        impl Word for $signed {
            #[inline]
            fn minus(self, other: Self) -> Self {
                self.wrapping_sub(other)
            }

            #[inline]
            fn unsigned(self) -> u64 {
                self.cast_unsigned().into()
            }
        }
    )*};
}
word!(i32, i64);

pub(super) fn encode<T: Copy, W: Word>(values: &[T], word: impl Fn(T) -> W, out: &mut Vec<u8>) {
    [STEP, BLOCKS, values.len()].into_iter().for_each(|number| varint(number as u64, out));
    zigzag(values.first().map_or(0, |&first| word(first).into()), out);
    let mut deltas = [W::default(); STEP];
    for (next, previous) in
        values.get(1..).unwrap_or_default().chunks(STEP).zip(values.chunks(STEP))
    {
        for ((delta, &next), &previous) in deltas.iter_mut().zip(next).zip(previous) {
            *delta = word(next).minus(word(previous));
        }
        let least = deltas[..next.len()].iter().copied().min().unwrap_or_default();
        deltas[next.len()..].fill(least);
        zigzag(least.into(), out);
        let widths_at = out.len();
        out.extend_from_slice(&[0; BLOCKS]);
        for (index, block) in deltas.as_chunks::<BLOCK>().0.iter().enumerate() {
            let excess = |at: usize| block[at].minus(least).unsigned();
            let width = packing::width((0..BLOCK).fold(0, |bits, at| bits | excess(at)));
            out[widths_at + index] = width;
            match width {
                ..=32 => packing::packer(width)(&std::array::from_fn(|at| excess(at) as u32), out),
                _ => packing::pack_wide(&std::array::from_fn(excess), width, out),
            }
        }
    }
}

fn zigzag(number: i64, out: &mut Vec<u8>) {
    varint(((number << 1) ^ (number >> 63)) as u64, out);
}
