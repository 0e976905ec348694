//! Means that respect a space.
//!
//! The *pivot* of a sample is the direction of its angles' resultant, and the principal axis of its
//! rotations' quaternions. Both turn with the world, and ignore order.

use super::{Domain, Space, rotation_at};

use crate::numeric::matrix::{Matrix, array, product};
use crate::numeric::rotation::Quaternion;
use crate::numeric::rotation::wrap;
use crate::numeric::{Isa, Lanes};
use crate::{Number, Real};

/// For an angle, the sums of its cosine and sine. For a rotation's three rows, the sums of the ten
/// products of its quaternion's entries.
#[derive(Clone, Copy)]
pub(crate) struct Resultant<S, const D: usize>(pub [[S; 4]; D]);

impl<S: Number, const D: usize> Resultant<S, D> {
    #[inline(always)]
    pub fn new() -> Self {
        Self([[S::of(0.0); 4]; D])
    }

    #[inline(always)]
    pub fn add<G: Space>(&mut self, point: &[S; D], weight: S) {
        for d in 0..D {
            let sums = self.0[d..].as_flattened_mut();
            match G::domain(d) {
                Domain::Angle => {
                    let (sin, cos) = point[d].sin_cos();
                    sums[0] = weight.mul_add(cos, sums[0]);
                    sums[1] = weight.mul_add(sin, sums[1]);
                }
                Domain::Rotation(0) => {
                    let Quaternion { scalar, vector: [x, y, z] } = rotation_at(point, d);
                    let entries = [scalar, x, y, z];
                    for i in 0..4 {
                        for j in 0..i + 1 {
                            let k = i * (i + 1) / 2 + j;
                            sums[k] = (weight * entries[i]).mul_add(entries[j], sums[k]);
                        }
                    }
                }
                _ => {}
            }
        }
    }
}

impl<const D: usize> Resultant<f64, D> {
    /// Zero in the entries that are neither angles nor rotations.
    pub fn pivot<G: Space, T: Real>(&self) -> [T; D] {
        let mut pivot = [0.0; D];
        for d in 0..D {
            let sums = self.0[d..].as_flattened();
            match G::domain(d) {
                Domain::Angle => pivot[d] = Number::atan2(sums[1], sums[0]),
                Domain::Rotation(0) => pivot[d..d + 3].copy_from_slice(&principal_rotation(sums)),
                _ => {}
            }
        }
        pivot.map(T::of)
    }
}

/// Squaring a matrix again and again leaves only its leading eigenvector.
fn principal_rotation(sums: &[f64]) -> [f64; 3] {
    type S = f64;
    let mut power = array![4, 4; i, j => sums[i.max(j) * (i.max(j) + 1) / 2 + i.min(j)]];
    let trace = |matrix: &Matrix<f64, 4, 4>| (0..4).map(|i| matrix[i][i]).sum::<f64>();
    for _ in 0..40 {
        let scale = trace(&power).recip();
        power = power.map(|row| row.map(|entry| entry * scale));
        power = product(&power, &power);
        if trace(&power) > 1.0 - 1e-12 {
            break;
        }
    }
    let longest = (1..4).fold(0, |best, i| if power[i][i] > power[best][best] { i } else { best });
    let length = Number::sqrt(power[longest].iter().map(|entry| entry * entry).sum::<f64>());
    let [scalar, x, y, z] = power[longest].map(|entry| entry / length);
    Quaternion { scalar, vector: [x, y, z] }.scaled_axis()
}

/// The point at the mean `offset` from a `pivot`.
pub(crate) fn mean_about<G: Space, T: Real, const D: usize>(
    pivot: &[T; D],
    offset: &[f64; D],
) -> [T; D] {
    // Rounding may move an angle onto -π.
    G::clamped(G::wrapped(&G::plus(&pivot.map(T::to_f64), offset).map(T::of)))
}

/// The weighted sums that give a mean: of each state less a pivot, or of an angle's sine and cosine.
pub(crate) struct Totals<S, const D: usize>([S; D], [S; D]);

impl<S: Number, const D: usize> Totals<S, D> {
    #[inline(always)]
    pub fn new() -> Self {
        Self([S::of(0.0); D], [S::of(0.0); D])
    }

    #[inline(always)]
    pub fn add<Z: Space>(&mut self, weight: S, point: &[S; D], pivot: &[S; D]) {
        for d in 0..D {
            if const { Z::HAS_ANGLE } && Z::domain(d) == Domain::Angle {
                let (sin, cos) = point[d].sin_cos();
                (self.0[d], self.1[d]) =
                    (weight.mul_add(sin, self.0[d]), weight.mul_add(cos, self.1[d]));
            } else {
                self.0[d] = weight.mul_add(point[d] - pivot[d], self.0[d]);
            }
        }
    }

    /// The mean, if `inverse` is that of the total weight.
    #[inline(always)]
    pub fn mean<Z: Space>(&self, inverse: S, pivot: &[S; D]) -> [S; D] {
        array![D; d => if const { Z::HAS_ANGLE } && Z::domain(d) == Domain::Angle {
            wrap(self.0[d].atan2(self.1[d]))
        } else {
            self.0[d].mul_add(inverse, pivot[d])
        }]
    }
}

impl<T: Real, I: Isa, const D: usize> Totals<Lanes<T, I>, D> {
    #[inline(always)]
    pub fn across_lanes(&self) -> Totals<T, D> {
        let mut sums = Totals::<T, D>::new();
        for d in 0..D {
            (sums.0[d], sums.1[d]) = (self.0[d].sum(), self.1[d].sum());
        }
        sums
    }
}
