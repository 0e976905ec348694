//! What `model!` states about a declaration, as the engines use it.

use statefold::Error;
use statefold::prelude::*;

use crate::support::*;

model! {
    /// No check can see this covariance before a step, since a state scales it.
    struct Scaled {
        param spread[2, 2];
        state x;
        obs y[2];
        init { x = 0; }
        step { next(x) = x; }
        observe { y ~ MvNormal([0, 0], exp(x) * spread); }
    }
}

#[test]
fn a_covariance_that_a_state_scales_is_fitted_as_one() {
    let truth = Scaled::new([[1.0, 0.6], [0.6, 2.0]]).unwrap();
    let readings = truth.simulate(200, 1).unwrap().observations;
    let moment =
        |i: usize, j: usize| mean(&readings.iter().map(|y| y[i] * y[j]).collect::<Vec<_>>());
    let fit = Scaled::fit(&readings, |model| Ok(model.extended_filter())).unwrap();
    let expected = [moment(0, 0), moment(0, 1), moment(1, 0), moment(1, 1)];
    assert_all_close(&fit.model.parameters(), &expected, 1e-3);
}

model! {
    struct Tossed {
        param trials;
        state more, heads;
        obs y;
        input extra;
        init { more = extra; heads ~ rand_distr::Binomial::new(trials, 1); }
        step { next(more) = more; next(heads) ~ rand_distr::Binomial::new(more, 1); }
        observe { y = heads; }
    }
}

#[test]
fn a_count_for_rand_distr_is_checked_and_not_cast() {
    let second = |trials, extra| -> Result<f64, Error> {
        let model = Tossed::new(trials)?;
        let mut simulator = model.simulator(1);
        simulator.step_with([extra])?;
        Ok(simulator.step_with([extra])?.observation[0])
    };
    assert_eq!(second(3.0, 5.0), Ok(5.0));
    for wrong in [-3.0, 0.9] {
        let message = Tossed::new(wrong).unwrap_err().to_string();
        assert!(message.contains("the count of `heads` in `init`"), "{message}");
        assert!(matches!(second(3.0, wrong), Err(Error::NotFinite { .. })));
    }
}
