//! Saving a running filter, and resuming it.

use alloc::{string::String, vec::Vec};

use crate::dist::{Distribution, Noise};
use crate::model::{Array, Model, Simulate, Step};
use crate::numeric::{Generator, mix};
use crate::{Error, Number, Real};

const VERSION: u32 = 2;

/// Everything that a filter has learned, its generator included, but not its model.
///
/// With the `serde` feature it can be stored in any format. Floats are kept as their bits.
#[derive(Clone, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize))]
pub struct Checkpoint {
    version: u32,
    engine: String,
    /// A hash of the precision, the sizes, the model and the settings.
    identity: u64,
    words: Vec<u64>,
    checksum: u64,
}

impl Checkpoint {
    /// From version 2 on it covers the version, so that none can pass for one with a weaker check.
    fn expected_checksum(&self) -> u64 {
        let header = [self.version.into()].into_iter().chain(self.engine.bytes().map(u64::from));
        hash(hash(self.identity, header.filter(|_| self.version > 1)), self.words.iter().copied())
    }
}

/// Refuses a newer version, and an unknown field.
#[cfg(feature = "serde")]
impl<'de> serde::Deserialize<'de> for Checkpoint {
    fn deserialize<S: serde::Deserializer<'de>>(deserializer: S) -> Result<Self, S::Error> {
        #[derive(serde::Deserialize)]
        #[serde(deny_unknown_fields)]
        struct Saved {
            version: crate::saved::Version<VERSION>,
            engine: String,
            identity: u64,
            words: Vec<u64>,
            checksum: u64,
        }
        const FIELDS: &[&str] = &["version", "engine", "identity", "words", "checksum"];
        let Saved { version, engine, identity, words, checksum } =
            crate::saved::read::<_, _, VERSION>(deserializer, "Checkpoint", FIELDS)?;
        Ok(Self { version: version.0, engine, identity, words, checksum })
    }
}

/// Saves and resumes a streaming filter. On one build and SIMD level, a resumed filter gives the
/// same bits as one that never stopped.
///
/// ```
/// use statefold::{models::StochVol, prelude::*};
///
/// let model = StochVol::new(-1.3, 0.99, 0.1)?;
/// let mut filter = model.particle_filter::<256>(7);
/// filter.step([0.4])?;
/// let saved = filter.checkpoint();
///
/// let mut resumed = model.particle_filter::<256>(7);
/// resumed.restore(&saved)?;
/// assert_eq!(resumed.step([1.0])?, filter.step([1.0])?);
/// # Ok::<(), statefold::Error>(())
/// ```
pub trait Resume: Exchange {
    /// The filter's present state.
    fn checkpoint(&self) -> Checkpoint {
        let mut tape = Tape::new(VERSION);
        self.clone().exchange(&mut tape);
        let (engine, Tape { identity, words, .. }) = (Self::ENGINE.into(), tape);
        let unsealed = Checkpoint { version: VERSION, engine, identity, words, checksum: 0 };
        Checkpoint { checksum: unsealed.expected_checksum(), ..unsealed }
    }

    /// Takes on a saved state. Build this filter as the saved one was built.
    ///
    /// # Errors
    ///
    /// If the checkpoint is damaged, or comes from another engine, precision, size, model or
    /// setting. The filter is then exactly as it was.
    fn restore(&mut self, checkpoint: &Checkpoint) -> Result<(), Error> {
        const FOREIGN: &str =
            "it comes from a filter with another model, precision, size or setting";
        let (mut filter, words) = (self.clone(), checkpoint.words.clone());
        let mut tape = Tape { words, position: Some(0), ..Tape::new(checkpoint.version) };
        let mut own = Tape::new(checkpoint.version);
        self.clone().exchange(&mut own);
        let reason = if checkpoint.checksum != checkpoint.expected_checksum() {
            "it is damaged, for its checksum is wrong"
        } else if checkpoint.engine != Self::ENGINE {
            "it comes from another kind of filter"
        } else if checkpoint.identity != own.identity {
            FOREIGN
        } else {
            filter.exchange(&mut tape);
            if tape.foreign {
                FOREIGN
            } else if tape.invalid || tape.position != Some(tape.words.len()) {
                "it holds a state that this filter could not be in"
            } else {
                *self = filter;
                return Ok(());
            }
        };
        Err(Error::InvalidCheckpoint { reason })
    }
}

