//! Updates by readings that are not linear in the state: iterating them, and watching over them.

use super::Recursion;
use super::checks::seen;
use crate::checkpoint::{Archive, Kind};
use crate::engine::Tick;
use crate::kalman::arithmetic::backward::Carried;
use crate::kalman::arithmetic::dense::marginal_noise;
use crate::kalman::arithmetic::factor::{Correction, Response};
use crate::kalman::arithmetic::normal::Normal;
use crate::kalman::arithmetic::turn::{turn_factor, turn_vector, turns};
use crate::kalman::linearisation::Linearisation;
use crate::kalman::recursion::checks::{log_density, log_peak};
use crate::model::local::{FactorOf, LocalLaw};
use crate::model::{Estimate, Model, ObservationSpace, Space, StateSpace, Step};
use crate::numeric::matrix::{affine, array, dot, transpose};
use crate::{Error, Real};

/// One pass is enough if its line misses by less than this, in squared deviations of the noise.
const STRAIGHT: f64 = 1e-3;
/// The passes of the second opinion, which are enough to turn a body over.
const THOROUGH: u32 = 20;
/// The two opinions agree within this squared distance, in the filter's own deviations.
const AGREEMENT: f64 = 4.0;
/// The second is dropped once the readings have favoured the filter by this much log-density.
const REFUTED: f64 = 20.0;

/// The squared length of a `vector` under a covariance. Directions without variance do not count.
#[inline(always)]
fn squared_length<T: Real, const N: usize>(factor: &FactorOf<T, N>, mut vector: [T; N]) -> T {
    let mut sum = T::zero();
    for k in 0..N {
        for i in k + 1..N {
            vector[i] = (-factor.columns[k][i]).mul_add(vector[k], vector[i]);
        }
        if factor.pivots[k] > T::zero() {
            sum += vector[k] * vector[k] / factor.pivots[k];
        }
    }
    sum
}

/// The readings as a line through one point.
struct Pass<T, const D: usize, const P: usize> {
    point: [T; D],
    /// That of the point from the prior's mean.
    offset: [T; D],
    /// Its slopes are in the prior's frame.
    law: LocalLaw<T, P, D>,
    innovations: [T; P],
    cost: T,
}

/// The iterated filter's belief, kept from an update that may have gone astray until the two agree.
#[derive(Clone, Debug)]
pub(in crate::kalman) struct Opinion<Belief> {
    belief: Belief,
    /// How far the recent readings favour the filter's own, in log-density.
    deficit: f64,
}

impl<T: Real, const D: usize> Opinion<Normal<T, D>> {
    pub fn persist(opinion: &mut Option<Self>, archive: &mut Archive) {
        let mut is_there = opinion.is_some();
        archive.flag(&mut is_there);
        if !is_there {
            return *opinion = None;
        }
        let own =
            opinion.get_or_insert(Self { belief: Normal::independent(T::zero()), deficit: 0.0 });
        own.belief.persist(archive, false);
        archive.number(&mut own.deficit, Kind::Nonnegative);
    }
}

