//! Getting over a wild reading.
//!
//! A filter always takes in its reading, since the jump may be real. If the reading was wild, it
//! also keeps a *reserve*: the belief that it would have without it. Both then go on, until they
//! agree or Wald's sequential test (1945) on the later readings has chosen one. A filter that does
//! not recover never takes the reserve on, which then only shows how long the harm lasts.

use core::mem::MaybeUninit;

use super::memory::Memory;
use super::{Data, Engine, Outcome, SURPRISE, State, Strain, Tick, poor_fit};
use crate::model::{Domain, Estimate, Space, add_log_density};
use crate::numeric::place::build_in;
use crate::{Error, Real};

/// The log-likelihood ratio that decides for either belief. Luck gives it once in 22,000 times.
const DECISIVE: f64 = 10.0;
/// The wild readings in a row that the reserve leaves out, before it takes them for real.
pub(super) const PATIENCE: u64 = 4;
/// The ordinary readings after which the better belief wins, however slightly.
pub(super) const DEADLINE: u64 = 64;
/// A sample that is far off is given up, and a reserve is drawn as the first state is. These are the
/// steps that it has to take the lead, before another is drawn.
const TRIAL: u64 = 8;

#[derive(Clone, Debug)]
pub(super) struct Watch<S, T> {
    pub strain: Strain<T>,
    /// Whether the reserve is in use, and how it has done.
    pub doubt: Option<Doubt<T>>,
    pub recovers: bool,
    pub reserve: S,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Doubt<T> {
    /// The log-likelihood of the later readings under the reserve, less that under the main belief.
    pub evidence: f64,
    /// The wild readings in a row that the reserve has met.
    pub strikes: u64,
    /// The ordinary readings that the main belief has met.
    pub age: u64,
    /// Whether the reserve's transition must not read the latest observation.
    pub blind: bool,
    /// The reserve's own.
    pub strain: Strain<T>,
}

impl<T> Doubt<T> {
    pub fn new(strikes: u64, strain: Strain<T>) -> Self {
        Self { evidence: 0.0, strikes, age: 0, blind: true, strain }
    }
}

enum Verdict {
    Undecided,
    /// The reading was real, or can no longer be told from a glitch.
    Main,
    /// It makes no difference any more.
    Agreed,
    Reserve,
}

impl<S, T: Real> Watch<S, T> {
    #[inline(always)]
    pub fn new(reserve: S, recovers: bool) -> Self {
        Self { strain: Strain::none(), doubt: None, recovers, reserve }
    }

    pub fn new_in(
        place: &mut MaybeUninit<Self>,
        state: impl Fn(&mut MaybeUninit<S>) -> &mut S,
        recovers: bool,
    ) -> &mut Self {
        build_in!(place, Watch { strain: Strain::none(), doubt: None, recovers: recovers; reserve <= state })
    }

    pub fn clear(&mut self) {
        (self.strain, self.doubt) = (Strain::none(), None);
    }
}

impl<S: State, T: Real> Watch<S, T> {
    pub fn copy_from(&mut self, other: &Self) {
        (self.strain, self.doubt) = (other.strain, other.doubt);
        if other.doubt.is_some() {
            self.reserve.copy_from(&other.reserve);
        }
    }

    /// Completes a step whose `outcome` is in the spare slot. If that stays an error, nothing has changed.
    #[inline(always)]
    pub fn step<E: Engine<T, D, State = S>, const D: usize, const LAG: usize>(
        &mut self,
        engine: &mut E,
        memory: &mut Memory<S, LAG>,
        (tick, log_likelihood): (Tick<'_, E::Step>, f64),
        outcome: &mut Result<Outcome<T, D>, Error>,
    ) {
        let mut run = Run { engine, tick, log_likelihood, latest: None };
        let Ok(main) = outcome else {
            if let Some(rescued) = self.rescue(&mut run, memory) {
                *outcome = Ok(*rescued);
            }
            return;
        };
        let (old, new) = memory.latest_and_spare();
        if self.strain.hinges_on(main.misfit) {
            run.engine.examine(old, new, tick, main);
        }
        let (earlier, was_lost) = (self.doubt, self.strain.is_lost());
        if earlier.is_none() && main.wild {
            let reserve = &mut self.reserve;
            if run.engine.take_back(new, tick.step, reserve) || run.pass(old, reserve, false) {
                self.doubt = Some(Doubt::new(1, self.strain));
            }
        }
        memory.turn();
        add_outcome(&mut self.strain, main);

        let (mut reserve_leads, mut is_disputed) = (false, false);
        if let Some(doubt) = earlier {
            (reserve_leads, is_disputed) = self.contest(&mut run, memory, doubt, main);
        }
        if E::IS_SAMPLE
            && self.recovers
            && !reserve_leads
            && self.strain.is_far_off()
            && main.misfit.to_f64() > poor_fit(tick.step.readings())
            && tick.step.index().is_multiple_of(TRIAL)
        {
            let (latest, spare) = memory.latest_and_spare();
            if run.restart(latest, spare).is_some() {
                self.reserve.copy_from(spare);
                self.doubt = Some(Doubt::new(PATIENCE, Strain::lost()));
            }
        }
        // A first surprise may be a real jump, which all but a sample can follow at once.
        let may_have_followed = !E::IS_SAMPLE && !was_lost && main.estimate.health.surprised;
        main.estimate.health.lost_track |=
            is_disputed || self.strain.is_lost() && !may_have_followed;
    }

    /// The reserve takes the step that the main belief could not, and takes its place.
    #[inline(never)]
    fn rescue<'r, E: Engine<T, D, State = S>, const D: usize, const LAG: usize>(
        &mut self,
        run: &'r mut Run<'_, E, T, D>,
        memory: &mut Memory<S, LAG>,
    ) -> Option<&'r Outcome<T, D>> {
        let mut doubt = self.doubt.filter(|_| self.recovers)?;
        let (step, new) = (run.tick.step, memory.latest_and_spare().1);
        if run.advance(&self.reserve, new, step, &doubt).is_none() && step.readings() == 0 {
            run.restart(&self.reserve, new);
        }
        let mut outcome = run.latest?;
        memory.turn();
        (self.strain, self.doubt) = (doubt.strain, None);
        add_outcome(&mut self.strain, &outcome);
        if outcome.wild {
            doubt.evidence = 0.0;
            self.follow(run, memory.latest_and_spare().1, doubt);
        }
        outcome.estimate.health.lost_track = true;
        Some(run.latest.insert(outcome))
    }

