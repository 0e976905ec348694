//! Expectation-maximisation.
//!
//! Two consecutive steps give the vector `v = (1, y, y', x, x')`, without `y` if there are no lagged
//! terms. A pair of regimes needs only the weighted sums of the products of its entries, and its
//! log-kernel is a linear function of those same products. So both halves of an iteration are matrix
//! products, with the new regime across SIMD lanes, and no size needs to be known at compile time.

use alloc::{vec, vec::Vec};
use core::ops::Range;

use nalgebra::{DMatrix, DVector};

use super::data::{Data, Span, pair_count};
use crate::dist::HALF_LN_TAU;
use crate::numeric::{Isa, Lanes, SimdLevel, dispatch};
use crate::switching::belief::sum_over_origins;
use crate::{Error, Number};

/// Each pair of regimes also gets this many observations of the whole data's average, without which
/// a rare pair has no solution.
const PSEUDO_COUNT: f64 = 0.1;
/// The variance of an imagined noise on every standardised value. It floors the fitted variances.
const JITTER: f64 = 1e-10;
const LANES: usize = 8;
/// Steps that share each load of the coefficients or the sums.
const GROUP: usize = 4;

/// Where each part lies in `v`.
#[derive(Clone)]
pub(super) struct Layout {
    pub lagged: Range<usize>,
    pub observation: Range<usize>,
    pub previous: Range<usize>,
    pub state: Range<usize>,
}

impl Layout {
    fn new(data: &Data, lagged: bool) -> Self {
        let (d, p) = (data.states, data.columns.len() - data.states);
        let start = if lagged { 1 + p } else { 1 };
        Self {
            lagged: 1..start,
            observation: start..start + p,
            previous: start + p..start + p + d,
            state: start + p + d..start + p + 2 * d,
        }
    }

    /// The entries whose products are kept, in order.
    fn entries(&self) -> impl Iterator<Item = (usize, usize)> {
        (0..self.state.end).flat_map(|a| (0..=a).map(move |b| (a, b)))
    }

    /// Writes the products for steps `t - 1` and `t` into column `slot` of `products`.
    #[inline(always)]
    fn multiply(
        &self,
        data: &Data,
        t: usize,
        v: &mut [f64],
        products: &mut [[f64; GROUP]],
        slot: usize,
    ) {
        let ((x, y), (next_x, next_y)) =
            (data.row(t - 1).split_at(data.states), data.row(t).split_at(data.states));
        for p in 0..y.len() {
            // Without lagged terms, the second write replaces the first.
            v[1 + p] = y[p];
            v[self.observation.start + p] = next_y[p];
        }
        for d in 0..x.len() {
            (v[self.previous.start + d], v[self.state.start + d]) = (x[d], next_x[d]);
        }
        let mut n = 0;
        for a in 0..v.len() {
            for b in 0..a + 1 {
                products[n][slot] = v[a] * v[b];
                n += 1;
            }
        }
    }
}

/// The weighted sums of `v vᵀ` for each pair of regimes, from which a model follows.
pub(super) struct Em {
    pub layout: Layout,
    regimes: usize,
    /// The mean of `v vᵀ` over all the data.
    average: DMatrix<f64>,
    /// Indexed by `place`.
    sums: Vec<f64>,
}

impl Em {
    /// The sums under hard `labels`.
    pub fn start(
        data: &Data,
        spans: &[Span],
        labels: &[usize],
        regimes: usize,
        lagged: bool,
    ) -> Self {
        let layout = Layout::new(data, lagged);
        let (size, count) = (layout.state.end, layout.entries().count());
        let sums = vec![0.0; regimes.next_multiple_of(LANES) * regimes * count];
        let mut em = Self { layout, regimes, average: DMatrix::zeros(size, size), sums };
        let (mut v, mut products) = (vec![1.0; size], vec![[0.0; GROUP]; count]);
        for t in spans.iter().flat_map(|span| span.start + 1..span.end) {
            em.layout.multiply(data, t, &mut v, &mut products, 0);
            let place = em.place(labels[t - 1], labels[t]);
            products
                .iter()
                .enumerate()
                .for_each(|(n, product)| em.sums[place + n * LANES] += product[0]);
        }
        let total = em.pairs().fold(em.average.clone(), |total, (i, j)| total + em.observed(i, j));
        em.average = total / pair_count(spans) as f64;
        em
    }

    fn pairs(&self) -> impl Iterator<Item = (usize, usize)> + use<> {
        let regimes = self.regimes;
        (0..regimes).flat_map(move |i| (0..regimes).map(move |j| (i, j)))
    }

    /// Where a pair's first product lies. Its others follow at a stride of `LANES`.
    fn place(&self, i: usize, j: usize) -> usize {
        let size = self.layout.state.end;
        ((j / LANES) * self.regimes + i) * (size * (size + 1) / 2) * LANES + j % LANES
    }

