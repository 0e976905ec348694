//! A switching model's parameters.

use core::marker::PhantomData;

use super::Joint;
use super::pair::Pair;
use crate::chain::is_too_fine;
use crate::error::check_probabilities;
use crate::model::Gaussian;
use crate::{Error, Number, Real};

/// `D` states and `P` observations that jump between `K` linear-Gaussian regimes: the stationary
/// conditionally Gaussian observed Markov switching model (SCGOMSM).
///
/// The regime is a Markov chain, and each [`Pair`] of consecutive regimes has its own regressions.
/// The next observation does not depend on the state. That makes the model conditionally Markov
/// switching hidden linear (CMSHLM), so its posterior moments follow from exact recursions.
///
/// Parameters are kept in `f64`; `T` is the precision of the filters.
#[derive(Clone, Debug, PartialEq)]
pub struct SwitchingModel<T: Real, const D: usize, const P: usize, const K: usize> {
    pub(super) initial: [(f64, Joint<D, P>); K],
    pub(super) pairs: [[Pair<D, P>; K]; K],
    pub(super) transform: Transform,
    pub(super) range: Option<Range<D, P>>,
    precision: PhantomData<T>,
}

/// The lowest and highest value of each state, and of each observation, that the model knows.
pub(super) type Range<const D: usize, const P: usize> = ([[f64; 2]; D], [[f64; 2]; P]);

/// What is done to each observation before the model sees it.
///
/// Log-densities, forecasts and simulations are of the transformed observation.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
#[cfg_attr(feature = "serde", serde(rename_all = "snake_case"))]
#[non_exhaustive]
pub enum Transform {
    /// `y`
    #[default]
    Identity,
    /// `√|y|`, which suits volatility when `K` is 2 or 3.
    RootOfMagnitude,
    /// `ln(y² + offset)`, for a positive offset, which keeps a return of zero finite.
    LogOfSquare(f64),
}

impl Transform {
    #[inline(always)]
    pub(super) fn apply<T: Real>(self, y: T) -> T {
        match self {
            Self::Identity => y,
            Self::RootOfMagnitude => y.abs().sqrt(),
            Self::LogOfSquare(offset) => T::of(2.0) * y.hypot(T::of(offset).sqrt()).ln(),
        }
    }

    pub(super) fn check(self) -> Result<(), Error> {
        match self {
            Self::LogOfSquare(offset) if !(offset > 0.0 && offset.is_finite()) => {
                Err(Error::out_of_range("the transform's offset", offset, "finite and above 0"))
            }
            _ => Ok(()),
        }
    }
}

impl<const D: usize, const P: usize, const K: usize> SwitchingModel<f64, D, P, K> {
    /// A model in regression form. `initial` has each regime's probability and law at the first
    /// observation; `pairs[i][j]` applies when regime `j` follows `i`.
    ///
    /// # Errors
    ///
    /// If a number is not finite, probabilities do not sum to one, a covariance is invalid, or that
    /// of an observation is singular.
    pub fn from_regressions(
        initial: [(f64, Joint<D, P>); K],
        pairs: [[Pair<D, P>; K]; K],
    ) -> Result<Self, Error> {
        Self::embedded(initial, pairs, Transform::Identity, None).checked()
    }
}

impl<T: Real, const D: usize, const P: usize, const K: usize> SwitchingModel<T, D, P, K> {
    /// What the code from `to_rust_source` calls. It checks nothing, and its signature is a stored
    /// format.
    #[doc(hidden)]
    pub const fn embedded(
        initial: [(f64, Joint<D, P>); K],
        pairs: [[Pair<D, P>; K]; K],
        transform: Transform,
        range: Option<Range<D, P>>,
    ) -> Self {
        const { assert!(K > 0, "a switching model needs at least one regime") };
        Self { initial, pairs, transform, range, precision: PhantomData }
    }

    pub(super) fn checked(self) -> Result<Self, Error> {
        check_probabilities("the first regime's probabilities", self.initial.iter().map(|r| r.0))?;
        for ((_, joint), row) in self.initial.iter().zip(&self.pairs) {
            joint.check()?;
            let probabilities = row.iter().map(|pair| pair.probability);
            check_probabilities("a regime's transition probabilities", probabilities)?;
            row.iter().try_for_each(Pair::check)?;
        }
        self.transform.check()?;
        for &[low, high] in self.range.iter().flat_map(|(x, y)| x.iter().chain(y)) {
            if !(low < high && (high - low).is_finite()) {
                return Err(Error::out_of_range(
                    "a range's width",
                    high - low,
                    "finite and above 0",
                ));
            }
        }
        Ok(self)
    }

