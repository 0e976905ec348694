//! Where a state falls among evenly spaced nodes.

use core::array::from_fn;

use crate::model::Domain;
use crate::{Number, Real};

/// A lattice, in the form that a step can use without allocating. A *place* is a state in units of
/// the spacing, from the first node.
#[derive(Clone, Copy, Debug)]
pub(super) struct Cells<X, Y> {
    pub first: X,
    /// From an offset in the state to one in the place.
    pub inverse: Y,
    pub counts: X,
    pub domains: &'static [Domain],
    /// The logarithm of the volume that a node stands for.
    pub log_volume: f64,
}

pub(super) type CellsOf<const D: usize> = Cells<[f64; D], [[f64; D]; D]>;

impl<const D: usize> CellsOf<D> {
    #[cfg(feature = "alloc")]
    pub fn new(lattice: &super::discretise::Lattice, domains: &'static [Domain]) -> Self {
        let first = lattice.frame.state(&lattice.coordinates(0));
        Self {
            first: from_fn(|d| first[d]),
            inverse: from_fn(|k| {
                from_fn(|d| lattice.frame.inverse[(k, d)] / lattice.axes[k].spacing())
            }),
            counts: from_fn(|k| lattice.axes[k].count as f64),
            domains,
            log_volume: lattice.log_volume(),
        }
    }

    #[cfg(feature = "alloc")]
    pub fn lattice(&self) -> Option<super::discretise::Lattice> {
        super::discretise::Lattice::through(
            &self.first,
            self.inverse.as_flattened(),
            &self.counts,
            self.domains,
        )
    }

    fn domain(&self, k: usize) -> Domain {
        self.domains.get(k).copied().unwrap_or(Domain::Real)
    }

    /// The nearest place that the nodes cover, and whether the state lies beyond their cells.
    pub fn place(&self, state: [f64; D]) -> ([f64; D], bool) {
        let mut outside = false;
        let place = from_fn(|k| {
            let terms = (0..D).filter(|&d| self.inverse[k][d] != 0.0);
            let place: f64 = terms.map(|d| self.inverse[k][d] * (state[d] - self.first[d])).sum();
            if self.domain(k).is_periodic() {
                return place - self.counts[k] * Number::floor(place / self.counts[k]);
            }
            let inside = place.clamp(0.0, self.counts[k] - 1.0);
            outside |= (place - inside).abs() > 0.5;
            inside
        });
        (place, outside)
    }

    /// The shortest way from one place to another.
    pub fn gap(&self, to: [f64; D], from: [f64; D]) -> [f64; D] {
        from_fn(|k| match (self.domain(k), to[k] - from[k]) {
            (domain, gap) if domain.is_periodic() => {
                gap - self.counts[k] * Number::floor(gap / self.counts[k] + 0.5)
            }
            (_, gap) => gap,
        })
    }

    /// A small offset in the state, as one in the place.
    pub fn scaled(&self, offset: [f64; D]) -> [f64; D] {
        from_fn(|k| (0..D).map(|d| self.inverse[k][d] * offset[d]).sum())
    }

    pub fn nearest(&self, place: [f64; D]) -> usize {
        (0..D).fold(0, |node, k| {
            let count = self.counts[k] as usize;
            node * count + (place[k] + 0.5) as usize % count
        })
    }

    /// Shares a weight among the nodes around a place as cubic interpolation would, which keeps its
    /// moments up to the third. Some shares are negative.
    pub fn spread<T: Real>(&self, place: [f64; D], weight: f64, weights: &mut [T]) {
        self.spread_from(&from_fn(|k| self.stencil(k, place[k])), 0, (0, weight), weights);
    }

    fn spread_from<T: Real>(
        &self,
        stencils: &[[(usize, f64); 4]; D],
        k: usize,
        (node, weight): (usize, f64),
        weights: &mut [T],
    ) {
        let Some(stencil) = stencils.get(k) else { return weights[node] += T::of(weight) };
        for &(digit, share) in stencil.iter().filter(|(_, share)| *share != 0.0) {
            let node = node * self.counts[k] as usize + digit;
            self.spread_from(stencils, k + 1, (node, weight * share), weights);
        }
    }

    fn stencil(&self, k: usize, place: f64) -> [(usize, f64); 4] {
        let (count, below) = (self.counts[k] as usize, place as usize);
        let t = place - below as f64;
        let shares = match self.domain(k) {
            Domain::Whole(_) => [0.0, f64::from(t < 0.5), f64::from(t >= 0.5), 0.0],
            Domain::Real if below == 0 || below + 2 >= count => [0.0, 1.0 - t, t, 0.0],
            _ => {
                let (inner, outer) = ((1.0 + t) * (2.0 - t) / 2.0, t * (t - 1.0) / 6.0);
                [outer * (2.0 - t), inner * (1.0 - t), inner * t, outer * (1.0 + t)]
            }
        };
        from_fn(|n| ((below + count + n - 1) % count, shares[n]))
    }
}
