//! The recursion on the covariance itself, which is not factored from one step to the next.
//!
//! Rounding costs a covariance about as many digits as its pivots are smaller than its variances.
//! Finding the pivots would be most of a step, so a cautious estimate of them is carried along: a
//! prediction passes each on and adds the noise's, and an update shrinks none by more than the
//! noise's share in the readings' variance. They are found again only when that estimate runs low.

use super::Recursion;
use super::checks::{WELL_RESOLVED, is_plain, seen};
use crate::checkpoint::{Archive, Kind};
use crate::kalman::arithmetic::column::WIDE;
use crate::kalman::arithmetic::covariance::noise_matrix;
use crate::kalman::arithmetic::dense;
use crate::kalman::arithmetic::factor::Correction;
use crate::kalman::arithmetic::normal::Normal;
use crate::kalman::arithmetic::padded::{self, Padded, PaddedLike};
use crate::kalman::arithmetic::strip::Strip;
use crate::kalman::arithmetic::textbook;
use crate::kalman::arithmetic::turn::turn_covariance;
use crate::kalman::linearisation::Linearisation;
use crate::model::linearised::{Dense, Linearised};
use crate::model::{Array, Model, Moments, ObservationSpace, Space, StateSpace, Step};
use crate::numeric::is_double;
use crate::numeric::matrix::{Matrix, all_finite, array};
use crate::{Number, Real};

/// The least share of a predicted variance that its pivot may have after the update. A step then
/// keeps 10 digits in `f64`, and 4 in `f32`, in the direction in which the belief is narrowest.
#[inline(always)]
pub(in crate::kalman) fn least_share<T: Real>() -> T {
    T::of(if is_double::<T>() { 1.0 / 1_048_576.0 } else { 1.0 / 512.0 })
}

/// Whether a covariance with these `pivots` keeps its digits when it is not factored.
#[inline(always)]
pub(in crate::kalman) fn is_wide<T: Real, const D: usize>(
    covariance: &Matrix<T, D, D>,
    pivots: &[T; D],
) -> bool {
    (0..D).all(|j| pivots[j] >= least_share::<T>() * covariance[j][j])
}

/// The pivots are found at least this often, since their estimate is no strict bound.
const AUDIT_PERIOD: u64 = 64;

#[derive(Clone, Debug)]
pub(in crate::kalman) struct Unfactored<Square, Across, Vector> {
    /// The latest covariance, and room for the next.
    squares: [Square; 2],
    is_second: bool,
    across: Across,
    /// The estimate of the latest covariance's pivots.
    pub pivots: Vector,
}

type Held<T, const D: usize, const P: usize> = Unfactored<Padded<T, D, D>, Padded<T, D, P>, [T; D]>;
type Square<M, Columns> = PaddedLike<<M as Model>::Real, <M as Model>::State, Columns>;
pub(in crate::kalman) type UnfactoredOf<M> = Unfactored<
    Square<M, <M as Model>::State>,
    Square<M, <M as Model>::Observation>,
    <M as Model>::State,
>;

impl Unfactored<(), (), ()> {
    #[inline(always)]
    pub fn blank<M: Model>() -> UnfactoredOf<M> {
        let square = padded::zeros::<M::Real, M::State, M::State>;
        Unfactored {
            squares: [square(), square()],
            is_second: false,
            across: padded::zeros::<M::Real, M::State, M::Observation>(),
            pivots: Array::repeat(Number::of(0.0)),
        }
    }
}

impl<Square: Clone, Across, Vector: Copy> Unfactored<Square, Across, Vector> {
    #[inline(always)]
    pub fn latest(&self) -> &Square {
        &self.squares[usize::from(self.is_second)]
    }

    #[inline(always)]
    pub fn latest_mut(&mut self) -> &mut Square {
        &mut self.squares[usize::from(self.is_second)]
    }

    /// What the latest trial has written.
    #[inline(always)]
    pub fn next(&self) -> &Square {
        &self.squares[usize::from(!self.is_second)]
    }

    #[inline(always)]
    pub fn parts(&mut self) -> ((&Square, &Vector), &mut Square, &mut Across) {
        let [first, second] = &mut self.squares;
        let (latest, next) = if self.is_second { (second, first) } else { (first, second) };
        ((latest, &self.pivots), next, &mut self.across)
    }

    /// Makes the trial's covariance the latest.
    #[inline(always)]
    pub fn accept(&mut self, pivots: Vector) {
        (self.is_second, self.pivots) = (!self.is_second, pivots);
    }

    #[inline(always)]
    pub fn copy_from(&mut self, other: &Self) {
        self.latest_mut().clone_from(other.latest());
        self.pivots = other.pivots;
    }
}

