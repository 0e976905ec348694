//! A grid as an [`Engine`], which says how well each reading fits.

use core::f64::consts::LN_2;

use super::belief::Slice;
use crate::chain::Transitions;
use crate::dist::{Draws, HALF_LN_TAU};
use crate::engine::{Data, Engine, Outcome, Rehearsal, SURPRISE, Tick, Typical};
use crate::grid::Grid;
use crate::model::{Array, ObservationDensity, Simulate, StateSpace, Step};
use crate::{Error, Real};

/// The log-density above which a reading's law is finer than the floats around it. Time and inputs
/// can take a reading anywhere, so a model that reads them is judged by this at each step.
#[inline(always)]
pub(in crate::grid) fn sharpest<T: Real>(observation: &[T]) -> f64 {
    // A float's exponent is its logarithm, nearly enough.
    let exponent =
        |y: &T| ((8.0 * T::EPSILON.to_f64() * y.to_f64().abs()).to_bits() >> 52) as i32 - 1023;
    let seen = observation.iter().filter(|y| !y.is_nan());
    -seen.map(|y| f64::from(exponent(y)) * LN_2 + HALF_LN_TAU).sum::<f64>()
}

impl<M, X, T: Real, const D: usize> Grid<M, X>
where
    M: Simulate<Real = T, State = [T; D]> + ObservationDensity,
    X: Transitions<Real = T>,
{
    /// A log-density below which a complete reading is a surprise at every node. It spares the
    /// step of a wild reading a rehearsal.
    pub(in crate::grid) fn find_surprise_floor(&self) -> f64 {
        let Some(step) = Step::plausible(&self.model, 1).filter(|_| !M::READS_STEP) else {
            return f64::NEG_INFINITY;
        };
        let mut draws = Draws::new(0);
        let typical = |node| {
            self.rehearse(&step, None, (node, Typical::default()), &mut draws).shortfall(0.0)
        };
        (0..self.count).map(typical).fold(f64::INFINITY, f64::min) - SURPRISE
    }

    /// A step like the `unobserved` one, with a reading drawn at a node. It lacks what `like` lacks.
    pub(in crate::grid) fn drawn_step(
        &self,
        unobserved: &Step<M>,
        like: Option<&M::Observation>,
        node: usize,
        draws: &mut Draws,
    ) -> Option<Step<M>> {
        let drawn = self.model.sample_observation::<T>(unobserved, self.node(node), draws);
        let mut observation = like.copied().unwrap_or(Array::repeat(T::zero()));
        let pairs = observation.as_mut().iter_mut().zip(drawn.as_ref());
        pairs.filter(|(y, _)| !y.is_nan()).for_each(|(y, &drawn)| *y = drawn);
        Step::new(&self.model, unobserved.index, observation, unobserved.input).ok()
    }

    fn rehearse(
        &self,
        unobserved: &Step<M>,
        like: Option<&M::Observation>,
        (node, earlier): (usize, Typical<T>),
        draws: &mut Draws,
    ) -> Rehearsal {
        Rehearsal::new(earlier, &mut || {
            Some(self.log_likelihood(&self.drawn_step(unobserved, like, node, draws)?, node))
        })
    }

    #[inline(never)]
    pub(in crate::grid) fn log_likelihood(&self, step: &Step<M>, node: usize) -> T {
        match step.is_observed() {
            true => self.model.observation_log_density::<T>(step, self.node(node)),
            false => T::zero(),
        }
    }

    /// Sets the slice's mark of surprise and what is typical, and returns the reading's misfit.
    #[inline(never)]
    fn judge(&self, slice: &mut Slice<M, X::Column>, step: &Step<M>) -> Option<T> {
        let (weights, log_density) = (&slice.belief.weights, slice.belief.log_density);
        let heaviest =
            (0..self.count).fold(0, |best, i| if weights[i] > weights[best] { i } else { best });
        let unobserved = Step::unobserved(&self.model, step.index, step.input).ok()?;
        let rehearsal = self.rehearse(
            &unobserved,
            Some(&step.observation),
            (heaviest, slice.typical),
            &mut Draws::new(step.index),
        );
        let explained = self.log_likelihood(step, heaviest).to_f64();
        let (typical, misfit) = rehearsal.judge(log_density, explained, step.readings());
        (slice.typical, slice.marks.surprised) = (typical, rehearsal.is_surprise(log_density));
        Some(misfit)
    }
}

impl<M, X, T: Real, const D: usize> Engine<T, D> for &Grid<M, X>
where
    M: Simulate<Real = T, State = [T; D]> + ObservationDensity,
    X: Transitions<Real = T>,
{
    type State = Slice<M, X::Column>;
    type Step = Step<M>;
    type Space = StateSpace<M>;
    const READS_BEFORE: bool = !M::HOMOGENEOUS || M::READS_STEP;

    #[inline(always)]
    fn advance(
        &mut self,
        old: &Self::State,
        new: &mut Self::State,
        tick: Tick<'_, Step<M>>,
    ) -> Result<Outcome<T, D>, Error> {
        self.step(old, new, tick)
    }

    fn blank(&self, step: &Step<M>, index: u64) -> Result<Step<M>, Error> {
        Step::unobserved(&self.model, index, step.input)
    }

    #[inline(always)]
    fn examine(
        &mut self,
        _: &Self::State,
        new: &mut Self::State,
        Tick { step, .. }: Tick<'_, Step<M>>,
        outcome: &mut Outcome<T, D>,
    ) {
        if new.belief.log_density < self.surprise_floor && step.is_complete() {
            (new.marks.surprised, outcome.misfit) = (true, T::of(SURPRISE));
        } else if step.is_observed()
            && let Some(misfit) = self.judge(new, step)
        {
            outcome.misfit = misfit;
        }
        outcome.estimate.health.surprised = new.marks.surprised;
        outcome.wild |= new.marks.surprised;
    }

    #[inline(always)]
    fn take_back(&self, new: &Self::State, step: &Step<M>, into: &mut Self::State) -> bool {
        let weights = &mut into.belief.weights;
        if step.index == 0 && new.marks.escaped {
            // The cut matters until any start would do.
            weights.fill(T::zero());
            weights[..self.count].fill(T::of(1.0 / self.count as f64));
        } else if M::HOMOGENEOUS && !self.keeps_logs() {
            weights.copy_from_slice(&new.belief.prior);
        } else {
            return false;
        }
        (into.centre, into.typical) = (new.centre, new.typical);
        true
    }
}
