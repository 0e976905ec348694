//! The file of `--save` and `--load`. `docs/formats.md` describes it.

use std::path::Path;

use serde::{Deserialize, Serialize};
use statefold::models::StochVol;
use statefold::switching::SwitchingModel;

use super::engines::Engine;
use crate::Result;

const FORMAT: &str = "statefold volatility model";
const VERSION: u32 = 1;

pub type Switching = SwitchingModel<f64, 1, 1, 7>;

pub struct Model {
    pub engine: Engine,
    pub parameters: StochVol,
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
    switching: Option<Switching>,
}

pub fn text(Model { engine, parameters, switching }: &Model) -> Result<String> {
    let (mu, phi, sigma, switching) =
        (parameters.mu(), parameters.phi(), parameters.sigma(), switching.clone());
    Ok(serde_json::to_string(&Saved {
        format: FORMAT.into(),
        version: VERSION,
        engine: *engine,
        mu,
        phi,
        sigma,
        switching,
    })? + "\n")
}

pub fn load(path: &Path) -> Result<Model> {
    let open = || -> Result<_> {
        let text = crate::input::read_text(path)?;
        let damaged =
            |error| format!("the saved model is damaged, or not for this release: {error}");
        match serde_json::from_str(&text).map_err(damaged)? {
            Heading { format, .. } if format != FORMAT => return Err("this is not a saved volatility model".into()),
            Heading { version: VERSION, .. } => {}
            Heading { version, .. } => return Err(format!("the saved model has version {version}, but this release reads version {VERSION}; it needs a newer statefold").into()),
        }
        let Saved { engine, mu, phi, sigma, switching, .. } =
            serde_json::from_str(&text).map_err(damaged)?;
        Ok(Model { engine, parameters: StochVol::new(mu, phi, sigma)?, switching })
    };
    open().map_err(|error| format!("{}: {error}", path.display()).into())
}
