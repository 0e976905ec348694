//! The logarithms of the normal, gamma and beta tails, which keep their relative precision however
//! far out they are.

use super::HALF_LN_TAU;
use super::stirling::{beta_part, deviance, factorial_excess, split_deviance};
use crate::numeric::{is_double, polynomial};
use crate::{Mask, Number, Real};

/// One side of a point, with the point itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Tail {
    /// The values at or below it.
    Lower,
    /// The values at or above it.
    Upper,
}

impl Tail {
    #[inline(always)]
    pub(super) fn opposite(self) -> Self {
        if self == Self::Lower { Self::Upper } else { Self::Lower }
    }

    #[inline(always)]
    pub(super) fn signed<S: Number>(self, x: S) -> S {
        if self == Self::Lower { -x } else { x }
    }

    /// How far `value` lies into the tail that starts at `start`.
    #[inline(always)]
    pub(super) fn beyond<S: Number>(self, value: S, start: S) -> S {
        self.signed(value - start)
    }

    /// The log-probability `inside`, unless the tail starts below or above every value.
    #[inline(always)]
    pub(super) fn unless_past<S: Number>(self, [below, above]: [S::Mask; 2], inside: S) -> S {
        let (none, all) = if self == Self::Lower { (below, above) } else { (above, below) };
        S::select(none, S::of(f64::NEG_INFINITY), S::select(all, S::of(0.0), inside))
    }

    /// The log-probability of this tail, from that of the one which leads away from the centre.
    #[inline(always)]
    pub(super) fn of_outward<S: Number>(self, below_centre: S::Mask, outward: S) -> S {
        let same = if self == Self::Lower { below_centre } else { !below_centre };
        S::select(same, outward, ln_complement(outward))
    }
}

/// `ln(1 - exp(ln))`
#[inline(always)]
pub(super) fn ln_complement<S: Number>(ln: S) -> S {
    let ln = ln.at_most(S::of(0.0));
    S::select(ln.less(S::of(-0.7)), (-ln.exp()).ln_1p(), (-ln.exp_m1()).ln())
}

/// `P(Z > z) exp(z² / 2)` for a standard normal and `z >= 0`.
#[inline(always)]
pub(crate) fn scaled_normal_tail<S: Number>(z: S) -> S {
    // The result over t, as its Chebyshev interpolant in 2 t - 1, computed in 60 digits.
    let t = S::of(4.0) / (z + S::of(4.0));
    let u = t.mul_add(S::of(2.0), S::of(-1.0));
    t * if is_double::<S>() {
        polynomial(
            u,
            [
                0.18882128260393785,
                0.15197416049297302,
                0.09678435018555673,
                0.04663046448991294,
                0.01509914372258702,
                0.0018850472417491558,
                -0.0008699230891126944,
                -0.0004077046156947422,
                3.333605188788428e-05,
                5.777374668713712e-05,
                -4.769171283300536e-07,
                -8.78624703290086e-06,
                1.7864506480482754e-07,
                1.480322355528757e-06,
                -1.5622854202251649e-07,
                -2.560592247141351e-07,
                6.617114031617589e-08,
                3.979109847948726e-08,
                -1.9686736076177096e-08,
                -4.3547812948647285e-09,
                4.012985628570631e-09,
                1.0443709631083569e-10,
                -4.214620484319719e-10,
                3.7341198774887576e-11,
            ],
        )
    } else {
        polynomial(
            u,
            [
                0.18882128260393788,
                0.15197409914727378,
                0.09678434978710888,
                0.04663170149101793,
                0.015099151207012647,
                0.0018779729919667486,
                -0.0008699577190616721,
                -0.00039083427097007863,
                3.3377560567560126e-05,
                3.928038869868432e-05,
                -4.183288427192102e-07,
            ],
        )
    }
}

/// `ln P(Z > z)` for a standard normal.
#[inline(always)]
pub(crate) fn ln_normal_tail<S: Number>(z: S) -> S {
    let negative = z.less(S::of(0.0));
    let distance = S::select(negative, -z, z);
    let (scaled, exponent) = (scaled_normal_tail(distance), S::of(-0.5) * z * z);
    // One logarithm serves both sides: ln(1 - p) is that of the rounded sum, plus what it lost.
    let (one, far) = (S::of(1.0), scaled * exponent.exp());
    let rest = one - far;
    S::select(negative, rest, scaled).ln() + S::select(negative, (one - rest) - far, exponent)
}

/// The logarithm of a tail at `x >= 0` of the gamma distribution of unit scale.
#[inline(always)]
pub(crate) fn ln_gamma_tail<S: Number>(shape: S, x: S, tail: Tail) -> S {
    let (zero, one) = (S::of(0.0), S::of(1.0));
    let ln_front = shape.ln() - factorial_excess(shape) - deviance(shape, x, shape - x);
    // The limit of a beta distribution whose second shape grows without bound.
    let lower = Fraction { inverse_a: shape.recip(), x: zero, bx: x };
    ln_tail(ln_front, lower, Fraction { inverse_a: zero, x: one, bx: shape }, tail)
}