impl<T: Real, const D: usize, const P: usize> Held<T, D, P> {
    /// Takes on a `covariance` that has these `pivots`, unless it is too narrow.
    #[inline(always)]
    pub fn open(&mut self, covariance: &Matrix<T, D, D>, pivots: &[T; D]) -> bool {
        let is_wide = is_wide(covariance, pivots);
        if is_wide {
            self.latest_mut().read_from(covariance);
            self.pivots = *pivots;
        }
        is_wide
    }

    /// Walks the estimate of the pivots, and the lower triangle, column by column.
    pub fn persist(&mut self, archive: &mut Archive) {
        archive.numbers(&mut self.pivots, Kind::Nonnegative);
        let covariance = self.latest_mut();
        for j in 0..D {
            archive.number(&mut covariance.column_mut(j)[j], Kind::Nonnegative);
            for i in j + 1..D {
                archive.number(&mut covariance.column_mut(j)[i], Kind::Finite);
                covariance.column_mut(i)[j] = covariance.column(j)[i];
            }
        }
    }
}

/// A prediction, but for its covariance.
pub(in crate::kalman) struct Prior<T, const D: usize> {
    pub mean: [T; D],
    pivots: [T; D],
    variances: [T; D],
}

/// The law of some readings under a prediction.
pub(in crate::kalman) struct Projection<T, const P: usize> {
    mean: [T; P],
    /// Its lower triangle.
    covariance: Matrix<T, P, P>,
    noises: [T; P],
}

impl<S: Real, const P: usize> Projection<S, P> {
    #[inline(always)]
    pub fn moments(&self) -> Option<Moments<S, P>> {
        let whole = array![P, P; p, q => self.covariance[p.min(q)][p.max(q)]];
        let is_finite = all_finite(&self.mean) && (0..P).all(|p| whole[p][p].is_finite());
        is_finite.then(|| Moments { mean: self.mean.into(), covariance: whole.into() })
    }
}

/// A step whose covariance is the [next](Unfactored::next) one.
pub(in crate::kalman) struct Trial<T, const D: usize, const P: usize> {
    pub mean: [T; D],
    pub pivots: [T; D],
    pub correction: Correction<T, D, P>,
}

/// `$body` with the `$law` of a block: the model's own if it has one, or else a dense one.
macro_rules! with_law {
    ($block:literal, $own:expr, $fixed:expr, $local:expr, |$law:ident| $body:expr) => {
        if const { M::__DERIVATION.linearised[$block] } {
            let $law = &$own.expect("derived");
            $body
        } else if let Some((mean, (law, noise))) = $fixed {
            let $law = &Dense::new(mean, law, noise);
            $body
        } else {
            let law = &$local.ok()?;
            let is_diagonal = M::__DERIVATION.diagonal_noises[$block] && !M::READS_OBSERVATION;
            let noise = &noise_matrix(&law.noise, is_diagonal);
            let $law = &Dense::new(law.mean, law, noise);
            $body
        }
    };
}
pub(in crate::kalman) use with_law;

