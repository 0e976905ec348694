//! Parameters on their bounds: the active set.
//!
//! Towards a bound a logarithm runs on for ever, over a plateau, from which no slope shows whether
//! the likelihood rises further in. So a vague coordinate is searched along its whole line.

use alloc::{vec, vec::Vec};

use super::bfgs::{Bfgs, CLEAR_OF_NOISE};
use super::{Objective, Point};

/// A logarithm or a logit with this standard error may be near a bound.
pub(super) const VAGUE: f64 = 0.9;
/// A search along a line ends once the likelihood has fallen by this much.
const FALL: f64 = 1.0;

/// A coordinate on a bound, and whether that is its high one.
pub(super) type Active = (usize, bool);

impl Bfgs {
    /// The highest point on one `side` of a coordinate, and a point on the plateau if the line ends in
    /// one that is as high.
    fn scan(
        &self,
        objective: &mut Objective<'_, '_>,
        (k, side): (usize, f64),
        level: f64,
    ) -> (Point, Option<Point>) {
        let (here, axis) = (&self.point, objective.layout.axes[k]);
        let mut best = here.clone();
        let mut look = |distance: f64| {
            let found = objective.with(here, k, here.x[k] + side * distance)?;
            if found.value > best.value + level {
                best = found.clone();
            }
            Some(found).filter(|found| found.value > best.value - FALL)
        };
        let room = side * (axis.clamp(side * f64::MAX) - here.x[k]);
        let (mut near, mut far, mut path) = (0.0, room.min(1.0), vec![here.clone()]);
        while near < room
            && let Some(found) = look(far)
        {
            (near, far) = (far, room.min(2.0 * far));
            path.push(found);
        }
        // A hill may stand between the plateau and the fall.
        let (leap, mut has_fallen) = (near, false);
        while far - near > 1.0 {
            let middle = 0.5 * (near + far);
            (near, far) = if look(middle).is_some() { (middle, far) } else { (near, middle) };
        }
        let end = path[path.len() - 1].value;
        while near > 0.5 * leap
            && near < room
            && look(near).is_none_or(|found| (found.value - end).abs() > level)
        {
            (near, has_fallen) = (near - 1.0, true);
        }
        let on_plateau: Vec<_> =
            path.into_iter().filter(|point| (point.value - end).abs() <= level).collect();
        let is_level = match leap >= room {
            true => objective
                .with(here, k, here.x[k] + side * (room - 1.0))
                .is_some_and(|inner| inner.value > end - 0.01 * FALL),
            // The filter fails beyond the plateau.
            false => on_plateau.len() > 1 && leap > 2.0 && !has_fallen,
        };
        let is_open = is_level && end > best.value - 100.0 * level;
        (best, on_plateau.into_iter().next().filter(|_| is_open))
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

    fn release(&mut self, k: usize) {
        self.basis = self.basis.clone().insert_column(0, 0.0);
        (self.basis[(k, 0)], self.held[k]) = (self.widths[k], false);
    }

    /// Holds what has reached a bound, and frees what gains by leaving one or has come to matter.
    /// Returns the coordinates that rest on bounds, or `None` if anything has changed.
    pub(super) fn review_bounds(
        &mut self,
        objective: &mut Objective<'_, '_>,
        tolerance: f64,
    ) -> Option<Vec<Active>> {
        let noise = CLEAR_OF_NOISE * self.noise(objective);
        let (least, level) = (tolerance.max(noise), (0.01 * tolerance).max(noise));
        let mut active = Some(vec![]);
        for k in 0..self.held.len() {
            let was_held = self.held[k];
            if !objective.layout.axes[k].is_bounded() {
                if was_held && self.width(objective, k).is_some() {
                    self.release(k);
                    active = None;
                }
                continue;
            } else if !was_held && self.basis.row(k).norm() < VAGUE {
                continue;
            }
            let [low, high] = [-1.0, 1.0].map(|side| self.scan(objective, (k, side), level));
            let (ends, (best, plateau)) = (
                [low.1.is_some(), high.1.is_some()],
                if high.0.value > low.0.value || (low.1.is_none() && high.0.value == low.0.value) {
                    high
                } else {
                    low
                },
            );
            let gains = best.value > self.point.value + least;
            if !was_held && (gains || plateau.is_some()) {
                self.hold(k);
            }
            match plateau {
                None if gains => {
                    self.release(k);
                    self.move_to(objective, best);
                }
                Some(plateau) if gains => self.move_to(objective, plateau),
                Some(plateau) => self.point = plateau,
                None if was_held => self.release(k),
                None => {}
            }
            if gains || self.held[k] != was_held {
                active = None;
            } else if was_held && ends[0] != ends[1] {
                active.iter_mut().for_each(|active| active.push((k, ends[1])));
            }
        }
        active
    }
}
