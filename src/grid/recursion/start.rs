//! The declared law of the first state, as weights on the nodes.
//!
//! Its density at the nodes is best wherever they resolve it. Where they do not, or there is no
//! density, the sampler's results are shared among the nodes around them. What lies beyond the grid
//! goes to its edge, where `out_of_range` sees it.

use core::array::from_fn;

use crate::dist::HALF_LN_TAU;
use crate::grid::cells::CellsOf;
use crate::grid::moves::outcomes::Outcomes;
use crate::grid::moves::stretched::Stretched;
use crate::model::Gaussian;
use crate::numeric::Ldl;
use crate::{Error, Number, Real};

/// The first state's law, and the nodes to put it on.
pub(in crate::grid) struct Start<'a, T: Real, const D: usize> {
    pub normal: Option<Gaussian<[T; D]>>,
    pub log_density: &'a dyn Fn([T; D]) -> Option<T>,
    pub sample: &'a dyn Fn(&mut Stretched) -> [T; D],
    pub node: &'a dyn Fn(usize) -> [T; D],
    /// For each node, what the discretiser multiplies a normal density by, in logarithms.
    pub log_cells: &'a [T],
    pub cells: Option<&'a CellsOf<D>>,
    /// The sampler again, if every state is a whole number.
    pub count: Option<&'a dyn Fn(&mut Outcomes) -> [T; D]>,
}

/// Weighted sums of offsets.
struct OffsetMoments<const D: usize> {
    total: f64,
    first: [f64; D],
    second: [[f64; D]; D],
}

impl<const D: usize> OffsetMoments<D> {
    const ZERO: Self = Self { total: 0.0, first: [0.0; D], second: [[0.0; D]; D] };

    fn of<T: Real>(weights: &[T], offset: impl Fn(usize) -> [f64; D]) -> Self {
        let mut sums = Self::ZERO;
        weights.iter().enumerate().for_each(|(i, weight)| sums.add(offset(i), weight.to_f64()));
        sums
    }

    fn add(&mut self, offset: [f64; D], weight: f64) {
        self.total += weight;
        for i in 0..D {
            self.first[i] += weight * offset[i];
            (0..D).for_each(|j| self.second[i][j] += weight * offset[i] * offset[j]);
        }
    }

    fn mean(&self, i: usize) -> f64 {
        self.first[i] / self.total
    }

    fn covariance(&self, i: usize, j: usize) -> f64 {
        self.second[i][j] / self.total - self.mean(i) * self.mean(j)
    }

    fn along(&self, k: usize) -> OffsetMoments<1> {
        OffsetMoments { total: self.total, first: [self.first[k]], second: [[self.second[k][k]]] }
    }

    /// The largest error in a moment, in the `truth`'s deviations; its variances count as at least
    /// `floor`.
    fn error(&self, truth: &Self, floor: f64) -> f64 {
        let sd = |i: usize| Number::sqrt(truth.covariance(i, i).max(floor));
        let means = (0..D).map(|i| (self.mean(i) - truth.mean(i)) / sd(i));
        let pairs = (0..D).flat_map(|i| (0..=i).map(move |j| (i, j)));
        let spreads =
            pairs.map(|(i, j)| (self.covariance(i, j) - truth.covariance(i, j)) / sd(i) / sd(j));
        means.chain(spreads).fold(0.0, |worst, error| worst.maximum_with(error.abs()))
    }
}

/// Falls from 1 at the `tolerance` to 0 at twice that. A ramp keeps likelihoods continuous in the
/// parameters.
fn trust(error: f64, tolerance: f64) -> f64 {
    if error < 2.0 * tolerance { (2.0 - error / tolerance).min(1.0) } else { 0.0 }
}

fn total<T: Real>(weights: &[T]) -> f64 {
    weights.iter().map(|weight| weight.to_f64()).sum()
}

fn normalise<T: Real>(weights: &mut [T]) {
    let total = total(weights);
    weights.iter_mut().for_each(|weight| *weight = T::of(weight.to_f64() / total).flushed());
}

fn blend<T: Real>(weights: &mut [T], other: &[T], share: f64) {
    if share > 0.0 {
        weights
            .iter_mut()
            .zip(other)
            .for_each(|(own, &other)| *own += T::of(share) * (other - *own));
    }
}

/// Takes the weight off the nodes where the law has none, except what stands for the `outside`.
fn confine<T: Real>(weights: &mut [T], outside: &[T], log_density: &dyn Fn(usize) -> f64) {
    let kept =
        |i: usize, weight: T| if log_density(i) == f64::NEG_INFINITY { outside[i] } else { weight };
    if weights.iter().enumerate().any(|(i, &weight)| kept(i, weight) > T::zero()) {
        weights.iter_mut().enumerate().for_each(|(i, weight)| *weight = kept(i, *weight));
        normalise(weights);
    }
}

