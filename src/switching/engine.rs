//! One step from belief to belief, which the filter and the smoothers share.

use core::array::from_fn;

use super::belief::Belief;
use super::kernel::{self, Tables};
use super::{Joint, SwitchingModel};
use crate::dist::HALF_LN_TAU;
use crate::engine::{Engine, Outcome, Reading, SURPRISE, Tick};
use crate::model::{Estimate, Flat, Forecast, Moments};
use crate::numeric::matrix::{Matrix, mirrored};
use crate::numeric::{Isa, Lanes, SimdLevel, dispatch};
use crate::{Error, Mask, Number, Real};

/// Each regime's log-weight and law.
pub(super) type Regimes<const D: usize, const P: usize, const K: usize> = [(f64, Joint<D, P>); K];

#[derive(Clone, Debug)]
pub(super) struct Recursion<T: Real, const D: usize, const P: usize, const K: usize> {
    pub model: SwitchingModel<T, D, P, K>,
    pub tables: Tables<T, D, P, K>,
    pub state_range: [[T; 2]; D],
    pub observation_range: [[T; 2]; P],
    /// The slope of the log-density beyond either end of `observation_range`.
    tail_slopes: [f64; P],
    /// The log-density of each component at the peak of its widest law.
    pub peaks: [T; P],
    /// What a misfit allows for the spread over regimes: the logarithm of their number.
    pub dilution: T,
    pub lagged: bool,
    pub imprecise: bool,
    pub level: SimdLevel,
}

impl<T: Real, const D: usize, const P: usize, const K: usize> Recursion<T, D, P, K> {
    pub fn new(model: &SwitchingModel<T, D, P, K>) -> Self {
        let everything = [f64::NEG_INFINITY, f64::INFINITY];
        let (states, observations) = model.range.unwrap_or(([everything; D], [everything; P]));
        let peak = |p: usize| {
            let pairs = model.pairs.as_flattened().iter().filter(|pair| pair.probability > 0.0);
            let widest = pairs.map(|pair| pair.observation.covariance[p][p]).fold(0.0, f64::max);
            T::of(-0.5 * Number::ln(widest) - HALF_LN_TAU)
        };
        Self {
            model: model.clone(),
            tables: Tables::new(model),
            state_range: states.map(|ends| ends.map(T::of)),
            observation_range: observations.map(|ends| ends.map(T::of)),
            // Like a normal law whose range is ±4 deviations, at its ends.
            tail_slopes: observations.map(|[low, high]| 32.0 / (high - low)),
            peaks: from_fn(peak),
            dilution: T::of(Number::ln(K as f64)),
            imprecise: model.is_imprecise(),
            lagged: model.is_lagged(),
            level: SimdLevel::best(),
        }
    }

    /// The first step, or one with a missing value that the kernel cannot take.
    #[cold]
    fn advance_by_pairs(
        &self,
        old: Option<&Belief<T, D, P, K>>,
        new: &mut Belief<T, D, P, K>,
        seen: [f64; P],
    ) {
        let (regimes, origins) = self.next_regimes(old.map(Belief::regimes).as_ref(), &seen);
        new.set_regimes(&regimes);
        for (i, j) in (0..K).flat_map(|i| (0..K).map(move |j| (i, j))) {
            new.origins[i][j] = T::of(origins[j][i]);
        }
        let is_gap = self.lagged && seen.iter().any(|y| y.is_nan());
        new.gap = is_gap.then(|| regimes.map(|(_, law)| law));
    }

    /// The regimes a step after `old`, given `seen`, and for each the share of every origin.
    pub fn next_regimes(
        &self,
        old: Option<&Regimes<D, P, K>>,
        seen: &[f64; P],
    ) -> (Regimes<D, P, K>, [[f64; K]; K]) {
        let weigh = |log_weight: f64, probability: f64, law: &Joint<D, P>| {
            let (log_density, law) = law.given(seen);
            (log_weight + Number::ln(probability) + log_density, law)
        };
        let mut origins = [[0.0; K]; K];
        let regimes = from_fn(|j| {
            let Some(old) = old else {
                return weigh(0.0, self.model.initial[j].0, &self.model.initial[j].1);
            };
            let merged;
            (merged, origins[j]) = Joint::merge(&from_fn(|i| {
                let pair = &self.model.pairs[i][j];
                let pair = &pair.given_surprise(&pair.surprise(&old[i].1.observation.mean, seen));
                weigh(old[i].0, pair.probability, &old[i].1.after(pair))
            }));
            merged
        });
        (regimes, origins)
    }