    /// Moves the reserve on, and ends the doubt if it can. Returns whether the reserve fits better,
    /// and whether the step is still in doubt or has dropped a reading.
    #[inline(never)]
    fn contest<E: Engine<T, D, State = S>, const D: usize, const LAG: usize>(
        &mut self,
        run: &mut Run<'_, E, T, D>,
        memory: &mut Memory<S, LAG>,
        doubt: Doubt<T>,
        main: &mut Outcome<T, D>,
    ) -> (bool, bool) {
        let is_ordinary = run.tick.step.readings() > 0 && !main.wild;
        let reserve = self.follow(run, memory.latest_and_spare().1, doubt);
        let Some(doubt) = &mut self.doubt else { return (false, false) };
        let leads = reserve.is_some_and(|reserve| reserve.misfit < main.misfit);

        doubt.age = DEADLINE.min(doubt.age + u64::from(is_ordinary));
        let verdict = doubt.judge::<E::Space, D>(main, reserve);
        let takes_over = match verdict {
            Verdict::Reserve => self.recovers,
            Verdict::Agreed => self.recovers && E::HIDES_HARM,
            Verdict::Main => self.recovers && E::HIDES_HARM && doubt.evidence > -DECISIVE,
            Verdict::Undecided => false,
        };
        match (reserve, verdict) {
            (Some(reserve), _) if takes_over => {
                memory.back_mut(0).state.copy_from(&self.reserve);
                *main = *reserve;
                (self.strain, self.doubt) = (doubt.strain, None);
                return (leads, true);
            }
            (_, Verdict::Agreed) => (self.strain, self.doubt) = (doubt.strain, None),
            (_, Verdict::Main) => self.doubt = None,
            _ => {}
        }
        (leads, self.doubt.is_some())
    }

    /// Steps the reserve by way of the `spare` slot. Returns its outcome, unless it left the reading out.
    fn follow<'r, E: Engine<T, D, State = S>, const D: usize>(
        &mut self,
        run: &'r mut Run<'_, E, T, D>,
        spare: &mut S,
        mut doubt: Doubt<T>,
    ) -> Option<&'r Outcome<T, D>> {
        let step = run.tick.step;
        let outcome = run.advance(&self.reserve, spare, step, &doubt);
        let is_wild = outcome.is_none_or(|outcome| outcome.wild);
        if step.readings() > 0 {
            doubt.strikes = if is_wild { doubt.strikes.min(PATIENCE) + 1 } else { 0 };
        }
        let taken = outcome.filter(|_| !is_wild || doubt.strikes > PATIENCE);
        let is_taken = taken.is_some();
        if let Some(outcome) = taken {
            add_outcome(&mut doubt.strain, outcome);
        } else if !run.pass(&self.reserve, spare, doubt.blind) {
            self.doubt = None;
            return None;
        }
        self.reserve.copy_from(spare);
        self.doubt = Some(Doubt { blind: is_wild, ..doubt });
        run.latest.as_ref().filter(|_| is_taken)
    }
}

/// A surprise that did harm loses the track by itself.
fn add_outcome<T: Real, const D: usize>(strain: &mut Strain<T>, outcome: &Outcome<T, D>) {
    let is_shock = outcome.wild && outcome.estimate.health.surprised;
    strain.add(if is_shock { T::of(SURPRISE) } else { outcome.misfit });
}

