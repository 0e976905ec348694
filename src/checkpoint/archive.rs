//! The walk over a filter's state, by which it is both saved and restored.

use core::fmt;

use super::{Persist, hash};
use crate::dist::{Distribution, Noise};
use crate::model::{Array, Model, Simulate, Step};
use crate::numeric::Generator;
use crate::{Number, Real};

/// What a stored word is part of.
#[derive(Clone, Copy)]
pub(super) enum Section {
    /// Numbers that stand for the model.
    Likeness,
    State,
}

/// Takes the filter's own word, and gives the stored one, if there is one left.
type Medium<'a> = dyn FnMut(Section, u64) -> Option<u64> + 'a;

/// What a walk has found.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Findings {
    pub identity: u64,
    pub invalid: bool,
    /// Whether numbers that stand for the model have turned out to differ.
    pub foreign: bool,
}

pub struct Archive<'a> {
    version: u32,
    is_reading: bool,
    section: Section,
    medium: &'a mut Medium<'a>,
    found: Findings,
}

impl fmt::Debug for Archive<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.found.fmt(f)
    }
}

/// The values that a stored number may take.
#[derive(Clone, Copy)]
pub(crate) enum Kind {
    Finite,
    Nonnegative,
    /// Finite, or `-∞`.
    Logarithm,
    Any,
}

impl<'a> Archive<'a> {
    pub(super) fn walk(
        filter: &mut impl Persist,
        version: u32,
        is_reading: bool,
        medium: &'a mut Medium<'a>,
    ) -> Findings {
        let mut archive = Self {
            version,
            is_reading,
            section: Section::State,
            medium,
            found: Findings::default(),
        };
        filter.persist(&mut archive);
        archive.found
    }

    /// Shows each word to `sink`, and returns the filter's identity.
    pub(super) fn write(
        filter: &mut impl Persist,
        version: u32,
        mut sink: impl FnMut(Section, u64),
    ) -> u64 {
        let mut medium = |section, word| {
            sink(section, word);
            Some(word)
        };
        Archive::walk(filter, version, false, &mut medium).identity
    }

    /// The format that is being read or written. What a version lacked is walked only above it.
    pub(crate) fn version(&self) -> u32 {
        self.version
    }

    /// Like [`identify`](Self::identify), for what version 1 did not check.
    pub(crate) fn distinguish(&mut self, words: impl IntoIterator<Item = u64>) {
        if self.version > 1 {
            self.found.identity = hash(self.found.identity, words);
        }
    }

    /// Tells apart the engines or the methods that have different names.
    pub(crate) fn label(&mut self, name: &str) {
        self.distinguish(name.bytes().map(u64::from).chain([u64::MAX]));
    }

    pub(crate) fn is_reading(&self) -> bool {
        self.is_reading
    }

    /// Whether to read what only this earlier version stored.
    pub(crate) fn is_reading_version(&self, version: u32) -> bool {
        self.is_reading && self.version == version
    }

    pub(crate) fn require(&mut self, holds: bool) {
        self.found.invalid |= !holds;
    }

    /// Adds what the two filters must have in common.
    pub(crate) fn identify(&mut self, values: impl IntoIterator<Item = f64>) {
        self.found.identity = hash(self.found.identity, values.into_iter().map(f64::to_bits));
    }

    pub(crate) fn sizes<T: Real>(&mut self, sizes: &[usize]) {
        self.identify([size_of::<T>()].iter().chain(sizes).map(|&size| size as f64));
    }

    pub(crate) fn model<M: Model>(&mut self, model: &M) {
        self.sizes::<M::Real>(&[M::State::LEN, M::Observation::LEN, M::Input::LEN]);
        model.identify(&mut |value| self.identify([value]));
        self.distinguish([model.equations_hash()]);
    }

    /// Like [`require`](Self::require), for what only another model or setting would break.
    pub(crate) fn recognise(&mut self, holds: bool) {
        self.found.foreign |= !holds;
    }

    /// Stores a number that stands for the model, and returns the stored one for comparison.
    pub(crate) fn counterpart<T: Real>(&mut self, mut value: T) -> T {
        self.section = Section::Likeness;
        self.number(&mut value, Kind::Any);
        self.section = Section::State;
        value
    }

    /// Stores numbers that the two filters must have in common, but that depend on rounding and so
    /// cannot be hashed. They may differ by the rounding of the largest. Version 1 has none.
    pub(crate) fn resemble<T: Real>(&mut self, values: &[T]) {
        let sizes = values.iter().filter(|x| x.is_finite()).map(|x| x.abs().to_f64());
        let tolerance = sizes.fold(0.0, f64::max) * if T::MANTISSA_BITS > 23 { 1e-9 } else { 1e-4 };
        for &value in if self.version > 1 { values } else { &[] } {
            let saved = self.counterpart(value);
            let is_near = (saved - value).abs().to_f64() <= tolerance;
            self.recognise(is_near || !saved.is_finite() && !value.is_finite());
        }
    }

