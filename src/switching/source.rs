//! A model as Rust source.

use alloc::{format, string::String};

use super::{Joint, Pair, SwitchingModel};
use crate::Real;

impl<T: Real, const D: usize, const P: usize, const K: usize> SwitchingModel<T, D, P, K> {
    /// A constant expression for exactly this model. A program without `std` or an allocator embeds
    /// it with no training and no parsing:
    ///
    /// ```text
    /// const MODEL: SwitchingModel<f64, 1, 1, 7> = include!("model.rs");
    /// ```
    pub fn to_rust_source(&self) -> String {
        let mut source = format!(
            "// Written by `SwitchingModel::to_rust_source`. Edits are not checked.\n{{\n    \
             use ::statefold::model::{{Affine, Gaussian}};\n    \
             use ::statefold::switching::{{Joint, Pair, SwitchingModel, Transform}};\n    \
             SwitchingModel::<_, {D}, {P}, {K}>::embedded(\n        [\n"
        );
        for (probability, Joint { state, observation, cross }) in &self.initial {
            source += &format!(
                "            ({probability:?}, Joint::new(Gaussian::new({:?}, {:?}), Gaussian::new({:?}, {:?}), {cross:?})),\n",
                state.mean, state.covariance, observation.mean, observation.covariance,
            );
        }
        source += "        ],\n        [\n";
        for row in &self.pairs {
            source += "            [\n";
            for pair in row {
                let Pair { probability, observation: y, state: x, lagged_gain, gain, .. } = pair;
                let rest = match pair.reads_magnitudes() {
                    true => format!(".with_magnitude_gain({:?})", pair.magnitude_gain),
                    false => String::new(),
                };
                source += &format!(
                    "                Pair::new({probability:?}, Affine::new({:?}, {:?}, {:?}), Affine::new({:?}, {:?}, {:?}), {lagged_gain:?}, {gain:?}){rest},\n",
                    y.matrix, y.offset, y.covariance, x.matrix, x.offset, x.covariance,
                );
            }
            source += "            ],\n";
        }
        source
            + &format!(
                "        ],\n        Transform::{:?},\n        {:?},\n    )\n}}\n",
                self.transform, self.range
            )
    }
}
