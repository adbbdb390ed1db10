//! Looking at 64 bytes at a time, with the instructions that this processor has.

pub(crate) const BLOCK: usize = 64;

/// A pass over some text. An implementation marks `run` as `#[inline(always)]`, so that it is
/// compiled for each instruction set.
pub(crate) trait Scan {
    type Output;

    fn run(self, cpu: impl Cpu) -> Self::Output;
}

/// The steps that an instruction set may do quicker. Bit `n` of a mask stands for byte `n`.
pub(crate) trait Cpu: Copy {
    /// The bytes of `block` that equal `byte`, found eight at a time in ordinary registers.
    #[inline(always)]
    fn equal(self, block: &[u8; BLOCK], byte: u8) -> u64 {
        const LOW: u64 = 0x7f7f_7f7f_7f7f_7f7f;
        const GATHER: u64 = 0x0002_0408_1020_4081;

        block.as_chunks::<8>().0.iter().rev().fold(0, |mask, word| {
            let difference = u64::from_le_bytes(*word) ^ u64::from_le_bytes([byte; 8]);
            let is_zero = !(((difference & LOW) + LOW) | difference | LOW);
            mask << 8 | is_zero.wrapping_mul(GATHER) >> 56
        })
    }

    /// Each bit, combined by exclusive or with all those below it.
    #[inline(always)]
    fn parity(self, mut bits: u64) -> u64 {
        for shift in [1, 2, 4, 8, 16, 32] {
            bits ^= bits << shift;
        }
        bits
    }

    /// Writes `offset` plus the position of each bit to the first slots, and anything to the rest:
    /// writing some too many is quicker than a loop that ends unforeseeably.
    #[inline(always)]
    fn positions(self, mut bits: u64, offset: u32, slots: &mut [u32; BLOCK]) {
        for slots in slots.as_chunks_mut::<16>().0 {
            if bits == 0 {
                break;
            }
            for slot in slots {
                *slot = offset + bits.trailing_zeros();
                bits &= bits.wrapping_sub(1);
            }
        }
    }
}

#[derive(Debug, Clone, Copy)]
struct Portable;

impl Cpu for Portable {}

/// An instruction set that this processor has.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Scanner(Instructions);

#[derive(Debug, Clone, Copy)]
enum Instructions {
    Portable,
    #[cfg(target_arch = "x86_64")]
    Avx2(x86::Avx2),
    #[cfg(target_arch = "x86_64")]
    Avx512(x86::Avx512),
}

impl Scanner {
    /// Those that can run here, slowest first.
    pub fn available() -> impl Iterator<Item = Self> {
        #[cfg(target_arch = "x86_64")]
        let vector = [
            x86::Avx2::detect().map(Instructions::Avx2),
            x86::Avx512::detect().map(Instructions::Avx512),
        ];
        #[cfg(not(target_arch = "x86_64"))]
        let vector = [None];
        [Instructions::Portable].into_iter().chain(vector.into_iter().flatten()).map(Self)
    }

    pub fn fastest() -> Self {
        Self::available().last().unwrap_or(Self(Instructions::Portable))
    }

    pub fn run<S: Scan>(self, scan: S) -> S::Output {
        match self.0 {
            Instructions::Portable => scan.run(Portable),
            #[cfg(target_arch = "x86_64")]
            Instructions::Avx2(cpu) => cpu.run(scan),
            #[cfg(target_arch = "x86_64")]
            Instructions::Avx512(cpu) => cpu.run(scan),
        }
    }
}

/// A value of one of these types is the proof that its instructions were detected.
#[cfg(target_arch = "x86_64")]
mod x86 {
    use std::arch::x86_64::*;

    use super::{BLOCK, Cpu, Scan};

    #[derive(Debug, Clone, Copy)]
    pub struct Avx2(());

    #[derive(Debug, Clone, Copy)]
    pub struct Avx512(Avx2);

    impl Avx2 {
        pub fn detect() -> Option<Self> {
            let has_all = is_x86_feature_detected!("avx2")
                && is_x86_feature_detected!("bmi1")
                && is_x86_feature_detected!("pclmulqdq")
                && is_x86_feature_detected!("popcnt");
            has_all.then_some(Self(()))
        }

        pub fn run<S: Scan>(self, scan: S) -> S::Output {
            #[target_feature(enable = "avx2,bmi1,pclmulqdq,popcnt")]
            fn scan_avx2<S: Scan>(cpu: Avx2, scan: S) -> S::Output {
                scan.run(cpu)
            }
            // SAFETY: `self` proves the features.
            unsafe { scan_avx2(self, scan) }
        }
    }