    fn observed(&self, i: usize, j: usize) -> DMatrix<f64> {
        let (mut sums, place) = (self.average.clone(), self.place(i, j));
        for (n, (a, b)) in self.layout.entries().enumerate() {
            let sum = self.sums[place + n * LANES];
            (sums[(a, b)], sums[(b, a)]) = (sum, sum);
        }
        sums
    }

    /// A pair's sums, with the pseudo-observations and the jitter. The corner is its weight.
    pub fn sums(&self, i: usize, j: usize) -> DMatrix<f64> {
        let mut sums = self.observed(i, j) + &self.average * PSEUDO_COUNT;
        let jitter = JITTER * sums[(0, 0)];
        (1..sums.nrows()).for_each(|a| sums[(a, a)] += jitter);
        sums
    }

    /// The weight with which a regime is left.
    pub fn departures(&self, i: usize) -> f64 {
        (0..self.regimes).map(|j| self.sums[self.place(i, j)] + PSEUDO_COUNT).sum()
    }

    /// The sums of `(1, x, y)` over the steps in regime `j`.
    pub fn arrivals(&self, j: usize) -> DMatrix<f64> {
        let sums = (1..self.regimes).fold(self.sums(0, j), |total, i| total + self.sums(i, j));
        let Layout { state, observation, .. } = self.layout.clone();
        let order: Vec<_> = [0].into_iter().chain(state).chain(observation).collect();
        DMatrix::from_fn(order.len(), order.len(), |a, b| sums[(order[a], order[b])])
    }

    /// Fits the model to the sums, and replaces them by their expectation under it. Returns that
    /// model's objective per step.
    pub fn iterate(&mut self, data: &Data, spans: &[Span]) -> Result<f64, Error> {
        let (coefficients, penalty) = self.log_kernels()?;
        let regimes = (0..self.regimes).map(|j| {
            let sums = self.arrivals(j);
            Ok((sums[(0, 0)], whitener(sums)?))
        });
        let regimes = regimes.collect::<Result<Vec<_>, Error>>()?;
        let total: f64 = regimes.iter().map(|regime| regime.0).sum();
        self.sums.fill(0.0);
        let mut objective = penalty;
        for span in spans {
            let first = DVector::from_iterator(
                data.columns.len() + 1,
                [1.0].iter().chain(data.row(span.start)).copied(),
            );
            let log_weights = regimes.iter().map(|(weight, whitener)| {
                let scores = whitener * &first;
                let terms = (1..scores.len()).map(|a| {
                    Number::ln(whitener[(a, a)]) - 0.5 * scores[a] * scores[a] - HALF_LN_TAU
                });
                Number::ln(weight / total) + terms.sum::<f64>()
            });
            let log_weights = log_weights.collect();
            objective += dispatch!(SimdLevel::best(), I => self.expect::<I>(data, span, &coefficients, log_weights));
        }
        Ok(objective / pair_count(spans) as f64)
    }

    /// The coefficients of the products in each pair's log-kernel, laid out like the sums, and the
    /// log-likelihood of the pseudo-observations.
    fn log_kernels(&self) -> Result<(Vec<f64>, f64), Error> {
        let (mut coefficients, mut penalty) = (vec![0.0; self.sums.len()], 0.0);
        for (i, j) in (0..self.regimes)
            .flat_map(|i| (self.regimes..self.regimes.next_multiple_of(LANES)).map(move |j| (i, j)))
        {
            coefficients[self.place(i, j)] = f64::NEG_INFINITY;
        }
        for (i, j) in self.pairs() {
            let (sums, place) = (self.sums(i, j), self.place(i, j));
            coefficients[place] = Number::ln(sums[(0, 0)] / self.departures(i));
            // A row of the whitener gives that entry's residual on all earlier ones, standardised.
            let whitener = whitener(sums)?;
            for target in self.layout.observation.clone().chain(self.layout.state.clone()) {
                let w = |a: usize| whitener[(target, a)];
                let jitter = JITTER * (1..=target).map(|a| w(a) * w(a)).sum::<f64>();
                coefficients[place] += Number::ln(w(target)) - HALF_LN_TAU - 0.5 * jitter;
                for (n, (a, b)) in self.layout.entries().enumerate() {
                    coefficients[place + n * LANES] -= w(a) * w(b) * if a == b { 0.5 } else { 1.0 };
                }
            }
            let terms = self
                .layout
                .entries()
                .enumerate()
                .map(|(n, entry)| coefficients[place + n * LANES] * self.average[entry]);
            penalty += PSEUDO_COUNT * terms.sum::<f64>();
        }
        Ok((coefficients, penalty))
    }

