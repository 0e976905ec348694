//! Linear-Gaussian models.

use nalgebra::{SMatrix, SVector};

use super::local::{Derivation, Factor, Local, LocalLaw};
use super::{
    Array, GaussianTransition, InitialDensity, Model, ObservationDensity, Of, Simulate, Step,
    TransitionDensity,
};
use crate::dist::{MvNormal, Noise};
use crate::numeric::check_covariance;
use crate::numeric::matrix::{Matrix, affine, array, from_nalgebra, mirrored, transpose};
use crate::{Error, Number, Real};

/// A model that is linear in its state, with Gaussian noise that does not depend on the state.
///
/// The matrices may change with the step's index and inputs. [`model!`](crate::model!) derives them
/// whenever a declaration has this form, and [`LinearModel`] takes fixed ones.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not linear-Gaussian",
    label = "this engine needs a linear-Gaussian model",
    note = "every statement must be `Normal`, `MvNormal` or `=`, with means that are linear in the states and spreads that are free of them",
    note = "for an `Angle` or a `Rotation` use `extended_filter`, and for regimes `imm_filter`",
    note = "`step` may not read an observation; a particle filter has none of these limits"
)]
pub trait LinearGaussian: Model {
    /// Set by models that have checked their own covariances, to spare the engine doing so.
    #[doc(hidden)]
    const COVARIANCES_CHECKED: bool = false;

    /// The state at step 0.
    fn initial(&self, step: &Step<Self>) -> Gaussian<Self::State>;
    /// The state at `step`, given the state before.
    fn transition(&self, step: &Step<Self>) -> Affine<Self::State, Self::State>;
    /// The observation at `step`, given its state.
    fn observation(&self, step: &Step<Self>) -> Affine<Self::Observation, Self::State>;
}

/// A normal distribution over the array type `X`.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Gaussian<X: Array> {
    /// The mean.
    pub mean: X,
    /// The covariance, which may be singular.
    pub covariance: Of<X, X>,
}

impl<T: Real, const N: usize> Copy for Gaussian<[T; N]> {}

impl<T: Real, const N: usize> PartialEq for Gaussian<[T; N]> {
    fn eq(&self, other: &Self) -> bool {
        (self.mean, self.covariance) == (other.mean, other.covariance)
    }
}

impl<T: Real, const N: usize> Gaussian<[T; N]> {
    /// A normal distribution.
    #[inline(always)]
    pub const fn new(mean: [T; N], covariance: [[T; N]; N]) -> Self {
        Self { mean, covariance }
    }
}

/// The law `y ~ N(matrix x + offset, covariance)`, between the array types `Y` and `X`.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Affine<Y: Array, X: Array> {
    /// The matrix, as an array of rows.
    pub matrix: Of<Y, X>,
    /// The offset, inputs included.
    pub offset: Y,
    /// The covariance of the noise, which may be singular.
    pub covariance: Of<Y, Y>,
}

impl<T: Real, const R: usize, const C: usize> Copy for Affine<[T; R], [T; C]> {}

impl<T: Real, const R: usize, const C: usize> PartialEq for Affine<[T; R], [T; C]> {
    fn eq(&self, other: &Self) -> bool {
        (self.matrix, self.offset, self.covariance)
            == (other.matrix, other.offset, other.covariance)
    }
}

impl<T: Real, const R: usize, const C: usize> Affine<[T; R], [T; C]> {
    /// A linear-Gaussian law. `matrix` is an array of rows.
    #[inline(always)]
    pub const fn new(matrix: [[T; C]; R], offset: [T; R], covariance: [[T; R]; R]) -> Self {
        Self { matrix, offset, covariance }
    }

    /// The law at the origin.
    fn local(&self) -> LocalLaw<T, R, C> {
        Local::new(self.offset, transpose(&self.matrix), Factor::of(&self.covariance))
    }

    #[inline(always)]
    fn mean<S: Number<Real = T>>(&self, x: &[S; C]) -> [S; R] {
        affine(&splat(&self.matrix), x, &array![R; i => S::splat(self.offset[i])])
    }

