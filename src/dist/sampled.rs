//! The distributions of `rand_distr`, as noise.

use core::convert::Infallible;
use core::fmt;
use core::marker::PhantomData;

use rand_core::TryRng;

use super::{Distribution, Noise};
use crate::{Number, Real};

/// Any distribution of [`rand_distr`] over floats, integers or `bool`, drawn lane by lane.
///
/// It can only be sampled. Its density is NaN, and so are its moments unless you
/// [state them](Self::with_moments). An engine that needs either reports an error.
///
/// ```
/// use statefold::dist::{Draws, Noise, Sampled};
///
/// let loss = Sampled::new(rand_distr::Pareto::new(1.0, 3.0)?);
/// let drawn: f64 = Draws::new(7).draw(&loss);
/// assert!(drawn >= 1.0);
/// # Ok::<(), rand_distr::ParetoError>(())
/// ```
pub struct Sampled<D, X> {
    distribution: D,
    moments: [f64; 2],
    output: PhantomData<fn() -> X>,
}

impl<D: rand_distr::Distribution<X>, X: Outcome> Sampled<D, X> {
    /// Draws from `distribution`.
    #[inline(always)]
    pub fn new(distribution: D) -> Self {
        Self { distribution, moments: [f64::NAN; 2], output: PhantomData }
    }

    /// With the moments that the Kalman filters are to use.
    #[inline(always)]
    pub fn with_moments(self, mean: f64, variance: f64) -> Self {
        Self { moments: [mean, if variance < 0.0 { f64::NAN } else { variance }], ..self }
    }
}

impl<B: Built<How>, How> Sampled<B, How> {
    /// What `constructor` makes of each lane's `arguments`. A lane whose arguments are NaN, or are
    /// refused, draws NaN.
    #[doc(hidden)]
    #[inline(always)]
    pub fn build<S: Number, const N: usize>(
        arguments: [S; N],
        constructor: impl Fn([f64; N]) -> B,
    ) -> impl Distribution<S> {
        ByLane { arguments, constructor, how: PhantomData }
    }
}

impl<D: Clone, X> Clone for Sampled<D, X> {
    fn clone(&self) -> Self {
        Self { distribution: self.distribution.clone(), ..*self }
    }
}

impl<D: Copy, X> Copy for Sampled<D, X> {}

impl<D: fmt::Debug, X> fmt::Debug for Sampled<D, X> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Sampled").field(&self.distribution).field(&self.moments).finish()
    }
}

impl<S: Number, D: rand_distr::Distribution<X>, X: Outcome> Distribution<S> for Sampled<D, X> {
    #[inline(always)]
    fn sample(&self, noise: &mut impl Noise<S>) -> S {
        let mut drawn = S::of(0.0);
        for lane in 0..S::LANE_COUNT {
            let value = Built::<Plain<X>>::draw(&self.distribution, noise);
            S::set_lane(&mut drawn, lane, Number::of(value));
        }
        drawn
    }

    #[inline(always)]
    fn log_density(&self, _: S) -> S {
        S::of(f64::NAN)
    }

    #[inline(always)]
    fn mean(&self) -> S {
        S::of(self.moments[0])
    }

    #[inline(always)]
    fn variance(&self) -> S {
        S::of(self.moments[1])
    }
}

/// A draw from `rand_distr`, whose samplers branch and so are the faster ones for a single float.
/// `None` in lanes, or if an argument is not finite or is refused.
#[inline(always)]
pub(super) fn scalar_draw<S: Number, R: Noise<S>, D, X: Outcome, const N: usize>(
    noise: &mut R,
    arguments: [S; N],
    constructor: impl FnOnce([f64; N]) -> Option<D>,
) -> Option<S>
where
    D: rand_distr::Distribution<X>,
{
    if const { !R::SCALAR_GENERATOR } {
        return None;
    }
    let arguments = arguments.map(|argument| S::first_value(argument).to_f64());
    let distribution =
        arguments.iter().all(|x| x.is_finite()).then(|| constructor(arguments))??;
    Some(S::of(Built::<Plain<X>>::draw(&distribution, noise)))
}

