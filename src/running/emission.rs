//! The law of a weighted sum of the readings, given the state.
//!
//! A sum that is linear in normal draws is normal. One that is linear in a single other draw has
//! that draw's tails. Anything else is integrated over evenly spread runs of the sampler.
//! `model!` states which draw each reading is. Where nothing does, the sampler is tried out.

use super::mixture::{Mixture, Parts, Question};
use super::statistics::normal_quantile;
use crate::dist::{Distribution, Noise, Tail};
use crate::model::{Model, Simulate, Step};
use crate::numeric::{Lanes, dispatch, mix};
use crate::{Number, Real, SimdLevel};

/// The runs that a law without known tails gets, shared among its parts by their weights.
const RUNS: f64 = 32768.0;
/// How many deviations a draw is moved to find its slope. So far out, rounding hardly matters.
const REACH: f64 = 32.0;

/// Whether `model!` has derived the observation's law, and found it normal.
pub(crate) const fn is_normal<M: Model>() -> bool {
    M::__DERIVATION.normal_observation
}

#[derive(Clone, Copy, Debug)]
enum Mode<T> {
    /// Moves the chosen draw by this many deviations, and leaves the others at their means.
    Move(f64),
    /// Leaves every draw at its mean, and asks the chosen one for that and its variance.
    Moments,
    /// Moves each draw by its own `scatter`.
    Scatter,
    /// Asks the chosen draw for the probability of a tail, and for its density.
    Probability(T, Tail),
    Overshoot(T, Tail),
    /// Takes this point of an evenly spread sequence.
    Run(u64),
}

/// Noise that answers a sampler as its `mode` says.
#[derive(Debug)]
pub(crate) struct Inquiry<T> {
    mode: Mode<T>,
    chosen: usize,
    seen: usize,
    /// What the chosen draw gave, and whether it was normal.
    found: Option<[f64; 2]>,
    is_normal: bool,
    /// Whether the sampler has made something of its own from uniforms.
    is_opaque: bool,
}

fn scatter(draw: usize) -> f64 {
    [1.3, -0.7, 0.9, -1.7, 0.4][draw % 5]
}

impl<T: Real> Inquiry<T> {
    fn new(mode: Mode<T>, chosen: usize) -> Self {
        Self { mode, chosen, seen: 0, found: None, is_normal: true, is_opaque: false }
    }

    fn moved(&mut self, mean: T, variance: T) -> T {
        self.seen += 1;
        let by = match self.mode {
            Mode::Move(by) if self.seen == self.chosen => by,
            Mode::Scatter => scatter(self.seen),
            _ => return mean,
        };
        let value = variance.sqrt().mul_add(T::of(by), mean);
        self.found = Some([value.to_f64(), mean.to_f64()]);
        value
    }

    /// The first draws of a run step by irrational strides, and the rest are random.
    fn position(&mut self, run: u64) -> f64 {
        /// The fractions of the golden ratio, √2, √3, √7, √11 and √13.
        const STRIDES: [u64; 6] = [
            0x9e37_79b9_7f4a_7c15,
            0x6a09_e667_f3bc_c908,
            0xbb67_ae85_84ca_a73b,
            0xa54f_f53a_5f1d_36f1,
            0x510e_527f_ade6_82d1,
            0x9b05_688c_2b3e_6c1f,
        ];
        let bits = match STRIDES.get(self.seen) {
            Some(stride) => stride.wrapping_mul(run + 1),
            None => mix(mix(run) ^ self.seen as u64),
        };
        self.seen += 1;
        ((bits >> 41) as f64 + 0.5) / f64::from(1 << 23)
    }
}

impl<T: Real> Noise<T> for Inquiry<T> {
    fn normal(&mut self) -> T {
        match self.mode {
            Mode::Run(run) => T::of(normal_quantile(self.position(run))),
            _ => self.moved(T::zero(), T::one()),
        }
    }

    fn uniform(&mut self) -> T {
        self.is_opaque = true;
        T::of(if let Mode::Run(run) = self.mode { self.position(run) } else { 0.5 })
    }

