//! Random bits and standard normals, sixteen at a time.

use core::convert::Infallible;
use core::f64::consts::{LN_2, LOG2_E};

use rand_core::{SeedableRng, TryRng};

use super::lanes::Bits;
use super::number::{even_and_odd, polynomial};
use super::{Format, Isa, Lanes, Number, SimdLevel, dispatch};

/// The number of 32-bit words that one round of the generator gives.
pub(crate) const WORDS: usize = 16;
pub(crate) const NORMALS_PER_ROUND: usize = 2 * WORDS;

/// A word for each lane. Where a lane is one float, a round takes as many blocks as it has words.
type Words<I> = Bits<f32, I>;
const BLOCKS: usize = WORDS / f32::LANES;

/// Sixteen xoshiro128++ generators (Blackman and Vigna, 2021), stepped together in SIMD lanes.
///
/// Seed it through [`SeedableRng`]. Its bits are the same on every CPU. It is not for cryptography.
///
/// Normals come from the Box-Muller transform in `f32`, also for `f64` models: each lies within
/// 10⁻⁶ (1 + |z|) of the exact transform of its bits, and they reach 6.66 standard deviations, which
/// leaves out a tail mass of 3·10⁻¹¹. Uniforms fill the mantissa of the type in use, and are never
/// 0 or 1.
#[derive(Clone, Debug, PartialEq, Eq)]
#[repr(align(64))]
pub struct Generator {
    state: [[u32; WORDS]; 4],
}

/// Each use of a seed has its own stream. Otherwise a filter seeded like the simulation that made
/// its data would hold the true path among its particles.
#[derive(Clone, Copy)]
pub(crate) enum Stream {
    Simulation = 1,
    Filter,
    Forecast,
    #[cfg(feature = "alloc")]
    Training,
    #[cfg(feature = "alloc")]
    Smoother,
    #[cfg(feature = "alloc")]
    Chain,
}

impl SeedableRng for Generator {
    type Seed = [u8; 32];

    fn from_seed(seed: [u8; 32]) -> Self {
        let (words, _) = seed.as_chunks();
        Self::from_key(core::array::from_fn(|i| u64::from_le_bytes(words[i])))
    }
}

/// For seeding and occasional draws: every call spends a whole round of sixteen words.
impl TryRng for Generator {
    type Error = Infallible;

    fn try_next_u32(&mut self) -> Result<u32, Infallible> {
        Ok(self.next_words()[0])
    }

    fn try_next_u64(&mut self) -> Result<u64, Infallible> {
        let [low, high, ..] = self.next_words();
        Ok(u64::from(high) << 32 | u64::from(low))
    }

    fn try_fill_bytes(&mut self, bytes: &mut [u8]) -> Result<(), Infallible> {
        for chunk in bytes.chunks_mut(4 * WORDS) {
            let round = self.next_words().map(u32::to_le_bytes);
            chunk.copy_from_slice(&round.as_flattened()[..chunk.len()]);
        }
        Ok(())
    }
}

impl Generator {
    pub(crate) fn for_stream(seed: u64, stream: Stream) -> Self {
        Self::for_part(seed, stream, 0)
    }

    /// One of many unrelated generators within a stream.
    pub(crate) fn for_part(seed: u64, stream: Stream, part: u64) -> Self {
        Self::from_key([seed, stream as u64, part, 0])
    }

    /// An unrelated generator that depends only on this one's state, which stays as it is.
    pub(crate) fn branch(&self, stream: Stream) -> Self {
        let pair =
            |row: usize| u64::from(self.state[row][0]) << 32 | u64::from(self.state[row + 1][0]);
        Self::from_key([pair(0), stream as u64, pair(2), 1])
    }

    /// Hashes the whole key into every word.
    fn from_key(key: [u64; 4]) -> Self {
        let word =
            |index: usize| key.iter().fold(mix(index as u64), |hash, part| mix(hash ^ part)) as u32;
        let mut state =
            core::array::from_fn(|row| core::array::from_fn(|lane| word(row * WORDS + lane)));
        // An all-zero lane would stay zero for ever.
        let [first, ..]: &mut [[u32; WORDS]; 4] = &mut state;
        first.iter_mut().for_each(|word| *word = (*word).max(1));
        Self { state }
    }

    pub(crate) fn words_mut(&mut self) -> &mut [[u32; WORDS]; 4] {
        &mut self.state
    }

    pub(crate) fn next_words(&mut self) -> [u32; WORDS] {
        dispatch!(@each SimdLevel::BASELINE, I => self.next_round::<I>())
    }

    #[inline(always)]
    pub(crate) fn next_round<I: Isa>(&mut self) -> [u32; WORDS] {
        let mut words = [0; WORDS];
        for block in 0..BLOCKS {
            let mut state = self.load::<I>(block);
            Lanes::<f32, I>::store_words(advance::<I>(&mut state), &mut words, block);
            self.store::<I>(state, block);
        }
        words
    }

    /// Fills `normals`, whose length is a multiple of [`NORMALS_PER_ROUND`].
    #[inline(never)]
    pub(crate) fn fill_normals(&mut self, level: SimdLevel, normals: &mut [f32]) {
        dispatch!(@each level, I => self.fill_normals_with::<I>(normals));
    }

    #[inline(always)]
    fn fill_normals_with<I: Isa>(&mut self, normals: &mut [f32]) {
        // Two loops, since the state and the transform together overflow AVX2's registers.
        for block in 0..BLOCKS {
            let mut state = self.load::<I>(block);
            for words in normals.as_chunks_mut::<WORDS>().0 {
                Lanes::<f32, I>::from_bits(advance::<I>(&mut state)).store(words, block);
            }
            self.store::<I>(state, block);
        }
        for round in normals.as_chunks_mut::<NORMALS_PER_ROUND>().0 {
            for block in 0..BLOCKS {
                let (radial, angular) = (
                    Lanes::<f32, I>::load(round, block),
                    Lanes::<f32, I>::load(round, BLOCKS + block),
                );
                let (first, second) = box_muller::<I>(radial.to_bits(), angular.to_bits());
                first.store(round, block);
                second.store(round, BLOCKS + block);
            }
        }
    }