/// The logarithm of a tail of the beta distribution at `x`, where `y` is `1 - x`.
#[inline(always)]
pub(super) fn ln_beta_tail<S: Number>(a: S, b: S, x: S, y: S, tail: Tail) -> S {
    let ln_front = beta_part(a, b) - split_deviance(a, b, x, y);
    let lower = Fraction { inverse_a: a.recip(), x, bx: b * x };
    ln_tail(ln_front, lower, Fraction { inverse_a: b.recip(), x: y, bx: a * y }, tail)
}

/// Computes the tail whose fraction converges, and takes the other as its complement. `ln_front` is
/// the logarithm of `xᵃ yᵇ / B(a, b)`.
#[inline(always)]
fn ln_tail<S: Number>(ln_front: S, lower: Fraction<S>, upper: Fraction<S>, tail: Tail) -> S {
    let surplus = upper.bx - lower.bx;
    let is_lower = (lower.x - upper.x).less(surplus);
    let surplus = S::select(is_lower, surplus, -surplus);
    let fraction = Fraction {
        inverse_a: S::select(is_lower, lower.inverse_a, upper.inverse_a),
        x: S::select(is_lower, lower.x, upper.x),
        bx: S::select(is_lower, lower.bx, upper.bx),
    };
    // Near the centre the fraction's length grows with the shapes, as the expansion's error falls.
    let size = (lower.inverse_a + upper.inverse_a).recip();
    let central = S::of(if is_double::<S>() { 1e5 } else { 1e3 }).less(size)
        & surplus.less(S::of(3.0) * size.sqrt());
    let live = ln_front.is_finite();
    let mut ln =
        S::select(live, ln_front - fraction.value(surplus, live & !central).ln(), ln_front);
    if central.any() {
        ln = S::select(central, ln_central_tail(surplus, size, size * fraction.inverse_a), ln);
    }
    let wanted = if tail == Tail::Lower { is_lower } else { !is_lower };
    if wanted.all() { ln } else { S::select(wanted, ln, ln_complement(ln)) }
}

/// The first term of Temme's uniform expansion (1979). `size` is `a b / (a + b)`, and `share` is
/// `size / a`.
#[inline(always)]
fn ln_central_tail<S: Number>(surplus: S, size: S, share: S) -> S {
    let (one, ratio, root_size) = (S::of(1.0), surplus / size, size.sqrt());
    // Twice the deviance is (1 + ratio bend) surplus² / size.
    let (mut bend, mut first, mut second) = (S::of(0.0), share * share, -(one - share).powi(2));
    for k in 3..9 {
        bend = (first + second).mul_add(S::of(2.0 / f64::from(k)), bend);
        first *= ratio * share;
        second *= ratio * (share - one);
    }
    let stretch = ratio.mul_add(bend, one).sqrt();
    let z = stretch * surplus / root_size;
    let correction = bend / (root_size * stretch * (one + stretch));
    let density = (S::of(-0.5) * z).mul_add(z, S::of(-HALF_LN_TAU)).exp();
    density.mul_add(correction, ln_normal_tail(z).exp()).ln()
}

/// DiDonato and Morris's continued fraction (1992) for the lower tail of a beta distribution, in
/// terms that stay finite as either shape grows.
#[derive(Clone, Copy)]
struct Fraction<S> {
    inverse_a: S,
    x: S,
    bx: S,
}

impl<S: Number> Fraction<S> {
    /// Several times what the slowest case takes.
    const TERMS: u32 = 2000;

    /// By Steed's method, in the `wanted` lanes. `surplus` is `a (1 - x) - b x`.
    #[inline(always)]
    fn value(&self, surplus: S, wanted: S::Mask) -> S {
        let (Self { inverse_a, x, bx }, one) = (*self, S::of(1.0));
        let mut below = (one + inverse_a).recip();
        let mut value = (surplus + one) * below;
        let (mut open, mut ratio, mut change, mut bound) = (wanted, -one, one, one);
        for k in 1..Self::TERMS {
            if !open.any() {
                break;
            }
            let m = S::of(f64::from(k));
            let above = S::of(f64::from(2 * k + 1)).mul_add(inverse_a, one).recip();
            let remaining = (-m).mul_add(x, bx);
            let factor = m
                * ((m - one).mul_add(inverse_a, one) * below)
                * ((m - one).mul_add(x, bx).mul_add(inverse_a, x) * below);
            let denominator = (m.mul_add(inverse_a, one) * above).mul_add(
                m.mul_add(S::of(2.0) - x, surplus + one),
                (m * remaining).mul_add(inverse_a * below, m),
            );
            let carried = factor * ratio;
            ratio =
                if k == 1 { denominator } else { carried.mul_add(remaining, denominator) }.recip();
            change *= -carried * ratio * remaining;
            // A whole `b` ends the fraction, but not its derivative in `b`.
            bound *= (carried * ratio).abs() * remaining.abs().at_least(x);
            value = S::select(open, value + change, value);
            open = open & (S::splat(S::Real::EPSILON) * value.abs()).less(bound);
            below = above;
        }
        S::select(open, S::of(f64::NAN), value)
    }
}