    fn draw(&mut self, distribution: &impl Distribution<T>) -> T {
        fn is_normal<T: Real, D: Distribution<T>>(_: &D) -> bool {
            D::__IS_NORMAL
        }
        if let Mode::Run(_) = self.mode {
            return distribution.sample(self);
        }
        let value = self.moved(distribution.mean(), distribution.variance());
        if self.seen == self.chosen {
            self.is_normal = is_normal(distribution);
            match self.mode {
                Mode::Moments => self.found = Some([value, distribution.variance()].map(T::to_f64)),
                Mode::Probability(x, tail) => {
                    let is_smooth = distribution.gives_probability_at(x) == Some(false);
                    let density =
                        if is_smooth { distribution.log_density(x).exp() } else { T::zero() };
                    let parts = distribution.log_tail_and_overshoot(x, tail);
                    self.found =
                        parts.map(|[log, _]| [Number::exp(log.to_f64()), density.to_f64()]);
                }
                Mode::Overshoot(x, tail) => {
                    let parts = distribution.log_tail_and_overshoot(x, tail);
                    self.found = parts.map(|[_, overshoot]| [overshoot.to_f64(), 0.0]);
                }
                _ => {}
            }
        }
        value
    }
}

/// Runs a sampler. Gives the weighted sum, and that of the sizes, which bounds its rounding.
type Sampler<'a, T> = &'a dyn Fn(&mut Inquiry<T>) -> [f64; 2];

/// A sum that is linear in its draws.
struct Linear {
    mean: f64,
    variance: f64,
    /// If it is not normal: its one draw, and the offset and the factor that make the sum of that.
    single: Option<(usize, f64, f64)>,
}

impl Linear {
    /// The sum in which each of the sampler's draws has this weight. `None` unless it is normal, or
    /// has the law of one draw.
    fn stated<T: Real>(sample: Sampler<'_, T>, weights: impl Iterator<Item = f64>) -> Option<Self> {
        let (mut mean, mut variance, mut single, mut sources) = (None, 0.0, None, 0);
        for (chosen, weight) in (1..).zip(weights).filter(|&(_, weight)| weight != 0.0) {
            let mut inquiry = Inquiry::new(Mode::Moments, chosen);
            let (sum, [centre, spread]) = (*mean.insert(sample(&mut inquiry)[0]), inquiry.found?);
            variance += weight * weight * spread;
            sources += usize::from(spread != 0.0);
            if spread != 0.0 && !inquiry.is_normal {
                single = Some((chosen, sum - weight * centre, weight));
            }
        }
        let mean = mean.unwrap_or_else(|| sample(&mut Inquiry::new(Mode::Moments, 0))[0]);
        let is_known = (mean + variance).is_finite() && (single.is_none() || sources == 1);
        is_known.then_some(Self { mean, variance, single })
    }
}

/// The same for any sampler, by moving its draws.
fn as_linear<T: Real>(sample: Sampler<'_, T>) -> Option<Linear> {
    let mut idle = Inquiry::new(Mode::Move(0.0), 0);
    let [mean, size] = sample(&mut idle);
    (!idle.is_opaque && mean.is_finite()).then_some(())?;
    let rounding = 16.0 * T::EPSILON.to_f64();
    let (mut variance, mut scattered, mut slack) = (0.0, mean, rounding * size);
    let (mut single, mut sources) = (None, 0);
    for chosen in 1..=idle.seen {
        let [mut up, mut down] = [REACH, -REACH].map(|by| Inquiry::new(Mode::Move(by), chosen));
        let ([high, high_size], [low, low_size]) = (sample(&mut up), sample(&mut down));
        let ([top, centre], [bottom, _]) = (up.found?, down.found?);
        let (slope, error) = ((high - low) / (2.0 * REACH), rounding * (high_size + low_size));
        (error.is_finite() && (high + low - 2.0 * mean).abs() <= error).then_some(())?;
        (variance, scattered) = (variance + slope * slope, scattered + slope * scatter(chosen));
        slack += error;
        sources += usize::from(slope != 0.0);
        if slope != 0.0 && !up.is_normal {
            // Exactly 0 and 1 for a plain draw, so that a count's steps stay on whole numbers.
            let factor = (high - low) / (top - bottom);
            single = Some((chosen, mean - factor * centre, factor));
        }
    }
    let is_linear = (sample(&mut Inquiry::new(Mode::Scatter, 0))[0] - scattered).abs() <= slack;
    (is_linear && (single.is_none() || sources == 1)).then_some(Linear { mean, variance, single })
}

/// The nearest float that is not outside the `tail` which starts at `x`.
fn rounded_into<T: Real>(x: f64, tail: Tail) -> T {
    let near = T::of(x.clamp(-T::MAX.to_f64(), T::MAX.to_f64()));
    let stride = (near.abs() * T::EPSILON).at_least(T::MIN_POSITIVE);
    match tail {
        Tail::Lower if near.to_f64() > x => near - stride,
        Tail::Upper if near.to_f64() < x => near + stride,
        _ => near,
    }
}