    /// Brings the largest `log_scale` to zero and the regimes' moments into range. Returns that
    /// `log_scale`, and the moments of the mixture.
    #[inline(always)]
    fn summarise<I: Isa>(&self, belief: &mut Belief<T, D, P, K>) -> (T, [T; D], Matrix<T, D, D>) {
        let (zero, blocks) = (Lanes::<T, I>::of(0.0), K.div_ceil(T::LANES));
        let mut peak = Lanes::<T, I>::load(&belief.log_scale, 0);
        for block in 1..blocks {
            peak = peak.at_least(Lanes::load(&belief.log_scale, block));
        }
        let peak = peak.largest();
        let (mut total, mut sums) = (-zero, [-zero; D]);
        for block in 0..blocks {
            let log_scale = Lanes::<T, I>::load(&belief.log_scale, block) - Lanes::splat(peak);
            let weight = log_scale.exp_weight() * Lanes::load(&belief.scale, block);
            log_scale.store(&mut belief.log_scale, block);
            weight.store(&mut belief.weights, block);
            total += weight;
            self.confine::<I>(belief, block);
            for d in 0..D {
                sums[d] = weight.mul_add(Lanes::load(&belief.mean[d], block), sums[d]);
            }
        }
        belief.total = total.sum();
        let (inverse, mut mean) = (belief.total.recip(), [T::zero(); D]);
        let mut covariance = [[T::zero(); D]; D];
        for a in 0..D {
            mean[a] = sums[a].sum() * inverse;
            for b in 0..a + 1 {
                let mut sum = -zero;
                for block in 0..blocks {
                    let left = Lanes::load(&belief.mean[a], block) - Lanes::splat(mean[a]);
                    let right = Lanes::load(&belief.mean[b], block) - Lanes::splat(mean[b]);
                    let spread = left.mul_add(right, Lanes::load(&belief.covariance[a][b], block));
                    sum = Lanes::load(&belief.weights, block).mul_add(spread, sum);
                }
                covariance[a][b] = sum.sum() * inverse;
            }
        }
        (peak, mean, mirrored(covariance))
    }

    /// A fitted pair may be unstable, and data unlike the training's could stay in it for long.
    #[inline(always)]
    fn confine<I: Isa>(&self, belief: &mut Belief<T, D, P, K>, block: usize) {
        for a in 0..D {
            let [low, high] = self.state_range[a];
            let mean = Lanes::<T, I>::load(&belief.mean[a], block);
            mean.at_least(Lanes::splat(low))
                .at_most(Lanes::splat(high))
                .store(&mut belief.mean[a], block);
            let widest = Lanes::<T, I>::splat((high - low) * (high - low));
            let too_wide = widest.less(Lanes::load(&belief.covariance[a][a], block));
            if too_wide.any() {
                for b in 0..D {
                    let entry = &mut belief.covariance[a.max(b)][a.min(b)];
                    let capped = if a == b { widest } else { Lanes::of(0.0) };
                    Lanes::select(too_wide, capped, Lanes::load(entry, block)).store(entry, block);
                }
            }
        }
    }

    /// The exact moments `horizon` steps after `latest`; `next` is the first of those steps.
    pub fn forecast(
        &self,
        latest: Option<&Belief<T, D, P, K>>,
        next: u64,
        horizon: usize,
    ) -> Result<Forecast<T, D, P>, Error> {
        let start = latest.map(Belief::regimes);
        let ahead = (0..horizon)
            .fold(start, |old, _| Some(self.next_regimes(old.as_ref(), &[f64::NAN; P]).0));
        let regimes = ahead.filter(|_| horizon > 0).ok_or(crate::model::NO_HORIZON)?;
        let ((_, law), _) = Joint::merge(&regimes);
        let step = next + horizon as u64 - 1;
        Ok(Forecast {
            state: Moments::rounded(
                law.state.mean,
                &law.state.covariance,
                "the state's forecast",
                step,
            )?,
            observation: Moments::rounded(
                law.observation.mean,
                &law.observation.covariance,
                "the observation's forecast",
                step,
            )?,
        })
    }
}