impl<F: Exchange> Resume for F {}

/// The same in every release, and on every CPU.
pub(crate) fn hash(start: u64, words: impl IntoIterator<Item = u64>) -> u64 {
    words.into_iter().fold(start, |hash, word| mix(hash ^ word))
}

/// One walk over a filter's state serves both directions, so the two cannot drift apart. Its order
/// is the stored format: to change it is to make a new version.
pub trait Exchange: Clone {
    const ENGINE: &'static str;
    fn exchange(&mut self, tape: &mut Tape);
}

#[derive(Debug)]
pub struct Tape {
    version: u32,
    words: Vec<u64>,
    /// Where it is reading, unless it is writing.
    position: Option<usize>,
    identity: u64,
    invalid: bool,
    /// Whether numbers that stand for the model have turned out to differ.
    foreign: bool,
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

impl Tape {
    fn new(version: u32) -> Self {
        Self {
            version,
            words: Vec::new(),
            position: None,
            identity: 0,
            invalid: false,
            foreign: false,
        }
    }

    /// The format that is being read or written. What version 1 lacked is walked only above it.
    pub(crate) fn version(&self) -> u32 {
        self.version
    }

    /// Like [`identify`](Self::identify), for what version 1 did not check.
    pub(crate) fn distinguish(&mut self, words: impl IntoIterator<Item = u64>) {
        if self.version > 1 {
            self.identity = hash(self.identity, words);
        }
    }

    /// Tells apart the engines or the methods that have different names.
    pub(crate) fn label(&mut self, name: &str) {
        self.distinguish(name.bytes().map(u64::from).chain([u64::MAX]));
    }

    pub(crate) fn is_reading(&self) -> bool {
        self.position.is_some()
    }

    pub(crate) fn require(&mut self, holds: bool) {
        self.invalid |= !holds;
    }

    /// Adds what the two filters must have in common.
    pub(crate) fn identify(&mut self, values: impl IntoIterator<Item = f64>) {
        self.identity = hash(self.identity, values.into_iter().map(f64::to_bits));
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
        self.foreign |= !holds;
    }

    /// Stores numbers that the two filters must have in common, but that depend on rounding and so
    /// cannot be hashed. They may differ by the rounding of the largest. Version 1 has none.
    pub(crate) fn resemble<T: Real>(&mut self, values: &[T]) {
        let sizes = values.iter().filter(|x| x.is_finite()).map(|x| x.abs().to_f64());
        let tolerance = sizes.fold(0.0, f64::max) * if T::MANTISSA_BITS > 23 { 1e-9 } else { 1e-4 };
        for &value in if self.version > 1 { values } else { &[] } {
            let mut saved = value;
            self.number(&mut saved, Kind::Any);
            let is_near = (saved - value).abs().to_f64() <= tolerance;
            self.recognise(is_near || !saved.is_finite() && !value.is_finite());
        }
    }

    /// Compares three steps of the model under fixed noise. That tells apart what no hash can see:
    /// hand-written equations, and the functions that a declaration calls.
    pub(crate) fn behaviour<M: Simulate<Real = T>, T: Real>(&mut self, model: &M) {
        if self.version == 1 {
            return;
        }
        let mut latest = None;
        for (index, deviations) in (0..).zip([0.37, 1.13, 0.71]) {
            let noise = &mut Steady(T::of(deviations));
            let Some(step) = Step::plausible(model, index) else { return };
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
        let Some(position) = &mut self.position else {
            self.words.push(value);
            return value;
        };
        let found = self.words.get(*position).copied().filter(|&word| word <= limit);
        *position += 1;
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