struct ByLane<S, F, How, const N: usize> {
    arguments: [S; N],
    constructor: F,
    how: PhantomData<How>,
}

impl<S: Number, F, B, How, const N: usize> Distribution<S> for ByLane<S, F, How, N>
where
    F: Fn([f64; N]) -> B,
    B: Built<How>,
{
    #[inline(always)]
    fn sample(&self, noise: &mut impl Noise<S>) -> S {
        let (mut drawn, mut latest, mut built) = (S::of(f64::NAN), [f64::NAN; N], None);
        for lane in 0..S::LANE_COUNT {
            let (mut arguments, mut valid) = (latest, true);
            for i in 0..N {
                arguments[i] = Number::first_value(S::lane(&self.arguments[i], lane)).to_f64();
                valid &= !arguments[i].is_nan();
            }
            // Setting up can cost more than a draw, and lanes often agree.
            if lane == 0 || arguments != latest {
                built = if valid { Some((self.constructor)(arguments)) } else { None };
                latest = arguments;
            }
            if let Some(built) = &built {
                S::set_lane(&mut drawn, lane, Number::of(built.draw(noise)));
            }
        }
        drawn
    }

    #[inline(always)]
    fn log_density(&self, _: S) -> S {
        S::of(f64::NAN)
    }

    #[inline(always)]
    fn mean(&self) -> S {
        S::of(f64::NAN)
    }

    #[inline(always)]
    fn variance(&self) -> S {
        S::of(f64::NAN)
    }
}

/// What a distribution may draw.
#[diagnostic::on_unimplemented(message = "a model cannot hold a `{Self}` as one number")]
pub trait Outcome {
    fn number(self) -> f64;
}

macro_rules! impl_outcome {
    ($($type:ty)*) => {$(
        impl Outcome for $type {
            #[inline(always)]
            fn number(self) -> f64 {
                self as f64
            }
        }
    )*};
}
impl_outcome!(f32 f64 i8 i16 i32 i64 isize u8 u16 u32 u64 usize);

impl Outcome for bool {
    #[inline(always)]
    fn number(self) -> f64 {
        self.into()
    }
}

/// What a constructor may return. `How` keeps the two implementations apart, and is inferred.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is neither a distribution of `rand_distr` nor a `Result` of one"
)]
pub trait Built<How> {
    fn draw<S: Number, R: Noise<S>>(&self, noise: &mut R) -> f64;
}

#[derive(Debug)]
pub struct Plain<X>(PhantomData<X>);

#[derive(Debug)]
pub struct Checked<X>(PhantomData<X>);

impl<D: rand_distr::Distribution<X>, X: Outcome> Built<Plain<X>> for D {
    #[inline(always)]
    fn draw<S: Number, R: Noise<S>>(&self, noise: &mut R) -> f64 {
        // A rejection sampler would never end on bits that do not change.
        if R::RANDOM { self.sample(&mut Bits(noise, PhantomData)).number() } else { f64::NAN }
    }
}

impl<D: rand_distr::Distribution<X>, X: Outcome, E> Built<Checked<X>> for Result<D, E> {
    #[inline(always)]
    fn draw<S: Number, R: Noise<S>>(&self, noise: &mut R) -> f64 {
        match self {
            Ok(distribution) => Built::<Plain<X>>::draw(distribution, noise),
            Err(_) => f64::NAN,
        }
    }
}

/// [`Noise`] as a generator of `rand`.
struct Bits<'a, R, S>(&'a mut R, PhantomData<S>);

impl<S: Number, R: Noise<S>> TryRng for Bits<'_, R, S> {
    type Error = Infallible;

    #[inline(always)]
    fn try_next_u32(&mut self) -> Result<u32, Infallible> {
        Ok(self.0.random_word() as u32)
    }

    #[inline(always)]
    fn try_next_u64(&mut self) -> Result<u64, Infallible> {
        Ok(self.0.random_word())
    }

    fn try_fill_bytes(&mut self, bytes: &mut [u8]) -> Result<(), Infallible> {
        for chunk in bytes.chunks_mut(8) {
            chunk.copy_from_slice(&self.0.random_word().to_le_bytes()[..chunk.len()]);
        }
        Ok(())
    }
}