    #[inline(always)]
    fn given<S: Number<Real = T>>(&self, x: &[S; C]) -> MvNormal<S, R> {
        MvNormal::new(self.mean(x), splat(&self.covariance))
    }
}

/// A `law` at another `state` and with another `offset`, if the model has inputs.
#[inline(always)]
fn law_at<S: Number, const R: usize, const C: usize>(
    law: &LocalLaw<S::Real, R, C>,
    offset: Option<&[S::Real; R]>,
    state: &[S; C],
) -> LocalLaw<S, R, C> {
    let mut mean = array![R; i => offset.map_or(S::of(-0.0), |offset| S::splat(offset[i]))];
    for k in 0..C {
        mean = array![R; i => state[k].mul_add(S::splat(law.columns[k][i]), mean[i])];
    }
    let noise =
        Factor::new(splat(&law.noise.columns), array![R; i => S::splat(law.noise.pivots[i])]);
    Local::new(mean, splat(&law.columns), noise)
}

#[inline(always)]
fn splat<S: Number, const R: usize, const C: usize>(
    matrix: &Matrix<S::Real, R, C>,
) -> Matrix<S, R, C> {
    array![R, C; i, j => S::splat(matrix[i][j])]
}

/// A linear-Gaussian model from fixed matrices: `x' = F x + B u + N(0, Q)`, `y = H x + J u + N(0, R)`.
///
/// ```
/// use statefold::model::LinearModel;
/// use statefold::nalgebra::{Matrix1, Matrix1x2, Matrix2, Vector2};
/// use statefold::prelude::*;
///
/// let model = LinearModel::new(
///     (Vector2::zeros(), Matrix2::identity()),                        // first state
///     (Matrix2::new(1.0, 1.0, 0.0, 1.0), Matrix2::identity() * 0.01), // F, Q
///     (Matrix1x2::new(1.0, 0.0), Matrix1::new(1.0)),                  // H, R
/// )?;
/// assert_eq!(model.kalman_filter().step([3.0])?.mean[0], 1.5);
/// # Ok::<(), statefold::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct LinearModel<T: Real, const D: usize, const P: usize, const U: usize = 0> {
    initial: Gaussian<[T; D]>,
    transition: Affine<[T; D], [T; D]>,
    observation: Affine<[T; P], [T; D]>,
    control: Matrix<T, D, U>,
    feedthrough: Matrix<T, P, U>,
    /// The transition and the observation again, as a Kalman filter wants them.
    laws: (LocalLaw<T, D, D>, LocalLaw<T, P, D>),
    /// Their covariances, symmetric to the bit.
    noises: (Matrix<T, D, D>, Matrix<T, P, P>),
}

impl<T: Real, const D: usize, const P: usize> LinearModel<T, D, P> {
    /// A model without inputs, from the first state's mean and covariance, `(F, Q)` and `(H, R)`.
    ///
    /// # Errors
    ///
    /// If an entry is not finite, or a covariance is not symmetric and positive semidefinite.
    pub fn new(
        initial: (SVector<T, D>, SMatrix<T, D, D>),
        transition: (SMatrix<T, D, D>, SMatrix<T, D, D>),
        observation: (SMatrix<T, P, D>, SMatrix<T, P, P>),
    ) -> Result<Self, Error> {
        let initial = Gaussian::new(
            finite("every entry of the initial mean", &initial.0)?.map(|[x]| x),
            covariance("the initial covariance", &initial.1)?,
        );
        let transition = Affine::new(
            finite("every entry of the transition matrix", &transition.0)?,
            [T::zero(); D],
            covariance("the transition covariance", &transition.1)?,
        );
        let observation = Affine::new(
            finite("every entry of the observation matrix", &observation.0)?,
            [T::zero(); P],
            covariance("the observation covariance", &observation.1)?,
        );
        let laws = (transition.local(), observation.local());
        let noises = (mirrored(transition.covariance), mirrored(observation.covariance));
        Ok(Self {
            initial,
            transition,
            observation,
            control: [[]; D],
            feedthrough: [[]; P],
            laws,
            noises,
        })
    }

