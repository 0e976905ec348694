//! Getting over a wild reading, for the engines that sample.
//!
//! A filter always takes in its reading, since the jump may be real. If the reading was wild, it
//! also keeps a *reserve*: the belief that it would have without it. Both then go on, until the
//! later readings show which is right, or the two agree.

#[cfg(feature = "alloc")]
use alloc::{vec, vec::Vec};

use crate::checkpoint::{Archive, Kind};
use crate::model::{
    Array, Domain, Estimate, Health, Model, Space, StateSpace, Step, add_log_density,
};
use crate::{Error, Real};

/// The misfit of a reading that is a surprise.
pub(crate) const SURPRISE: f64 = Health::SURPRISE / 2.0;
/// The evidence that dismisses the reserve. Luck gives this much once in 22,000 times.
const CONFIRMED: f64 = 10.0;
/// The wild readings in a row that the reserve leaves out, before it takes them for real.
const PATIENCE: u64 = 4;
/// The ordinary readings after which the better belief wins, however slightly.
const DEADLINE: u64 = 64;
/// What a poor reading adds to the strain. A good one takes 1 away.
const BLOW: u64 = 4;
/// The strain at which the filter has lost track.
const LOST: u64 = 3 * BLOW;
/// The strain at which the reserve starts again from the model's first state.
const RESTART: u64 = 16 * BLOW;