impl Mixture {
    fn emitted<T: Real>(&mut self, weight: f64, sample: Sampler<'_, T>, linear: Option<Linear>) {
        if linear.and_then(|linear| self.linear(weight, &linear, sample)).is_none() {
            let count = (weight * RUNS) as u64 + 1;
            for run in self.runs..self.runs + count {
                let [value, _] = sample(&mut Inquiry::new(Mode::Run(run), 0));
                self.normal(weight / count as f64, value, 0.0);
            }
            self.runs += count;
        }
    }

    /// Adds nothing if the draw does not know its tails.
    fn linear<T: Real>(
        &mut self,
        weight: f64,
        linear: &Linear,
        sample: Sampler<'_, T>,
    ) -> Option<()> {
        let Some((chosen, offset, factor)) = linear.single else {
            self.normal(weight, linear.mean, linear.variance);
            return Some(());
        };
        let tail = if factor > 0.0 { Tail::Lower } else { Tail::Upper };
        let turns = self.turns(0.0, linear.mean);
        let own = |point: f64| rounded_into((point - turns - offset) / factor, tail);
        let (mode, scales) = match self.question {
            Question::Survey => (Mode::Probability(T::of(f64::INFINITY), tail), [0.0; 2]),
            Question::Below(point) => {
                (Mode::Probability(own(point), tail), [1.0, factor.abs().recip()])
            }
            Question::Deficit(point) => (Mode::Overshoot(own(point), tail), [factor.abs(), 0.0]),
        };
        let mut inquiry = Inquiry::new(mode, chosen);
        sample(&mut inquiry);
        let found = inquiry.found?;
        self.sums.total += weight;
        if self.question == Question::Survey {
            self.survey.has_others = true;
            self.turns(weight, linear.mean);
            self.add_moments(weight, linear.mean + turns, linear.variance);
        } else {
            (0..2).for_each(|k| self.sums.answer[k] += weight * scales[k] * found[k]);
        }
        Some(())
    }
}

impl<const P: usize> Parts<'_, P> {
    /// A part that is whatever `sample` draws, which is the observation of an `M`.
    pub(crate) fn emitted<M: Model, T: Real>(
        &mut self,
        weight: f64,
        sample: impl Fn(&mut Inquiry<T>) -> [T; P],
    ) {
        let weights = self.weights;
        let sum = |noise: &mut Inquiry<T>| {
            let values = sample(noise);
            let terms =
                (0..P).filter(|&p| weights[p] != 0.0).map(|p| weights[p] * values[p].to_f64());
            terms.fold([0.0; 2], |[sum, size], term| [sum + term, size + term.abs()])
        };
        if weight > 0.0 {
            let linear = match M::__DERIVATION.drawn_readings {
                Some(readings) => Linear::stated(&sum, readings.iter().map(|&p| weights[p])),
                None => as_linear(&sum),
            };
            self.mixture.emitted(weight, &sum, linear);
        }
    }

    /// A part for the observation at each of some states. The columns are padded to whole lanes.
    #[inline(never)]
    pub(crate) fn observed<M, T: Real, const D: usize>(
        &mut self,
        (model, level, step): (&M, SimdLevel, &Step<M>),
        states: [&[T]; D],
        weights: &[T],
    ) where
        M: Simulate<Real = T, State = [T; D], Observation = [T; P]>,
    {
        if const { !is_normal::<M>() } {
            for (i, weight) in weights.iter().enumerate() {
                let state = states.map(|column| column[i]);
                self.emitted::<M, T>(weight.to_f64(), |noise| {
                    model.sample_observation(step, state, noise)
                });
            }
            return;
        }
        dispatch!(level, I => for (block, weights) in weights.chunks(T::LANES).enumerate() {
            let zero = Lanes::<T, I>::of(0.0);
            let mut state = [zero; D];
            for d in 0..D {
                state[d] = Lanes::load(states[d], block);
            }
            let law = model.__observation_law(step, state).expect("derived");
            let (mut mean, mut slopes, mut variance) = (zero, [zero; P], zero);
            for p in 0..P {
                if self.weights[p] != 0.0 {
                    let share = Lanes::of(self.weights[p]);
                    mean = share.mul_add(law.mean[p], mean);
                    for k in 0..p + 1 {
                        slopes[k] = share.mul_add(law.noise.columns[k][p], slopes[k]);
                    }
                }
            }
            for k in 0..P {
                variance = (slopes[k] * slopes[k]).mul_add(law.noise.pivots[k], variance);
            }
            for lane in 0..weights.len() {
                let (mean, variance) = (mean.as_slice()[lane], variance.as_slice()[lane]);
                self.normal(weights[lane].to_f64(), mean.to_f64(), variance.to_f64());
            }
        });
    }
}