impl<T: Real> Doubt<T> {
    fn judge<X: Space, const D: usize>(
        &mut self,
        main: &Outcome<T, D>,
        reserve: Option<&Outcome<T, D>>,
    ) -> Verdict {
        let lead = reserve.map_or(0.0, |own| own.estimate.log_density - main.estimate.log_density);
        // A reading that is wild to the reserve may be a glitch too, and so confirms nothing.
        let Some(reserve) = reserve.filter(|reserve| !reserve.wild) else {
            self.evidence = 0.0;
            return match lead {
                lead if lead > SURPRISE => Verdict::Reserve,
                _ if self.age >= DEADLINE && !main.wild => Verdict::Main,
                _ => Verdict::Undecided,
            };
        };
        // The cap lets a main belief that was never replaced win back its standing.
        self.evidence = (self.evidence + lead).clamp(-SURPRISE, SURPRISE);
        match self.evidence {
            _ if !main.wild && agree::<X, T, D>(&main.estimate, &reserve.estimate) => {
                Verdict::Agreed
            }
            evidence if evidence > DECISIVE => Verdict::Reserve,
            _ if main.wild => Verdict::Undecided,
            evidence if evidence < -DECISIVE => Verdict::Main,
            _ if self.age < DEADLINE => Verdict::Undecided,
            evidence if evidence > 0.0 => Verdict::Reserve,
            _ => Verdict::Main,
        }
    }
}

/// Whether the means are within a deviation, and the deviations within a factor of two.
fn agree<X: Space, T: Real, const D: usize>(a: &Estimate<T, D>, b: &Estimate<T, D>) -> bool {
    let [first, second] = [a, b].map(|e| e.mean.data.0[0].map(Real::to_f64));
    let gaps = X::minus(&first, &second);
    (0..D).all(|d| {
        // Two beliefs about a state that is known still differ by rounding.
        let rounding = 32.0 * T::EPSILON.to_f64() * second[d];
        let [x, y] = [a, b].map(|e| e.covariance[(d, d)].to_f64() + rounding * rounding);
        match X::domain(d) {
            Domain::Whole(_) => gaps[d].abs() < 0.1,
            _ => gaps[d] * gaps[d] <= x.min(y) && x.max(y) <= 4.0 * x.min(y),
        }
    })
}

/// An engine at one step, with the log-likelihood before it.
struct Run<'a, E: Engine<T, D>, T: Real, const D: usize> {
    engine: &'a mut E,
    tick: Tick<'a, E::Step>,
    log_likelihood: f64,
    /// The outcome of the latest attempt. It is only lent, since it holds a covariance.
    latest: Option<Outcome<T, D>>,
}

impl<E: Engine<T, D>, T: Real, const D: usize> Run<'_, E, T, D> {
    /// The one copy of the engine's step that all of recovery shares. A misfit is examined as the
    /// `strain` requires, if there is one.
    #[inline(never)]
    fn attempt(
        &mut self,
        (old, new): (&E::State, &mut E::State),
        tick: Tick<'_, E::Step>,
        strain: Option<&Strain<T>>,
    ) -> Option<&Outcome<T, D>> {
        self.latest = None;
        let Ok(outcome) = &mut self.engine.advance(old, new, tick) else { return None };
        add_log_density(self.log_likelihood, outcome.estimate.log_density, 0).ok()?;
        if strain.is_some_and(|strain| strain.hinges_on(outcome.misfit)) {
            self.engine.examine(old, new, tick, outcome);
        }
        self.latest = Some(*outcome);
        self.latest.as_ref()
    }

    /// The step before, as the reserve knows it.
    fn before(&self, is_blind: bool) -> Option<Option<E::Step>> {
        let seen = |own: &E::Step| {
            if is_blind { self.engine.blank(own, own.index()) } else { Ok(own.clone()) }
        };
        self.tick.before.map(seen).transpose().ok()
    }

    fn advance(
        &mut self,
        old: &E::State,
        new: &mut E::State,
        step: &E::Step,
        doubt: &Doubt<T>,
    ) -> Option<&Outcome<T, D>> {
        let before = self.before(doubt.blind)?;
        self.attempt((old, new), Tick { before: before.as_ref(), step }, Some(&doubt.strain))
    }

    /// Lets time pass without the reading, and says whether that worked.
    #[inline(never)]
    fn pass(&mut self, old: &E::State, new: &mut E::State, is_blind: bool) -> bool {
        let step = self.engine.blank(self.tick.step, self.tick.step.index()).ok();
        let was_wild = step.zip(self.before(is_blind)).and_then(|(step, before)| {
            Some(
                self.attempt((old, new), Tick { before: before.as_ref(), step: &step }, None)?.wild,
            )
        });
        // Then it was the move that was wild, and the reserve sits it out.
        if was_wild == Some(true) {
            new.copy_from(old);
        }
        was_wild.is_some() || self.restart(old, new).is_some()
    }

    /// Draws a sample as the model's first state is drawn.
    fn restart(&mut self, old: &E::State, new: &mut E::State) -> Option<&Outcome<T, D>> {
        E::IS_SAMPLE.then_some(())?;
        let step = self.engine.blank(self.tick.step, 0).ok()?;
        self.attempt((old, new), Tick { before: None, step: &step }, None)
    }
}