impl<M, L, T: Real, const D: usize, const P: usize> Recursion<'_, M, L>
where
    M: Model<Real = T, State = [T; D], Observation = [T; P]>,
    L: Linearisation<M, D, P>,
{
    /// Whether steps are taken so. The model's own factored code is quicker without vectors, and
    /// for more readings than states; sigma points need factors anyway.
    pub const UNFACTORED: bool = !L::PROJECTED && !(Self::UNROLLED && (D < WIDE || P > D));

    /// An ordinary step from the mean of `before`, unless it would lose digits.
    #[inline(always)]
    pub fn step_unfactored<V: Strip<T, N>, const N: usize>(
        &self,
        before: &Normal<T, D>,
        held: &mut Held<T, D, P>,
        steps @ [_, step]: [&Step<M>; 2],
    ) -> Option<Trial<T, D, P>> {
        let (latest, next, across) = held.parts();
        let (prior, mut forecast) =
            (self.predict_unfactored::<V, N>(before, latest, next, steps)?, None);
        if step.is_observed() {
            let seen = if P == 1 { [true; P] } else { seen(step) };
            forecast =
                Some(self.project::<V, N>((before, prior.mean), (next, across), step, &seen)?);
        }
        self.update_unfactored::<V, N>(prior, forecast, (next, across), step)
    }

    /// Predicts the `next` covariance from the `latest`, which has these estimated `pivots`.
    #[inline(always)]
    pub fn predict_unfactored<V: Strip<T, N>, const N: usize>(
        &self,
        before: &Normal<T, D>,
        (latest, pivots): (&Padded<T, D, D>, &[T; D]),
        next: &mut Padded<T, D, D>,
        steps @ [_, step]: [&Step<M>; 2],
    ) -> Option<Prior<T, D>> {
        let (model, mean) = (self.model, before.mean);
        with_law!(
            0,
            model.__next_linearised(step, mean),
            model.__fixed_laws().and_then(|laws| {
                Some((model.__next_mean(step, mean, [T::zero(); P], mean)?, laws.0))
            }),
            L::transition(model, self.level, steps, before),
            |law| {
                let (mut pivots, fresh) = (law.inherited(pivots), law.noise_pivots());
                (0..D).for_each(|j| pivots[j] += fresh[j]);
                let variances = textbook::predict::<T, V, N, D>(law, latest, next, None);
                Some(Prior { mean: law.mean(), pivots, variances })
            }
        )
    }

    /// The same for a transition that changes nothing.
    #[inline(always)]
    pub fn stand_still(
        before: &Normal<T, D>,
        (latest, &pivots): (&Padded<T, D, D>, &[T; D]),
        next: &mut Padded<T, D, D>,
    ) -> Prior<T, D> {
        next.copy_from(latest);
        Prior {
            mean: before.mean,
            pivots,
            variances: core::array::from_fn(|j| latest.column(j)[j]),
        }
    }

    /// The law of the `wanted` readings at a predicted `mean`, and their covariances `across` the states.
    #[inline(always)]
    pub fn project<V: Strip<T, N>, const N: usize>(
        &self,
        (before, mean): (&Normal<T, D>, [T; D]),
        (predicted, across): (&Padded<T, D, D>, &mut Padded<T, D, P>),
        step: &Step<M>,
        wanted: &[bool; P],
    ) -> Option<Projection<T, P>> {
        let model = self.model;
        with_law!(
            1,
            model.__observation_linearised(step, mean),
            model
                .__fixed_laws()
                .and_then(|laws| Some((model.__observation_mean(step, mean)?, laws.1))),
            L::observation(model, self.level, step, &Normal { mean, ..*before }),
            |law| {
                let covariance = textbook::project::<T, V, N, D, P>(law, predicted, wanted, across);
                Some(Projection { mean: law.mean(), covariance, noises: law.noise_pivots() })
            }
        )
    }

    /// Updates by the step's readings, if it has any and so a `forecast`, and checks the result's digits.
    #[inline(always)]
    pub fn update_unfactored<V: Strip<T, N>, const N: usize>(
        &self,
        Prior { mut mean, mut pivots, variances: predicted }: Prior<T, D>,
        forecast: Option<Projection<T, P>>,
        (next, across): (&mut Padded<T, D, D>, &mut Padded<T, D, P>),
        step: &Step<M>,
    ) -> Option<Trial<T, D, P>> {
        let mut correction = Correction::none();
        if let Some(forecast) = forecast {
            let innovations = ObservationSpace::<M>::minus(&step.observation, &forecast.mean);
            let seen = if P == 1 { [true; P] } else { seen(step) };
            let share;
            (correction, share) = textbook::update::<T, V, N, D, P>(
                next,
                (across, forecast.covariance, &forecast.noises),
                (innovations, &seen),
                least_share(),
            )?;
            (0..D).for_each(|j| pivots[j] *= share);
            mean = StateSpace::<M>::plus(&mean, &correction.shift);
            if const { Self::TURNS } {
                let (entries, stride) = next.with_stride_mut();
                turn_covariance::<StateSpace<M>, T, D>(entries, stride, &correction.shift);
            }
        }
        let (widths, resolution) = ((&predicted, least_share()), (&mean, T::of(WELL_RESOLVED)));
        let is_due = step.index.is_multiple_of(AUDIT_PERIOD);
        if is_due || !textbook::has_room::<T, V, N, D>(&pivots, widths, resolution) {
            if is_due {
                dense::flush(next);
            }
            pivots = self.audit(next, mean, predicted)?;
        }
        Some(Trial { mean, pivots, correction })
    }

    /// The pivots of a `covariance`, if they have kept their share of the `predicted` variances.
    #[inline(never)]
    fn audit(
        &self,
        covariance: &Padded<T, D, D>,
        mean: [T; D],
        predicted: [T; D],
    ) -> Option<[T; D]> {
        let mut belief = Normal::zeros();
        dense::factorise_padded(self.level, covariance, &mut belief.factor);
        let pivots = belief.factor.pivots;
        let is_fine = |j: usize| {
            pivots[j] >= least_share::<T>() * predicted[j]
                && is_plain(&[mean[j]], &[[covariance.column(j)[j]]])
        };
        (0..D).all(is_fine).then_some(pivots)
    }
}
