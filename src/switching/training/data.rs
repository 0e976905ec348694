//! Training data, checked and standardised, so that nothing later depends on its units.

use alloc::vec::Vec;

use crate::error::check_length;
use crate::model::Trajectory;
use crate::switching::Transform;
use crate::{Error, Number, Real};

/// Consecutive steps, at least two.
pub(super) type Span = core::ops::Range<usize>;

/// EM keeps `K²` numbers for each step of a span, so longer ones are cut.
const LONGEST_SPAN: usize = 1 << 15;

pub(super) struct Data {
    /// One row for each step: the states, then the observations.
    values: Vec<f64>,
    pub states: usize,
    pub columns: Vec<Column>,
    pub spans: Vec<Span>,
}

#[derive(Clone)]
pub(super) struct Column {
    pub centre: f64,
    pub scale: f64,
    /// A little wider than the data.
    pub range: [f64; 2],
}

impl Data {
    pub fn new<T: Real, const D: usize, const P: usize>(
        trajectories: &[Trajectory<[T; D], [T; P]>],
        transform: Transform,
        regimes: usize,
    ) -> Result<Self, Error> {
        let (mut values, mut spans, mut rows) = (Vec::new(), Vec::new(), 0);
        for Trajectory { states, observations } in trajectories {
            check_length("a trajectory's observations", states.len(), observations.len())?;
            let mut start = rows;
            for (step, (x, y)) in states.iter().zip(observations).enumerate() {
                let row = x.iter().copied().chain(y.map(|y| transform.apply(y))).map(T::to_f64);
                if row.clone().any(f64::is_infinite) {
                    return Err(Error::NotFinite {
                        quantity: "a training value",
                        step: step as u64,
                    });
                }
                if row.clone().any(f64::is_nan) {
                    spans.push(start..rows);
                    start = rows;
                    continue;
                }
                values.extend(row);
                rows += 1;
                if rows - start == LONGEST_SPAN {
                    spans.push(start..rows);
                    start = rows - 1;
                }
            }
            spans.push(start..rows);
        }
        spans.retain(|span| span.len() > 1);
        let mut data = Self { values, states: D, columns: Vec::new(), spans };
        let (needed, found) = (10 * regimes, pair_count(&data.spans));
        if found < needed {
            return Err(Error::TooLittleData {
                quantity: "pairs of consecutive training steps",
                needed,
                found,
            });
        }
        data.standardise(D + P)?;
        Ok(data)
    }

    fn standardise(&mut self, width: usize) -> Result<(), Error> {
        let count = (self.values.len() / width) as f64;
        for column in 0..width {
            let values = || self.values.iter().skip(column).step_by(width);
            let (low, high) =
                values().fold((f64::MAX, f64::MIN), |ends, &v| (ends.0.min(v), ends.1.max(v)));
            if low == high {
                return Err(match column.checked_sub(self.states) {
                    None => Error::ConstantData { quantity: "state", component: column },
                    Some(component) => Error::ConstantData { quantity: "observation", component },
                });
            }
            let (centre, span) = (values().map(|v| v / count).sum::<f64>(), high - low);
            let variance =
                values().map(|v| Number::powi((v - centre) / span, 2)).sum::<f64>() / count;
            let scale = span * Number::sqrt(variance);
            if !(1e-140..1e140).contains(&scale) {
                return Err(Error::out_of_range(
                    "the training data's spread",
                    scale,
                    "between 1e-140 and 1e140",
                ));
            }
            self.values
                .iter_mut()
                .skip(column)
                .step_by(width)
                .for_each(|v| *v = (*v - centre) / scale);
            self.columns.push(Column {
                centre,
                scale,
                range: [low - 0.1 * span, high + 0.1 * span],
            });
        }
        Ok(())
    }

    pub fn rows(&self) -> usize {
        self.values.len() / self.columns.len()
    }

    #[inline(always)]
    pub fn row(&self, t: usize) -> &[f64] {
        &self.values[t * self.columns.len()..][..self.columns.len()]
    }

    /// A value in its own units.
    pub fn original(&self, t: usize, column: usize) -> f64 {
        self.row(t)[column] * self.columns[column].scale + self.columns[column].centre
    }

    /// The first four fifths of the pairs, and the rest.
    pub fn split(&self) -> (Vec<Span>, Vec<Span>) {
        split_at(&self.spans, pair_count(&self.spans) * 4 / 5)
    }

    /// At most this many of the first pairs, in the same units.
    pub fn head(&self, pairs: usize) -> Self {
        let spans = split_at(&self.spans, pairs).0;
        let end = spans.last().map_or(0, |span| span.end) * self.columns.len();
        Self {
            values: self.values[..end].into(),
            states: self.states,
            columns: self.columns.clone(),
            spans,
        }
    }
}

/// The first `wanted` pairs, and the rest.
pub(super) fn split_at(spans: &[Span], mut wanted: usize) -> (Vec<Span>, Vec<Span>) {
    let (mut first, mut rest) = (Vec::new(), Vec::new());
    for span in spans {
        let taken = wanted.min(span.len() - 1);
        first.extend((taken > 0).then_some(span.start..span.start + taken + 1));
        rest.extend((taken < span.len() - 1).then_some(span.start + taken..span.end));
        wanted -= taken;
    }
    (first, rest)
}

pub(super) fn pair_count(spans: &[Span]) -> usize {
    spans.iter().map(|span| span.len() - 1).sum()
}
