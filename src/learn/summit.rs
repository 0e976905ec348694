//! Checking that a climb has ended at a maximum.
//!
//! The curvature is measured afresh. Newton's step from it must gain nothing, and the likelihood
//! must be no higher on either side along each of its axes. Only if it also falls there as the
//! curvature says are there standard errors.

use alloc::vec::Vec;

use nalgebra::{DMatrix, DVector};

use super::ascent::{Ascent, NOISY};
use super::edges::Edge;
use super::surface::{Spot, Surface};
use crate::Number;

/// With more rounding error than this in a log-likelihood, no maximum can be checked.
const ROUGH: f64 = 0.02;

#[derive(Clone, Debug)]
pub(super) enum Verdict {
    /// A maximum. `root` is a root of the covariance of the coordinates that are not held, unless
    /// the likelihood is flat or far from quadratic along them.
    Top { edges: Vec<Edge>, root: Option<DMatrix<f64>> },
    /// The iterations ran out, or the likelihood still rises where the search cannot follow.
    Unfinished,
    /// The likelihood is not smooth enough to tell.
    Rough,
}

enum Finding {
    Higher(Spot),
    /// The basis was too far off for the curvature to be accurate, and is now better.
    Blurred,
    Top(Option<DMatrix<f64>>),
    Unknown,
}

impl Ascent {
    /// Climbs until a maximum has been checked, for at most `limit` iterations in all.
    pub fn finish(
        &mut self,
        surface: &mut Surface<'_, '_>,
        tolerance: f64,
        limit: usize,
    ) -> Verdict {
        let mut surveyed = false;
        for _ in 0..40 {
            self.climb(surface, 0.1 * tolerance, limit);
            let may_move = self.iterations < limit;
            let Some(edges) = self.review_bounds(surface, tolerance, may_move) else {
                match may_move {
                    true => continue,
                    false => break,
                }
            };
            let mut finding = Finding::Blurred;
            for attempts_left in (0..4).rev() {
                if matches!(finding, Finding::Blurred) {
                    finding = self.inspect(surface, tolerance, attempts_left > 0);
                }
            }
            match finding {
                Finding::Higher(spot) if may_move => self.move_to(surface, spot),
                // The units may have changed on the way so much that a slope looks flat.
                Finding::Top(None) | Finding::Unknown if !surveyed && may_move => {
                    (surveyed, self.noise) = (true, self.noise.min(ROUGH));
                    self.survey(surface);
                }
                Finding::Top(ref root)
                    if root.as_ref().is_none_or(|root| !root.is_square())
                        && self.is_grainy(surface) =>
                {
                    return Verdict::Rough;
                }
                Finding::Top(root) => return Verdict::Top { edges, root },
                Finding::Unknown if self.noise > ROUGH && may_move => return Verdict::Rough,
                _ => break,
            }
        }
        Verdict::Unfinished
    }

    /// Whether the last digits of a parameter matter, so that a slope would look flat between them.
    fn is_grainy(&self, surface: &mut Surface<'_, '_>) -> bool {
        (0..self.held.len()).any(|k| {
            let next = self.spot.point[k] * (1.0 + 2.0 * surface.epsilon);
            !surface.axes[k].is_bounded()
                && surface
                    .with(&self.spot, k, next)
                    .is_some_and(|next| self.spot.distance_to(&next) > 0.5)
        })
    }

    /// The rounding error in a height, from a fourth difference, in which little else is left.
    fn measure_noise(&self, surface: &mut Surface<'_, '_>) -> Option<f64> {
        let direction = self.basis.column_sum() / Number::sqrt(self.basis.ncols() as f64);
        let (mut spacing, mut noise) = (self.spacing(surface).max(1e-3), None);
        // Unlike rounding, the likelihood's own shape fades fast as the spacing shrinks.
        for _ in 0..4 {
            let mut rest = Some(DVector::zeros(self.spot.terms.len()));
            for (place, weight) in [(-2.0, 1.0), (-1.0, -4.0), (1.0, -4.0), (2.0, 1.0)] {
                let spot = surface.along(&self.spot, &direction, place * spacing);
                rest = rest
                    .zip(spot)
                    .map(|(rest, spot)| rest + (spot.terms - &self.spot.terms) * weight);
            }
            let found = rest.map(|rest| rest.norm().max(rest.sum().abs()) / Number::sqrt(70.0));
            if noise
                .zip(found)
                .is_some_and(|(wider, found): (f64, _)| found > 0.01 * wider || found == 0.0)
            {
                break;
            }
            (spacing, noise) = (0.1 * spacing, found);
            if found.is_some_and(|found| found < (10.0 * self.noise).clamp(1e-10, ROUGH)) {
                break;
            }
        }
        noise
    }