    /// Adds a span's expected sums, and returns its log-likelihood.
    #[inline(always)]
    fn expect<I: Isa>(
        &mut self,
        data: &Data,
        span: &Span,
        coefficients: &[f64],
        mut log_scale: Vec<f64>,
    ) -> f64 {
        let (regimes, blocks, zero) =
            (self.regimes, self.regimes.div_ceil(LANES), Lanes::<f64, I>::of(0.0));
        let (vectors, count) = (blocks * regimes, self.layout.entries().count());
        let (mut v, mut products) = (vec![1.0; self.layout.state.end], vec![[0.0; GROUP]; count]);
        let (first, steps) = (span.start + 1, span.len() - 1);
        // For each step and pair: the log-kernel, then the share of that origin, then the posterior.
        let mut table = vec![zero; steps.next_multiple_of(GROUP) * vectors];
        log_scale.resize(blocks * LANES, f64::NEG_INFINITY);
        let (mut scale, mut old_scale) = (vec![1.0; blocks * LANES], vec![1.0; blocks * LANES]);
        let (mut log_likelihood, mut peak) = (0.0, 0.0);

        for (group, table) in table.chunks_exact_mut(GROUP * vectors).enumerate() {
            let length = GROUP.min(steps - group * GROUP);
            for slot in 0..length {
                self.layout.multiply(
                    data,
                    first + group * GROUP + slot,
                    &mut v,
                    &mut products,
                    slot,
                );
            }
            for (vector, coefficients) in coefficients.chunks_exact(count * LANES).enumerate() {
                let mut sums = [zero; GROUP];
                for (coefficient, product) in coefficients.chunks_exact(LANES).zip(&products) {
                    for slot in 0..GROUP {
                        sums[slot] = Lanes::load(coefficient, 0)
                            .mul_add(Lanes::splat(product[slot]), sums[slot]);
                    }
                }
                for slot in 0..length {
                    table[slot * vectors + vector] = sums[slot];
                }
            }
            for terms in table.chunks_exact_mut(vectors).take(length) {
                core::mem::swap(&mut scale, &mut old_scale);
                for terms in terms.chunks_exact_mut(regimes) {
                    for i in 0..regimes {
                        terms[i] += Lanes::splat(log_scale[i] - peak);
                    }
                }
                let mut peaks = Lanes::<f64, I>::of(f64::NEG_INFINITY);
                for (block, terms) in terms.chunks_exact_mut(regimes).enumerate() {
                    let new = sum_over_origins(terms, &old_scale[..]);
                    new.0.store(&mut log_scale, block);
                    new.1.store(&mut scale, block);
                    peaks = peaks.at_least(new.0);
                }
                peak = peaks.largest();
                log_likelihood += peak;
            }
        }

        let mut later: Vec<f64> = log_scale
            .iter()
            .zip(&scale)
            .map(|(log, scale)| scale * Number::exp(log - peak))
            .collect();
        let total: f64 = later.iter().sum();
        later.iter_mut().for_each(|weight| *weight /= total);
        let mut earlier = vec![0.0; later.len()];
        for (group, table) in table.chunks_exact_mut(GROUP * vectors).enumerate().rev() {
            for slot in (0..GROUP.min(steps - group * GROUP)).rev() {
                self.layout.multiply(
                    data,
                    first + group * GROUP + slot,
                    &mut v,
                    &mut products,
                    slot,
                );
                for i in 0..regimes {
                    let mut sum = zero;
                    for block in 0..blocks {
                        let posterior = &mut table[slot * vectors + block * regimes + i];
                        *posterior = (*posterior * Lanes::load(&later, block)).flushed();
                        sum += *posterior;
                    }
                    earlier[i] = sum.sum();
                }
                core::mem::swap(&mut later, &mut earlier);
            }
            for (vector, sums) in self.sums.chunks_exact_mut(count * LANES).enumerate() {
                let mut posteriors = [zero; GROUP];
                for slot in 0..GROUP {
                    posteriors[slot] = table[slot * vectors + vector];
                }
                for (sums, product) in sums.chunks_exact_mut(LANES).zip(&products) {
                    let mut sum = Lanes::load(sums, 0);
                    for slot in 0..GROUP {
                        sum = posteriors[slot].mul_add(Lanes::splat(product[slot]), sum);
                    }
                    sum.store(sums, 0);
                }
            }
        }
        log_likelihood + Number::ln(total)
    }
}

/// The lower Cholesky factor of `sums` over their weight.
pub(super) fn root(sums: DMatrix<f64>) -> Result<DMatrix<f64>, Error> {
    let weight = sums[(0, 0)];
    Ok((sums / weight).cholesky().ok_or(SINGULAR)?.unpack())
}

const SINGULAR: Error = Error::SingularCovariance { quantity: "the training data's covariance" };

/// The inverse of `root`.
pub(super) fn whitener(sums: DMatrix<f64>) -> Result<DMatrix<f64>, Error> {
    let weight = sums[(0, 0)];
    inverse_root(sums / weight)
}

/// The inverse of the lower Cholesky factor.
pub(super) fn inverse_root(covariance: DMatrix<f64>) -> Result<DMatrix<f64>, Error> {
    let identity = DMatrix::identity(covariance.nrows(), covariance.ncols());
    covariance
        .cholesky()
        .and_then(|root| root.unpack().solve_lower_triangular(&identity))
        .ok_or(SINGULAR)
}