    /// Shows `visit` every number of the model. Their order is part of a checkpoint's identity.
    pub(super) fn for_each_part(&self, mut visit: impl FnMut(&[f64])) {
        for (probability, Joint { state: x, observation: y, cross }) in &self.initial {
            let means: [&[f64]; 3] = [&[*probability], &x.mean, &y.mean];
            means.into_iter().for_each(&mut visit);
            let blocks =
                [x.covariance.as_flattened(), y.covariance.as_flattened(), cross.as_flattened()];
            blocks.into_iter().for_each(&mut visit);
        }
        for Pair { probability, observation: y, state: x, lagged_gain, gain, .. } in
            self.pairs.as_flattened()
        {
            let parts: [&[f64]; 9] = [
                &[*probability],
                y.matrix.as_flattened(),
                &y.offset,
                y.covariance.as_flattened(),
                x.matrix.as_flattened(),
                &x.offset,
                x.covariance.as_flattened(),
                lagged_gain.as_flattened(),
                gain.as_flattened(),
            ];
            parts.into_iter().for_each(&mut visit);
        }
        if self.reads_magnitudes() {
            self.pairs
                .as_flattened()
                .iter()
                .for_each(|pair| visit(pair.magnitude_gain.as_flattened()));
        }
        if let Some((states, observations)) = &self.range {
            visit(states.as_flattened());
            visit(observations.as_flattened());
        }
        visit(&match self.transform {
            Transform::Identity => [0.0, 0.0],
            Transform::RootOfMagnitude => [1.0, 0.0],
            Transform::LogOfSquare(offset) => [2.0, offset],
        });
    }

    /// Refuses a number that overflows `T`, and a variance that underflows it.
    pub(super) fn check_precision(&self) -> Result<(), Error> {
        let mut lost = None;
        self.for_each_part(|values| {
            lost = lost.or(values.iter().copied().find(|&x| !T::of(x).is_finite()))
        });
        let noises = self
            .pairs
            .as_flattened()
            .iter()
            .flat_map(|pair| (0..P).map(|p| pair.observation.covariance[p][p]));
        let spreads =
            self.initial.iter().flat_map(|(_, law)| (0..D).map(|d| law.state.covariance[d][d]));
        match lost.or(noises.chain(spreads).find(|&x| x > 0.0 && T::of(x) < T::MIN_POSITIVE)) {
            Some(value) => Err(Error::out_of_range(
                "a number of the switching model",
                value,
                "within the range of the chosen precision",
            )),
            None => Ok(()),
        }
    }

    /// Whether `T` is too coarse for the model's spreads, where its states and observations lie.
    pub(super) fn is_imprecise(&self) -> bool {
        let state = |law: &Joint<D, P>| {
            let Gaussian { mean, covariance, .. } = law.given(&law.observation.mean).1.state;
            // The rounding of the means piles up over the steps.
            (0..D).any(|d| {
                covariance[d][d] > 0.0 && is_too_fine::<T>(covariance[d][d], 4.0 * mean[d])
            })
        };
        let observation = |pair: &Pair<D, P>, law: &Joint<D, P>| {
            (0..P).any(|p| {
                is_too_fine::<T>(pair.observation.covariance[p][p], law.observation.mean[p])
            })
        };
        let mut regimes = self.initial.iter().enumerate();
        self.check_precision().is_err()
            || regimes.any(|(j, (_, law))| state(law) || observation(&self.pairs[j][j], law))
    }

    /// The mean of the first state and of the first observation.
    pub(super) fn centre(&self) -> ([f64; D], [f64; P]) {
        let ((_, law), _) = Joint::merge(&self.initial.map(|(p, law)| (Number::ln(p), law)));
        (law.state.mean, law.observation.mean)
    }

    /// The same model for filters that run in the precision `U`, as in `cast::<f32>()`. If `U` cannot
    /// hold it, their estimates are [`imprecise`](crate::model::Health::imprecise).
    pub const fn cast<U: Real>(&self) -> SwitchingModel<U, D, P, K> {
        SwitchingModel::embedded(self.initial, self.pairs, self.transform, self.range)
    }

    /// Each regime's probability and law at the first observation.
    pub const fn initial(&self) -> &[(f64, Joint<D, P>); K] {
        &self.initial
    }

    /// `pairs()[i][j]` applies when regime `j` follows `i`.
    pub const fn pairs(&self) -> &[[Pair<D, P>; K]; K] {
        &self.pairs
    }

    /// Whether any pair reads the previous observation, through `D` or `B`. If none does, missing
    /// observations are handled exactly.
    pub fn is_lagged(&self) -> bool {
        self.pairs.as_flattened().iter().any(|pair| {
            pair.observation.matrix != [[0.0; P]; P] || pair.lagged_gain != [[0.0; P]; D]
        })
    }

    pub(super) fn reads_magnitudes(&self) -> bool {
        self.pairs.as_flattened().iter().any(Pair::reads_magnitudes)
    }
}
