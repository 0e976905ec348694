//! Noticing that a cloud of parameters has degenerated.
//!
//! The cloud's own spread cannot show that, since learning narrows it too. So each particle also
//! carries a tracer: a parameter on which nothing depends. It is resampled and jittered like the
//! others, and should keep its prior's mean of 0 and variance of 1.

use alloc::{vec, vec::Vec};

use crate::Number;
use crate::checkpoint::{Archive, Kind};
use crate::numeric::mix;

/// The cloud has degenerated once the tracer's variance is below this, or its mean is this far off.
const LEAST_VARIANCE: f64 = 0.3;
const FURTHEST_MEAN: f64 = 1.5;

#[derive(Clone, Debug)]
pub(super) struct Tracer {
    values: [Vec<f64>; 2],
    /// The product of the kernel's shrinkages since the last resampling.
    kept: f64,
    moments: (f64, f64),
    pub has_degenerated: bool,
}

/// A uniform draw with a variance of 1. It leaves the filter's own generator alone.
fn shock(step: u64, particle: usize) -> f64 {
    (mix(step << 32 ^ particle as u64) as i64 as f64) * (Number::sqrt(3.0) / i64::MAX as f64)
}

impl Tracer {
    pub fn new(count: usize) -> Self {
        let values = [vec![0.0; count], vec![0.0; count]];
        Self { values, kept: 0.0, moments: (0.0, 1.0), has_degenerated: false }
    }

    pub fn reset(&mut self) {
        self.values[0].fill(0.0);
        (self.kept, self.moments, self.has_degenerated) = (0.0, (0.0, 1.0), false);
    }

    pub fn rewind_to(&mut self, other: &Self) {
        self.values[0].copy_from_slice(&other.values[0]);
        (self.kept, self.moments, self.has_degenerated) =
            (other.kept, other.moments, other.has_degenerated);
    }

    /// Versions 1 and 2 have no tracer, so it starts afresh after those.
    pub fn persist(&mut self, archive: &mut Archive) {
        if archive.version() < 3 {
            return;
        }
        archive.flag(&mut self.has_degenerated);
        archive.number(&mut self.kept, Kind::Finite);
        archive.number(&mut self.moments.0, Kind::Finite);
        archive.number(&mut self.moments.1, Kind::Finite);
        archive.require(self.has_degenerated || self.moments.1 >= 0.0 && self.kept.abs() <= 1.0);
        archive.numbers(&mut self.values[0], Kind::Finite);
    }

    /// Follows a step that shrank by this much, and that may have chosen `ancestors`.
    pub fn follow(&mut self, step: u64, shrinkage: f64, ancestors: Option<&[u32]>) {
        if let Some(ancestors) = ancestors.filter(|_| !self.has_degenerated) {
            let ([old, new], (mean, variance), kept) = (&mut self.values, self.moments, self.kept);
            let (width, mut sums) = (Number::sqrt(variance * (1.0 - kept * kept)), [0.0; 2]);
            for (value, &ancestor) in new.iter_mut().zip(ancestors) {
                let ancestor = ancestor as usize;
                *value = mean + kept * (old[ancestor] - mean) + width * shock(step, ancestor);
                sums = [sums[0] + *value, sums[1] + *value * *value];
            }
            let [mean, square] = sums.map(|sum| sum / new.len() as f64);
            core::mem::swap(old, new);
            (self.moments, self.kept) = ((mean, square - mean * mean), 1.0);
            self.has_degenerated = self.moments.1 < LEAST_VARIANCE || mean.abs() > FURTHEST_MEAN;
        }
        self.kept *= shrinkage;
    }
}
