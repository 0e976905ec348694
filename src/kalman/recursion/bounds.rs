//! Keeping a normal belief within the bounds of its states, by truncating it (Simon and Simon, 2010).

use super::Recursion;
use crate::dist::parts::Truncated;
use crate::dist::{self, Distribution};
use crate::kalman::arithmetic::backward::Carried;
use crate::kalman::arithmetic::factor::Response;
use crate::kalman::arithmetic::normal::Normal;
use crate::model::local::Factor;
use crate::model::{Model, Space, StateSpace};
use crate::{Number, Real};

/// A cut law has its mean at least one deviation inside. Cutting it again at each step would count
/// the bound anew, so the cut fades out between there and this many deviations.
const CLEAR: f64 = 2.0;
/// Beyond this many deviations outside, the cut law is an exponential one.
const FAR: f64 = 20.0;
/// Cutting one state may push another out.
const ROUNDS: usize = 4;

/// The mean and the variance that a normal law is given.
fn cut(mean: f64, variance: f64, low: f64, high: f64) -> (f64, f64) {
    let (nearest, sd) = (mean.clamp(low, high), Number::sqrt(variance));
    let inside = (mean - low).min(high - mean) / sd;
    // Only the ratio of the variance to the distance matters so far out.
    let nearer = if inside < -FAR { FAR / -inside } else { 1.0 };
    let whole = dist::Normal::new((mean - nearest) * nearer * nearer, sd * nearer);
    // So that a range much narrower than the law keeps its digits.
    let width = 1e3 * (high - low);
    let whole = if sd * nearer > width && inside.abs() < 1.0 {
        dist::Normal::new(0.0, width)
    } else {
        whole
    };
    let (law, share) =
        (Truncated::new(whole, low - nearest, high - nearest), (CLEAR - inside).clamp(0.0, 1.0));
    (mean + share * (nearest + law.mean() - mean), variance + share * (law.variance() - variance))
}

impl<M, L, T: Real, const D: usize> Recursion<'_, M, L>
where
    M: Model<Real = T, State = [T; D]>,
{
    pub const BOUNDED: bool = !M::__BOUNDS.is_empty();

    /// Each cut is the reading of that state which would have the same effect.
    pub fn confine(&self, belief: &mut Normal<T, D>, carried: &mut impl Carried<T, D>) {
        if const { !Self::BOUNDED } {
            return;
        }
        for round in 0..ROUNDS {
            for &(i, low, high) in M::__BOUNDS {
                let (mean, variance) = (belief.mean[i].to_f64(), belief.variance(i).to_f64());
                let reach = if round == 0 { CLEAR * Number::sqrt(variance) } else { 0.0 };
                if !(variance > 0.0 && (mean - low).min(high - mean) < reach) {
                    continue;
                }
                let (centre, left) = cut(mean, variance, low, high);
                let gain = 1.0 - left / variance;
                if gain > f64::EPSILON {
                    let columns = core::array::from_fn(|k| [T::of(f64::from(k == i))]);
                    let noise = Factor::new([[T::one()]], [T::of(left / gain)]);
                    let response = Response { columns: &columns, projected: false, noise: &noise };
                    let data = (&[T::of((centre - mean) / gain)], &[true]);
                    let shift = carried
                        .absorb::<1, false>(self.level, &mut belief.factor, response, data)
                        .shift;
                    belief.mean = StateSpace::<M>::plus(&belief.mean, &shift);
                }
            }
        }
        belief.mean = StateSpace::<M>::clamped(belief.mean);
    }
}
