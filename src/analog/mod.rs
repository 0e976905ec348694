//! Estimation from recorded trajectories, in place of equations. Needs the feature `analog`.
//!
//! This is the analog hidden Markov model of Lguensat, Fablet, Ailliot and Tandeo (EUSIPCO 2016).
//! Every recorded frame is a state, which moves on as its nearest neighbours did.
//!
//! ```
//! use statefold::analog::{Analogs, Catalog, GaussianSensor};
//! use statefold::prelude::*;
//!
//! let orbit: Vec<_> = (0..2000).map(|t| (0.1 * f64::from(t)).sin_cos()).map(|(s, c)| [c, s]).collect();
//! let catalog = Catalog::new(&[orbit], Analogs::new(5))?;
//!
//! // Only the first coordinate is seen, and not always.
//! let model = catalog.hmm(GaussianSensor::independent([0], 0.01)?, 7);
//! let mut series: Vec<_> = (0..30).map(|t| [(0.1 * f64::from(t)).cos()]).collect();
//! series[10..20].fill([f64::NAN]);
//! let hidden = model.filter()?.smoother().smooth(&series)?.estimates[15].mean;
//! assert!((hidden[1] - 1.5f64.sin()).abs() < 0.05);
//! # Ok::<(), statefold::Error>(())
//! ```
//!
//! All arithmetic is in `f64`, also for `f32` data.

mod catalog;
mod checkpoint;
mod ensemble;
mod filter;
mod hmm;
mod neighbours;
mod running;
#[cfg(feature = "serde")]
mod saved;
mod sensor;
mod smoother;
mod validation;

pub use catalog::{Analogs, Catalog};
pub use filter::AnalogFilter;
pub use hmm::AnalogHmm;
pub use sensor::{GaussianSensor, Sensor};
pub use smoother::AnalogSmoother;
pub use validation::{Trial, Validation};

pub use crate::chain::pruned::Pruning;
