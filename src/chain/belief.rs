//! One step of the forward and of the backward pass.

use core::ops::DerefMut;

use super::kernel::Kernel;
use crate::checkpoint::{Archive, Kind};
use crate::numeric::{Isa, Lanes, SimdLevel, dispatch};
use crate::{Error, Mask, Number, Real};

/// The probabilities of the states at one step. `C` is a column, padded with zeros.
#[derive(Clone, Debug, Default)]
pub(crate) struct Belief<C> {
    /// Before the observation. A negative entry is the logarithm of one too small to hold.
    pub prior: C,
    /// The observation's log-likelihoods; after an update, the logarithms of `weights`.
    pub logs: C,
    /// After the observation.
    pub weights: C,
    pub log_density: f64,
}

/// Above this, a sum has lost nothing that matters to the terms that were flushed to zero.
#[inline(always)]
pub(crate) fn reliable<T: Real>() -> T {
    T::of(if crate::numeric::is_double::<T>() { 1e-100 } else { 1e-9 })
}

impl<T: Real, C: DerefMut<Target = [T]>> Belief<C> {
    /// Recomputes the tiny priors from logarithms, which `before` must hold.
    pub fn repair(&mut self, kernel: &Kernel<'_, T>, before: &Self) {
        if let Kernel::Rows { states, row } = *kernel {
            return self.repair_by_rows(states, row, before);
        }
        for j in 0..kernel.states() {
            if self.prior[j] < reliable() {
                let (mut peak, mut sum) = (T::of(f64::NEG_INFINITY), T::zero());
                kernel.for_each_origin(j, |i, entry| {
                    if before.logs[i].is_finite() {
                        peak = peak.at_least(before.logs[i] + entry.ln());
                    }
                });
                kernel.for_each_origin(j, |i, entry| {
                    if before.logs[i].is_finite() {
                        sum += (before.logs[i] + entry.ln() - peak).exp();
                    }
                });
                self.prior[j] = if sum > T::zero() { peak + sum.ln() } else { peak };
            }
        }
    }

    /// The same for a matrix that only gives its rows. It overwrites `weights`.
    fn repair_by_rows(&mut self, states: usize, row: &dyn Fn(usize, &mut [T]), before: &Self) {
        let tiny = self.prior[..states].iter_mut().filter(|prior| **prior < reliable());
        if tiny.map(|prior| *prior = T::of(f64::NEG_INFINITY)).count() == 0 {
            return;
        }
        for i in (0..states).filter(|&i| before.logs[i].is_finite()) {
            row(i, &mut self.weights);
            for (prior, &entry) in self.prior[..states].iter_mut().zip(&*self.weights) {
                if *prior < T::zero() && entry > T::zero() {
                    let term = before.logs[i] + entry.ln();
                    *prior = prior.at_least(term) + (-(*prior - term).abs()).exp().ln_1p();
                }
            }
        }
    }

    /// Weighs the prior, and keeps the logarithm of every weight.
    #[inline(never)]
    pub fn update_in_logs(&mut self, level: SimdLevel, step: u64) -> Result<(), Error> {
        self.log_density =
            weigh_in_logs(level, &self.prior, &mut self.logs, &mut self.weights, step)?;
        Ok(())
    }

    /// Updates with no observation.
    pub fn pass(&mut self, level: SimdLevel, step: u64) -> Result<(), Error> {
        self.logs.fill(T::zero());
        self.update_in_logs(level, step)
    }

    /// A belief that is to be traced back through needs its prior too.
    pub fn persist(&mut self, archive: &mut Archive, states: usize, traced: bool) {
        archive.numbers(&mut self.weights[..states], Kind::Nonnegative);
        self.weights[states..].fill(T::zero());
        archive.require(
            (self.weights.iter().map(|weight| weight.to_f64()).sum::<f64>() - 1.0).abs() < 1e-3,
        );
        if traced {
            archive.numbers(&mut self.prior[..states], Kind::Logarithm);
            self.prior[states..].fill(T::zero());
            archive.number(&mut self.log_density, Kind::Finite);
        }
    }

