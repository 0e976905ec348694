//! Learning a model's parameters from observations.
//!
//! | For | Use |
//! |---|---|
//! | the best values, with standard errors | [`fit`](FitExt::fit) |
//! | the same, where only particles apply | [`fit_iterated`](IterateExt::fit_iterated) |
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

mod ascent;
mod chart;
mod diagnostics;
mod edges;
mod fit;
mod fitting;
mod gibbs;
mod gradient;
mod iterated;
mod learning;
mod mcmc;
mod metropolis;
mod noisy;
mod posterior;
mod regularised;
mod search;
mod settle;
mod shaken;
mod space;
mod summary;
mod summit;
mod surface;

pub use fit::FitExt;
pub use fitting::Fitting;
pub use gradient::LikelihoodGradient;
pub use iterated::IterateExt;
pub use learning::{Learning, Method};
pub use mcmc::{SampleExt, Sampling};
pub use posterior::Posterior;
pub(crate) use posterior::Window;
pub use regularised::{LearnExt, LearningFilter};
pub use summary::Fit;

use alloc::borrow::Cow;
use alloc::vec;

use crate::error::check_length;
use crate::{Error, Real};

/// The inputs that were given, which only a model without any may leave out.
fn inputs_for<T: Real, const U: usize>(
    steps: usize,
    given: Option<&[[T; U]]>,
) -> Result<Cow<'_, [[T; U]]>, Error> {
    let inputs =
        given.map_or(vec![[T::zero(); U]; if U == 0 { steps } else { 0 }].into(), Cow::from);
    check_length("the inputs", steps, inputs.len()).map(|()| inputs)
}

/// Refuses data whose likelihood has no maximum.
fn check_data<T: Real, const P: usize>(
    observations: &[[T; P]],
    unknowns: usize,
) -> Result<(), Error> {
    let found = observations.as_flattened().iter().filter(|y| !y.is_nan()).count();
    if found <= unknowns {
        return Err(Error::TooLittleData { quantity: "observations", needed: unknowns + 1, found });
    }
    let constant = |&p: &usize| {
        let mut column = observations.iter().map(|y| y[p]).filter(|y| !y.is_nan()).peekable();
        column.next().is_some_and(|first| column.peek().is_some() && column.all(|y| y == first))
    };
    match (0..P).find(constant) {
        Some(component) => Err(Error::ConstantData { quantity: "observation", component }),
        None => Ok(()),
    }
}