/// The misfit of a poor reading: about 7 deviations, and more room for each component's own noise.
pub(crate) const fn poor_fit<M: Model>() -> f64 {
    25.0 + 2.0 * M::Observation::LEN as f64
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Which {
    Main,
    Reserve,
}

/// A step that has been computed, and not yet kept.
pub(crate) struct Attempt<T: Real, const D: usize> {
    pub estimate: Estimate<T, D>,
    /// How far the reading's log-density is below that of a typical one.
    pub misfit: f64,
    /// Whether the reading may have done lasting harm.
    pub wild: bool,
}

/// An engine's two beliefs, and room for a third.
pub(crate) trait Beliefs<M: Model, const D: usize> {
    /// Computes a step into the spare room. With no step `before`, it starts afresh.
    fn attempt(
        &mut self,
        from: Which,
        before: Option<&Step<M>>,
        step: &Step<M>,
    ) -> Result<Attempt<M::Real, D>, Error>;

    /// Makes the latest attempt this belief. A step does so once for the main one.
    fn keep(&mut self, to: Which);

    /// Overwrites this belief with the other.
    fn copy(&mut self, to: Which);

    /// Whether a wild reading does harm that the estimates do not show.
    fn prefers_reserve(&self) -> bool {
        false
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Watch {
    /// How poor the readings have been of late.
    strain: u64,
    doubt: Option<Doubt>,
    /// Whether the latest step replaced the main belief by the reserve.
    switched: bool,
    /// Whether the reserve left out the latest reading.
    left_out: bool,
}

#[derive(Clone, Copy, Debug, Default)]
struct Doubt {
    /// The log-likelihood of the later readings under the reserve, less that under the main belief.
    evidence: f64,
    /// The wild readings in a row that the reserve has met.
    strikes: u64,
    /// The ordinary readings that the main belief has met.
    age: u64,
    /// Whether the reserve's transition must not read the latest observation.
    blind: bool,
}

/// The data of one step.
pub(crate) struct Tick<'a, M: Model> {
    pub model: &'a M,
    pub before: Option<&'a Step<M>>,
    pub step: &'a Step<M>,
    /// Of the readings so far.
    pub log_likelihood: f64,
}

impl<M: Model> Tick<'_, M> {
    #[inline]
    fn attempt<const D: usize>(
        &self,
        beliefs: &mut (impl Beliefs<M, D> + ?Sized),
        (from, blind): (Which, bool),
        step: &Step<M>,
    ) -> Result<Attempt<M::Real, D>, Error> {
        let attempt = match self.before.filter(|_| blind) {
            Some(before) => beliefs.attempt(from, Some(&self.blank(before)?), step)?,
            None => beliefs.attempt(from, self.before, step)?,
        };
        add_log_density(self.log_likelihood, attempt.estimate.log_density, step.index)?;
        Ok(attempt)
    }

    fn blank(&self, step: &Step<M>) -> Result<Step<M>, Error> {
        Step::unobserved(self.model, step.index, step.input)
    }

    fn restart<const D: usize>(
        &self,
        beliefs: &mut dyn Beliefs<M, D>,
    ) -> Result<Attempt<M::Real, D>, Error> {
        beliefs.attempt(Which::Reserve, None, &Step::unobserved(self.model, 0, self.step.input)?)
    }
}

impl Watch {
    /// Whether the reserve is in use.
    pub fn is_in_doubt(&self) -> bool {
        self.doubt.is_some()
    }

    /// Takes a step. After an error, neither this nor the `beliefs` have changed.
    #[inline]
    pub fn step<M: Model<Real = T>, T: Real, const D: usize>(
        &mut self,
        beliefs: &mut impl Beliefs<M, D>,
        tick: &Tick<'_, M>,
    ) -> Result<Estimate<T, D>, Error> {
        match tick.attempt(beliefs, (Which::Main, false), tick.step) {
            Ok(main)
                if self.doubt.is_none() && self.strain == 0 && main.misfit <= poor_fit::<M>() =>
            {
                beliefs.keep(Which::Main);
                (self.switched, self.left_out) = (false, false);
                Ok(main.estimate)
            }
            outcome => self.troubled_step(beliefs, tick, outcome),
        }
    }

    #[cold]
    fn troubled_step<M: Model<Real = T>, T: Real, const D: usize>(
        &mut self,
        beliefs: &mut dyn Beliefs<M, D>,
        tick: &Tick<'_, M>,
        outcome: Result<Attempt<T, D>, Error>,
    ) -> Result<Estimate<T, D>, Error> {
        let (earlier, failed) = (self.doubt, outcome.is_err());
        let mut main = match (outcome, earlier) {
            (Ok(main), _) => main,
            (Err(error), None) => return Err(error),
            (Err(error), Some(doubt)) => {
                match tick.attempt(beliefs, (Which::Reserve, doubt.blind), tick.step) {
                    Err(_) if !tick.step.is_observed() => tick.restart(beliefs),
                    outcome => outcome,
                }
                .map_err(|_| error)?
            }
        };
        (self.switched, self.left_out) = (failed, false);
        if earlier.is_none() && main.wild {
            beliefs.copy(Which::Reserve);
        }
        beliefs.keep(Which::Main);

        let mut reserve_leads = false;
        match earlier {
            None if main.wild => {
                self.doubt = Some(Doubt { strikes: 1, ..Doubt::default() });
                self.leave_out(beliefs, tick);
            }
            None => {}
            Some(_) if failed && !main.wild => self.doubt = None,
            Some(_) => {
                let reserve = self.follow(beliefs, tick);
                let lead = |reserve: &Attempt<T, D>| reserve.misfit < main.misfit;
                reserve_leads = reserve.as_ref().is_some_and(lead);
                let prefers = beliefs.prefers_reserve();
                if self.judge(tick, &main, reserve.as_ref(), prefers)
                    && let Some(reserve) = reserve
                {
                    beliefs.copy(Which::Main);
                    (main, self.switched) = (reserve, true);
                }
            }
        }
        self.strain = match main.misfit > poor_fit::<M>() {
            _ if self.switched => 0,
            true => RESTART.min(self.strain + BLOW),
            false => self.strain.saturating_sub(tick.step.is_observed().into()),
        };
        if self.strain == RESTART && !reserve_leads && tick.restart(beliefs).is_ok() {
            beliefs.keep(Which::Reserve);
            let fresh = Doubt { strikes: PATIENCE, blind: true, ..Doubt::default() };
            (self.doubt, self.strain) = (Some(fresh), RESTART / 2);
        }

        let (health, undecided) = (&mut main.estimate.health, earlier.and(self.doubt).is_some());
        health.surprised = main.misfit > SURPRISE;
        health.lost_track = health.surprised || undecided || self.switched || self.strain >= LOST;
        Ok(main.estimate)
    }

    /// Moves the reserve on. Returns its step, unless it left the reading out.
    fn follow<M: Model, const D: usize>(
        &mut self,
        beliefs: &mut dyn Beliefs<M, D>,
        tick: &Tick<'_, M>,
    ) -> Option<Attempt<M::Real, D>> {
        let doubt = self.doubt.as_mut()?;
        let attempt = tick.attempt(beliefs, (Which::Reserve, doubt.blind), tick.step).ok();
        let wild = attempt.as_ref().is_none_or(|attempt| attempt.wild);
        if tick.step.is_observed() {
            doubt.strikes = if wild { doubt.strikes.min(PATIENCE) + 1 } else { 0 };
        }
        if attempt.is_none() || wild && doubt.strikes <= PATIENCE {
            self.leave_out(beliefs, tick);
            return None;
        }
        doubt.blind = wild;
        beliefs.keep(Which::Reserve);
        attempt
    }

    /// Lets time pass for the reserve.
    fn leave_out<M: Model, const D: usize>(
        &mut self,
        beliefs: &mut dyn Beliefs<M, D>,
        tick: &Tick<'_, M>,
    ) {
        let Some(doubt) = &mut self.doubt else { return };
        let passed = tick
            .blank(tick.step)
            .and_then(|blank| tick.attempt(beliefs, (Which::Reserve, doubt.blind), &blank));
        (doubt.blind, self.left_out) = (true, true);
        match passed.or_else(|_| tick.restart(beliefs)) {
            Ok(_) => beliefs.keep(Which::Reserve),
            Err(_) => self.doubt = None,
        }
    }

    /// Weighs a reading, and ends the doubt if it can. Returns whether the reserve takes over.
    fn judge<M: Model<Real = T>, T: Real, const D: usize>(
        &mut self,
        tick: &Tick<'_, M>,
        main: &Attempt<T, D>,
        reserve: Option<&Attempt<T, D>>,
        prefers_reserve: bool,
    ) -> bool {
        let Some(doubt) = &mut self.doubt else { return false };
        doubt.age += u64::from(tick.step.is_observed() && !main.wild);
        let lead = reserve.map_or(0.0, |r| r.estimate.log_density - main.estimate.log_density);
        // A reading that is wild to the reserve may be a glitch too, and so confirms nothing.
        let Some(reserve) = reserve.filter(|reserve| !reserve.wild) else {
            doubt.evidence = 0.0;
            if doubt.age >= DEADLINE {
                self.doubt = None;
            }
            return lead > SURPRISE;
        };
        doubt.evidence += lead;
        let switches = match doubt.evidence {
            evidence if evidence > SURPRISE => true,
            _ if main.wild => return false,
            evidence if evidence < -CONFIRMED => false,
            _ if agree::<M, D>(&main.estimate, &reserve.estimate) => prefers_reserve,
            evidence if doubt.age >= DEADLINE => prefers_reserve || evidence > 0.0,
            _ => return false,
        };
        self.doubt = None;
        switches
    }

    /// Walks what version 1 lacked. Returns whether there is a reserve to walk.
    pub fn persist(&mut self, archive: &mut Archive) -> bool {
        if archive.version() == 1 {
            *self = Self::default();
            return false;
        }
        self.strain = archive.word(self.strain, RESTART);
        let (mut doubts, mut doubt) = (self.doubt.is_some(), self.doubt.unwrap_or_default());
        archive.flag(&mut doubts);
        archive.number(&mut doubt.evidence, Kind::Logarithm);
        doubt.strikes = archive.word(doubt.strikes, PATIENCE + 1);
        doubt.age = archive.word(doubt.age, DEADLINE);
        archive.flag(&mut doubt.blind);
        self.doubt = doubts.then_some(doubt);
        doubts
    }
}

/// Whether the means are within half a deviation, and the deviations within a factor of two.
fn agree<M: Model, const D: usize>(a: &Estimate<M::Real, D>, b: &Estimate<M::Real, D>) -> bool {
    let [first, second] = [a, b].map(|e| e.mean.data.0[0].map(Real::to_f64));
    let gaps = StateSpace::<M>::minus(&first, &second);
    (0..D).all(|d| {
        let [x, y] = [a, b].map(|e| e.covariance[(d, d)].to_f64());
        match StateSpace::<M>::domain(d) {
            Domain::Whole(_) => gaps[d].abs() < 0.1,
            _ => 4.0 * gaps[d] * gaps[d] <= x.min(y) && x.max(y) <= 4.0 * x.min(y),
        }
    })
}

/// The readings that a filter came to do without. A smoother filters again with gaps in their
/// place, since the belief that the filter switched to has no recorded past.
#[cfg(feature = "alloc")]
#[derive(Default)]
pub(crate) struct Glitches {
    suspected: Vec<usize>,
    found: Vec<usize>,
    /// The steps at which the latest pass switched.
    pub switches: Vec<usize>,
}

#[cfg(feature = "alloc")]
impl Glitches {
    /// To be called after each step `t`.
    pub fn note(&mut self, t: usize, watch: &Watch) {
        if watch.switched {
            self.found.append(&mut self.suspected);
            self.switches.push(t);
        }
        match watch.doubt {
            None => self.suspected.clear(),
            Some(_) if watch.left_out => self.suspected.push(t),
            Some(_) => {}
        }
    }

    /// Runs a `pass` over the series, and again while it finds glitches, up to four times.
    /// Returns the last one's result and switches.
    pub fn sift<T: Real, const P: usize, R>(
        observations: &[[T; P]],
        mut pass: impl FnMut(&[[T; P]], &mut Self) -> Result<R, Error>,
    ) -> Result<(R, Vec<usize>), Error> {
        let (mut sifted, mut passes) = (vec![], 1);
        loop {
            let mut glitches = Self::default();
            let result = pass(if passes == 1 { observations } else { &sifted }, &mut glitches)?;
            if glitches.found.is_empty() || passes == 4 {
                return Ok((result, glitches.switches));
            } else if passes == 1 {
                sifted = observations.to_vec();
            }
            glitches.found.into_iter().for_each(|t| sifted[t] = [T::of(f64::NAN); P]);
            passes += 1;
        }
    }
}
