//! Sums over the weights of a cloud.

use crate::model::Health;
use crate::numeric::Wide;
use crate::{Number, Real};

/// Sums over weights that are kept as logarithms.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Weights {
    /// The largest log-weight. The sums are of `exp(log_weight - peak)`.
    pub peak: f64,
    pub total: f64,
    pub total_of_squares: f64,
}

impl Weights {
    /// `count` log-weights of zero.
    pub fn equal(count: usize) -> Self {
        Self { peak: 0.0, total: count as f64, total_of_squares: count as f64 }
    }

    #[inline(always)]
    pub fn effective_size<T: Real>(&self) -> Wide<T> {
        let (total, squares) = (Wide::<T>::of(self.total), Wide::<T>::of(self.total_of_squares));
        total * total / squares
    }

    #[inline(always)]
    pub fn health<T: Real>(&self, particles: usize) -> Health {
        let size = self.effective_size::<T>();
        let collapsed = size < Number::of((particles as f64 / 4.0).min(10.0));
        Health { effective_sample_size: Some(size.to_f64()), collapsed, ..Health::default() }
    }
}