    /// Adds `U` inputs, which enter the transition through `B` and the observation through `J`.
    ///
    /// # Errors
    ///
    /// If an entry is not finite.
    pub fn with_inputs<const U: usize>(
        self,
        control: SMatrix<T, D, U>,
        feedthrough: SMatrix<T, P, U>,
    ) -> Result<LinearModel<T, D, P, U>, Error> {
        let Self { initial, transition, observation, laws, noises, .. } = self;
        let control = finite("every entry of the control matrix", &control)?;
        let feedthrough = finite("every entry of the feedthrough matrix", &feedthrough)?;
        Ok(LinearModel { initial, transition, observation, control, feedthrough, laws, noises })
    }
}

fn finite<T: Real, const R: usize, const C: usize>(
    quantity: &'static str,
    matrix: &SMatrix<T, R, C>,
) -> Result<Matrix<T, R, C>, Error> {
    match matrix.iter().find(|entry| !entry.is_finite()) {
        Some(entry) => Err(Error::out_of_range(quantity, entry.to_f64(), "finite")),
        None => Ok(from_nalgebra(matrix)),
    }
}

fn covariance<T: Real, const N: usize>(
    quantity: &'static str,
    matrix: &SMatrix<T, N, N>,
) -> Result<Matrix<T, N, N>, Error> {
    let rows = from_nalgebra(matrix);
    check_covariance(quantity, &rows).map(|()| rows)
}

impl<T: Real, const D: usize, const P: usize, const U: usize> Model for LinearModel<T, D, P, U> {
    type Real = T;
    type State = [T; D];
    type Observation = [T; P];
    type Input = [T; U];
    /// `B u` and `J u`.
    type Terms = ([T; D], [T; P]);
    const READS_OBSERVATION: bool = false;
    const READS_STEP: bool = U > 0;
    const HOMOGENEOUS: bool = U == 0;
    const __DERIVATION: Derivation = Derivation {
        transition: true,
        observation: true,
        transition_noise_varies: false,
        observation_noise_varies: false,
        spread_inputs: Some(&[]),
        ..Derivation::NONE
    };

    #[inline(always)]
    fn __next_law<S: Number<Real = T>>(
        &self,
        step: &Step<Self>,
        state: [S; D],
        _: [S; P],
        _: [S; D],
    ) -> Option<LocalLaw<S, D, D>> {
        Some(law_at(&self.laws.0, (U > 0).then_some(&step.terms.0), &state))
    }

    #[inline(always)]
    fn __observation_law<S: Number<Real = T>>(
        &self,
        step: &Step<Self>,
        state: [S; D],
    ) -> Option<LocalLaw<S, P, D>> {
        Some(law_at(&self.laws.1, (U > 0).then_some(&step.terms.1), &state))
    }

    #[inline(always)]
    fn __fixed_laws(
        &self,
    ) -> Option<((&LocalLaw<T, D, D>, &Matrix<T, D, D>), (&LocalLaw<T, P, D>, &Matrix<T, P, P>))>
    {
        Some(((&self.laws.0, &self.noises.0), (&self.laws.1, &self.noises.1)))
    }

    fn identify(&self, visit: &mut dyn FnMut(f64)) {
        let Self { initial, transition, observation, control, feedthrough, .. } = self;
        let squares = [&initial.covariance, &transition.matrix, &transition.covariance]
            .map(|m| m.as_flattened());
        let others = [
            &initial.mean,
            observation.matrix.as_flattened(),
            observation.covariance.as_flattened(),
            control.as_flattened(),
            feedthrough.as_flattened(),
        ];
        squares.into_iter().chain(others).flatten().for_each(|value| visit(value.to_f64()));
    }

    #[inline(always)]
    fn gaussian_initial(&self, step: &Step<Self>) -> Option<Gaussian<[T; D]>> {
        Some(self.initial(step))
    }

    #[inline(always)]
    fn linear_transition(&self, step: &Step<Self>) -> Option<Affine<[T; D], [T; D]>> {
        Some(self.transition(step))
    }

