//! Comparing 64 bytes at a time, with the instructions that this processor has.

pub(crate) const BLOCK: usize = 64;

/// A pass over some text. An implementation marks `run` as `#[inline(always)]`, so that it is
/// compiled for each instruction set.
pub(crate) trait Scan {
    type Output;

    /// `equal` gives a bit for each byte of a block that equals the given one.
    fn run(self, equal: impl Fn(&[u8; BLOCK], u8) -> u64) -> Self::Output;
}

/// A way of comparing bytes that this processor has.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Scanner(Instructions);

#[derive(Debug, Clone, Copy)]
enum Instructions {
    Portable,
    #[cfg(target_arch = "x86_64")]
    Avx2,
    #[cfg(target_arch = "x86_64")]
    Avx512,
}

impl Scanner {
    /// Those that can run here, slowest first.
    pub fn available() -> impl Iterator<Item = Self> {
        #[cfg(target_arch = "x86_64")]
        let vector = {
            let bits = is_x86_feature_detected!("bmi1") && is_x86_feature_detected!("popcnt");
            [
                (bits && is_x86_feature_detected!("avx2")).then_some(Instructions::Avx2),
                (bits && is_x86_feature_detected!("avx512bw")).then_some(Instructions::Avx512),
            ]
        };
        #[cfg(not(target_arch = "x86_64"))]
        let vector = [None];
        [Instructions::Portable].into_iter().chain(vector.into_iter().flatten()).map(Self)
    }

    pub fn fastest() -> Self {
        Self::available().last().unwrap_or(Self(Instructions::Portable))
    }

    pub fn run<S: Scan>(self, scan: S) -> S::Output {
        match self.0 {
            Instructions::Portable => scan.run(portable_equal),
            // SAFETY: `available` makes this variant only where its features were detected.
            #[cfg(target_arch = "x86_64")]
            Instructions::Avx2 => unsafe { x86::scan_avx2(scan) },
            // SAFETY: as above.
            #[cfg(target_arch = "x86_64")]
            Instructions::Avx512 => unsafe { x86::scan_avx512(scan) },
        }
    }
}

/// The bytes of `block` that equal `byte`, found eight at a time in ordinary registers.
#[inline(always)]
fn portable_equal(block: &[u8; BLOCK], byte: u8) -> u64 {
    const LOW: u64 = 0x7f7f_7f7f_7f7f_7f7f;
    const GATHER: u64 = 0x0002_0408_1020_4081;

    block.as_chunks::<8>().0.iter().rev().fold(0, |mask, word| {
        let difference = u64::from_le_bytes(*word) ^ u64::from_le_bytes([byte; 8]);
        let is_zero = !(((difference & LOW) + LOW) | difference | LOW);
        mask << 8 | is_zero.wrapping_mul(GATHER) >> 56
    })
}

#[cfg(target_arch = "x86_64")]
mod x86 {
    use std::arch::x86_64::*;

    use super::Scan;

    #[target_feature(enable = "avx2,bmi1,popcnt")]
    pub fn scan_avx2<S: Scan>(scan: S) -> S::Output {
        scan.run(|block, byte| {
            let half = |start: usize| {
                // SAFETY: 32 bytes from 0 or from 32 lie within the 64 of the block.
                let bytes = unsafe { _mm256_loadu_si256(block.as_ptr().add(start).cast()) };
                let equal = _mm256_cmpeq_epi8(bytes, _mm256_set1_epi8(byte as i8));
                u64::from(_mm256_movemask_epi8(equal) as u32) << start
            };
            half(0) | half(32)
        })
    }

    #[target_feature(enable = "avx512bw,bmi1,popcnt")]
    pub fn scan_avx512<S: Scan>(scan: S) -> S::Output {
        scan.run(|block, byte| {
            // SAFETY: the block is 64 bytes long, and the load needs no alignment.
            let bytes = unsafe { _mm512_loadu_si512(block.as_ptr().cast()) };
            _mm512_cmpeq_epi8_mask(bytes, _mm512_set1_epi8(byte as i8))
        })
    }
}

/// Each bit, combined by exclusive or with all those below it.
#[inline(always)]
pub(crate) fn parity(mut bits: u64) -> u64 {
    for shift in [1, 2, 4, 8, 16, 32] {
        bits ^= bits << shift;
    }
    bits
}