    /// Three steps at which to compare what two models do. If the model refuses the likely inputs,
    /// they are copies of a step that the saved filter has `accepted`, whose index and inputs are
    /// stored. So there are none only if that filter has taken no step, and has nothing to lose.
    pub(crate) fn probes<M: Model>(
        &mut self,
        model: &M,
        accepted: Option<(u64, M::Input)>,
    ) -> [Option<Step<M>>; 3] {
        let likely = [0, 1, 2].map(|index| Step::plausible(model, index));
        if self.version < 3 || likely.iter().all(Option::is_some) {
            return likely;
        }
        let (index, mut input) = accepted
            .map_or((-1.0, Array::repeat(Number::of(0.0))), |(index, input)| (index as f64, input));
        let index = self.counterpart(index);
        input.as_mut().iter_mut().for_each(|value| *value = self.counterpart(*value));
        let step = (index >= 0.0).then(|| Step::unobserved(model, index as u64, input).ok());
        // A filter may have been given a model that refuses its earlier inputs.
        let step = step.flatten();
        let has_step = self.counterpart(f64::from(step.is_some())) == 1.0;
        self.recognise(has_step == step.is_some());
        [step.clone(), step.clone(), step]
    }

    /// Compares three steps of the model under fixed noise. That tells apart what no hash can see:
    /// hand-written equations, and the functions that a declaration calls.
    pub(crate) fn behaviour<M: Simulate<Real = T>, T: Real>(
        &mut self,
        model: &M,
        accepted: Option<(u64, M::Input)>,
    ) {
        if self.version == 1 {
            return;
        }
        let mut latest = None;
        for (step, deviations) in self.probes(model, accepted).into_iter().zip([0.37, 1.13, 0.71]) {
            let noise = &mut Steady(T::of(deviations));
            let Some(step) = step else { return };
            let mut state = match latest {
                None => model.sample_initial(&step, noise),
                Some((state, observation)) => model.sample_next(&step, state, observation, noise),
            };
            self.resemble(state.as_ref());
            // A start may be diffuse, and the walk must go on.
            state.as_mut().iter_mut().filter(|x| !x.is_finite()).for_each(|x| *x = noise.0);
            let observation = model.sample_observation(&step, state.clone(), noise);
            self.resemble(observation.as_ref());
            latest = Some((state, observation));
        }
    }

    /// A word of at most `limit`. One that is refused reads as zero.
    pub(crate) fn word(&mut self, value: u64, limit: u64) -> u64 {
        let found =
            (self.medium)(self.section, value).filter(|&word| word <= limit || !self.is_reading);
        self.require(found.is_some());
        found.unwrap_or(0)
    }

    pub(crate) fn flag(&mut self, value: &mut bool) {
        *value = self.word((*value).into(), 1) == 1;
    }

    pub(crate) fn number<T: Real>(&mut self, value: &mut T, kind: Kind) {
        *value = T::of(f64::from_bits(self.word(value.to_f64().to_bits(), u64::MAX)));
        self.require(match kind {
            Kind::Finite => value.is_finite(),
            Kind::Nonnegative => value.is_finite() && *value >= T::zero(),
            Kind::Logarithm => *value <= T::MAX,
            Kind::Any => true,
        });
    }

    pub(crate) fn numbers<T: Real>(&mut self, values: &mut [T], kind: Kind) {
        values.iter_mut().for_each(|value| self.number(value, kind));
    }

    pub(crate) fn generator(&mut self, generator: &mut Generator) {
        let state = generator.words_mut();
        state
            .as_flattened_mut()
            .iter_mut()
            .for_each(|word| *word = self.word((*word).into(), u32::MAX.into()) as u32);
        self.require((0..state[0].len()).all(|lane| state.iter().any(|row| row[lane] != 0)));
    }

    /// What every filter starts with.
    pub(crate) fn progress(&mut self, steps: &mut u64, log_likelihood: &mut f64) {
        *steps = self.word(*steps, 1 << 62);
        self.number(log_likelihood, Kind::Finite);
    }

    /// The data of the last of `steps` steps.
    pub(crate) fn step<M: Model>(&mut self, model: &M, steps: u64, step: &mut Option<Step<M>>) {
        let Some(index) = steps.checked_sub(1) else { return *step = None };
        let zero = <M::Real as Number>::of(0.0);
        let (mut observation, mut input) = step
            .as_ref()
            .map_or((Array::repeat(zero), Array::repeat(zero)), |s| (s.observation, s.input));
        self.numbers(observation.as_mut(), Kind::Any);
        self.numbers(input.as_mut(), Kind::Finite);
        *step = Step::new(model, index, observation, input).ok();
        self.require(step.is_some());
    }
}

/// Puts every draw this many standard deviations above its mean.
struct Steady<T>(T);

impl<T: Real> Noise<T> for Steady<T> {
    fn normal(&mut self) -> T {
        self.0
    }

    fn uniform(&mut self) -> T {
        T::of(0.5) + self.0 * T::of(1.0 / 12.0).sqrt()
    }

    fn draw(&mut self, distribution: &impl Distribution<T>) -> T {
        distribution.mean() + self.0 * distribution.variance().sqrt()
    }
}

impl<M: Model> Step<M> {
    /// An unobserved step with inputs that the model accepts, if the likely ones include any.
    pub(crate) fn plausible(model: &M, index: u64) -> Option<Self> {
        let with = |input| Self::unobserved(model, index, Array::repeat(M::Real::of(input))).ok();
        [1.0, 0.5, 0.0, -1.0].into_iter().find_map(with)
    }
}

/// The steps that a filter with this much memory still holds.
pub(crate) fn remembered(steps: u64, lag: usize) -> core::ops::Range<u64> {
    steps.saturating_sub(lag as u64 + 1)..steps
}
