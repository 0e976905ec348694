//! Getting over a wild reading.
//!
//! The filter takes every reading in, since one may be a real jump. After a surprise it also keeps
//! a reserve belief that left the reading out, and lets the readings that follow choose.

use crate::checkpoint::{Archive, Kind};
use crate::model::{Estimate, Model, Space, StateSpace, Step, add_log_density};
use crate::{Error, Real};

/// The readings for which an exact filter stays exact, however far off it is.
const PATIENCE: u64 = 200;
/// No one reading counts for more than this log-density in the choice.
const DECISIVE: f64 = 50.0;
/// More surprises than this are no glitch, but a model that does not fit.
const MOST_SKIPPED: u64 = 8;

/// A step's new belief, and what is said of it.
#[derive(Clone, Copy)]
pub(super) struct Outcome<B, T: Real, const D: usize> {
    pub belief: B,
    pub estimate: Estimate<T, D>,
}

#[derive(Clone, Debug)]
pub(super) struct Reserve<B> {
    belief: B,
    /// The readings since the surprise, and how many of them the reserve left out.
    age: u64,
    skipped: u64,
    skipped_latest: bool,
    /// How much better it has forecast them.
    lead: f64,
}

impl<B> Reserve<B> {
    fn new(belief: B) -> Self {
        Self { belief, age: 0, skipped: 1, skipped_latest: true, lead: 0.0 }
    }

    /// Walks a reserve that may be absent, and whose belief has the shape of `like`.
    pub fn persist(
        own: Option<Self>,
        like: B,
        archive: &mut Archive,
        walk: impl Fn(&mut Archive, &mut B),
    ) -> Option<Self> {
        let mut is_there = own.is_some();
        archive.flag(&mut is_there);
        let mut reserve = is_there.then(|| own.unwrap_or(Self::new(like)))?;
        walk(archive, &mut reserve.belief);
        reserve.age = archive.word(reserve.age, PATIENCE);
        reserve.skipped = archive.word(reserve.skipped, MOST_SKIPPED + 1);
        archive.flag(&mut reserve.skipped_latest);
        archive.number(&mut reserve.lead, Kind::Finite);
        Some(reserve)
    }
}

/// Whether two means are within a deviation of the second.
pub(super) fn agree<M: Model<Real = T>, T: Real, const D: usize>(
    own: &Estimate<T, D>,
    other: &Estimate<T, D>,
) -> bool {
    let gaps = StateSpace::<M>::minus(&own.mean.data.0[0], &other.mean.data.0[0]);
    let slack =
        |i: usize| other.covariance[(i, i)].sqrt() + T::of(16.0) * T::EPSILON * other.mean[i].abs();
    (0..D).all(|i| gaps[i].abs() <= slack(i))
}

/// What steps a belief of the type `B`.
pub(super) trait Advance<M: Model<Real = T>, B: Copy, T: Real, const D: usize> {
    /// Whether its results are those of algebra, which users may check.
    const EXACT: bool;

    fn model(&self) -> &M;

    /// Any step, with every check.
    fn advance(
        &self,
        belief: &B,
        before: Option<&Step<M>>,
        step: &Step<M>,
    ) -> Result<Outcome<B, T, D>, Error>;

    fn blank(&self, step: &Step<M>) -> Result<Step<M>, Error> {
        Step::unobserved(self.model(), step.index, step.input)
    }

    /// A step of a filter, and the reserve that it needs afterwards, if any.
    #[inline]
    fn watched_step(
        &self,
        (belief, reserve): (&B, Option<&Reserve<B>>),
        before: Option<&Step<M>>,
        step: &Step<M>,
        log_likelihood: f64,
    ) -> Result<(Outcome<B, T, D>, Option<Reserve<B>>), Error> {
        let own = self.advance(belief, before, step).and_then(|outcome| {
            add_log_density(log_likelihood, outcome.estimate.log_density, step.index)
                .map(|_| outcome)
        });
        if let Some(reserve) = reserve {
            let chosen = self.choose(own, reserve, before, step)?;
            return add_log_density(log_likelihood, chosen.0.estimate.log_density, step.index)
                .map(|_| chosen);
        }
        let own = own?;
        let spare =
            own.estimate.health.surprised.then(|| self.advance(belief, before, &self.blank(step)?));
        Ok((own, spare.and_then(Result::ok).map(|spare| Reserve::new(spare.belief))))
    }

    #[cold]
    fn choose(
        &self,
        own: Result<Outcome<B, T, D>, Error>,
        reserve: &Reserve<B>,
        before: Option<&Step<M>>,
        step: &Step<M>,
    ) -> Result<(Outcome<B, T, D>, Option<Reserve<B>>), Error> {
        let blank = before
            .filter(|_| reserve.skipped_latest)
            .map(|before| self.blank(before))
            .transpose()?;
        let before = blank.as_ref().or(before);
        let tried = self.advance(&reserve.belief, before, step);
        let taken = tried.ok().filter(|outcome| !outcome.estimate.health.surprised);
        let mut own = match (own, taken) {
            (Ok(own), _) => own,
            (Err(_), Some(spare)) => return Ok((spare, None)),
            (Err(error), None) => return Err(error),
        };
        let Some(spare) =
            taken.or_else(|| self.advance(&reserve.belief, before, &self.blank(step).ok()?).ok())
        else {
            return Ok((own, None));
        };
        let gap =
            tried.map_or(-DECISIVE, |tried| tried.estimate.log_density - own.estimate.log_density);
        let reserve = Reserve {
            belief: spare.belief,
            age: (reserve.age + u64::from(step.is_observed())).min(PATIENCE),
            skipped: (reserve.skipped + u64::from(taken.is_none())).min(MOST_SKIPPED + 1),
            skipped_latest: taken.is_none(),
            lead: reserve.lead + gap.clamp(-DECISIVE, DECISIVE),
        };
        let (is_calm, is_due) = (!own.estimate.health.surprised, reserve.age >= PATIENCE);
        let is_better = match Self::EXACT {
            true => is_due && reserve.lead > 0.0 && reserve.skipped <= MOST_SKIPPED,
            false => reserve.lead >= DECISIVE || (is_due && reserve.lead > 0.0),
        };
        if is_calm
            && (reserve.lead < -2.0 * DECISIVE || agree::<M, T, D>(&own.estimate, &spare.estimate))
        {
            return Ok((own, None));
        }
        if is_better && taken.is_some() {
            return Ok((spare, None));
        }
        own.estimate.health.lost_track = true;
        Ok((own, Some(reserve).filter(|_| !is_due || !is_calm)))
    }
}
