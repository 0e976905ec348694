//! Giving weights on fixed points the moments that they should have.

use crate::Number;

/// Multiplies weights by the exponential of a quadratic in each of `D` offsets, until those have a
/// mean of zero and these `squares`, or as nearly as the points allow. The mean comes first.
///
/// The offsets should be about one in size. `each` shows its argument every point's offsets, and
/// its weight to change. The weights end with a sum of one.
pub(crate) fn tilt<const D: usize>(
    squares: [f64; D],
    each: &mut dyn FnMut(&mut dyn FnMut([f64; D], &mut f64)),
) {
    const ROUNDS: usize = 24;
    // One step of Newton's method for one moment. Returns how far off that was.
    let mut nudge = |d: usize, power: i32, wanted: f64| {
        let feature = |offset: [f64; D]| Number::powi(offset[d], power) - wanted;
        let mut sums = [0.0; 3];
        each(&mut |offset, &mut weight| {
            let own = feature(offset);
            sums = [sums[0] + weight, sums[1] + weight * own, sums[2] + weight * own * own];
        });
        let miss = sums[1] / sums[0];
        let limit = if power == 1 { 1.0 } else { 0.2 };
        let rate = (-miss / (sums[2] / sums[0] - miss * miss).max(1e-9)).clamp(-limit, limit);
        each(&mut |offset, weight| {
            *weight *= Number::exp((rate * (feature(offset) - miss)).min(3.0)) / sums[0];
        });
        miss.abs()
    };
    for round in 0..ROUNDS {
        let mut worst = 0.0;
        for d in 0..D {
            if round < ROUNDS - 6 {
                worst += nudge(d, 2, squares[d]);
            }
            worst += nudge(d, 1, 0.0);
        }
        if worst < 1e-7 {
            break;
        }
    }
    let mut total = 0.0;
    each(&mut |_, weight| total += *weight);
    each(&mut |_, weight| *weight /= total);
}
