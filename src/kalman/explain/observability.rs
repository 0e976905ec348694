//! The changes to a first state that no later reading would show.

use alloc::{string::String, vec::Vec};
use core::fmt;

use nalgebra::{DMatrix, DVector};

use super::matrices;
use crate::error::check_length;
use crate::kalman::{KalmanFilter, Linearisation};
use crate::model::{Model, NoInputs, ObservationSpace, Space, StateSpace, Step, entry_name};
use crate::{Error, Number, Real};

/// What the readings along a path do not determine. It prints as a sentence for each direction.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Observability {
    /// A basis of the changes to the first state that leave every reading's mean as it is.
    pub unobservable: Vec<Direction>,
}

/// A change to some entries of the state.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Direction {
    /// The declared name of each entry that changes, and by how much. The first changes by 1.
    pub changes: Vec<(String, f64)>,
}

impl Observability {
    /// Whether the readings determine every state.
    pub fn is_observable(&self) -> bool {
        self.unobservable.is_empty()
    }
}

impl fmt::Display for Observability {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Some((first, rest)) = self.unobservable.split_first() else {
            return f.write_str("every state is observable");
        };
        write!(f, "{first}")?;
        rest.iter().try_for_each(|direction| write!(f, "\n{direction}"))
    }
}

impl fmt::Display for Direction {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let [(name, _)] = &self.changes[..] {
            return write!(f, "{name} is not observable");
        }
        f.write_str("a joint change of ")?;
        for (n, (name, change)) in self.changes.iter().enumerate() {
            let joint = if n == 0 {
                ""
            } else if n + 1 == self.changes.len() {
                " and "
            } else {
                ", "
            };
            let rounded: f64 = alloc::format!("{change:.2e}").parse().unwrap_or(*change);
            write!(f, "{joint}{name} by {rounded}")?;
        }
        f.write_str(" is not observable")
    }
}

impl<M, L, T: Real, const D: usize, const P: usize, const U: usize> KalmanFilter<M, L>
where
    M: Model<Real = T, State = [T; D], Observation = [T; P], Input = [T; U]>,
    L: Linearisation<M, D, P>,
{
    /// Which combinations of states the readings do not determine, along the noise-free path from
    /// `start`. Of the `observations`, what counts is which are there and which are NaN.
    ///
    /// ```
    /// use statefold::{models::DoubleIntegrator, prelude::*};
    ///
    /// let filter = DoubleIntegrator::default().kalman_filter();
    /// let once = filter.observability([0.0, 1.0], &[[0.0], [f64::NAN]])?;
    /// assert_eq!(once.to_string(), "velocity is not observable");
    /// assert!(filter.observability([0.0, 1.0], &[[0.0]; 2])?.is_observable());
    /// # Ok::<(), statefold::Error>(())
    /// ```
    ///
    /// # Errors
    ///
    /// If an observation is infinite, or the model's arithmetic fails on the way.
    pub fn observability(
        &self,
        start: [T; D],
        observations: &[[T; P]],
    ) -> Result<Observability, Error>
    where
        [T; U]: NoInputs,
    {
        self.observability_with(start, observations, NoInputs::none(observations.len()))
    }

    /// The same, with the inputs of each step.
    ///
    /// # Errors
    ///
    /// Also if the model refuses an input, or the lengths differ.
    pub fn observability_with(
        &self,
        start: [T; D],
        observations: &[[T; P]],
        inputs: &[[T; U]],
    ) -> Result<Observability, Error> {
        check_length("the inputs", observations.len(), inputs.len())?;
        let (mut state, mut before, mut rows) = (start, None, Rows::new(D));
        let mut carried = DMatrix::<f64>::identity(D, D);
        for (index, (&observation, &input)) in (0..).zip(observations.iter().zip(inputs)) {
            let step = Step::new(self.model(), index, observation, input)?;
            if let Some(before) = &before {
                let law = self.transition_at(state, [before, &step])?;
                let slopes = matrices(&law, "the linearised step", index)?.1;
                carried = DMatrix::from_fn(D, D, |i, j| slopes[(i, j)].to_f64()) * carried;
                carried /= carried.amax().max(f64::MIN_POSITIVE);
                state = law.mean;
            }
            let slopes =
                matrices(&self.observation_at(state, &step)?, "the linearised observation", index)?
                    .1;
            let seen = ObservationSpace::<M>::present(&observation);
            for p in (0..P).filter(|&p| seen[p]) {
                rows.add(&DVector::from_fn(D, |i, _| slopes[(p, i)].to_f64()), &carried);
            }
            before = Some(step);
        }
        // The axes of a rotation have one unit, and a tiny entry along one of them is only rounding.
        for i in
            (1..D).chain((1..D).rev()).filter(|&i| StateSpace::<M>::domain(i).is_continuation())
        {
            let size = rows.sizes[i].max(rows.sizes[i - 1]);
            (rows.sizes[i - 1], rows.sizes[i]) = (size, size);
        }
        let named = |changes: DVector<f64>| {
            let changed = changes.iter().enumerate().filter(|(_, change)| **change != 0.0);
            Direction {
                changes: changed.map(|(i, &change)| (entry_name::<M>(i), change)).collect(),
            }
        };
        let directions = rows.null_space(Number::sqrt(T::EPSILON.to_f64()));
        Ok(Observability { unobservable: directions.into_iter().map(named).collect() })
    }
}

/// The observability matrix, as its triangular factor. Each row is scaled to count alike.
struct Rows {
    root: DMatrix<f64>,
    /// For each state, the largest that its entry would be if nothing cancelled.
    sizes: DVector<f64>,
}

impl Rows {
    fn new(states: usize) -> Self {
        Self { root: DMatrix::zeros(states, states), sizes: DVector::zeros(states) }
    }

    fn add(&mut self, slopes: &DVector<f64>, carried: &DMatrix<f64>) {
        let sizes = carried.abs().tr_mul(&slopes.abs());
        let scale = sizes.max().max(f64::MIN_POSITIVE);
        self.sizes = self.sizes.sup(&(sizes / scale));
        let mut stacked = self.root.clone().insert_row(self.sizes.len(), 0.0);
        stacked.set_row(self.sizes.len(), &(slopes.tr_mul(carried) / scale));
        self.root = stacked.qr().unpack_r();
    }

    /// Each column that the later ones explain within the `tolerance` gives one direction.
    fn null_space(&self, tolerance: f64) -> Vec<DVector<f64>> {
        let states = self.sizes.len();
        let units = self.sizes.map(|size| if size > 0.0 { size.recip() } else { 1.0 });
        let scaled = &self.root * DMatrix::from_diagonal(&units);
        // Orthonormal columns, each with the combination of states that gives it.
        let (mut basis, mut directions) = (Vec::<(DVector<f64>, DVector<f64>)>::new(), Vec::new());
        for i in (0..states).rev() {
            let mut rest = scaled.column(i).into_owned();
            let mut changes = DVector::from_fn(states, |k, _| f64::from(k == i));
            // Twice, since once leaves too much where the columns are nearly parallel.
            for (column, made_of) in basis.iter().chain(&basis) {
                let share = column.dot(&rest);
                (rest, changes) = (rest - column * share, changes - made_of * share);
            }
            let length = rest.norm();
            if length > tolerance * scaled.amax() {
                basis.push((rest / length, changes / length));
            } else {
                changes.apply(|change| *change *= f64::from(change.abs() > tolerance));
                directions.push(changes.component_mul(&units) / units[i]);
            }
        }
        directions.reverse();
        directions
    }
}
