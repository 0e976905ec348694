//! The usual step of a model whose laws depend on the new regime alone, as a tuned one's do.
//!
//! Only the probability and the state's offset then differ between the pairs that end in a regime.
//! So the old regimes are mixed first, and the observation is weighed once for each new one.

use core::array::from_fn;
use core::f64::consts::LN_2;
use core::ops::{Deref, DerefMut};

use super::Pair;
use super::belief::{PerRegime, rows};
use super::origin::{Origin, Past, Reader, Regime, weighted};
use crate::numeric::matrix::dot;
use crate::numeric::{Isa, Lanes};
use crate::{Number, Real};

/// With no move rarer than this, a weight that has underflowed counts for nothing in any prior.
const RAREST: f64 = 1e-9;

pub(super) fn is_tied<const D: usize, const P: usize, const K: usize>(
    pairs: &[[Pair<D, P>; K]; K],
) -> bool {
    let is_like = |pair: &Pair<D, P>, first: &Pair<D, P>| {
        let mut plain = Pair { probability: first.probability, ..*pair };
        plain.state.offset = first.state.offset;
        plain == *first && pair.probability >= RAREST && pair.observation.matrix == [[0.0; P]; P]
    };
    pairs.iter().all(|row| row.iter().zip(&pairs[0]).all(|(pair, first)| is_like(pair, first)))
}

/// The pairs that end in the regime of each lane.
#[derive(Clone, Debug)]
pub(super) struct Tied<R, const D: usize, const P: usize, const K: usize> {
    /// What they share, with a probability of 1.
    laws: Origin<R, D, P>,
    magnitude_gain: [[R; P]; D],
    usual_magnitude: [R; P],
    /// By origin.
    probabilities: [R; K],
    offsets: [[R; D]; K],
}

impl<R, T: Real, const D: usize, const P: usize, const K: usize> Tied<R, D, P, K>
where
    R: DerefMut<Target = [T]> + Default,
{
    /// Every lane is a regime that is never reached.
    pub fn blank() -> Self {
        Self {
            laws: Origin::blank(),
            magnitude_gain: from_fn(|_| rows()),
            usual_magnitude: rows(),
            probabilities: rows(),
            offsets: from_fn(|_| rows()),
        }
    }

    /// Gives a lane the pairs that end in regime `j`.
    pub fn set(
        &mut self,
        lane: usize,
        pairs: &[[Pair<D, P>; K]; K],
        j: usize,
        centre: &([f64; D], [f64; P]),
    ) {
        for (i, pair) in pairs.iter().map(|row| row[j]).enumerate() {
            self.laws.set(lane, &Pair { probability: 1.0, ..pair }, centre);
            self.probabilities[i][lane] = T::of(pair.probability);
            (0..D).for_each(|d| self.offsets[i][d][lane] = self.laws.offset[d][lane]);
        }
        let pair = &pairs[0][j];
        for p in 0..P {
            self.usual_magnitude[p][lane] = T::of(pair.usual_magnitude(p));
            (0..D).for_each(|d| self.magnitude_gain[d][p][lane] = T::of(pair.magnitude_gain[d][p]));
        }
    }
}

/// Like [`mix_origins`](super::kernel::mix_origins).
#[inline(always)]
pub(super) fn mix_tied<T: Real, I: Isa, const D: usize, const P: usize, const K: usize>(
    tied: &Tied<impl Deref<Target = [T]>, D, P, K>,
    reader: &impl Reader<T, I>,
    old: &Past<'_, impl PerRegime<T>, Lanes<T, I>, D, P>,
    now: [Lanes<T, I>; P],
    shares: &mut [Lanes<T, I>; K],
) -> Regime<Lanes<T, I>, D> {
    let (zero, laws, presence) = (Lanes::<T, I>::of(0.0), &tied.laws, reader.presence());
    let (mut surprise, mut magnitude) = ([zero; P], [zero; P]);
    let mut log_density = reader.either(&laws.log_peak[0], &laws.log_peak[1]);
    for p in 0..P {
        surprise[p] = (-presence).mul_add(reader.of(&laws.expected[p]), now[p]);
        magnitude[p] = (-presence).mul_add(reader.of(&tied.usual_magnitude[p]), surprise[p].abs());
        let distance = weighted(&laws.whitener[p][..p + 1], reader, &surprise, -zero);
        log_density = (-distance).mul_add(distance, log_density);
    }

    let (mut prior, mut matrix, mut means) = (-zero, [[zero; D]; D], [[zero; D]; K]);
    for a in 0..D {
        for b in 0..D {
            matrix[a][b] = reader.of(&laws.matrix[a][b]);
        }
    }
    for i in 0..K {
        shares[i] = reader.of(&tied.probabilities[i]) * old.weights.of(i);
        prior += shares[i];
        for a in 0..D {
            means[i][a] = reader.of(&tied.offsets[i][a]);
            for b in 0..D {
                means[i][a] = matrix[a][b].mul_add(old.mean[b].of(i), means[i][a]);
            }
        }
    }
    // Only a lane without a regime is below this.
    let prior = prior.at_least(Lanes::of(0.1 * RAREST));
    let (inverse, mut mean) = (prior.recip(), [-zero; D]);
    for i in 0..K {
        shares[i] *= inverse;
        for d in 0..D {
            mean[d] = shares[i].mul_add(means[i][d], mean[d]);
        }
    }

    let (mut carried, mut covariance) = ([[zero; D]; D], [[zero; D]; D]);
    for a in 0..D {
        let mut pulls = [zero; K];
        for i in 0..K {
            means[i][a] -= mean[a];
            pulls[i] = shares[i] * means[i][a];
        }
        for b in 0..a + 1 {
            let mut spread = reader.either(&laws.noise[0][a][b], &laws.noise[1][a][b]);
            let mut within = -zero;
            for i in 0..K {
                spread = pulls[i].mul_add(means[i][b], spread);
                within = shares[i].mul_add(old.covariance[a][b].of(i), within);
            }
            (covariance[a][b], carried[a][b], carried[b][a]) = (spread, within, within);
        }
    }
    for a in 0..D {
        let mut pushed = [zero; D];
        for b in 0..D {
            pushed[b] = dot(&matrix[a], &carried[b]);
        }
        for b in 0..a + 1 {
            covariance[a][b] += dot(&matrix[b], &pushed);
        }
        let change = weighted(&laws.lagged_gain[a], reader, &old.observation, -zero);
        let change = weighted(&laws.gain[a], reader, &surprise, change);
        mean[a] += weighted(&tied.magnitude_gain[a], reader, &magnitude, change);
    }
    let (scale, exponent) = prior.split_exponent();
    (exponent.mul_add(Lanes::of(LN_2), log_density), scale, mean, covariance)
}