impl<M, L, S: Real, const D: usize, const P: usize> Recursion<'_, M, L>
where
    M: Model<Real = S, State = [S; D], Observation = [S; P]>,
    L: Linearisation<M, D, P>,
{
    pub const CURVED: bool = !L::EXACT && M::__CURVED_READINGS;

    /// The squared length of the `misses` that are `seen`, under the readings' `noise`.
    #[inline(always)]
    fn weighed(noise: &FactorOf<S, P>, misses: &[S; P], seen: &[bool; P]) -> S {
        let misses = array![P; p => if seen[p] { misses[p] } else { S::zero() }];
        if const { P == 1 || M::__DERIVATION.diagonal_noises[1] } {
            let term = |p: usize| {
                if noise.pivots[p] > S::zero() {
                    misses[p] * misses[p] / noise.pivots[p]
                } else {
                    S::zero()
                }
            };
            return (0..P).fold(S::of(-0.0), |sum, p| sum + term(p));
        }
        squared_length(&marginal_noise(noise, seen), misses)
    }

    /// Whether an update that ended at `mean` needs no second look. Under a linear law, what it
    /// leaves of the innovations is never longer than they were.
    #[inline(always)]
    pub fn holds(&self, step: &Step<M>, mean: &[S; D], correction: &Correction<S, D, P>) -> bool {
        if const { !Self::CURVED } || !step.is_observed() {
            return true;
        }
        let Ok(law) = L::tangent(self.model, step, *mean) else { return false };
        let misses = ObservationSpace::<M>::minus(&step.observation, &law.mean);
        Self::weighed(&law.noise, &misses, &seen(step)) <= correction.distance + S::one()
            && (L::PROJECTED
                || self.iterations == 1
                || self.is_straight(step, mean, &correction.shift))
    }

    /// Whether the readings are as good as linear along the `shift` that led to `mean`.
    #[inline(never)]
    fn is_straight(&self, step: &Step<M>, mean: &[S; D], shift: &[S; D]) -> bool {
        let ends = [*mean, StateSpace::<M>::plus(mean, &shift.map(|by| -by))];
        let [Ok(end), Ok(start)] = ends.map(|point| L::tangent(self.model, step, point)) else {
            return false;
        };
        let back = ObservationSpace::<M>::minus(&start.mean, &end.mean);
        Self::weighed(&end.noise, &affine(&transpose(&end.columns), shift, &back), &seen(step))
            <= S::of(STRAIGHT)
    }

    /// The update by Gauss-Newton passes (Bell and Cathey, 1993). A pass that makes things worse is
    /// halved. The noise stays that of the prior's mean, so that all passes have one goal.
    #[inline(never)]
    pub fn iterate(
        &self,
        belief: &mut Normal<S, D>,
        step: &Step<M>,
        carried: &mut impl Carried<S, D>,
    ) -> Result<Correction<S, D, P>, Error> {
        let (prior, seen) = (*belief, seen(step));
        let mut best = self.pass(&prior, step, prior.mean, None)?;
        let is_noisy = (0..P).all(|p| !seen[p] || best.law.noise.pivots[p] > S::zero());
        let mut target = None;
        for count in 1..self.iterations {
            let point = match target {
                Some(point) => point,
                None => {
                    let shift = self.take(&best, belief, &seen, &mut ()).shift;
                    let (point, moved) =
                        (belief.mean, StateSpace::<M>::minus(&belief.mean, &best.point));
                    let is_done = if count == 1 && is_noisy {
                        self.is_straight(step, &point, &shift)
                    } else {
                        squared_length(&belief.factor, moved) < S::EPSILON.sqrt()
                    };
                    *belief = prior;
                    if is_done {
                        break;
                    }
                    point
                }
            };
            let pass = self.pass(&prior, step, point, Some(&best.law.noise))?;
            target = None;
            if pass.cost <= best.cost * (S::one() + S::EPSILON.sqrt()) || !is_noisy {
                best = pass;
            } else {
                let half = StateSpace::<M>::minus(&point, &best.point).map(|by| by * S::of(0.5));
                target = Some(StateSpace::<M>::plus(&best.point, &half));
            }
        }
        Ok(self.take(&best, belief, &seen, carried))
    }

    fn pass(
        &self,
        prior: &Normal<S, D>,
        step: &Step<M>,
        point: [S; D],
        noise: Option<&FactorOf<S, P>>,
    ) -> Result<Pass<S, D, P>, Error> {
        let mut law = L::tangent(self.model, step, point)?;
        law.noise = *noise.unwrap_or(&law.noise);
        let offset = noise.map_or([S::zero(); D], |_| StateSpace::<M>::minus(&point, &prior.mean));
        for (first, turn) in turns::<StateSpace<M>, S, D>(&offset) {
            let own = array![P, 3; p, a => law.columns[first + a][p]];
            for (b, turn) in transpose(&turn).iter().enumerate() {
                law.columns[first + b] = array![P; p => dot(&own[p], turn)];
            }
        }
        let misses = ObservationSpace::<M>::minus(&step.observation, &law.mean);
        let cost =
            Self::weighed(&law.noise, &misses, &seen(step)) + squared_length(&prior.factor, offset);
        Ok(Pass {
            point,
            offset,
            innovations: affine(&transpose(&law.columns), &offset, &misses),
            law,
            cost,
        })
    }

    /// Updates the prior `belief` by the line of a `pass`.
    fn take(
        &self,
        pass: &Pass<S, D, P>,
        belief: &mut Normal<S, D>,
        seen: &[bool; P],
        carried: &mut impl Carried<S, D>,
    ) -> Correction<S, D, P> {
        let response =
            Response { columns: &pass.law.columns, projected: false, noise: &pass.law.noise };
        let correction = carried.absorb::<P, false>(
            self.level,
            &mut belief.factor,
            response,
            (&pass.innovations, seen),
        );
        let mut rest = array![D; i => correction.shift[i] - pass.offset[i]];
        turns::<StateSpace<M>, S, D>(&pass.offset).for_each(|turn| turn_vector(&mut rest, &turn));
        let (origin, mean) = (belief.mean, StateSpace::<M>::plus(&pass.point, &rest));
        belief.mean = mean;
        if const { Self::TURNS } {
            turn_factor::<StateSpace<M>, S, D>(
                &mut belief.factor,
                carried.columns(),
                &StateSpace::<M>::minus(&mean, &origin),
            );
        }
        correction
    }

    /// Takes the step from `old` to `new` with the iterated filter too, going on from its own belief
    /// if there is an `opinion`. While the two differ, the `estimate` is imprecise.
    ///
    /// A failed linearisation leaves an error that the covariance does not know of, and later
    /// readings remove it at a rate that only running them can tell.
    #[inline(never)]
    pub fn consult(
        &self,
        opinion: &mut Option<Opinion<Normal<S, D>>>,
        [old, new]: [&Normal<S, D>; 2],
        tick: Tick<'_, Step<M>>,
        estimate: &mut Estimate<S, D>,
    ) {
        let (start, deficit) =
            opinion.as_ref().map_or((old, 0.0), |own| (&own.belief, own.deficit));
        let thorough = Self { iterations: THOROUGH.max(self.iterations), ..*self };
        let mut belief = *start;
        let found = thorough.predict(start, &mut belief, tick).and_then(|()| {
            let Correction { variances, distance, .. } = thorough.update(&mut belief, tick.step)?;
            let own = log_density(log_peak(&variances, &seen(tick.step)), distance);
            // Where they have only just parted, a better fit may come of the error itself.
            let gain = if opinion.is_some() { estimate.log_density - own } else { 0.0 };
            Ok(Opinion { belief, deficit: (deficit + gain).max(0.0) })
        });
        *opinion = found.ok().filter(|Opinion { belief, deficit }| {
            let distance =
                squared_length(&new.factor, StateSpace::<M>::minus(&belief.mean, &new.mean));
            let is_finite = (distance
                + belief.factor.pivots.iter().fold(S::zero(), |sum, &d| sum + d))
            .is_finite();
            is_finite && distance > S::of(AGREEMENT) && *deficit < REFUTED
        });
        estimate.health.imprecise |= opinion.is_some();
    }
}