    impl Cpu for Avx2 {
        #[inline(always)]
        fn equal(self, block: &[u8; BLOCK], byte: u8) -> u64 {
            // SAFETY: `self` proves the features, and both unaligned loads lie within the block.
            unsafe {
                let (start, wanted) =
                    (block.as_ptr().cast::<__m256i>(), _mm256_set1_epi8(byte as i8));
                let low =
                    _mm256_movemask_epi8(_mm256_cmpeq_epi8(_mm256_loadu_si256(start), wanted));
                let high = _mm256_movemask_epi8(_mm256_cmpeq_epi8(
                    _mm256_loadu_si256(start.add(1)),
                    wanted,
                ));
                u64::from(low as u32) | u64::from(high as u32) << 32
            }
        }

        /// A multiplication by all ones that has no carries.
        #[inline(always)]
        fn parity(self, bits: u64) -> u64 {
            // SAFETY: `self` proves the features.
            unsafe {
                let product =
                    _mm_clmulepi64_si128(_mm_cvtsi64_si128(bits as i64), _mm_set1_epi8(-1), 0);
                _mm_cvtsi128_si64(product) as u64
            }
        }
    }

    impl Avx512 {
        pub fn detect() -> Option<Self> {
            let has_all =
                is_x86_feature_detected!("avx512bw") && is_x86_feature_detected!("avx512vbmi2");
            Avx2::detect().filter(|_| has_all).map(Self)
        }

        pub fn run<S: Scan>(self, scan: S) -> S::Output {
            #[target_feature(enable = "avx512bw,avx512vbmi2,bmi1,pclmulqdq,popcnt")]
            fn scan_avx512<S: Scan>(cpu: Avx512, scan: S) -> S::Output {
                scan.run(cpu)
            }
            // SAFETY: `self` proves the features.
            unsafe { scan_avx512(self, scan) }
        }
    }

    impl Cpu for Avx512 {
        #[inline(always)]
        fn equal(self, block: &[u8; BLOCK], byte: u8) -> u64 {
            // SAFETY: `self` proves the features, and the unaligned load is of the whole block.
            unsafe {
                _mm512_cmpeq_epi8_mask(
                    _mm512_loadu_si512(block.as_ptr().cast()),
                    _mm512_set1_epi8(byte as i8),
                )
            }
        }

        #[inline(always)]
        fn parity(self, bits: u64) -> u64 {
            self.0.parity(bits)
        }

        #[inline(always)]
        fn positions(self, bits: u64, offset: u32, slots: &mut [u32; BLOCK]) {
            let numbers: [u8; BLOCK] = std::array::from_fn(|at| at as u8);
            // SAFETY: `self` proves the features. The unaligned load is of all of `numbers`, and
            // each store of one whole group of 16 slots.
            unsafe {
                let mut found =
                    _mm512_maskz_compress_epi8(bits, _mm512_loadu_si512(numbers.as_ptr().cast()));
                for (group, slots) in (1..).zip(slots.as_chunks_mut::<16>().0) {
                    let wide = _mm512_cvtepu8_epi32(_mm512_castsi512_si128(found));
                    _mm512_storeu_si512(
                        slots.as_mut_ptr().cast(),
                        _mm512_add_epi32(wide, _mm512_set1_epi32(offset as i32)),
                    );
                    if bits.count_ones() <= 16 * group {
                        break;
                    }
                    found = _mm512_alignr_epi32(found, found, 4);
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    struct Steps([u8; BLOCK], u8);

    impl Scan for Steps {
        type Output = (u64, u64, Vec<u32>);

        fn run(self, cpu: impl Cpu) -> Self::Output {
            let (bits, mut slots) = (cpu.equal(&self.0, self.1), [0; BLOCK]);
            cpu.positions(bits, 640, &mut slots);
            (bits, cpu.parity(bits), slots[..bits.count_ones() as usize].to_vec())
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

        #[test]
        fn every_instruction_set_agrees_with_a_loop(noise: [[u8; 32]; 2], byte: u8, share: u8) {
            let block = std::array::from_fn(|at| noise[at / 32][at % 32]).map(|b| if b <= share { byte } else { b });
            let found: Vec<_> = (0..64).filter(|&at| block[at as usize] == byte).collect();
            let bits = found.iter().fold(0, |bits, at| bits | 1 << at);
            let parity = found.iter().fold(0, |bits, at| bits ^ u64::MAX << at);
            let wanted = (bits, parity, found.iter().map(|at: &u32| 640 + at).collect());
            for scanner in Scanner::available() {
                prop_assert_eq!(&scanner.run(Steps(block, byte)), &wanted, "{:?}", scanner);
            }
        }
    }
}
