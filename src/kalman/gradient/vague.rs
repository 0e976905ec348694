//! A start that is diffuse, or far wider than the noise, as a regression (de Jong, 1991).
//!
//! The first state is `mean + Σ βⱼ directionⱼ`, plus a modest error. Each direction is filtered as
//! a series of zeros, whose innovations are the regressors of the data's. Once `β` is well
//! determined, it is folded into the state.

use alloc::vec::Vec;

use nalgebra::{DMatrix, DVector};

use super::products::{Matrix, add_scaled, combined};
use super::stages::Stages;
use crate::model::Model;
use crate::{Number, Real};

/// A variance that is this many times what the readings resolve would cost digits.
const VAGUE: f64 = 1e4;
/// With a variance inflation factor above this, a coefficient is not determined at all.
const UNDETERMINED: f64 = 1e22;

pub(super) struct Start<const D: usize> {
    pub mean: [f64; D],
    pub covariance: Matrix<D, D>,
    /// Each with the diffuse state that it stands for, if any.
    pub directions: Vec<([f64; D], Option<usize>)>,
    pub regression: Regression,
}

impl<const D: usize> Start<D> {
    pub fn new<M, T: Real, const P: usize, const U: usize>(
        stages: &Stages<'_, M, T, D, P, U>,
    ) -> Option<Self>
    where
        M: Model<Real = T, State = [T; D], Observation = [T; P], Input = [T; U]>,
    {
        let law = stages.model.__initial_law(&stages.step(0)?, [T::zero(); D])?;
        let finite = (0..D).map(|k| (law.noise.columns[k], law.noise.pivots[k].to_f64(), None));
        let diffuse = (0..D).map(|k| (law.columns[k], f64::INFINITY, Some(k)));
        let sources: Vec<_> = (finite.chain(diffuse))
            .filter(|(column, variance, _)| *variance != 0.0 && *column != [T::zero(); D])
            .map(|(column, variance, state)| (column.map(T::to_f64), variance, state))
            .collect();

        // How far each direction moves each reading in the first steps, and how far the noise does.
        let (mut transition, mut observation) = Stages::<M, T, D, P, U>::blank_laws();
        let mut effects: Vec<_> = sources.iter().map(|source| (source.0, [0.0f64; P])).collect();
        let (mut spread, mut noises) = ([[0.0; D]; D], [0.0f64; P]);
        for t in 0..stages.observations.len().min(D + 1) {
            if t == 0 || !matches!(M::__DERIVATION.spread_inputs, Some([])) {
                stages.read_laws(t, (&mut transition, &mut observation))?;
            }
            if t > 0 {
                spread = transition.spread(&spread).1;
            }
            let cross: Matrix<P, D> =
                super::products::transpose_times(&observation.columns, &spread);
            for p in 0..P {
                let signal: f64 = (0..D).map(|k| cross[p][k] * observation.columns[k][p]).sum();
                noises[p] = noises[p].max(signal + observation.variances[p]);
            }
            for (column, squares) in &mut effects {
                if t > 0 {
                    *column = combined([0.0; D], &transition.columns, column);
                }
                let effect = combined([0.0; P], &observation.columns, column);
                (0..P).for_each(|p| squares[p] = squares[p].max(effect[p] * effect[p]));
            }
        }

        let (mut covariance, mut directions, mut rests) = ([[0.0; D]; D], Vec::new(), Vec::new());
        for ((column, mut variance, state), (_, squares)) in sources.into_iter().zip(effects) {
            let ratios = (0..P).filter(|&p| noises[p] > 0.0).map(|p| noises[p] / squares[p]);
            let resolved = ratios.fold(f64::INFINITY, f64::min);
            if state.is_some() || variance > VAGUE * resolved {
                // What stays behind gives a reading without noise a variance.
                let kept = if resolved.is_finite() { resolved } else { 0.0 };
                directions.push((column, state));
                rests.push(variance - kept);
                variance = kept;
            }
            (0..D).for_each(|i| add_scaled(&mut covariance[i], variance * column[i], &column));
        }
        let regression = Regression::new(&rests);
        Some(Self { mean: law.mean.map(T::to_f64), covariance, directions, regression })
    }
}

/// Least squares by Givens rotations, which keep the digits of data far from zero.
pub(super) struct Regression {
    /// The triangle of the regressors and, last, the data.
    triangle: DMatrix<f64>,
    log_prior: f64,
}

/// The coefficients' posterior.
#[derive(Default)]
pub(super) struct Coefficients {
    pub mean: DVector<f64>,
    /// Their covariance is `root rootᵀ`.
    pub root: DMatrix<f64>,
    /// The logarithm of the integral over them.
    pub log_likelihood: f64,
}

impl Regression {
    /// With these prior `variances`, which may be infinite.
    fn new(variances: &[f64]) -> Self {
        let precisions = variances.iter().map(|&variance| Number::sqrt(variance).recip());
        let diagonal = DVector::from_iterator(variances.len() + 1, precisions.chain([0.0]));
        let logs = variances.iter().filter(|variance| variance.is_finite()).map(|&v| Number::ln(v));
        Self { triangle: DMatrix::from_diagonal(&diagonal), log_prior: -0.5 * logs.sum::<f64>() }
    }

    pub fn add(&mut self, row: &mut [f64]) {
        for j in 0..row.len() {
            if row[j] != 0.0 {
                let length = Number::hypot(self.triangle[(j, j)], row[j]);
                let (cosine, sine) = (self.triangle[(j, j)] / length, row[j] / length);
                for k in j..row.len() {
                    let own = &mut self.triangle[(j, k)];
                    (*own, row[k]) = (cosine * *own + sine * row[k], cosine * row[k] - sine * *own);
                }
            }
        }
    }

    /// `None` while the coefficients are too nearly collinear to be folded, or at the series' end
    /// to be known at all.
    pub fn solve(&self, is_last: bool) -> Option<Coefficients> {
        let size = self.triangle.nrows() - 1;
        let upper = self.triangle.view((0, 0), (size, size));
        let root = upper.solve_upper_triangular(&DMatrix::identity(size, size))?;
        let inflation = |j: usize| root.row(j).norm_squared() * upper.column(j).norm_squared();
        (0..size)
            .all(|j| inflation(j) < if is_last { UNDETERMINED } else { VAGUE })
            .then_some(())?;
        let logs: f64 = (0..size).map(|j| Number::ln(upper[(j, j)])).sum();
        Some(Coefficients {
            mean: -&root * self.triangle.column(size).rows(0, size),
            log_likelihood: self.log_prior
                - logs
                - 0.5 * Number::powi(self.triangle[(size, size)], 2),
            root,
        })
    }
}
