//! Coordinates in which every point is a valid model: within bounds, with probabilities that sum
//! to 1, and with covariances that are positive definite.

use alloc::{vec, vec::Vec};
use core::ops::Bound;

use nalgebra::DMatrix;

use super::{Selection, entry, rebuild};
use crate::model::{Bounds, Parametric, Step};
use crate::{Error, Number};

/// What a coordinate's bounds suggest of it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::learn) enum Kind {
    /// It has no bounds, and so no unit that is known beforehand.
    Free,
    /// The logarithm of something positive, which may well grow with the data's unit.
    Scale,
    /// Any other logarithm or logit.
    Shape,
}

#[derive(Clone, Copy, Debug)]
pub(in crate::learn) struct Axis {
    pub kind: Kind,
    /// Beyond these, floats no longer tell a parameter from its bound.
    pub range: (f64, f64),
    /// The parameters that reach a bound at the low and at the high end.
    pub parameters: [usize; 2],
    /// The parameter's bounds, if it sets the pace of an oscillation and has both.
    pub frequency: Option<(f64, f64)>,
}

/// The logarithm of the largest ratio that is explored.
const FARTHEST: f64 = 690.0;

impl Axis {
    fn new(kind: Kind, parameters: [usize; 2]) -> Self {
        let end = if kind == Kind::Free { f64::MAX } else { FARTHEST };
        Self { kind, range: (-end, end), parameters, frequency: None }
    }

    fn within(bounds: Bounds, parameter: usize, is_frequency: bool) -> Self {
        let end = |bound| match bound {
            Bound::Included(end) | Bound::Excluded(end) => Some(end),
            Bound::Unbounded => None::<f64>,
        };
        let nearest = |end: f64, width: f64| Number::ln(1e-14 * end.abs() / width).max(-FARTHEST);
        let (kind, range) = match (end(bounds.lower), end(bounds.upper)) {
            (None, None) => return Self::new(Kind::Free, [parameter; 2]),
            (Some(lower), None) => {
                let kind = if (0.0..1.0).contains(&lower) { Kind::Scale } else { Kind::Shape };
                (kind, (nearest(lower, 1.0), FARTHEST))
            }
            (None, Some(upper)) => (Kind::Shape, (-FARTHEST, -nearest(upper, 1.0))),
            (Some(lower), Some(upper)) => {
                let [low, high] = [lower, upper].map(|end| nearest(end, upper - lower).min(-1.0));
                (Kind::Shape, (low, -high))
            }
        };
        let frequency = end(bounds.lower).zip(end(bounds.upper)).filter(|_| is_frequency);
        Self { kind, range, parameters: [parameter; 2], frequency }
    }

    /// Whether this is a logarithm or a logit, so that 1 is a long way.
    pub fn is_bounded(&self) -> bool {
        self.kind != Kind::Free
    }

    pub fn clamp(&self, coordinate: f64) -> f64 {
        coordinate.clamp(self.range.0, self.range.1)
    }
}

/// Parameters that are set together, from consecutive coordinates.
#[derive(Clone, Debug)]
enum Block {
    /// One value, for one place or for two mirrored ones.
    Scalar { places: Vec<usize>, bounds: Bounds },
    /// Each place but the last takes a share, by its logit, of what is left of `mass`.
    Simplex { places: Vec<usize>, mass: f64 },
    /// `L D Lᵀ`, by the rows of the unit triangle `L` with the logarithms of `D` on its diagonal.
    Covariance { first: usize, size: usize },
}

/// The place of `(i, j)` in a lower triangle that is stored by rows.
#[inline(always)]
fn packed(i: usize, j: usize) -> usize {
    i * (i + 1) / 2 + j
}

#[inline(always)]
fn unit_lower<S: Number>(triangle: &[S], i: usize, j: usize) -> S {
    if j < i { triangle[packed(i, j)] } else { S::of(if i == j { 1.0 } else { 0.0 }) }
}

#[derive(Clone, Debug)]
pub(in crate::learn) struct Transform {
    /// Each with its first coordinate.
    blocks: Vec<(usize, Block)>,
    /// Every parameter's value at the start.
    base: Vec<f64>,
    pub axes: Vec<Axis>,
    /// The parameters that are not fixed, with one of each mirrored pair.
    pub learned: Vec<usize>,
}

