//! Where samplers get their randomness.

use super::Distribution;
use crate::numeric::{
    Generator, Isa, Lanes, NORMALS_PER_ROUND, Number, Real, SimdLevel, Stream, WORDS,
};

/// A source of independent standard draws, one for each lane of `S`.
pub trait Noise<S: Number>: Sized {
    /// False for a source that answers with moments, which cannot choose among components.
    #[doc(hidden)]
    const RANDOM: bool = true;

    /// Whether this is a generator of single floats, which `rand_distr` can draw from cheaply.
    #[doc(hidden)]
    const SCALAR_GENERATOR: bool = false;

    /// A standard normal.
    fn normal(&mut self) -> S;

    /// A uniform on the open interval (0, 1).
    fn uniform(&mut self) -> S;

    /// A value from `distribution`. Models should sample through this, so that [`NoNoise`] can
    /// answer with the mean.
    #[inline(always)]
    fn draw(&mut self, distribution: &impl Distribution<S>) -> S {
        distribution.sample(self)
    }

    /// 64 random bits, for samplers that go lane by lane.
    #[doc(hidden)]
    #[inline(always)]
    fn random_word(&mut self) -> u64 {
        let mut word = 0;
        for _ in 0..4 {
            word = word << 16 | (S::first_value(self.uniform()).to_f64() * 65536.0) as u64;
        }
        word
    }
}

/// Answers every draw with its mean, which turns a model's samplers into its noise-free maps.
#[derive(Clone, Copy, Debug, Default)]
pub struct NoNoise;

impl<S: Number> Noise<S> for NoNoise {
    const RANDOM: bool = false;

    #[inline(always)]
    fn normal(&mut self) -> S {
        S::of(0.0)
    }

    #[inline(always)]
    fn uniform(&mut self) -> S {
        S::of(0.5)
    }

    #[inline(always)]
    fn draw(&mut self, distribution: &impl Distribution<S>) -> S {
        distribution.mean()
    }
}

const BATCH: usize = 8 * NORMALS_PER_ROUND;

/// Random [`Noise`] from a [`Generator`].
///
/// ```
/// use statefold::dist::{Draws, Gamma, Noise};
///
/// let wait: f64 = Draws::new(7).draw(&Gamma::new(2.0, 0.5));
/// assert!(wait > 0.0);
/// ```
#[derive(Clone, Debug)]
#[repr(C)]
pub struct Draws {
    generator: Generator,
    /// Made in batches, which keeps the generator in registers and the transform in a short loop.
    normals: [f32; BATCH],
    /// Handed out one at a time, to scalar callers.
    words: [u32; WORDS],
    next_normal: usize,
    next_word: usize,
    /// Where a batch starts in `normals`: late, if few are needed.
    batch_start: usize,
    level: SimdLevel,
}

impl Draws {
    /// Draws that depend on `seed` alone, not on the CPU.
    pub fn new(seed: u64) -> Self {
        Generator::for_stream(seed, Stream::Simulation).into()
    }

    /// Draws for a caller that will take normals in multiples of about `count`.
    #[inline]
    pub(crate) fn for_lanes(generator: Generator, level: SimdLevel, count: usize) -> Self {
        let batch_start = BATCH - count.clamp(1, BATCH).next_multiple_of(NORMALS_PER_ROUND);
        Self {
            generator,
            normals: [0.0; BATCH],
            words: [0; WORDS],
            next_normal: BATCH,
            next_word: WORDS,
            batch_start,
            level,
        }
    }

    /// The generator, past everything drawn so far.
    #[inline]
    pub(crate) fn generator(&self) -> &Generator {
        &self.generator
    }

    #[inline(always)]
    fn take_normals(&mut self, count: usize) -> &[f32] {
        if self.next_normal > BATCH - count {
            self.generator.fill_normals(self.level, &mut self.normals[self.batch_start..]);
            self.next_normal = self.batch_start;
        }
        let start = self.next_normal.min(BATCH - count);
        self.next_normal = start + count;
        &self.normals[start..][..count]
    }

    /// An index, drawn in proportion to `weights`; 0 if they are all zero.
    #[cfg(feature = "alloc")]
    pub(crate) fn category(&mut self, weights: &[f64]) -> usize {
        let mut rest = Noise::<f64>::uniform(self) * weights.iter().sum::<f64>();
        let reached = weights.iter().position(|weight| {
            rest -= weight;
            rest < 0.0
        });
        reached.or_else(|| weights.iter().rposition(|&weight| weight > 0.0)).unwrap_or(0)
    }

    /// A random word for each lane, and more.
    #[cfg(feature = "alloc")]
    #[inline(always)]
    pub(crate) fn words<I: Isa>(&mut self) -> [u32; WORDS] {
        self.generator.next_round::<I>()
    }

    /// 64 random bits.
    #[inline]
    pub(crate) fn bits(&mut self) -> u64 {
        if self.next_word == WORDS {
            (self.words, self.next_word) = (self.generator.next_words(), 0);
        }
        self.next_word += 2;
        u64::from(self.words[self.next_word - 1]) << 32 | u64::from(self.words[self.next_word - 2])
    }
}

impl From<Generator> for Draws {
    fn from(generator: Generator) -> Self {
        Self::for_lanes(generator, SimdLevel::BASELINE, BATCH)
    }
}

impl<T: Real> Noise<T> for Draws {
    const SCALAR_GENERATOR: bool = true;

    #[inline]
    fn normal(&mut self) -> T {
        T::of(self.take_normals(1)[0].into())
    }

    #[inline]
    fn uniform(&mut self) -> T {
        let mantissa = self.bits() >> (64 - T::MANTISSA_BITS);
        T::from_pattern(T::one().to_pattern() | mantissa) - (T::one() - T::of(0.5) * T::EPSILON)
    }

    #[inline]
    fn random_word(&mut self) -> u64 {
        self.bits()
    }
}

impl<T: Real, I: Isa> Noise<Lanes<T, I>> for Draws {
    #[inline(always)]
    fn normal(&mut self) -> Lanes<T, I> {
        Lanes::from_singles(self.take_normals(T::LANES))
    }

    #[inline(always)]
    fn uniform(&mut self) -> Lanes<T, I> {
        #[cfg(scalar_kernels)]
        return Lanes::splat(Noise::<T>::uniform(self));
        #[cfg(not(scalar_kernels))]
        Lanes::uniform(self.generator.next_round::<I>())
    }

    #[inline]
    fn random_word(&mut self) -> u64 {
        self.bits()
    }
}