    #[inline(always)]
    fn terms(&self, _: u64, input: &[T; U], _: &[T; P]) -> Result<Self::Terms, Error> {
        Ok((
            affine(&self.control, input, &[T::zero(); D]),
            affine(&self.feedthrough, input, &[T::zero(); P]),
        ))
    }
}

impl<T: Real, const D: usize, const P: usize, const U: usize> LinearGaussian
    for LinearModel<T, D, P, U>
{
    const COVARIANCES_CHECKED: bool = true;

    #[inline(always)]
    fn initial(&self, _: &Step<Self>) -> Gaussian<[T; D]> {
        self.initial
    }

    #[inline(always)]
    fn transition(&self, step: &Step<Self>) -> Affine<[T; D], [T; D]> {
        Affine { offset: step.terms.0, ..self.transition }
    }

    #[inline(always)]
    fn observation(&self, step: &Step<Self>) -> Affine<[T; P], [T; D]> {
        Affine { offset: step.terms.1, ..self.observation }
    }
}

impl<T: Real, const D: usize, const P: usize, const U: usize> LinearModel<T, D, P, U> {
    #[inline(always)]
    fn first_state<S: Number<Real = T>>(&self) -> MvNormal<S, D> {
        MvNormal::new(
            array![D; i => S::splat(self.initial.mean[i])],
            splat(&self.initial.covariance),
        )
    }
}

impl<T: Real, const D: usize, const P: usize, const U: usize> Simulate for LinearModel<T, D, P, U> {
    #[inline(always)]
    fn sample_initial<S: Number<Real = T>>(
        &self,
        _: &Step<Self>,
        noise: &mut impl Noise<S>,
    ) -> [S; D] {
        self.first_state().sample(noise)
    }

    #[inline(always)]
    fn sample_next<S: Number<Real = T>>(
        &self,
        step: &Step<Self>,
        state: [S; D],
        _: [S; P],
        noise: &mut impl Noise<S>,
    ) -> [S; D] {
        self.transition(step).given(&state).sample(noise)
    }

    #[inline(always)]
    fn sample_observation<S: Number<Real = T>>(
        &self,
        step: &Step<Self>,
        state: [S; D],
        noise: &mut impl Noise<S>,
    ) -> [S; P] {
        self.observation(step)
            .given(&state)
            .sample_missing(array![P; i => S::splat(step.observation[i])], noise)
    }
}

impl<T: Real, const D: usize, const P: usize, const U: usize> ObservationDensity
    for LinearModel<T, D, P, U>
{
    #[inline(always)]
    fn observation_log_density<S: Number<Real = T>>(&self, step: &Step<Self>, state: [S; D]) -> S {
        let law = self.observation(step);
        MvNormal::marginal_log_density(
            law.mean(&state),
            splat(&law.covariance),
            array![P; i => S::splat(step.observation[i])],
        )
    }
}

impl<T: Real, const D: usize, const P: usize, const U: usize> InitialDensity
    for LinearModel<T, D, P, U>
{
    #[inline(always)]
    fn initial_log_density<S: Number<Real = T>>(&self, _: &Step<Self>, state: [S; D]) -> S {
        self.first_state().log_density(state)
    }
}

impl<T: Real, const D: usize, const P: usize, const U: usize> TransitionDensity
    for LinearModel<T, D, P, U>
{
    #[inline(always)]
    fn transition_log_density<S: Number<Real = T>>(
        &self,
        step: &Step<Self>,
        state: [S; D],
        _: [S; P],
        next: [S; D],
    ) -> S {
        self.transition(step).given(&state).log_density(next)
    }
}

impl<T: Real, const D: usize, const P: usize, const U: usize> GaussianTransition
    for LinearModel<T, D, P, U>
{
    #[inline(always)]
    fn next_law<S: Number<Real = T>>(
        &self,
        step: &Step<Self>,
        state: [S; D],
        _: [S; P],
    ) -> ([S; D], Matrix<S, D, D>) {
        let law = self.transition(step);
        (law.mean(&state), splat(&law.covariance))
    }
}