impl Transform {
    /// All parameters but the `fixed` ones, which keep the values that they have in `start`.
    pub fn new<M: Parametric>(
        start: &M,
        fixed: &[&'static str],
        (observations, inputs): (&[M::Observation], &[M::Input]),
    ) -> Result<Self, Error> {
        let base = start.parameters().as_ref().to_vec();
        // A covariance that is scaled by an input is checked only in a step.
        let check = |values: &[f64]| {
            let model = rebuild(start, values)?;
            let mut steps = (0..4).zip(observations.iter().zip(inputs));
            steps.try_for_each(|(t, (&y, &u))| Step::new(&model, t, y, u).map(drop))
        };
        let selection = Selection::with_check(start, fixed, &check)?;
        let learned: Vec<_> = (0..selection.len()).map(|c| selection.column(c)).collect();
        let mut transform = Self { blocks: vec![], base, axes: vec![], learned: learned.clone() };
        let mut next = 0;
        for k in learned {
            if k < next {
                continue;
            }
            let is_free = |k: &usize| selection.coordinate_of(*k).is_some();
            if let Some(run) = M::SIMPLICES.iter().find(|run| run.contains(&k)) {
                let taken: f64 =
                    run.clone().filter(|k| !is_free(k)).map(|k| transform.base[k]).sum();
                let places = run.clone().filter(is_free).collect();
                if taken < 1.0 {
                    transform.push::<M>(Block::Simplex { places, mass: 1.0 - taken });
                }
                next = run.end;
            } else if let Some(size) = whole_covariance::<M>(&selection, k) {
                transform.push::<M>(Block::Covariance { first: k, size });
                next = k + size * size;
            } else {
                let same =
                    |other: &usize| selection.coordinate_of(*other) == selection.coordinate_of(k);
                let places = (k..transform.base.len()).filter(same).collect();
                transform.push::<M>(Block::Scalar { places, bounds: M::PARAMETERS[k].bounds });
            }
        }
        Ok(transform)
    }

    fn push<M: Parametric>(&mut self, block: Block) {
        let offset = self.axes.len();
        match block {
            Block::Scalar { ref places, bounds } => {
                let is_frequency = M::__FREQUENCIES.get(places[0]) == Some(&true);
                self.axes.push(Axis::within(bounds, places[0], is_frequency));
            }
            Block::Simplex { ref places, .. } => {
                self.axes.extend(places.windows(2).map(|p| Axis::new(Kind::Shape, [p[0], p[1]])));
            }
            Block::Covariance { first, size } => {
                for (i, j) in (0..size).flat_map(|i| (0..=i).map(move |j| (i, j))) {
                    let kind = if i == j { Kind::Scale } else { Kind::Free };
                    self.axes.push(Axis::new(kind, [first + i * size + j; 2]));
                }
            }
        }
        self.blocks.push((offset, block));
    }

    pub fn len(&self) -> usize {
        self.axes.len()
    }

    /// The start's coordinates. A value on the end of its range is moved a little inside.
    pub fn start(&self) -> Vec<f64> {
        let inside = |free: f64| match free {
            _ if free.is_finite() => free,
            _ if free.is_nan() => 0.0,
            _ => free.clamp(-5.0, 5.0),
        };
        let mut point = vec![];
        for (offset, block) in &self.blocks {
            match *block {
                Block::Scalar { ref places, bounds } => {
                    point.push(inside(bounds.unconstrain(self.base[places[0]])));
                }
                Block::Simplex { ref places, .. } => point.extend((1..places.len()).map(|n| {
                    let rest: f64 = places[n..].iter().map(|&k| self.base[k]).sum();
                    inside(Number::ln(self.base[places[n - 1]] / rest))
                })),
                Block::Covariance { first, size } => {
                    for (i, j) in (0..size).flat_map(|i| (0..=i).map(move |j| (i, j))) {
                        let (own, whole) = (&point[*offset..], self.base[first + i * size + j]);
                        let part = |n| {
                            own[packed(i, n)] * Number::exp(own[packed(n, n)]) * own[packed(j, n)]
                        };
                        let rest = whole - (0..j).map(part).sum::<f64>();
                        point.push(match i == j {
                            true if rest > 1e-14 * whole => Number::ln(rest),
                            true => inside(Number::ln(0.01 * whole)),
                            false => rest / Number::exp(own[packed(j, j)]),
                        });
                    }
                }
            }
        }
        point.iter().zip(&self.axes).map(|(&free, axis)| axis.clamp(free)).collect()
    }

    /// Every parameter's value at a point.
    pub fn values(&self, point: &[f64]) -> Vec<f64> {
        let mut values = self.base.clone();
        self.write(point, &mut values);
        values
    }

    /// Overwrites those of the `values` that are not fixed.
    #[inline(always)]
    pub fn write<S: Number>(&self, point: &[S], values: &mut [S]) {
        for (offset, block) in &self.blocks {
            let own = &point[*offset..];
            match *block {
                Block::Scalar { ref places, bounds } => {
                    let value = bounds.constrain(own[0]);
                    for &k in places {
                        values[k] = value;
                    }
                }
                Block::Simplex { ref places, mass } => {
                    let (mut rest, last) = (S::of(mass), places.len() - 1);
                    for n in 0..last {
                        values[places[n]] = rest * own[n].sigmoid();
                        rest *= (-own[n]).sigmoid();
                    }
                    values[places[last]] = rest;
                }
                Block::Covariance { first, size } => {
                    values[first..first + size * size].fill(S::of(0.0));
                    for n in 0..size {
                        let pivot = own[packed(n, n)].exp();
                        for i in n..size {
                            for j in n..=i {
                                let part = unit_lower(own, i, n) * pivot * unit_lower(own, j, n);
                                values[first + i * size + j] += part;
                                values[first + j * size + i] = values[first + i * size + j];
                            }
                        }
                    }
                }
            }
        }
    }

    /// Visits the slope of each parameter along each coordinate, at a point with these `values`.
    pub fn for_each_slope(
        &self,
        point: &[f64],
        values: &[f64],
        visit: &mut dyn FnMut(usize, usize, f64),
    ) {
        for &(offset, ref block) in &self.blocks {
            let own = &point[offset..];
            match *block {
                Block::Scalar { ref places, bounds } => {
                    let slope = Number::exp(bounds.log_slope(own[0]));
                    places.iter().for_each(|&k| visit(k, offset, slope));
                }
                Block::Simplex { ref places, .. } => {
                    for n in 0..places.len() - 1 {
                        visit(places[n], offset + n, values[places[n]] * (-own[n]).sigmoid());
                        for &k in &places[n + 1..] {
                            visit(k, offset + n, -values[k] * own[n].sigmoid());
                        }
                    }
                }
                Block::Covariance { first, size } => {
                    for (i, j) in (0..size).flat_map(|i| (0..=i).map(move |j| (i, j))) {
                        let pivot = Number::exp(own[packed(j, j)]);
                        for (a, b) in (0..size).flat_map(|a| (0..size).map(move |b| (a, b))) {
                            let (left, right) = (unit_lower(own, a, j), unit_lower(own, b, j));
                            let slope = match i == j {
                                true => left * right,
                                false => f64::from(a == i) * right + f64::from(b == i) * left,
                            };
                            visit(first + a * size + b, offset + packed(i, j), pivot * slope);
                        }
                    }
                }
            }
        }
    }

    /// Those slopes, with a row for each parameter.
    pub fn jacobian(&self, point: &[f64]) -> DMatrix<f64> {
        let mut slopes = DMatrix::zeros(self.base.len(), self.len());
        self.for_each_slope(point, &self.values(point), &mut |k, c, slope| slopes[(k, c)] = slope);
        slopes
    }

    /// The logarithm of the volume of parameters in a unit volume of coordinates, up to a constant.
    /// Its slopes are added to the `gradient`.
    pub fn log_volume(&self, point: &[f64], mut gradient: Option<&mut [f64]>) -> f64 {
        let mut total = 0.0;
        // Each coordinate gives `rise ln σ(x) + fall ln σ(-x) + line x`.
        let mut add = |c: usize, [rise, fall, line]: [f64; 3]| {
            let (x, is_logit) = (point[c], rise > 0.0);
            let logs = if is_logit { rise * (-x).softplus() + fall * x.softplus() } else { 0.0 };
            total += line * x - logs;
            if let Some(gradient) = &mut gradient {
                gradient[c] +=
                    line + if is_logit { rise - (rise + fall) * x.sigmoid() } else { 0.0 };
            }
        };
        for &(offset, ref block) in &self.blocks {
            match *block {
                Block::Scalar { bounds: Bounds { lower, upper }, .. } => {
                    let [below, above] =
                        [lower, upper].map(|end| f64::from(end != Bound::Unbounded));
                    add(offset, [below * above, below * above, below - above]);
                }
                Block::Simplex { ref places, .. } => {
                    (1..places.len())
                        .for_each(|n| add(offset + n - 1, [1.0, (places.len() - n) as f64, 0.0]));
                }
                Block::Covariance { size, .. } => {
                    (0..size)
                        .for_each(|j| add(offset + packed(j, j), [0.0, 0.0, (size - j) as f64]));
                }
            }
        }
        total
    }

    /// The bound at one end of a coordinate, if it is a parameter's own and may be reached.
    pub fn closed_end(&self, coordinate: usize, high: bool) -> Option<(&[usize], f64)> {
        self.blocks.iter().find_map(|(offset, block)| match block {
            Block::Scalar { places, bounds } if *offset == coordinate => {
                match if high { bounds.upper } else { bounds.lower } {
                    Bound::Included(end) => Some((&places[..], end)),
                    _ => None,
                }
            }
            _ => None,
        })
    }
}

/// The size of the covariance that begins at parameter `first`, if no entry is fixed or bounded.
fn whole_covariance<M: Parametric>(selection: &Selection, first: usize) -> Option<usize> {
    let (matrix, ..) = entry(M::PARAMETERS[first].name).filter(|e| (e.1, e.2) == ("0", "0"))?;
    let count = M::PARAMETERS[first..]
        .iter()
        .take_while(|parameter| entry(parameter.name).is_some_and(|e| e.0 == matrix))
        .count();
    let size = count.isqrt();
    let suits = |n: usize| {
        let (coordinate, bounds) =
            (selection.coordinate_of(first + n), M::PARAMETERS[first + n].bounds);
        coordinate.is_some()
            && coordinate == selection.coordinate_of(first + n % size * size + n / size)
            && (bounds.lower, bounds.upper) == (Bound::Unbounded, Bound::Unbounded)
    };
    (size > 1 && size * size == count && (0..count).all(suits)).then_some(size)
}
