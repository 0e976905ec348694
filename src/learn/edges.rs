//! Parameters on their bounds.
//!
//! Towards a bound a logarithm runs on for ever, over a plateau. A climb would creep along that,
//! and could not see from there whether the likelihood rises further in. So such a coordinate is
//! held, and judged where it begins to have an effect.

use alloc::{vec, vec::Vec};

use nalgebra::DVector;

use super::ascent::Ascent;
use super::surface::{Spot, Surface};
use crate::Number;

/// A coordinate on a bound, and whether that is its high one.
pub(super) type Edge = (usize, bool);

impl Ascent {
    /// Whether the data leaves a logarithm or a logit vague enough to be near a bound.
    fn is_vague(&self, surface: &Surface<'_, '_>, k: usize) -> bool {
        !self.held[k] && surface.axes[k].is_bounded() && self.basis.row(k).norm() > 0.9
    }

    /// Tries the bounds that `step` heads for, each now and then. Returns whether one was taken.
    pub fn seek_bounds(
        &mut self,
        surface: &mut Surface<'_, '_>,
        step: &DVector<f64>,
        next_look: &mut [usize],
        tolerance: f64,
    ) -> bool {
        let moves = &self.basis * step;
        (0..moves.len()).any(|k| {
            let due = moves[k].abs() > 0.3 && self.iterations >= next_look[k];
            due && self.is_vague(surface, k) && {
                next_look[k] = self.iterations + 3;
                self.run_out(surface, k, moves[k].signum(), tolerance)
            }
        })
    }

    /// Follows a coordinate uphill, and holds it if that ends on a plateau.
    fn run_out(&mut self, surface: &mut Surface<'_, '_>, k: usize, sign: f64, least: f64) -> bool {
        let (mut spot, mut level) = (self.spot.clone(), false);
        for _ in 0..10 {
            let further = surface.axes[k].clamp(spot.point[k] + 5.0 * sign);
            if (further - spot.point[k]).abs() < 1.0 {
                break;
            }
            let Some(next) = surface.with(&spot, k, further) else { break };
            let rise = spot.rise_to(&next);
            level = spot.distance_to(&next) < (10.0 * self.noise).max(1e-3);
            if rise > self.noise {
                spot = next;
            }
            if rise <= self.noise || (level && rise < least.min(1e-6)) {
                break;
            }
        }
        if level {
            self.spot = spot;
            self.hold(k);
        }
        level
    }

    /// Reflects the basis so that only its first column moves this coordinate, and drops that.
    fn hold(&mut self, k: usize) {
        let mut mirror = self.basis.row(k).transpose().normalize();
        mirror[0] += 1f64.copysign(mirror[0]);
        self.basis.ger(-2.0 / mirror.norm_squared(), &(&self.basis * &mirror), &mirror, 1.0);
        self.basis = self.basis.clone().remove_column(0);
        self.basis.row_mut(k).fill(0.0);
        self.held[k] = true;
    }

    /// Frees a coordinate, at a `spot` that differs only in that.
    fn release(&mut self, surface: &mut Surface<'_, '_>, k: usize, spot: Spot) {
        self.basis = self.basis.clone().insert_column(0, 0.0);
        (self.basis[(k, 0)], self.held[k], self.informed) = (self.widths[k], false, false);
        self.move_to(surface, spot);
    }

    /// Holds what has reached a bound, and frees what gains by leaving one. Returns the coordinates
    /// that rest on bounds, or `None` if the climb must go on.
    pub fn review_bounds(
        &mut self,
        surface: &mut Surface<'_, '_>,
        tolerance: f64,
        may_move: bool,
    ) -> Option<Vec<Edge>> {
        for k in 0..self.held.len() {
            if self.is_vague(surface, k) {
                let _ = self.run_out(surface, k, -1.0, tolerance)
                    || self.run_out(surface, k, 1.0, tolerance);
            }
        }
        let (mut edges, near) = (vec![], (3.0 * Number::sqrt(self.noise)).clamp(3e-3, 0.3));
        for k in (0..self.held.len()).filter(|&k| self.held[k]).collect::<Vec<_>>() {
            let bounded = surface.axes[k].is_bounded();
            let first = if bounded { 3.0 } else { self.widths[k] };
            let mut open = vec![];
            for sign in [-1.0, 1.0] {
                let mut length = sign * first;
                // The slope off the bound, and then whether a hill stands a little further in.
                for target in [near, 1.0] {
                    let Some(spot) = surface.reach(&self.spot, k, (length, 1e100), target) else {
                        if target == near {
                            open.push(sign > 0.0);
                        }
                        break;
                    };
                    length = spot.point[k] - self.spot.point[k];
                    if self.spot.rise_to(&spot) > 3.0 * self.noise {
                        let next = surface.reach(&spot, k, (0.01 * length, length.abs()), target);
                        let step = next.map_or(length, |next| next.point[k] - spot.point[k]);
                        let (top, _) = surface.stride(&spot, &(surface.unit(k) * step), self.noise);
                        if !bounded {
                            self.widths[k] = step.abs();
                        }
                        if self.spot.rise_to(&top) > tolerance.max(4.0 * self.noise) {
                            if may_move {
                                self.release(surface, k, top);
                            }
                            return None;
                        }
                    }
                }
            }
            if let [high] = open[..] {
                edges.push((k, high));
            }
        }
        Some(edges)
    }
}