impl<T: Real, const D: usize, const P: usize, const K: usize> Engine<T, D>
    for &Recursion<T, D, P, K>
{
    type State = Belief<T, D, P, K>;
    type Step = Reading<T, P>;
    type Space = Flat;
    const READS_BEFORE: bool = false;

    #[inline(always)]
    fn advance(
        &mut self,
        old: &Belief<T, D, P, K>,
        new: &mut Belief<T, D, P, K>,
        tick: Tick<'_, Reading<T, P>>,
    ) -> Result<Outcome<T, D>, Error> {
        let Reading { index, observation } = *tick.step;
        let (mut seen, mut missing, mut tail, mut outside) = (observation, 0, 0.0, false);
        let (mut typical, mut allowance) = (T::zero(), self.dilution);
        for p in 0..P {
            let (y, [low, high]) = (self.model.transform.apply(seen[p]), self.observation_range[p]);
            // The regressions extrapolate badly, so they get the nearest value that they know.
            seen[p] = y.at_least(low).at_most(high);
            if y < low || y > high {
                outside = true;
                tail += (y - seen[p]).abs().to_f64() * self.tail_slopes[p];
            }
            typical += T::select(y.is_nan(), T::zero(), self.peaks[p]);
            allowance += T::select(y.is_nan(), T::zero(), T::one());
            missing += usize::from(y.is_nan());
            new.observation[p] = T::select(y.is_nan(), T::zero(), seen[p]);
        }

        let is_usual = index > 0
            && old.gap.is_none()
            && !matches!(self.tables, Tables::None)
            && (missing == 0 || missing == P && !self.lagged);
        if is_usual {
            new.gap = None;
        } else {
            self.advance_by_pairs((index > 0).then_some(old), new, seen.map(T::to_f64));
        }
        let (peak, mean, covariance) = dispatch!(self.level, I => {
            if is_usual {
                kernel::advance::<T, I, D, P, K>(&self.tables, old, new, missing == 0);
            }
            self.summarise::<I>(new)
        });

        let growth = if index > 0 { new.total / old.total } else { new.total };
        let log_growth = growth.ln();
        let mut log_density = peak.to_f64() + log_growth.to_f64();
        // The warnings stay in `T`, since a microcontroller has its doubles in software.
        let within_range = typical - (peak + log_growth);
        let mut shortfall = within_range;
        if outside {
            (log_density, shortfall) = (log_density - tail, shortfall + T::of(tail));
        }
        if !log_density.is_finite() {
            return Err(Error::ImpossibleObservation { step: index });
        }
        (new.log_density, new.out_of_range) =
            (if missing == P { 0.0 } else { log_density }, outside);
        let moments = Moments::checked(mean, &covariance, "the state's estimate", index)?;
        (new.surprised, new.imprecise) = (shortfall > T::of(SURPRISE), self.imprecise);
        // A model that knows its range has kept the reading within it.
        let wild = new.surprised && self.model.range.is_none();
        // Such a reading would leave nothing of the belief, and could make every later step overflow.
        if wild && 2.0 * shortfall.to_f64() * Number::powi(T::EPSILON.to_f64(), 2) > 1.0 {
            return Err(Error::ImpossibleObservation { step: index });
        }
        let misfit = if missing == P { T::zero() } else { within_range - allowance };
        Ok(Outcome {
            estimate: Estimate::new(moments, new.log_density, new.health()),
            misfit,
            wild,
        })
    }

    fn blank(&self, _: &Reading<T, P>, index: u64) -> Result<Reading<T, P>, Error> {
        Ok(Reading::missing(index))
    }
}
