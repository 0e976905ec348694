//! The stored form of a switching model. `docs/formats.md` describes it.

use alloc::vec::Vec;

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

use super::{Joint, Pair, SwitchingModel, Transform};
use crate::error::check_length;
use crate::model::{Affine, Gaussian};
use crate::saved::{Version, array, flat, matrix, read, try_array};
use crate::{Error, Real};

#[derive(Serialize, Deserialize)]
#[serde(rename = "SwitchingModel", deny_unknown_fields)]
struct Saved {
    version: Version<2>,
    states: usize,
    observations: usize,
    transform: Transform,
    range: Option<SavedRange>,
    regimes: Vec<SavedRegime>,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct SavedRange {
    states: Vec<f64>,
    observations: Vec<f64>,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct SavedRegime {
    probability: f64,
    state_mean: Vec<f64>,
    state_covariance: Vec<f64>,
    observation_mean: Vec<f64>,
    observation_covariance: Vec<f64>,
    cross_covariance: Vec<f64>,
    pairs: Vec<SavedPair>,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct SavedPair {
    probability: f64,
    observation: SavedLaw,
    state: SavedLaw,
    lagged_gain: Vec<f64>,
    /// In version 2, `G` follows `C` here, so that formats without names keep their layout.
    gain: Vec<f64>,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct SavedLaw {
    matrix: Vec<f64>,
    offset: Vec<f64>,
    covariance: Vec<f64>,
}

const FIELDS: &[&str] = &["version", "states", "observations", "transform", "range", "regimes"];

impl SavedLaw {
    fn new<const N: usize>(law: &Affine<[f64; N], [f64; N]>) -> Self {
        Self {
            matrix: flat(&law.matrix),
            offset: law.offset.into(),
            covariance: flat(&law.covariance),
        }
    }

    fn open<const N: usize>(&self) -> Result<Affine<[f64; N], [f64; N]>, Error> {
        Ok(Affine::new(
            matrix("a pair's matrix", &self.matrix)?,
            array("a pair's offset", &self.offset)?,
            matrix("a pair's covariance", &self.covariance)?,
        ))
    }
}

impl Saved {
    fn open<T: Real, const D: usize, const P: usize, const K: usize>(
        &self,
    ) -> Result<SwitchingModel<T, D, P, K>, Error> {
        check_length("the saved model's state", D, self.states)?;
        check_length("the saved model's observation", P, self.observations)?;
        let initial = try_array("the saved model's list of regimes", &self.regimes, |regime| {
            let state = Gaussian::new(
                array("a regime's state mean", &regime.state_mean)?,
                matrix("a regime's state covariance", &regime.state_covariance)?,
            );
            let observation = Gaussian::new(
                array("a regime's observation mean", &regime.observation_mean)?,
                matrix("a regime's observation covariance", &regime.observation_covariance)?,
            );
            let cross = matrix("a regime's cross-covariance", &regime.cross_covariance)?;
            Ok((regime.probability, Joint::new(state, observation, cross)))
        })?;
        let pairs = try_array("the saved model's list of regimes", &self.regimes, |regime| {
            try_array("a regime's list of pairs", &regime.pairs, |pair| {
                let (mut gain, mut magnitude_gain) = (&pair.gain[..], [[0.0; P]; D]);
                if self.version.0 > 1 {
                    let quantity = "a pair's gain, as the format's version is 2,";
                    check_length(quantity, 2 * D * P, gain.len())?;
                    (gain, magnitude_gain) = (&gain[..D * P], matrix(quantity, &gain[D * P..])?);
                }
                Ok(Pair::new(
                    pair.probability,
                    pair.observation.open()?,
                    pair.state.open()?,
                    matrix("a pair's lagged gain", &pair.lagged_gain)?,
                    matrix("a pair's gain", gain)?,
                )
                .with_magnitude_gain(magnitude_gain))
            })
        })?;
        let range = self.range.as_ref().map(|range| {
            Ok((
                matrix("the states' range", &range.states)?,
                matrix("the observations' range", &range.observations)?,
            ))
        });
        let model = SwitchingModel::embedded(initial, pairs, self.transform, range.transpose()?)
            .checked()?;
        model.check_precision().map(|()| model)
    }
}

impl<T: Real, const D: usize, const P: usize, const K: usize> Serialize
    for SwitchingModel<T, D, P, K>
{
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        // Earlier releases can open a model that does not need version 2.
        let version = 1 + usize::from(self.reads_magnitudes());
        let save_pair = |pair: &Pair<D, P>| SavedPair {
            probability: pair.probability,
            observation: SavedLaw::new(&pair.observation),
            state: SavedLaw::new(&pair.state),
            lagged_gain: flat(&pair.lagged_gain),
            gain: flat([pair.gain, pair.magnitude_gain][..version].as_flattened()),
        };
        let regimes =
            self.initial.iter().zip(&self.pairs).map(|((probability, law), pairs)| SavedRegime {
                probability: *probability,
                state_mean: law.state.mean.into(),
                state_covariance: flat(&law.state.covariance),
                observation_mean: law.observation.mean.into(),
                observation_covariance: flat(&law.observation.covariance),
                cross_covariance: flat(&law.cross),
                pairs: pairs.iter().map(save_pair).collect(),
            });
        let range =
            self.range.map(|(x, y)| SavedRange { states: flat(&x), observations: flat(&y) });
        Saved {
            version: Version(version as u32),
            states: D,
            observations: P,
            transform: self.transform,
            range,
            regimes: regimes.collect(),
        }
        .serialize(serializer)
    }
}

/// Refuses an unknown version or field, other sizes than the type's, a number that `T` cannot hold,
/// and whatever the constructors refuse.
impl<'de, T: Real, const D: usize, const P: usize, const K: usize> Deserialize<'de>
    for SwitchingModel<T, D, P, K>
{
    fn deserialize<S: Deserializer<'de>>(deserializer: S) -> Result<Self, S::Error> {
        read::<Saved, _, 2>(deserializer, "SwitchingModel", FIELDS)?
            .open()
            .map_err(de::Error::custom)
    }
}
