//! The file of `--save` and `--load`. `docs/formats.md` describes it.

use std::path::Path;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use statefold::models::{StochVol, StochVolLeverage, StochVolT};
use statefold::switching::SwitchingModel;

use super::family::{Engine, Family, each};
use crate::Result;

const FORMAT: &str = "statefold volatility model";
const VERSION: u32 = 1;

pub type Switching = SwitchingModel<f64, 1, 1, 7>;

pub struct Model {
    pub engine: Engine,
    pub family: Family,
    pub switching: Option<Switching>,
}

/// Read in a pass of its own, so that a newer file is refused for that, whatever else it holds.
#[derive(Deserialize)]
struct Heading {
    format: String,
    version: u32,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Saved {
    format: String,
    version: u32,
    engine: Engine,
    mu: f64,
    phi: f64,
    sigma: f64,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    df: Option<f64>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    rho: Option<f64>,
    switching: Option<Switching>,
}

pub fn text(Model { engine, family, switching }: &Model) -> Result<String> {
    let (mu, phi, sigma) = each!(family, model => (model.mu(), model.phi(), model.sigma()));
    let (df, rho) = match family {
        Family::Normal(_) => (None, None),
        Family::T(model) => (Some(model.df()), None),
        Family::Leverage(model) => (None, Some(model.rho())),
    };
    let (format, engine, switching) = (FORMAT.into(), *engine, switching.clone());
    Ok(serde_json::to_string(&Saved {
        format,
        version: VERSION,
        engine,
        mu,
        phi,
        sigma,
        df,
        rho,
        switching,
    })? + "\n")
}

/// Reads a file of some format, in any version up to the one that is `known`.
pub fn open<S: DeserializeOwned>(text: &str, (own, known): (&str, u32), noun: &str) -> Result<S> {
    let damaged = |error| format!("the {noun} is damaged, or not for this release: {error}");
    match serde_json::from_str(text).map_err(damaged)? {
        Heading { format, .. } if format != own => Err(format!("this is not a saved {}", own.trim_start_matches("statefold ")).into()),
        Heading { version, .. } if (1..=known).contains(&version) => Ok(serde_json::from_str(text).map_err(damaged)?),
        Heading { version, .. } => Err(format!("the {noun} has version {version}, but this release reads version {known}; it needs a newer statefold").into()),
    }
}

pub fn load(path: &Path) -> Result<Model> {
    let read = || -> Result<_> {
        let Saved { engine, mu, phi, sigma, df, rho, switching, .. } =
            open(&crate::input::read_text(path)?, (FORMAT, VERSION), "saved model")?;
        let family = match (df, rho) {
            (None, None) => Family::Normal(StochVol::new(mu, phi, sigma)?),
            (Some(df), None) => Family::T(StochVolT::new(mu, phi, sigma, df)?),
            (None, Some(rho)) => Family::Leverage(StochVolLeverage::new(mu, phi, sigma, rho)?),
            _ => return Err("the saved model is damaged: it has both `df` and `rho`".into()),
        };
        Ok(Model { engine, family, switching })
    };
    read().map_err(|error| format!("{}: {error}", path.display()).into())
}