    #[inline(always)]
    fn load<I: Isa>(&self, block: usize) -> [Words<I>; 4] {
        let mut rows = [Lanes::<f32, I>::pattern(0); 4];
        for i in 0..4 {
            rows[i] = Lanes::<f32, I>::load_words(&self.state[i], block);
        }
        rows
    }

    #[inline(always)]
    fn store<I: Isa>(&mut self, rows: [Words<I>; 4], block: usize) {
        for i in 0..4 {
            Lanes::<f32, I>::store_words(rows[i], &mut self.state[i], block);
        }
    }
}

/// SplitMix64's output function: a one-to-one hash in which every bit affects every other.
#[inline(always)]
pub(crate) fn mix(x: u64) -> u64 {
    let x = x.wrapping_add(0x9e37_79b9_7f4a_7c15);
    let x = (x ^ (x >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let x = (x ^ (x >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    x ^ (x >> 31)
}

#[inline(always)]
fn advance<I: Isa>([a, b, c, d]: &mut [Words<I>; 4]) -> Words<I> {
    let sum = *a + *d;
    let output = ((sum << 7) | (sum >> 25)) + *a;
    let shifted = *b << 9;
    (*c, *d) = (*c ^ *a, *d ^ *b);
    (*b, *a) = (*b ^ *c, *a ^ *d);
    (*c, *d) = (*c ^ shifted, (*d << 11) | (*d >> 21));
    output
}

/// `-ln(1 + f) / f`, interpolated like the polynomials of `elementary`.
const SLOPE: [f64; 9] = [
    -0.9999999741310671,
    0.4999999638212389,
    -0.3333419328613508,
    0.2500135218549606,
    -0.1995593335838325,
    0.16577992896798863,
    -0.14977401280127375,
    0.14269258206218832,
    -0.08533313082996152,
];
/// `sin(π t / 2) / t` and `cos(π t / 2)`, in `t²`.
const SIN: [f64; 4] =
    [1.5707963219532366, -0.6459634776648118, 0.07968021764775542, -0.004602149212814176];
const COS: [f64; 4] =
    [0.9999999723284944, -1.2336970074214912, 0.25359857130254576, -0.020408158392998334];

/// Two independent normals from two words: 31 bits of radius, 23 of angle in a quadrant, 2 signs.
#[inline(always)]
fn box_muller<I: Isa>(radial: Words<I>, angular: Words<I>) -> (Lanes<f32, I>, Lanes<f32, I>) {
    // The uniform is `(count + ½) / 2³¹`, which is written as `(1 + f) 2ⁿ` with `1 + f` in [√½, √2).
    let root_half = Lanes::<f32, I>::of(core::f64::consts::FRAC_1_SQRT_2).to_bits();
    let count = Lanes::<f32, I>::from_signed(radial >> 1, 0);
    let shifted =
        (count + Lanes::of(0.5)).to_bits() - (root_half + Lanes::<f32, I>::pattern(31 << 23));
    let (n, mantissa) = (
        Lanes::<f32, I>::from_signed(shifted, 23),
        shifted & Lanes::<f32, I>::pattern((1 << 23) - 1),
    );
    let f = Lanes::<f32, I>::from_bits(mantissa + root_half) - Lanes::of(1.0);
    // For an angle a within ±π/4, cos a ± sin a is √2 times the sine and cosine of π/4 + a. The
    // radius lacks that √2.
    let turn = Lanes::<f32, I>::from_bits((angular >> 9) | Lanes::<f32, I>::of(1.0).to_bits())
        - Lanes::of(1.5);
    let square = turn * turn;
    let (radius, sin, cos) = if const { I::IS_AVX2 || I::IS_AVX512 } {
        // Fewer operations, with the root of ln 2 moved from the radius to the angle's polynomials.
        const ROOT_LN_2: f64 = 0.8325546111576977;
        let slope = even_and_odd(f, f * f, const { scaled(LOG2_E, SLOPE) });
        let [sine, cosine] = const { [scaled(ROOT_LN_2, SIN), scaled(ROOT_LN_2, COS)] };
        let (mut sin, mut cos) = (Lanes::of(sine[3]), Lanes::of(cosine[3]));
        for k in [2, 1, 0] {
            sin = sin.mul_add(square, Lanes::of(sine[k]));
            cos = cos.mul_add(square, Lanes::of(cosine[k]));
        }
        (f.mul_add(slope, -n).sqrt(), sin, cos)
    } else {
        // Simulations come this way. Keep their bits: a checkpoint hashes a simulated catalog.
        let radius = f.mul_add(polynomial(f, SLOPE), n * Lanes::of(-LN_2)).sqrt();
        (radius, polynomial(square, SIN), polynomial(square, COS))
    };
    let (first, second) = (radius * turn.mul_add(sin, cos), radius * (-turn).mul_add(sin, cos));
    (
        Lanes::from_bits(first.to_bits() ^ (radial << 31)),
        Lanes::from_bits(second.to_bits() ^ (angular << 31)),
    )
}

const fn scaled<const N: usize>(factor: f64, mut values: [f64; N]) -> [f64; N] {
    let mut k = 0;
    while k < N {
        values[k] *= factor;
        k += 1;
    }
    values
}

#[cfg(test)]
mod tests;