/// Moves the marginal law along axis `k` this `share` of the way to that of `pointwise`. So a state
/// that the nodes resolve keeps its density beside one that they do not.
fn sharpen<T: Real, const D: usize>(
    weights: &mut [T],
    (cells, k): (&CellsOf<D>, usize),
    pointwise: &dyn Fn(usize) -> f64,
    share: f64,
) {
    let (digits, stride) =
        (cells.counts[k] as usize, cells.counts[k + 1..].iter().product::<f64>() as usize);
    for digit in (0..digits).filter(|_| share > 0.0) {
        let starts = (digit * stride..weights.len()).step_by(digits * stride);
        let slice = starts.flat_map(|start| start..start + stride);
        let (own, wanted): (f64, f64) =
            (slice.clone().map(|i| weights[i].to_f64()).sum(), slice.clone().map(pointwise).sum());
        for i in slice {
            let sharp = if own > 0.0 { weights[i].to_f64() / own * wanted } else { pointwise(i) };
            weights[i] += T::of(share) * (T::of(sharp) - weights[i]);
        }
    }
}

/// A variance, in squared spacings, below which differences are rounding.
const FLOOR: f64 = 1e-3;

impl<T: Real, const D: usize> Start<'_, T, D> {
    /// Fills `weights`. Returns whether they miss the law's moments. Every slice has a zero for
    /// each node.
    pub fn weigh(
        &self,
        weights: &mut [T],
        [normal, pointwise, outside]: [&mut [T]; 3],
    ) -> Result<bool, Error> {
        let law = self.normal.as_ref().map(|law| {
            let covariance = law.covariance.map(|row| row.map(T::to_f64));
            (law.mean, covariance, Ldl::new(&covariance))
        });
        let law = law.filter(|(.., factor)| !factor.pivots.contains(&0.0));
        let offset = |i: usize, mean: &[T; D]| {
            let node = (self.node)(i);
            from_fn(|d| node[d].to_f64() - mean[d].to_f64())
        };
        let mut normal_trust = 0.0;
        if let Some((mean, covariance, factor)) = &law {
            let log = |i: usize| {
                self.log_cells[i].to_f64() - 0.5 * factor.squared_distance(&offset(i, mean))
            };
            let peak = (0..normal.len()).map(log).fold(f64::NEG_INFINITY, f64::max);
            (0..normal.len()).for_each(|i| normal[i] = T::of(Number::exp(log(i) - peak)));
            normalise(normal);
            let truth = OffsetMoments { total: 1.0, first: [0.0; D], second: *covariance };
            normal_trust =
                trust(OffsetMoments::of(normal, |i| offset(i, mean)).error(&truth, 0.0), 0.05);
        }
        if normal_trust == 1.0 {
            weights.copy_from_slice(normal);
            return Ok(false);
        }

        let log_density = |i: usize| match &law {
            Some((mean, _, factor)) => Some(
                -0.5 * (factor.squared_distance(&offset(i, mean)) + factor.ln_determinant())
                    - HALF_LN_TAU * D as f64,
            ),
            None => (self.log_density)((self.node)(i)).map(T::to_f64),
        };
        let (mut has_density, mut is_everywhere) = (true, true);
        for i in 0..weights.len() {
            let log = self.cells.and_then(|cells| Some(log_density(i)? + cells.log_volume));
            (has_density, is_everywhere) =
                (has_density && log.is_some(), is_everywhere && log.is_some_and(f64::is_finite));
            pointwise[i] = T::of(log.map_or(0.0, Number::exp));
        }
        // A law with a sharp end can have the right sum by chance.
        let is_resolved =
            (is_everywhere || self.count.is_some()) && (total(pointwise) - 1.0).abs() < 1e-5;
        let (mut is_imprecise, known) = (false, |i: usize| log_density(i).unwrap_or(f64::NAN));
        if is_resolved {
            weights.copy_from_slice(pointwise);
        } else if has_density || !self.by_counting(weights) {
            is_imprecise =
                self.by_sampling(weights, has_density.then_some((pointwise, &known)), outside)?;
        }
        normalise(weights);
        blend(weights, normal, normal_trust);
        Ok(is_imprecise)
    }

    /// Adds up the probabilities of the sampler's outcomes, if they can be counted.
    fn by_counting(&self, weights: &mut [T]) -> bool {
        let (Some(sample), Some(cells)) = (self.count, self.cells) else { return false };
        let mut is_inside = true;
        let is_whole = Outcomes::for_each::<T, _>(sample, |state, chance| {
            let (place, is_outside) = cells.place(state.map(T::to_f64));
            is_inside &= chance == 0.0 || !is_outside && place.iter().all(|x| x.is_finite());
            weights[cells.nearest(place)] += T::of(chance);
        });
        if !(is_whole && is_inside) {
            weights.fill(T::zero());
        }
        is_whole && is_inside
    }

    /// Shares out the sampler's results, and sharpens them by the density at the nodes.
    fn by_sampling(
        &self,
        weights: &mut [T],
        density: Option<(&mut [T], &dyn Fn(usize) -> f64)>,
        outside: &mut [T],
    ) -> Result<bool, Error> {
        let (typical, is_multiple) = Stretched::typical(self.sample);
        let runs = if is_multiple || density.is_none() { 1 << 15 } else { 1 << 12 };
        let (mut noise, mut truth) = (Stretched::new(runs), OffsetMoments::ZERO);
        let (first, count) = ((self.node)(0).map(T::to_f64), weights.len());
        let spans: [f64; D] = from_fn(|d| {
            (0..count)
                .map(|i| ((self.node)(i)[d].to_f64() - first[d]).abs())
                .fold(f64::MIN_POSITIVE, f64::max)
        });
        let place = |state: [T; D]| match self.cells {
            Some(cells) => cells.place(state.map(T::to_f64)),
            None => (from_fn(|d| (state[d].to_f64() - first[d]) / spans[d]), false),
        };
        let gap = |to: [f64; D], from: [f64; D]| {
            self.cells.map_or_else(|| from_fn(|d| to[d] - from[d]), |cells| cells.gap(to, from))
        };
        let pivot = place(typical).0;
        for run in 0..runs {
            let (state, weight) = noise.run(run, self.sample);
            let (own, is_outside) = place(state);
            if !own.iter().all(|x| x.is_finite()) {
                return Err(Error::NotFinite { quantity: "the first state", step: 0 });
            }
            truth.add(gap(own, pivot), weight);
            match self.cells {
                Some(cells) if is_outside => outside[cells.nearest(own)] += T::of(weight),
                Some(cells) => cells.spread(own, weight, weights),
                None => {
                    let distance = |i: usize| {
                        gap(place((self.node)(i)).0, own).iter().map(|x| x * x).sum::<f64>()
                    };
                    let nearest =
                        (0..count).map(|i| (distance(i), i)).min_by(|a, b| a.0.total_cmp(&b.0));
                    weights[nearest.map_or(0, |(_, i)| i)] += T::of(weight);
                }
            }
        }
        for (weight, outside) in weights.iter_mut().zip(&mut *outside) {
            *outside /= T::of(truth.total);
            *weight = weight.at_least(T::zero()) / T::of(truth.total) + *outside;
        }
        let beyond = total(outside);
        let floor = if self.cells.is_some() { FLOOR } else { FLOOR * FLOOR };
        let sums =
            |weights: &[T]| OffsetMoments::of(weights, |i| gap(place((self.node)(i)).0, pivot));

        if let Some((pointwise, log_density)) = density.filter(|(own, _)| total(own).is_finite()) {
            // Few runs reach the far tails, and a density cannot be far off where there is little.
            let rare = T::of(1e-4);
            for i in 0..count {
                pointwise[i] += outside[i];
                if weights[i] < rare && pointwise[i] < rare {
                    weights[i] = pointwise[i];
                }
            }
            let peak = (0..count).map(log_density).fold(f64::NEG_INFINITY, f64::max);
            if let Some(cells) = self.cells.filter(|_| peak.is_finite()) {
                confine(weights, outside, log_density);
                let relative = |i: usize| Number::exp(log_density(i) - peak);
                for k in (0..D).filter(|_| D > 1) {
                    let mut own = OffsetMoments::<1>::ZERO;
                    (0..count).for_each(|i| {
                        own.add([gap(place((self.node)(i)).0, pivot)[k]], relative(i))
                    });
                    let error = own.error(&truth.along(k), floor).maximum_with(beyond / 1e-2);
                    sharpen(weights, (cells, k), &|i| relative(i) / own.total, trust(error, 0.01));
                }
            }
            let lacking = 1.0 - total(pointwise);
            let error = sums(pointwise).error(&truth, floor).maximum_with(lacking.abs());
            // The sum errs at kinks and beyond the grid, so those nodes make up for it.
            for i in 0..count {
                outside[i] += (weights[i] - pointwise[i]).abs().at_most(pointwise[i]);
            }
            let share = T::of((lacking / total(outside).max(f64::MIN_POSITIVE)).clamp(-1.0, 1.0));
            (0..count).for_each(|i| {
                pointwise[i] = (pointwise[i] + share * outside[i]).at_least(T::zero())
            });
            blend(weights, pointwise, trust(error, if is_multiple { 0.04 } else { 0.01 }));
        }
        // A whole state beyond its last value has no edge to show it.
        let is_cut = self.count.is_some() && beyond > 1e-4;
        Ok(is_cut || !(sums(weights).error(&truth, floor) < 0.25))
    }
}
