//! Learning a model's parameters from observations.
//!
//! | For | Use |
//! |---|---|
//! | the best values, with standard errors | [`fit`](FitExt::fit) |
//! | the same, from several series | [`fit_jointly`](FitExt::fit_jointly), [`fit_each`](FitExt::fit_each) |
//! | the same, where only particles apply | [`fit_iterated`](IterateExt::fit_iterated) |
//! | the likelihood's slopes | a filter's `likelihood_gradient`, which gives a [`LikelihoodGradient`] |
//! | the whole posterior | [`sample_posterior`](SampleExt::sample_posterior) |
//! | values that follow a stream | [`learning_filter`](LearnExt::learning_filter) |
//!
//! ```
//! use statefold::{models::StochVol, prelude::*};
//!
//! let returns = StochVol::new(-1.0, 0.95, 0.3)?.simulate(2000, 1)?.observations;
//! let fit = StochVol::<f64>::fit(&returns, |model| model.grid_filter::<32>())?;
//! assert!(fit.converged && (fit.model.phi() - 0.95).abs() < 0.05);
//! println!("{fit}");
//! # Ok::<(), statefold::Error>(())
//! ```

mod fit;
mod gradient;
mod iterated;
mod likelihood;
mod online;
mod optimise;
mod parameters;
mod posterior;

pub use fit::{Fit, FitExt, Fitting, JointFit};
pub use gradient::LikelihoodGradient;
pub use iterated::IterateExt;
pub use likelihood::Series;
pub use online::{LearnExt, Learning, LearningFilter, Method};
#[allow(unused_imports, reason = "for the C interface")]
pub(crate) use parameters::completed_start;
pub use posterior::{PathDraws, Posterior, SampleExt, Sampler, Sampling};