    /// The gradient and the curvature in the basis.
    fn differences(
        &self,
        surface: &mut Surface<'_, '_>,
        width: f64,
    ) -> Option<(DVector<f64>, DMatrix<f64>)> {
        let size = self.basis.ncols();
        let mut rise = |direction: &DVector<f64>, sign: f64| {
            surface.along(&self.spot, direction, sign * width).map(|spot| self.spot.rise_to(&spot))
        };
        let (mut up, mut down) = (DVector::zeros(size), DVector::zeros(size));
        let mut falls = DMatrix::zeros(size, size);
        for i in 0..size {
            let column = self.basis.column(i).into_owned();
            (up[i], down[i]) = (rise(&column, 1.0)?, rise(&column, -1.0)?);
            falls[(i, i)] = -up[i] - down[i];
            for j in 0..i {
                let both = &column + self.basis.column(j);
                let mut fall = up[i] + up[j] - rise(&both, 1.0)?;
                if self.noise > NOISY {
                    fall = 0.5 * (fall + down[i] + down[j] - rise(&both, -1.0)?);
                }
                (falls[(i, j)], falls[(j, i)]) = (fall, fall);
            }
        }
        Some(((up - down) / (2.0 * width), falls / (width * width)))
    }

    fn inspect(
        &mut self,
        surface: &mut Surface<'_, '_>,
        tolerance: f64,
        may_repeat: bool,
    ) -> Finding {
        if self.basis.ncols() == 0 {
            return Finding::Top(Some(self.basis.clone()));
        }
        let Some(noise) = self.measure_noise(surface) else { return Finding::Unknown };
        self.noise = noise.max(0.1 * surface.rounding());
        if self.noise > ROUGH {
            return Finding::Unknown;
        }
        let width = match self.noise > NOISY {
            true => (2.0 * Number::powf(self.noise, 0.25)).min(0.7),
            false => (100.0 * Number::sqrt(self.noise)).max(2e-3),
        };
        let measured = [width, 0.1 * width].into_iter().find_map(|width| {
            let (gradient, curvature) = self.differences(surface, width)?;
            Some((width, gradient, curvature.try_symmetric_eigen(f64::EPSILON, 10_000)?))
        });
        let Some((width, gradient, eigen)) = measured else { return Finding::Unknown };

        let floor = (4.0 * self.noise / (width * width)).max(1e-4);
        let mut axes = eigen.eigenvectors;
        for (mut axis, curvature) in axes.column_iter_mut().zip(&eigen.eigenvalues) {
            axis /= Number::sqrt(curvature.abs().max(floor));
        }
        let (root, mut gradient) = (&self.basis * &axes, axes.tr_mul(&gradient));
        let before = core::mem::replace(&mut self.basis, root.clone());
        self.confine(surface, &mut gradient);
        self.informed = true;

        let least = tolerance.max(4.0 * self.noise);
        let step = self.direction(surface, &gradient);
        let slope = gradient.dot(&step);
        let newton = self.search(surface, &step, slope).map(|(spot, _)| spot);
        let gain = newton.as_ref().map_or(0.0, |spot| self.spot.rise_to(spot));
        match newton {
            // Less than was promised may be the first step along a curved valley.
            Some(spot) if gain > least || (gain > 0.01 * least && slope > 0.02 + 10.0 * least) => {
                return Finding::Higher(spot);
            }
            _ => {}
        }
        // Along a direction that is as wide as it may be, another look would show nothing new.
        let widened = |k: usize| self.basis.row(k).norm() > 2.0 * before.row(k).norm();
        let (low, high) = (eigen.eigenvalues.amin(), eigen.eigenvalues.amax());
        if may_repeat && (high > 20.0 || (low < 0.05 && (0..before.nrows()).any(widened))) {
            return Finding::Blurred;
        }

        let mut regular = true;
        for (axis, &curvature) in root.column_iter().zip(&eigen.eigenvalues) {
            let axis = axis.into_owned();
            let longest = surface.bounded_length(&axis).recip();
            let length = width.max(0.2).min(0.3 * longest);
            let quadratic = curvature > floor.max(1e-3) && {
                let (fall, highest) = self.either_side(surface, &axis, length);
                if let Some(spot) = highest.filter(|spot| self.spot.rise_to(spot) > least) {
                    return Finding::Higher(spot);
                }
                (fall - length * length).abs() < 0.5 * length * length + 8.0 * self.noise
            };
            regular &= quadratic;
            // A saddle, or a plateau that tilts only further out.
            for share in if quadratic { &[][..] } else { &[1.0, 0.3, 0.1, 0.03, 0.01, 1e-3, 1e-4] }
            {
                let (_, highest) = self.either_side(surface, &axis, 3.0 * share * longest.min(1.0));
                if let Some(spot) = highest.filter(|spot| self.spot.rise_to(spot) > least.max(1e-4))
                {
                    self.informed = false;
                    return Finding::Higher(spot);
                }
            }
        }
        // The last of the gain is too small to count as an iteration, but doubles the right digits.
        if let Some(spot) = newton.filter(|_| regular && self.iterations > 0) {
            self.spot = spot;
        }
        Finding::Top(regular.then_some(root))
    }

    /// The sum of the falls to both sides, and the higher side.
    fn either_side(
        &self,
        surface: &mut Surface<'_, '_>,
        direction: &DVector<f64>,
        length: f64,
    ) -> (f64, Option<Spot>) {
        let [up, down] =
            [length, -length].map(|length| surface.along(&self.spot, direction, length));
        let [a, b] = [&up, &down]
            .map(|side| side.as_ref().map_or(f64::NEG_INFINITY, |spot| self.spot.rise_to(spot)));
        (-a - b, if a >= b { up } else { down })
    }
}