    /// Turns `smoothed` from the smoothed probabilities of the `next` step into those of this one.
    pub fn trace_back(
        &self,
        level: SimdLevel,
        kernel: &Kernel<'_, T>,
        next: &Self,
        smoothed: &mut [T],
        [later, ratios, row]: &mut [C; 3],
    ) {
        later.copy_from_slice(smoothed);
        pull_ratios(level, kernel, &self.weights, &next.prior, later, [smoothed, ratios, row]);
        let is_tiny = |&j: &usize| next.prior[j] < T::zero() && later[j] > T::zero();
        let mut add = |i: usize, j: usize, entry: T| {
            smoothed[i] += later[j] * (self.logs[i] + entry.ln() - next.prior[j]).exp();
        };
        let mut tiny = (0..kernel.states()).filter(is_tiny);
        match *kernel {
            Kernel::Rows { states, row: fill } if tiny.clone().next().is_some() => {
                for i in (0..states).filter(|&i| self.logs[i].is_finite()) {
                    fill(i, row);
                    tiny.clone().for_each(|j| add(i, j, row[j]));
                }
            }
            _ => tiny.by_ref().for_each(|j| kernel.for_each_origin(j, |i, entry| add(i, j, entry))),
        }
        let total = smoothed.iter().fold(T::zero(), |sum, &p| sum + p);
        dispatch!(level, I => scale::<T, I>(smoothed, total.recip()));
    }
}

#[inline(always)]
fn scale<T: Real, I: Isa>(values: &mut [T], factor: T) {
    for block in 0..values.len() / T::LANES {
        (Lanes::<T, I>::load(values, block) * Lanes::splat(factor)).flushed().store(values, block);
    }
}

fn pull_ratios<T: Real>(
    level: SimdLevel,
    kernel: &Kernel<'_, T>,
    weights: &[T],
    prior: &[T],
    later: &[T],
    [smoothed, ratios, row]: [&mut [T]; 3],
) {
    dispatch!(level, I => {
        for block in 0..prior.len() / T::LANES {
            let (zero, prior) = (Lanes::<T, I>::of(0.0), Lanes::load(prior, block));
            let ratio = Lanes::load(later, block) / prior.at_least(Lanes::splat(T::MIN_POSITIVE));
            Lanes::select(zero.less(prior), ratio, zero).store(ratios, block);
        }
        kernel.pull::<I>(weights, ratios, smoothed, row);
    });
}

/// Returns the observation's log-density.
fn weigh_in_logs<T: Real>(
    level: SimdLevel,
    prior: &[T],
    logs: &mut [T],
    weights: &mut [T],
    step: u64,
) -> Result<f64, Error> {
    dispatch!(level, I => {
        let blocks = prior.len() / T::LANES;
        let (zero, dead) = (Lanes::<T, I>::of(0.0), Lanes::of(f64::NEG_INFINITY));
        // Taking the largest likelihood out first keeps a huge one from swallowing the prior.
        let (mut shift, mut broken) = (dead, zero.is_nan());
        for block in 0..blocks {
            let prior = Lanes::load(prior, block);
            let log_prior = Lanes::select(prior.less(zero), prior, prior.ln());
            let log = Lanes::select(log_prior.equals(dead), dead, Lanes::load(logs, block));
            log_prior.store(weights, block);
            log.store(logs, block);
            (shift, broken) = (shift.at_least(log), broken | log.is_nan() | prior.is_nan());
        }
        let shift = shift.largest();
        if broken.any() {
            return Err(Error::NotFinite { quantity: "a state's density", step });
        } else if shift > T::MAX {
            return Err(Error::NoiselessObservation { step });
        } else if shift < -T::MAX {
            return Err(Error::ImpossibleObservation { step });
        }
        let mut peak = dead;
        for block in 0..blocks {
            let log = Lanes::load(logs, block) - Lanes::splat(shift) + Lanes::load(weights, block);
            log.store(logs, block);
            peak = peak.at_least(log);
        }
        let (peak, mut total) = (peak.largest(), zero);
        for block in 0..blocks {
            let weight = (Lanes::load(logs, block) - Lanes::splat(peak)).exp_weight();
            weight.store(weights, block);
            total += weight;
        }
        let total = total.sum();
        scale::<T, I>(weights, total.recip());
        let log_total = total.ln();
        for block in 0..blocks {
            (Lanes::<T, I>::load(logs, block) - Lanes::splat(peak) - Lanes::splat(log_total))
                .store(logs, block);
        }
        Ok(shift.to_f64() + peak.to_f64() + log_total.to_f64())
    })
}
