//! A track in a checkpoint. Its filter walks the progress first, then the states, and the watch last.

use super::recovery::{DEADLINE, Doubt, PATIENCE};
use super::{Strain, Track};
use crate::Real;
use crate::checkpoint::{Archive, Kind};
use crate::model::{Model, Step};

impl<S, K, T: Real, const LAG: usize> Track<S, K, T, LAG> {
    pub fn persist_progress(&mut self, archive: &mut Archive) {
        if archive.is_reading() {
            self.reset();
            (0..=LAG as u64).for_each(|lag| self.memory.back_mut(lag).lost = false);
        }
        archive.progress(&mut self.steps, &mut self.log_likelihood);
    }

    pub fn persist_since(&mut self, archive: &mut Archive) {
        self.since = archive.word(self.since, self.steps.saturating_sub(1));
    }

    /// A remembered step's state, and whether that step raised `lost_track`.
    pub fn slot_mut(&mut self, step: u64) -> (&mut S, &mut bool) {
        let slot = self.memory.back_mut(self.steps - 1 - step);
        (&mut slot.state, &mut slot.lost)
    }

    /// Walks what version 3 added. `walk` is for the reserve.
    pub fn persist_watch(
        &mut self,
        archive: &mut Archive,
        walk: impl FnOnce(&mut Archive, &mut S),
    ) {
        if archive.version() < 3 {
            return;
        }
        let (mut is_in_doubt, watch) = (self.is_in_doubt(), &mut self.watch);
        watch.strain.persist(archive);
        archive.flag(&mut is_in_doubt);
        if is_in_doubt {
            let doubt = watch.doubt.get_or_insert(Doubt::new(0, Strain::none()));
            doubt.persist(archive);
            doubt.strain.persist(archive);
            walk(archive, &mut watch.reserve);
        }
    }
}

impl<S, M: Model, const LAG: usize> Track<S, Step<M>, M::Real, LAG> {
    /// The index and the inputs of a step that the model accepts.
    pub fn accepted(&self) -> Option<(u64, M::Input)> {
        self.latest_step.as_ref().map(|step| (step.index, step.input))
    }

    pub fn persist_step(&mut self, archive: &mut Archive, model: &M) {
        archive.step(model, self.steps, &mut self.latest_step);
    }

    /// For a step that is kept only to be [accepted](Self::accepted), which version 2 lacked.
    pub fn persist_unread_step(&mut self, archive: &mut Archive, model: &M) {
        let mut is_there = self.latest_step.is_some();
        if archive.version() > 2 && M::READS_STEP {
            archive.flag(&mut is_there);
            if is_there {
                self.persist_step(archive, model);
            }
        }
    }
}

impl<T: Real> Doubt<T> {
    fn persist(&mut self, archive: &mut Archive) {
        archive.number(&mut self.evidence, Kind::Logarithm);
        self.strikes = archive.word(self.strikes, PATIENCE + 1);
        self.age = archive.word(self.age, DEADLINE);
        archive.flag(&mut self.blind);
    }
}

/// In version 2 each family of engines stored a recovery of its own. These read them into this one.
/// That version had no measure of strain, so a filter that was in doubt resumes with its track lost.
impl<S, K, T: Real, const LAG: usize> Track<S, K, T, LAG> {
    /// Returns the reserve, for the caller to fill in.
    pub fn resume_in_doubt(&mut self, is_blind: bool) -> &mut S {
        self.watch.strain = Strain::lost();
        self.watch.doubt = Some(Doubt { blind: is_blind, ..Doubt::new(0, Strain::lost()) });
        &mut self.watch.reserve
    }

    /// That of the Kalman filters and IMM.
    pub fn read_normal_recovery(
        &mut self,
        archive: &mut Archive,
        walk: impl FnOnce(&mut Archive, &mut S),
    ) {
        if !archive.is_reading_version(2) || archive.word(0, 1) == 0 {
            return;
        }
        walk(archive, self.resume_in_doubt(false));
        let (age, skipped, blind) =
            (archive.word(0, 200), archive.word(0, 9), archive.word(0, 1) == 1);
        let strikes = if blind { skipped.min(PATIENCE) } else { 0 };
        let mut doubt =
            Doubt { age: age.min(DEADLINE), blind, ..Doubt::new(strikes, Strain::lost()) };
        archive.number(&mut doubt.evidence, Kind::Finite);
        self.watch.doubt = Some(doubt);
    }

    /// That of particles and ensembles.
    pub fn read_sample_recovery(
        &mut self,
        archive: &mut Archive,
        walk: impl FnOnce(&mut Archive, &mut S),
    ) {
        /// Its count of poor readings went up to the first, and warned from the second.
        const COUNTS: [u64; 2] = [64, 12];
        if !archive.is_reading_version(2) {
            return;
        }
        if archive.word(0, COUNTS[0]) >= COUNTS[1] {
            self.watch.strain = Strain::lost();
        }
        let (is_in_doubt, mut doubt) = (archive.word(0, 1) == 1, Doubt::new(0, Strain::lost()));
        doubt.persist(archive);
        if is_in_doubt {
            walk(archive, self.resume_in_doubt(doubt.blind));
            self.watch.doubt = Some(doubt);
        }
    }
}
