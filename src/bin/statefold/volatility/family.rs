//! The three volatility models, behind one type.

use serde::{Deserialize, Serialize};
use statefold::grid::{EvenGrid, RowMatching};
use statefold::models::{StochVol, StochVolLeverage, StochVolT};
use statefold::prelude::*;

use crate::Result;
use crate::parameters::{self, Setting};

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Kind {
    /// Normal returns
    Normal,
    /// Student-t returns, with df degrees of freedom
    T,
    /// Normal returns, with the correlation rho to the next shock of the log-variance
    Leverage,
}

#[derive(Clone, Copy)]
pub enum Family {
    Normal(StochVol),
    T(StochVolT),
    Leverage(StochVolLeverage),
}

/// Evaluates `$body` with `$model` as the model itself.
macro_rules! each {
    ($family:expr, $model:ident => $body:expr) => {
        match $family {
            Family::Normal($model) => $body,
            Family::T($model) => $body,
            Family::Leverage($model) => $body,
        }
    };
}
pub(super) use each;

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Engine {
    /// A grid that is sized to be all but exact
    Grid,
    /// A switching model with 7 regimes, trained on simulations
    Switching,
    /// A guided filter with 1024 particles
    Particle,
    /// 10,000 particles that learn the parameters as they go
    Online,
}

pub trait Member: Parametric<Real = f64> {
    fn into_family(self) -> Family;
}

macro_rules! member {
    ($model:ident, $variant:ident) => {
        impl Member for $model {
            fn into_family(self) -> Family {
                Family::$variant(self)
            }
        }
    };
}
member!(StochVol, Normal);
member!(StochVolT, T);
member!(StochVolLeverage, Leverage);

/// The discretiser that suits a model: for so many nodes, within so many long-run deviations.
pub trait Gridded {
    type Discretiser;
    fn discretiser(&self, size: Option<(usize, f64)>) -> Self::Discretiser;
}

fn matching(size: Option<(usize, f64)>) -> RowMatching {
    size.map_or_else(RowMatching::new, |(nodes, reach)| {
        RowMatching::new().with_shape(&[nodes]).with_reach(reach)
    })
}

impl Gridded for StochVol {
    type Discretiser = RowMatching;
    fn discretiser(&self, size: Option<(usize, f64)>) -> RowMatching {
        matching(size)
    }
}

impl Gridded for StochVolT {
    type Discretiser = RowMatching;
    fn discretiser(&self, size: Option<(usize, f64)>) -> RowMatching {
        matching(size)
    }
}

impl Gridded for StochVolLeverage {
    type Discretiser = EvenGrid;
    fn discretiser(&self, size: Option<(usize, f64)>) -> EvenGrid {
        let (nodes, reach) = size.unwrap_or((64, 5.0));
        let half = reach * self.into_family().deviation();
        EvenGrid::over(&[(self.mu() - half, self.mu() + half)]).with_shape(&[nodes])
    }
}

impl Family {
    /// A starting point with these settings, and the names that were set.
    pub fn new(kind: Kind, settings: &[Setting]) -> Result<(Self, Vec<&'static str>)> {
        let start = match kind {
            Kind::Normal => Self::Normal(StochVol::new(0.0, 0.9, 0.3)?),
            Kind::T => Self::T(StochVolT::new(0.0, 0.9, 0.3, 10.0)?),
            Kind::Leverage => Self::Leverage(StochVolLeverage::new(0.0, 0.9, 0.3, 0.0)?),
        };
        each!(start, model => parameters::apply(&model, settings).map(|(model, set)| (model.into_family(), set)))
    }

    /// Each parameter's name and value: `mu`, `phi`, `sigma`, and perhaps one more.
    pub fn values(&self) -> Vec<(&'static str, f64)> {
        fn named<M: Parametric>(model: &M) -> Vec<(&'static str, f64)> {
            M::PARAMETERS
                .iter()
                .map(|own| own.name)
                .zip(model.parameters().as_ref().iter().copied())
                .collect()
        }
        each!(self, model => named(model))
    }

    /// The log-variance's long-run standard deviation.
    pub fn deviation(&self) -> f64 {
        each!(self, model => model.sigma() / (1.0 - model.phi().powi(2)).sqrt())
    }

    /// That of its move, given the return.
    pub fn shock(&self) -> f64 {
        match self {
            Self::Leverage(model) => model.sigma() * (1.0 - model.rho().powi(2)).sqrt(),
            _ => each!(self, model => model.sigma()),
        }
    }
}
